"""Readings into columns and arrays, and back."""

import json
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A column may be widened to floats at any time, and they hold whole numbers only this far.
_EXACT_UP_TO = 2**53
_NOT_IN_SQL = (np.dtype(np.uint64), np.dtype(np.float16))


def as_array(value: Any) -> NDArray[Any] | None:
    """None unless it is numbers or text of a regular shape."""
    try:
        array = np.asarray(value)
    except (ValueError, OverflowError):
        return None
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind in "SU":
        # NumPy makes text of numbers that are beside text, and drops trailing NULs.
        return array if isinstance(value, np.ndarray) or array.tolist() == value else None
    return array if kind in "biufc" and size <= (16 if kind == "c" else 8) else None


def family(array: NDArray[Any]) -> str:
    """Arrays of one family can be joined without changing a value."""
    return array.dtype.kind if array.dtype.kind in "SU" else "f"


def survives_widening(value: Any, array: NDArray[Any]) -> bool:
    if array.dtype.itemsize < 8 or not array.size or family(array) != "f":
        return True
    if array.dtype.kind in "iu":
        return bool(array.min() >= -_EXACT_UP_TO and array.max() <= _EXACT_UP_TO)
    if not isinstance(value, list):
        return True
    items = np.array(value, object)[np.abs(array.real) >= _EXACT_UP_TO]
    return not any(isinstance(item, int) for item in items)


def is_exact_number(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) <= _EXACT_UP_TO)


def fits_sql(value: Any, about: dict[str, Any]) -> bool:
    """Whether a key that begins with this value can be a column."""
    if isinstance(value, str):
        return True
    if not isinstance(value, int | float) or as_array(value) is None:
        return False
    # SQLite's driver cannot read a column that begins with a long stretch of NaN.
    return value == value and declared(np.array([value]), about).dtype not in _NOT_IN_SQL


def declared(values: NDArray[Any], about: dict[str, Any]) -> NDArray[Any]:
    """In the descriptor's type, if that loses nothing."""
    if isinstance(name := about.get("dtype_numpy"), str) and values.dtype.kind in "biuf":
        with suppress(TypeError, ValueError, SyntaxError), np.errstate(all="ignore"):
            dtype = np.dtype(name).newbyteorder("=")
            if dtype.kind in "biuf" and dtype.itemsize <= 8 and dtype != values.dtype:
                cast = values.astype(dtype)
                if np.array_equal(cast, values, equal_nan=True):
                    return cast
    return values


def number_column(values: list[Any], about: dict[str, Any]) -> NDArray[Any]:
    """NaN stands for whatever is not a number of up to 64 bits."""
    numbers = np.array([v if _is_narrow(v) else np.nan for v in values])
    typed = declared(numbers, about)
    return numbers if typed.dtype in _NOT_IN_SQL else typed


def as_text(value: Any) -> str:
    if not isinstance(value, str):
        value = json.dumps(value, default=str, skipkeys=True) if value is not None else ""
    return str(value).replace("\0", "\\0")


def joined(blocks: list[NDArray[Any]]) -> NDArray[Any]:
    """Concatenated, and padded with NaN, or empty text, where their shapes differ."""
    shapes = {block.shape[1:] for block in blocks}
    if len(shapes) == 1 and 0 not in blocks[0].shape[1:]:
        return np.concatenate(blocks)
    rank = max(map(len, shapes))
    blocks = [block.reshape(block.shape + (1,) * (rank + 1 - block.ndim)) for block in blocks]
    shape = np.max([block.shape[1:] for block in blocks], axis=0).clip(1)
    dtype = np.result_type(*(block.dtype for block in blocks))
    is_text = dtype.kind in "SU"
    dtype = dtype if is_text else np.result_type(np.float32, dtype)
    padded = np.full((sum(map(len, blocks)), *shape), "" if is_text else np.nan, dtype)
    row = 0
    for block in blocks:
        padded[row : row + len(block), *map(slice, block.shape[1:])] = block
        row += len(block)
    return padded


def stacked(values: list[Any], about: dict[str, Any]) -> NDArray[Any]:
    """One key's readings along axis 0, as objects if no other array holds them unchanged."""
    typed = all(isinstance(value, np.ndarray | np.generic) for value in values)
    if typed and len({(value.dtype, value.shape) for value in values}) == 1:
        return np.stack(values)
    arrays = [as_array(np.nan if value is None else value) for value in values]
    usable = [array for array in arrays if array is not None]
    if len(usable) == len(values) and len({family(a) for a in usable if a.size}) == 1:
        dtype = next(array.dtype for array in usable if array.size)
        rows = joined([(a if a.size else a.astype(dtype))[np.newaxis] for a in usable])
        if all(map(survives_widening, values, usable)):
            return rows if isinstance(values[0], np.ndarray) else declared(rows, about)
        if rows.dtype.kind in "iu":
            return rows
        if all(isinstance(value, int) and value >= 0 for value in values):
            return np.array(values, np.uint64)
    objects = np.empty(len(values), object)
    for index, value in enumerate(values):
        objects[index] = value
    return objects


def _is_narrow(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)
