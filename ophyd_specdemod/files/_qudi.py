"""The ODMR files of Qudi, legacy (`#Saved Data from...`) and current (`# [General]`)."""

import re
from dataclasses import replace

import numpy as np

from ._axis import is_axis
from ._columns import read_columns
from ._recording import MAX_VALUES, Floats, Reading, Recording
from ._table import Columns, Table

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", re.IGNORECASE)
_SIGNATURE = re.compile(
    r"saved data from the class|end header|column_headers\s*=|number of frequency sweeps",
    re.IGNORECASE,
)


def is_qudi(table: Table) -> bool:
    return any(_SIGNATURE.search(line) for line in table.preamble)


def read_qudi(table: Table, chosen: Columns) -> Recording:
    if not np.isfinite(table.values).any():
        raise ValueError(
            "The file has a Qudi header but no data: the run was aborted, or the file is cut off."
        )
    if headers := _entry(table, "column_headers"):
        return _read_current(table, headers, chosen)
    starts, stops, steps = (
        _numbers(table, key) for key in ("start freq", "stop freq", "step size")
    )
    # Raw files have no frequency column, and many more columns than an averaged file's two.
    if np.isfinite(table.values).any(0).sum() > 5 and starts:
        return _read_legacy_raw(table, starts, stops, steps)
    recording = read_columns(table, chosen)
    if len(starts) == len(stops) == len(steps) == 1 and steps[0]:
        _check_count(len(table.values), abs((stops[0] - starts[0]) / steps[0]), "frequencies")
    return recording


def _entry(table: Table, key: str) -> str:
    """The text after `key ...:` or `key ...=` in the header."""
    # A spreadsheet may have split the line at its spaces.
    pattern = re.compile(r"\W*" + key.replace(" ", r"\W+") + "[^:=]*[:=](.*)", re.IGNORECASE)
    return next((found[1] for line in table.preamble if (found := pattern.match(line))), "")


def _numbers(table: Table, key: str) -> list[float]:
    return [float(text.replace(",", ".")) for text in _NUMBER.findall(_entry(table, key))]


def _check_count(found: int, promised: float, what: str) -> None:
    if found < promised - 0.5:
        raise ValueError(
            f"The file is cut off: its header promises more {what} than the {found} it has. "
            "Copy it again; if you removed some on purpose, correct the header."
        )


def _newest_first(table: Table, frequency: Floats, sweeps: Floats, reading: Reading) -> Recording:
    # Some versions save their whole buffer, whose unused sweeps are zero.
    used = np.nan_to_num(sweeps).any(1)
    _check_count(len(sweeps), sum(_numbers(table, "number of frequency sweeps")[:1]), "sweeps")
    unit = re.search(r"(?:data|count)[^(]*\(([^)]{1,12})\)\W*$", _heading(table), re.IGNORECASE)
    label = f"Signal ({unit[1]})" if unit else ""
    return Recording.of(frequency, (sweeps[used] if used.any() else sweeps)[::-1], reading, label)


def _heading(table: Table) -> str:
    return _entry(table, "column_headers") or table.preamble[-1]


def _filled_columns(table: Table) -> Floats:
    """From the first column with numbers to the last, so that remarks beside them do no harm."""
    filled = np.flatnonzero(np.isfinite(table.values).any(0))
    return np.array([table.column(index) for index in range(filled[0], filled[-1] + 1)])


def _read_current(table: Table, headers: str, chosen: Columns) -> Recording:
    names = [name.strip("'\" ") for name in headers.strip("\t,; ").split(";;")]
    width = table.values.shape[1]
    raw = len(names) == 2 and names[1].lower().startswith("scan data")
    # In these files "step sizes" holds the number of points of each range.
    points = _numbers(table, "step sizes")
    if all(count <= MAX_VALUES / 1000 for count in points):
        _check_count(len(table.values), sum(points), "frequencies")
    if raw and chosen.signal is None:
        frequency, *sweeps = _filled_columns(table)
        if not sweeps or not is_axis(frequency[np.isfinite(frequency)]):
            raise ValueError(
                "A raw Qudi file has the frequency first, then the sweeps. This has not."
            )
        reading = Reading("column 1", ("each further column",))
        return _newest_first(table, frequency, np.array(sweeps), reading)
    return read_columns(replace(table, names=(names + [""] * width)[:width]), chosen)


def _read_legacy_raw(
    table: Table, starts: list[float], stops: list[float], steps: list[float]
) -> Recording:
    sweeps = _filled_columns(table).T
    if not (len(starts) == len(stops) == len(steps) and all(steps)):
        raise ValueError("The header lacks a start, stop or step for each range of frequencies.")
    ranges = list(zip(starts, stops, steps, strict=True))
    spans = np.array([abs((stop - start) / step) for start, stop, step in ranges])
    # Versions differ on a stop that is not a whole number of steps from the start.
    for counts in (np.rint(spans) + 1, np.floor(spans + 1e-6) + 1, np.ceil(spans - 1e-6) + 1):
        if counts.sum() == sweeps.shape[1]:
            axes = [
                start + np.copysign(step, stop - start) * np.arange(count)
                for (start, stop, step), count in zip(ranges, counts, strict=True)
            ]
            reading = Reading("the Qudi header", ("each row",))
            return _newest_first(table, np.concatenate(axes), sweeps, reading)
    raise ValueError(
        f"The header describes {(np.rint(spans) + 1).sum():.0f} frequencies, but a sweep has "
        f"{sweeps.shape[1]} values. The file is cut off or was edited; use the averaged file."
    )
