"""Documents as msgpack, with arrays as raw bytes. Unlike pickle, reading it runs no code."""

from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np

_ARRAY = 1


def serialize(doc: Any) -> bytes:
    """The `serializer` for Bluesky's 0MQ `Publisher`. Arrays and NaN are kept exactly."""
    return bytes(msgpack.packb(doc, default=_packable, unicode_errors="backslashreplace"))


def deserialize(message: bytes) -> Any:
    """The `deserializer` for Bluesky's `RemoteDispatcher`. Arrays come back read-only."""
    try:
        return msgpack.unpackb(message, ext_hook=_array, strict_map_key=False)
    except (ValueError, TypeError) as error:
        raise ValueError(
            "This is not a document in msgpack. Make its Publisher with serializer=serialize."
        ) from error


def plain(value: Any) -> Any:
    """Metadata as JSON can hold them. What it cannot becomes text, so that no run is refused."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {plain(str(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    if isinstance(value, str):
        # PostgreSQL takes no NUL.
        return value.replace("\0", "\\0")
    if value is None or isinstance(value, int | float):
        return value
    return plain(str(value))


def _packable(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biufcSU":
        return msgpack.ExtType(_ARRAY, serialize([value.dtype.str, value.shape, value.tobytes()]))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    # msgpack passes an integer on only when it has over 64 bits.
    return float(value) if isinstance(value, int) else plain(value)


def _array(_: int, packed: bytes) -> Any:
    dtype, shape, content = msgpack.unpackb(packed)
    return np.frombuffer(content, dtype).reshape(shape)
