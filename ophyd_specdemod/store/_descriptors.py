"""A stream's descriptors as its node's metadata, in the way of `TiledWriter`, and back."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from ._names import RESERVED

Document = dict[str, Any]

UPDATES = "_config_updates"
# In an update: how many events came before it.
AFTER = "after_events"
_NUMPY_TYPES = {
    "number": "<f8",
    "array": "<f8",
    "boolean": "|b1",
    "string": "<U0",
    "integer": "<i8",
}


def new_names(keys: Collection[str]) -> dict[str, str]:
    """For the data keys that are named as an event's own columns are."""
    names = {}
    for key in (key for key in RESERVED if key in keys):
        names[key] = key
        while names[key] in keys:
            names[key] += "_"
    return names


def renamed(by_key: Mapping[str, Any], names: Mapping[str, str]) -> Document:
    return {names.get(key, key): value for key, value in by_key.items()}


def completed(descriptor: Document) -> Document:
    """With `new_names`, and each key's NumPy type and device, which other clients count on."""
    doc, names = copy.deepcopy(descriptor), new_names(descriptor["data_keys"])
    keys = doc["data_keys"] = renamed(doc["data_keys"], names)
    for device, its_keys in doc.get("object_keys", {}).items():
        its_keys[:] = [names.get(key, key) for key in its_keys]
        for key in keys.keys() & its_keys:
            keys[key].setdefault("object_name", device)
    for group in (doc, *doc.get("configuration", {}).values()):
        for about in group.get("data_keys", {}).values():
            legacy = about.get("dtype_descr") or about.get("dtype_str")
            if dtype := legacy or _NUMPY_TYPES.get(about.get("dtype")):
                about.setdefault("dtype_numpy", dtype)
    return doc


def update_of(first: Document, later: Document, events: int) -> Document:
    changed = {
        k: v for k, v in later.items() if k in ("time", "configuration") or v != first.get(k)
    }
    return changed | {AFTER: events}


def descriptors_of(metadata: Mapping[str, Any], key: str, run: str) -> list[Document]:
    first = {k: v for k, v in metadata.items() if k not in (UPDATES, "stream_name")}
    devices: dict[str, list[str]] = {}
    for name, about in first["data_keys"].items():
        if about.get("object_name"):
            devices.setdefault(about["object_name"], []).append(name)
    first = {"name": key, "object_keys": devices, "run_start": run} | first
    later = [first | update for update in metadata.get(UPDATES, ())]
    return [copy.deepcopy({k: v for k, v in doc.items() if k != AFTER}) for doc in (first, *later)]
