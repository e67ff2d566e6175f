"""Telling what kind of file this is, by its content, and reading it."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..demod import Sweep
from ..demod.dips import Windows
from ._axis import is_axis, read_axis
from ._columns import read_columns
from ._containers import array_tables, read_hdf5, read_json, read_matlab, read_zip, walk
from ._qudi import is_qudi, read_qudi
from ._recording import MAX_VALUES, Reading, Recording
from ._table import Columns, Table, parse_table
from ._text import read_start, read_text

_HDF5 = b"\x89HDF"
# Comments and the fence of a copied block are no part of JSON.
_AROUND_JSON = re.compile(r"^[ \t]*(//|```).*", re.MULTILINE)
_JSON = re.compile(r"""\s*(\{\s*["}]|\[\s*([\[{]|-?\d[\d.eE+-]*\s*,))""")


def read_recording(
    path: Path, columns: Columns, decimal: str | None = None, sweep: Sweep | None = None
) -> Recording:
    start = read_start(path)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy(path, columns, sweep)
    if sweep is not None:
        raise ValueError(
            "Sweep settings are for .npy records. This file is not one; omit them, or give --ends."
        )
    if start.startswith(b"PK\x03\x04"):
        tables = read_zip(path, decimal)
    elif start.startswith((_HDF5, b"MATLAB 7.3")):
        tables = read_hdf5(path)
    elif start.startswith(b"MATLAB 5"):
        tables = read_matlab(path)
    else:
        bare = _AROUND_JSON.sub("", text := read_text(path))
        tables = (_JSON.match(bare) and read_json(bare)) or [parse_table(text, decimal)]
    table = _chosen(tables, columns)
    recording = (read_qudi if is_qudi(table) else read_columns)(table, columns)
    return replace(recording, reading=replace(recording.reading, sheet=table.title or None))


def _chosen(tables: list[Table], columns: Columns) -> Table:
    """The one table that has a sweep. If none has, the largest, whose error will say why."""
    if columns.sheet is not None:
        titles = ", ".join(repr(table.title) for table in tables if table.title)
        tables = [table for table in tables if table.title.casefold() == columns.sheet.casefold()]
        if not tables:
            raise ValueError(
                f"No sheet is named {columns.sheet!r}. The file has {titles or 'none'}."
            )
    swept = {}
    for table in tables if len(tables) > 1 else ():
        with suppress(ValueError):
            axis = read_axis(table.upright(), columns)[0]
            swept[table.title or f"{table.label(axis or 0)} ({len(table.values)} points)"] = table
    if len(swept) > 1:
        raise ValueError(
            f"The file has several sweeps: {', '.join(map(repr, list(swept)[:8]))}. "
            f"Choose one with {'--sheet' if tables[0].title else '--frequency-column'}."
        )
    return max(swept.values() or tables, key=lambda table: table.values.size)


def _read_npy(path: Path, columns: Columns, sweep: Sweep | None) -> Recording:
    try:
        # Mapped, so that a huge array is refused unread.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # A damaged header raises whatever Python's own parser does.
        raise ValueError(
            "The .npy file is cut off, or holds Python objects. Save a plain array of numbers."
        ) from None
    plain = array.dtype.kind in "iuf"
    if (
        not (plain or array.dtype.names)
        or array.ndim not in (1, 2)
        or not 0 < array.size <= MAX_VALUES
    ):
        raise ValueError(
            f"The array is {array.dtype} of shape {array.shape}. Save up to {MAX_VALUES:,} "
            "counts, as one record or as one sweep a row."
        )
    if sweep is not None and plain:
        record = Windows.of_record(np.array(array.ravel() if 1 in array.shape else array), sweep)
        reading = Reading("the sweep's settings", ("the whole record",))
        return Recording.of(record.frequency[0], record.counts, reading, "Counts a bin", True)
    swept = (
        plain
        and array.ndim == 2
        and (2 in array.shape or is_axis(array[0]) or is_axis(array[:, 0]))
    )
    if swept or columns.ends or not plain:
        return read_columns(_chosen(array_tables(walk("", np.array(array))), columns), columns)
    raise ValueError(
        "A record of counts has no frequencies. Give its sweep with --center, --span, "
        "--sweep-rate and --dwell, or the ends of a single trace with --ends."
    )
