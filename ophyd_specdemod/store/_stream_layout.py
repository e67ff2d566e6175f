"""Where each key of a stream goes: a column, an array, or only the events' remainders."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _names
from ._values import as_array, fits_sql

# A row of PostgreSQL's holds 8 kB. Longer text than this moves out of the row.
_ROW_BYTES, _NUMBER_BYTES, _TEXT_BYTES = 7600, 8, 32
# Making an array takes a tenth of a second, so a stream's further small keys do not get one.
_MOST_SMALL_ARRAYS, _SMALL_BYTES = 64, 256


@dataclass
class StreamLayout:
    """It follows from the descriptor and the first event alone, so a second attempt agrees."""

    numbers: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Each with its first reading."""
    timestamps: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, keys: dict[str, Any], first: dict[str, Any]) -> "StreamLayout":
        layout, room, small = cls(), _ROW_BYTES, 0
        # SQL, Windows and macOS ignore case.
        taken = {_names.TABLE, *_names.RESERVED}
        for key, about in keys.items():
            value, folded = first.get(key), key.casefold()
            if folded in taken or folded.startswith("ts_"):
                continue
            # Other clients expect each column to have its timestamps beside it.
            size = _NUMBER_BYTES + (_TEXT_BYTES if isinstance(value, str) else _NUMBER_BYTES)
            in_sql = _names.is_column_name(key) and size <= room
            if in_sql and fits_sql(value, about):
                (layout.texts if isinstance(value, str) else layout.numbers).append(key)
                room -= size
            elif (array := _first_array(value, about)) is not None and _names.is_node_name(key):
                if array.nbytes <= _SMALL_BYTES:
                    if small == _MOST_SMALL_ARRAYS or size > room:
                        continue
                    small += 1
                layout.arrays[key] = array
                room -= _NUMBER_BYTES * in_sql
            else:
                continue
            taken.add(folded)
            if in_sql:
                layout.timestamps.append(key)
        return layout


def _first_array(value: Any, about: dict[str, Any]) -> NDArray[Any] | None:
    if value is None:
        return np.empty(0) if about.get("dtype") == "array" else np.array(np.nan)
    return as_array(value)
