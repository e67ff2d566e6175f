"""Documents as msgpack, with arrays as raw bytes. Unlike pickle, reading it runs no code."""

from collections.abc import Mapping
from typing import Any

import msgpack
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

# msgpack's extension types.
_ARRAY, _INTEGER, _COMPLEX = 1, 2, 3


def serialize(doc: object) -> bytes:
    """The `serializer` for Bluesky's 0MQ `Publisher`. Arrays and NaN are kept exactly.

    Parameters
    ----------
    doc
        A Bluesky document.
    """
    return bytes(msgpack.packb(doc, default=_packable, unicode_errors="backslashreplace"))


def deserialize(message: bytes) -> Any:
    """The `deserializer` for Bluesky's `RemoteDispatcher`. Arrays come back read-only.

    Parameters
    ----------
    message
        What `serialize` made.
    """
    try:
        return msgpack.unpackb(
            message, ext_hook=_unpacked, object_pairs_hook=_mapping, strict_map_key=False
        )
    except (ValueError, TypeError) as error:
        raise ValueError(
            "This is not a document in msgpack. Make its Publisher with serializer=serialize."
        ) from error


def plain(value: Any) -> Any:
    """Metadata in JSON's types. Anything else becomes text, so that no run is refused."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _packable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        # Python has no type for a record, or for a time in nanoseconds.
        if not value.dtype.hasobject and value.dtype.kind in (
            "biufcSUmMV" if value.ndim else "mMV"
        ):
            parts = [dtype_to_descr(value.dtype), value.shape, value.tobytes()]
            return msgpack.ExtType(_ARRAY, serialize(parts))
        value = value.tolist()
        if not isinstance(value, np.generic | complex):
            return value
    if isinstance(value, complex | np.complexfloating):
        return msgpack.ExtType(_COMPLEX, serialize([float(value.real), float(value.imag)]))
    # msgpack passes an integer on only when it has over 64 bits.
    if isinstance(value, int):
        return msgpack.ExtType(_INTEGER, hex(value).encode())
    return float(value) if isinstance(value, np.floating) else plain(value)


def _unpacked(code: int, packed: bytes) -> Any:
    if code == _INTEGER:
        return int(packed, 16)
    if code == _COMPLEX:
        return complex(*msgpack.unpackb(packed))
    described, shape, content = msgpack.unpackb(packed)
    array = np.frombuffer(content, descr_to_dtype(described)).reshape(shape)
    return array if shape else array[()]


def _mapping(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    try:
        return dict(pairs)
    except TypeError:
        return {_hashable(key): value for key, value in pairs}


def _hashable(key: Any) -> Any:
    """msgpack makes lists of tuples, even of those that were keys."""
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
