"""Reading a map from netCDF, `.npy` and text."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from ._channels import in_si
from ._text import MAX_TEXT_BYTES, is_missing, is_number, proven_decimal, read_text, to_number

if TYPE_CHECKING:
    import xarray

MAX_PIXELS = 2048 * 2048
_COMMENT = re.compile(r"""\s*["']?(#(?!N/A|DIV/0|(VALUE|REF|NUM)!)|%|//)""")
_GWYDDION_HEADING = re.compile(r"#\s*(Width|Height|Value units):\s*([\d.,]*)\s*([^\s;,]*)")


@dataclass(frozen=True)
class Matrix:
    values: NDArray[np.float64]
    units: str = ""
    extent: tuple[float, float] | None = None
    """Width and height in µm, from the heading of Gwyddion's text export."""


def check_size(shape: Sequence[int]) -> None:
    if not 0 < shape[0] * shape[1] <= MAX_PIXELS:
        raise ValueError(
            f"The map has {shape[0]} × {shape[1]} pixels, and the limit is {MAX_PIXELS:,}. "
            "Crop or bin it."
        )


def choose_channel(names: Sequence[str], channel: str | None) -> str:
    wanted = channel or (names[0] if len(names) == 1 else "field")
    if not names:
        raise ValueError("It holds no map. Save the field as a 2-D array.")
    if wanted not in names:
        raise ValueError(f"Choose the field with --map-channel, from {', '.join(names[:20])}.")
    return wanted


def companions(name: str) -> dict[str, str]:
    """The file's names for what goes with a field, and ours."""
    valid = "valid_retrace" if name.endswith("_retrace") else "valid"
    error = "field_error_retrace" if name == "field_retrace" else f"{name}_error"
    return {valid: "valid", error: "field_error", name: "field"}


def read_netcdf(
    path: Path, channel: str | None, engine: Literal["scipy", "h5netcdf"]
) -> "xarray.Dataset":
    import xarray

    damaged = "It is cut off, or is not netCDF. Save it again with xarray's to_netcdf."
    options = {"phony_dims": "sort"} if engine == "h5netcdf" else {"mmap": False}
    try:
        opened = xarray.open_dataset(
            path, engine=engine, decode_times=False, backend_kwargs=options
        )
    except Exception:  # Each library has its own errors for a damaged file.
        raise ValueError(damaged) from None
    with opened:
        data = opened.squeeze(
            [dim for dim, size in opened.sizes.items() if size == 1 and dim not in ("x", "y")],
            drop=True,
        )
        name = choose_channel([str(n) for n, v in data.items() if v.ndim == 2], channel)
        check_size(data[name].shape)
        axes = {dim: _axis_named(str(dim)) for dim in data[name].dims}
        if set(axes.values()) != {"x", "y"}:
            raise ValueError(f"Its axes are {' and '.join(map(str, axes))}. Rename them y and x.")
        wanted = {
            theirs: ours
            for theirs, ours in companions(name).items()
            if theirs in data and set(data[theirs].dims) <= set(axes)
        }
        try:
            image = data[list(wanted)].load()
        except Exception:
            raise ValueError(damaged) from None
    if image[name].dtype.kind not in "iuf":
        raise ValueError(f"{name} does not hold real numbers. Choose another with --map-channel.")
    return image.rename({old: new for old, new in (wanted | axes).items() if old != new}).transpose(
        "y", "x"
    )


def _axis_named(dimension: str) -> str:
    """x for X, x_um or scanner_x."""
    return "".join({"x", "y"} & set(re.split(r"[^a-z]+", dimension.lower())))


def read_npy(path: Path) -> Matrix:
    try:
        # Mapped, so that a huge array is refused unread.
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # A damaged header raises whatever Python's own parser does.
        raise ValueError("It is cut off, or holds Python objects. Save a plain array.") from None
    if array.ndim != 2 or array.dtype.kind not in "iuf":
        raise ValueError(f"It holds {array.dtype} {array.shape}. Save a 2-D array of real numbers.")
    check_size(array.shape)
    return Matrix(np.array(array, float))


def read_matrix(path: Path) -> Matrix:
    """Rows of numbers, below any titles and comments. A gap or "nan" is a missing pixel."""
    try:
        text = read_text(path)
    except ValueError:
        raise ValueError(
            f"It is not .nc, .gwy, .npy or whole text of up to {MAX_TEXT_BYTES / 1e6:.0f} MB. "
            "Save the map as one of these."
        ) from None
    rows = _rows(text.split("\n"))
    check_size((len(rows), len(next(iter(rows.values())))))
    decimal = proven_decimal(cell for row in rows.values() for cell in row if is_number(cell))
    if decimal is None and any("," in cell for row in rows.values() for cell in row):
        raise ValueError("Its commas may mark decimals or thousands. Save it with decimal points.")
    values = np.array([_numbers(row, decimal or ".", line) for line, row in rows.items()])
    _check_no_positions(values)
    if not text.endswith("\n"):
        _check_last_cell(values, list(rows.values())[-1], max(rows))
    return _headed(values, text[:2000])


