"""Workbooks, JSON, MATLAB, NumPy and HDF5 files as tables. No code in them is ever run."""

import json
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..demod.dips import MIN_BINS
from ._recording import MAX_VALUES
from ._table import Table, parse_table
from ._text import MAX_TEXT_BYTES, is_missing, is_number, plain

MAX_UNPACKED_BYTES = 8 * MAX_VALUES
_MAX_CELLS, _MAX_COLUMNS = 5_000_000, 20_000
_UNREAD_CUBE = np.zeros((2, 2, 2))
_Named = Iterator[tuple[str, np.ndarray]]


class _Refusal(ValueError):
    """Our own message, which passes where a library's is replaced."""


@contextmanager
def _opening(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _Refusal:
        raise
    except Exception as error:  # Damaged files make the libraries raise errors of every kind.
        near = (
            f" near {error.doc[max(error.pos - 20, 0) : error.pos + 10]!r}"
            if isinstance(error, json.JSONDecodeError)
            else ""
        )
        raise ValueError(
            f"The {kind} is cut off or damaged{near}. Copy it again, or save the sweep as CSV."
        ) from None


def _check_size(size: float, limit: int, what: str = "bytes once unpacked") -> None:
    if size > limit:
        raise _Refusal(f"The file holds over {limit:,} {what}. Save fewer sweeps, or their mean.")


def read_zip(path: Path, decimal: str | None) -> list[Table]:
    """A workbook's sheets, or the arrays of an .npz file."""
    with _opening("workbook or archive"), zipfile.ZipFile(path) as archive:
        # `zipfile` stops reading a member at the size that is declared here.
        size, names = sum(each.file_size for each in archive.infolist()), archive.namelist()
        if "xl/workbook.xml" in names:
            _check_size(size, MAX_TEXT_BYTES)
            sheets = dict(_sheets(path))
        elif any(name.endswith(".npy") for name in names):
            _check_size(size, MAX_UNPACKED_BYTES)
            return array_tables(walk("", dict(_members(archive))))
        else:
            raise _Refusal("The archive is no .xlsx or .npz file. Unpack it, or save it as CSV.")
    return [parse_table(text, decimal, title) for title, text in sheets.items()]


def _members(archive: zipfile.ZipFile) -> _Named:
    for name in archive.namelist():
        with archive.open(name) as member:
            # Arrays of Python objects are pickles, and are passed over unread.
            if name.endswith(".npy") and b"'|O'" not in member.read(4096).split(b"}")[0]:
                member.seek(0)
                yield name[:-4], np.lib.format.read_array(member, allow_pickle=False)


def _sheets(path: Path) -> Iterator[tuple[str, str]]:
    """Each sheet as tab-separated text. A formula gives the value that was saved with it."""
    import openpyxl

    cells = 0
    # Given a name, openpyxl would judge the file by its suffix.
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            # Some programs declare a wrong extent.
            sheet.reset_dimensions()
            lines = []
            for row in sheet.iter_rows(values_only=True):
                _check_size(cells := cells + len(row) + 1, _MAX_CELLS, "cells")
                lines.append([_cell(value) for value in row])
            width = max(map(len, lines), default=0)
            _check_size(width * sum(map(any, lines)), _MAX_CELLS, "cells")
            rows = ("\t".join(row) + "\t" * (width - len(row)) if any(row) else "" for row in lines)
            yield sheet.title, plain("\n".join(rows).rstrip("\n") + "\n")


def _cell(value: Any) -> str:
    # With an exponent, 2.875 cannot be taken for thousands.
    text = f"{value:.16e}" if isinstance(value, float) else "" if value is None else str(value)
    return " ".join(text.split())


def read_json(text: str) -> list[Table] | None:
    """One value, or one a line. None if a table follows a line of settings."""
    with _opening("JSON file"):
        content, end = json.JSONDecoder().raw_decode(text := text.strip())
        if rest := text[end:].lstrip():
            if rest[0] != text[0]:
                return None
            content = [json.loads(line) for line in text.split("\n") if line.strip()]
        return array_tables(walk("", content))


def read_matlab(path: Path) -> list[Table]:
    """Versions 5 to 7. Version 7.3 is HDF5."""
    from scipy.io import loadmat

    with _opening("MATLAB file"), path.open("rb") as file:
        order, size = "<" if file.read(128).endswith(b"IM") else ">", path.stat().st_size
        _check_size(size, MAX_UNPACKED_BYTES)
        # `loadmat` has no limit of its own, so unpack each variable once without keeping it.
        while tag := file.read(8):
            kind, length = struct.unpack(order + "II", tag)
            packed, unpacker = file.read(length), zlib.decompressobj()
            if len(packed) < length:
                raise EOFError
            while kind == 15 and packed and not unpacker.eof:
                size += len(unpacker.decompress(packed, 1 << 24))
                _check_size(size, MAX_UNPACKED_BYTES)
                packed = unpacker.unconsumed_tail
        content = loadmat(file, simplify_cells=True)
        return array_tables(walk("", {k: v for k, v in content.items() if k[:2] != "__"}))


def read_hdf5(path: Path) -> list[Table]:
    import h5py

    with _opening("HDF5 file"), h5py.File(path, "r", locking=False) as file:
        sets: dict[str, Any] = {}

        def take(name: str, item: Any) -> None:
            # Links are not visited, and data that lie in other files stay unread.
            if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
                return
            name = _with_unit(name.replace("/", "."), item.attrs, "")
            if item.size and sum(length > 1 for length in item.shape) > 2:
                sets[name] = _UNREAD_CUBE
            elif item.size and item.shape and item.attrs.get("MATLAB_class") != b"char":
                sets[name] = item

        file.visititems(take)
        stored = [v for v in sets.values() if v is not _UNREAD_CUBE]
        sizes = (max(v.size, np.prod(v.chunks or 1)) * v.dtype.itemsize for v in stored)
        _check_size(sum(map(float, sizes)), MAX_UNPACKED_BYTES)
        return array_tables(walk("", {k: v[()] for k, v in sets.items() if v.dtype.kind != "O"}))


def _with_unit(name: str, entries: Any, key: str) -> str:
    """With the unit that an entry such as `units` or `freq_unit` gives."""
    for label in (f"{key}{mark}unit{s}" for mark in ("", "_", "-") for s in ("", "s")):
        unit = entries.get(label)
        unit = unit.item() if isinstance(unit, np.ndarray) and unit.size == 1 else unit
        unit = unit.decode("utf-8", "replace") if isinstance(unit, bytes) else unit
        if isinstance(unit, str) and unit:
            return f"{name} ({unit})"
    return name


def walk(name: str, value: Any) -> _Named:
    """The arrays of numbers in nested containers, each with its path."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = value.tolist()
    if isinstance(value, dict) and {"columns", "data"} <= value.keys():
        value = dict(zip(map(str, value["columns"]), zip(*value["data"], strict=True), strict=True))
    elif isinstance(value, dict) and len(value) >= MIN_BINS and all(map(is_number, value)):
        # A data frame's rows are numbered. Other keys may be the frequencies.
        numbered = all(key.isdigit() and int(key) < 10 * len(value) for key in value)
        values = list(value.values())
        value = values if numbered else {"keys": list(value), "values": values}
    if (
        isinstance(value, list)
        and len(value) >= MIN_BINS
        and all(isinstance(v, dict) for v in value)
    ):
        keys = dict.fromkeys(key for row in value for key in row)
        _check_size(len(keys) * len(value), MAX_VALUES, "values")
        value = {key: [row.get(key) for row in value] for key in keys}
    if isinstance(value, list | tuple):
        value = [np.nan if isinstance(v, str) and is_missing(v) else v for v in value]
        try:
            value = np.array(value, float)
        except (ValueError, TypeError, OverflowError):
            words = [v for v in value if isinstance(v, str)]
            if words and sum(isinstance(v, int | float) for v in value) > max(len(words), MIN_BINS):
                raise _Refusal(
                    f"The list {name[:40]!r} has {words[0][:30]!r} among its numbers. Mend it."
                ) from None
            value = {str(n): each for n, each in enumerate(value, 1) if not np.isscalar(each)}
    if isinstance(value, dict):
        for key, each in value.items():
            yield from walk(_with_unit(f"{name}.{key}".lstrip("."), value, key), each)
    numbers = isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and value.size
    if numbers and value.squeeze().ndim:
        yield name, value.squeeze()


def array_tables(named: _Named) -> list[Table]:
    """One table for each length of array. A matrix gives a column for each of its slices."""
    arrays = dict(named)
    cubes = [name for name, array in arrays.items() if array.ndim > 2]
    arrays = {name: array for name, array in arrays.items() if name not in cubes}
    _check_size(sum(array.size for array in arrays.values()), MAX_VALUES, "values")
    lengths = {len(array) for array in arrays.values() if array.ndim == 1} - set(range(MIN_BINS))
    groups: dict[int, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        for length in lengths & set(array.shape) or {max(array.shape)}:
            rows = array if array.shape[-1] == length else array.T
            groups.setdefault(length, {})[name] = np.atleast_2d(rows)
    tables = []
    for group in groups.values():
        _check_size(sum(map(len, group.values())), _MAX_COLUMNS, "columns")
        # The folder that all of them share says nothing about any.
        folder = next(iter(group)).split(" (")[0].rpartition(".")[0] + "."
        shared = len(folder) * all(name.startswith(folder) for name in group)
        lone = len(group) == 1
        names = [
            name[shared:] if len(rows) == 1 else f"{name[shared:]} {n + 1}" * (not lone)
            for name, rows in group.items()
            for n in range(len(rows))
        ]
        values = np.vstack(list(group.values()), dtype=float).T
        tables.append(Table(np.where(np.isfinite(values), values, np.nan), names))
    if cubes and not any(len(t.names) > 1 and len(t.values) >= MIN_BINS for t in tables):
        raise _Refusal(
            f"The array {cubes[0][:40]!r} has over two dimensions. Save the frequency, and the "
            "signal as one sweep or one sweep a row."
        )
    if not tables:
        raise _Refusal(
            "The file has no plain arrays of numbers, and Python objects are never loaded. "
            "Save the frequency and the signal as arrays."
        )
    return tables
