"""A window for looking into stored images. It only reads, and never moves an instrument."""

from ._viewer import Viewer, view

__all__ = ["Viewer", "view"]