def _rows(lines: list[str]) -> dict[int, list[str]]:
    """The cells of the matrix, by line number."""
    content = {
        n: line for n, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line)
    }
    middle = list(content.values())[len(content) // 2] if content else ""
    separator = next((mark for mark in "\t;|" if mark in middle.strip()), None)
    # Commas part the cells, unless blanks do and the commas are decimal marks.
    if separator is None and "," in middle:
        words = middle.split()
        separator = (
            None if len(words) > 1 and all(is_number(w) or is_missing(w) for w in words) else ","
        )
    rows = {n: _cells(line, separator) for n, line in content.items()}
    numeric = [n for n, row in rows.items() if _is_data(row)]
    if not numeric:
        raise ValueError("It holds no matrix of numbers. Save the map with one row a line.")
    if not any(rows[n][-1] for n in numeric):
        rows = {n: row if row[-1] else row[:-1] for n, row in rows.items()}
    width = len(rows[numeric[len(numeric) // 2]])
    for n, row in rows.items():
        if n < numeric[0] and sum(map(bool, row)) >= max(width - 1, 2) and len(row) == width:
            raise ValueError(f"Line {n} names columns, so this is a table. Save a bare matrix.")
    rows = {n: row for n, row in rows.items() if numeric[0] <= n <= numeric[-1]}
    for n, row in rows.items():
        if len(row) != width:
            raise ValueError(
                f"Line {n} has {len(row)} values where the others have {width}. Mend the line, "
                "or copy the file again."
            )
        if not any(row):
            raise ValueError(f"Line {n} is empty. Delete it, or fill it with nan if it is a row.")
    return rows


def _cells(line: str, separator: str | None) -> list[str]:
    if separator and '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(" \t\"'") for cell in cells]


def _is_data(row: list[str]) -> bool:
    cells = [cell for cell in row if cell][:20]
    return len(cells) > 1 and sum(is_number(c) or is_missing(c) for c in cells) > 0.7 * len(cells)


def _numbers(row: list[str], decimal: str, line: int) -> list[float]:
    numbers = []
    for cell in row:
        try:
            numbers.append(
                np.nan if is_missing(cell) else to_number(cell if is_number(cell) else "?", decimal)
            )
        except ValueError:
            raise ValueError(
                f"Line {line} has {cell[:30]!r}, which is not a number like the others. Mend it, "
                "or write nan."
            ) from None
    return numbers


def _check_no_positions(values: NDArray[np.float64]) -> None:
    for name, edge in (("row", values[0, 1:]), ("column", values[1:, 0])):
        steps = np.diff(edge)
        if len(steps) > 3 and np.ptp(steps) < 0.02 * abs(steps.mean()):
            raise ValueError(f"Its first {name} is an axis, not a field. Save the values alone.")
    xs, ys = (len(np.unique(column)) for column in values.T[:2])
    if min(xs, ys) > 2 and xs * ys == len(np.unique(values[:, :2], axis=0)) == len(values):
        raise ValueError("Its first two columns are x and y, so this is a table. Save a matrix.")


def _check_last_cell(values: NDArray[np.float64], row: list[str], line: int) -> None:
    """A file with no final line end may stop within a number: 3.08 of 3.08e-04."""
    others = np.abs(values.ravel()[:-1])
    if abs(values[-1, -1]) > 100 * others[np.isfinite(others)].max(initial=0) > 0:
        raise ValueError(f"It is cut off: line {line} ends in {row[-1][:30]!r}. Copy it again.")


def _headed(values: NDArray[np.float64], start: str) -> Matrix:
    heading = {key: (number, unit) for key, number, unit in _GWYDDION_HEADING.findall(start)}
    units = heading.get("Value units", ("", ""))[1]
    sides = [heading.get(key, ("", "")) for key in ("Width", "Height")]
    if not all(is_number(number) and in_si(unit)[1] == "m" for number, unit in sides):
        return Matrix(values, units)
    width, height = (float(n.replace(",", ".")) * in_si(unit)[0] * 1e6 for n, unit in sides)
    return Matrix(values, units, (width, height))
