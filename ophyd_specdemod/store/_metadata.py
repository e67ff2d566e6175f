"""Documents as a catalog's JSON can hold them, with what it takes to get them back exactly."""

import base64
import copy
import math
import zlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..documents import deserialize, serialize

# By top-level key: the values that JSON could not hold, each with its path.
EXACT = "_exact"
_WIDEST = 2**63


def packed(value: Any) -> str:
    """Anything that a document can hold, as text that any database can."""
    return base64.b64encode(zlib.compress(serialize(value), 1)).decode()


def unpacked(text: str) -> Any:
    return deserialize(zlib.decompress(base64.b64decode(text)))


def storable(metadata: Mapping[str, Any], on_server: bool) -> dict[str, Any]:
    """What other clients see and search, and under `EXACT` whatever differs from it."""
    stored: dict[str, Any] = {}
    exact = {}
    for key, value in metadata.items():
        changes: list[Any] = []
        stored[_text(key)] = _as_json(value, [], changes, on_server)
        if changes:
            exact[_text(key)] = packed(changes)
    return stored | ({EXACT: exact} if exact else {})


def restored(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `storable`. A value that was edited in the catalog since stays as edited."""
    metadata = {key: value for key, value in stored.items() if key != EXACT}
    for key, changes in stored.get(EXACT, {}).items():
        if key in metadata:
            metadata[key] = copy.deepcopy(metadata[key])
        for path, stand_in, value in unpacked(changes):
            with suppress(LookupError, TypeError):
                holder: Any = metadata
                last = key
                for step in path:
                    holder, last = holder[last], step
                if isinstance(value, Mapping) or holder[last] == stand_in:
                    holder[last] = value
    return metadata


def _as_json(value: Any, path: list[Any], changes: list[Any], on_server: bool) -> Any:
    if isinstance(value, Mapping):
        if any(_text(key) != key for key in value):
            changes.append([path, None, value])
            changes = []
        return {_text(k): _as_json(v, [*path, k], changes, on_server) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(v, [*path, i], changes, on_server) for i, v in enumerate(value)]
    stand_in: Any
    if isinstance(value, str) and "\0" in value:
        stand_in = _text(value)
    elif isinstance(value, float) and not math.isfinite(value):
        stand_in = None
    elif isinstance(value, int) and abs(value) >= _WIDEST:
        stand_in = str(value)
    elif isinstance(value, float) and on_server and abs(value) >= 2**53:
        # PostgreSQL gives it back as an integer, which Tiled cannot send if it is too wide.
        stand_in = int(value) if abs(value) < _WIDEST else repr(value)
    else:
        return value
    changes.append([path, stand_in, value])
    return stand_in


def _text(text: str) -> str:
    # PostgreSQL takes no NUL.
    return text.replace("\0", "\\0")
