"""Checksummed msgpack records, for journals and for the pipe to the catalog's process."""

import struct
import zlib
from typing import IO, Any

from ..documents import deserialize, serialize

# Length and CRC-32 of what follows.
_HEADER = struct.Struct("<QI")
_LONGEST = 2**32


class Damaged(Exception):
    """A record is all there, but is not what was written."""


def encode(value: Any) -> bytes:
    body = serialize(value)
    return _HEADER.pack(len(body), zlib.crc32(body)) + body


def read(file: IO[bytes]) -> Any:
    """The next record of a buffered file, or None if the file ends first."""
    header = file.read(_HEADER.size)
    if len(header) < _HEADER.size:
        return None
    length, checksum = _HEADER.unpack(header)
    if not 0 < length < _LONGEST:
        raise Damaged
    body = file.read(length)
    if len(body) < length:
        return None
    if zlib.crc32(body) != checksum:
        raise Damaged
    return deserialize(body)
