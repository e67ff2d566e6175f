"""Runs in a Tiled catalog, with databroker over it, and images out of runs."""

from ._list import list_runs
from ._load import load_image, load_trace
from ._store import Store, existing_store, open_store

__all__ = ["Store", "existing_store", "list_runs", "load_image", "load_trace", "open_store"]
