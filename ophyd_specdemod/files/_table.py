"""Finding the block of numbers in delimited text, and the names of its columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ._text import is_missing, is_number, proven_decimal, to_number

# In order of preference. A space stands for any run of blanks.
_SEPARATORS = "\t;| ,"
_COMMENT = re.compile(r"""\s*["']?(#(?!N/A|DIV/0|(VALUE|REF|NUM)!|NAME\?)|%|//|!)""")
_UNIT_CELL = re.compile(r"[(\[]?[kmg]?hz[)\]]?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?total|sum|mean|aver|avg|median|m(in|ax)|st\.?d", re.IGNORECASE)
_SAMPLED_LINES = 60
_MAX_LINES = _MAX_LINE_LENGTH = 1_000_000
# With fewer rows than this, a column beside longer ones is a list of settings.
FEW_ROWS = 20


@dataclass(frozen=True)
class Columns:
    """The user's choices. A column is its name, or its number from 1."""

    frequency: str | int | None = None
    signal: str | int | None = None
    unit: str | None = None
    reference: str | int | None = None
    ends: tuple[float, float] | None = None
    sheet: str | None = None


@dataclass
class Table:
    values: NDArray[np.float64]
    """(rows, columns), NaN where a cell holds no number."""
    names: list[str]
    """One a column, with its unit; empty where the file gives none."""
    preamble: list[str] = field(default_factory=list)
    """The lines above the numbers."""
    unreadable: dict[int, str] = field(default_factory=dict)
    """For columns with a cell that is neither a number nor blank: what to tell the user."""
    guessed_decimal: bool = False
    """Whether the numbers could also be read as a thousand times larger."""
    title: str = ""
    """Of a workbook's sheet."""

    def label(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def listed(self, columns: Iterable[int]) -> str:
        labels = [f"{i + 1} {self.names[i][:30]!r}".removesuffix(" ''") for i in columns]
        return ", ".join(labels if len(labels) <= 8 else [*labels[:6], "...", labels[-1]])

    def find(self, wanted: str | int | None, option: str) -> list[int]:
        """One column, or several whose names differ only in their numbers."""
        text, names = str(wanted).strip().casefold(), [name.casefold() for name in self.names]
        for matches in (
            [i for i in range(len(names)) if text == str(i + 1)],
            [i for i, name in enumerate(names) if text == name],
            [i for i, name in enumerate(names) if text in name and not text.isdigit()],
        ):
            if len({re.sub(r"(?<=[ _#])\d+", "", names[i]) for i in matches}) == 1:
                return matches
        raise ValueError(
            f"{option} {wanted!r} is not one column's name or number. "
            f"The columns are {self.listed(range(len(names)))}."
        )

    def measured(self) -> list[int]:
        """Columns of numbers, less lists of settings and those that only count the rows."""
        least = min(FEW_ROWS, len(self.values) / 2)
        return [
            index
            for index in range(len(self.names))
            if len(values := self.known(index)) >= least
            and not (values[0] in (0, 1) and len(self.names) > 2 and (np.diff(values) == 1).all())
        ]

    def known(self, index: int) -> NDArray[np.float64]:
        values = self.values[:, index]
        return values[np.isfinite(values)].clip(-1e100, 1e100)

    def upright(self) -> "Table":
        """With the sweep down the columns, if it lay along one or two rows."""
        if len(self.values) > 2 or self.values.shape[1] <= 8:
            return self
        return Table(self.values[:, np.isfinite(self.values).any(0)].T, [""] * len(self.values))

    def column(self, index: int) -> NDArray[np.float64]:
        if index in self.unreadable:
            raise ValueError(self.unreadable[index])
        return self.values[:, index]


def parse_table(text: str, decimal: str | None = None, title: str = "") -> Table:
    if text.count("\n") > _MAX_LINES:
        raise ValueError(f"The file has over {_MAX_LINES:,} lines. Save fewer sweeps.")
    lines = text.split("\n")
    if max(map(len, lines)) > _MAX_LINE_LENGTH:
        raise ValueError(f"A line has over {_MAX_LINE_LENGTH:,} characters. Save fewer sweeps.")
    content = [n for n, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
    sample = [lines[n] for n in content[:: len(content) // _SAMPLED_LINES + 1]]
    separator = max(_SEPARATORS, key=lambda mark: _layout(sample, mark)[0])
    # Failing that, a single column.
    numeric = _layout(sample, separator)[1] or (0,)
    rows = _data_rows({n + 1: _split(lines[n], separator) for n in content}, numeric)
    if not rows:
        return Table(np.empty((0, 0)), [], lines, title=title)

    width = max(numeric[-1] + 1, Counter(map(len, rows.values())).most_common(1)[0][0])
    _check_lengths(rows, numeric[-1] + 1, width)
    cells = [(row + [""] * width)[:width] for row in rows.values()]
    decimal = decimal or proven_decimal(
        cell for row in cells[:2000] for cell in row[:100] if is_number(cell)
    )
    preamble = lines[: min(rows) - 1]
    table = Table(np.empty((len(rows), width)), _names(preamble, separator, width), preamble)
    table.guessed_decimal, table.title = decimal is None, title
    for index, column in enumerate(zip(*cells, strict=True)):
        table.values[:, index], bad = _convert(column, decimal or _likely_decimal(column))
        if bad is not None:
            table.unreadable[index] = (
                f"Line {list(rows)[bad]} has {column[bad][:30]!r} in column {index + 1}, which "
                "is not a number like the others. Mend the line, or give the mark with --decimal."
            )
    if lines[-1].strip() and max(rows) == len(lines):
        _check_last_number(table.values[:, numeric[-1]], cells, numeric[-1], len(lines))
    return table


def _split(line: str, separator: str) -> list[str]:
    if '"' in line:
        blanks = separator == " "
        line = " ".join(line.split()) if blanks else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip(" \t'") for cell in cells]


def _layout(lines: list[str], separator: str) -> tuple[float, tuple[int, ...]]:
    """How well a separator explains the lines, and which columns then hold numbers."""
    scores: dict[tuple[int, ...], float] = {}
    for line in lines:
        cells = _split(line, separator)
        numeric = tuple(index for index, cell in enumerate(cells) if is_number(cell))
        if len(numeric) > 1:
            scores[numeric] = scores.get(numeric, 0) + len(numeric) / sum(map(bool, cells))
    # Missing cells must not hide a column, nor favour a separator that closes the gaps.
    best = max(scores, key=lambda numeric: scores[numeric], default=())
    return sum(score for other, score in scores.items() if set(other) <= set(best)), best


def _data_rows(rows: dict[int, list[str]], numeric: tuple[int, ...]) -> dict[int, list[str]]:
    """Leave out titles, repeated headings, empty rows and summaries below the data."""

    def numbers(row: list[str]) -> list[bool]:
        return [index < len(row) and is_number(row[index]) for index in numeric]

    first = next((n for n, row in rows.items() if numeric and all(numbers(row))), None)
    if first is None:
        return {}
    # Rows with a damaged cell may come before the first whole one.
    whole = rows[first]
    for n in reversed([n for n in rows if n < first]):
        alike = [a[:1] == b[:1] and len(a) == len(b) for a, b in zip(rows[n], whole, strict=False)]
        if not any(compress(alike, map(is_number, rows[n]))):
            break
        first = n
    kept = {n: row for n, row in rows.items() if n >= first and any(map(is_number, row))}
    # A data frame without names is saved with 0, 1, ... as its heading.
    if [cell for cell in kept[first] if cell] == [
        str(i) for i in range(sum(map(bool, kept[first])))
    ]:
        del kept[first]
    # A summary's label stands in place of its first number, or beside it.
    labels = {*kept.get(first, ())}
    while kept and (
        not numbers(last := kept[next(reversed(kept))])[0]
        or any(map(_SUMMARY.match, {*last} - labels))
    ):
        kept.popitem()
    return kept


def _check_lengths(rows: dict[int, list[str]], least: int, most: int) -> None:
    last = max(rows)
    for n, row in rows.items():
        # Spreadsheets drop an empty last cell, but more than that would shift the columns.
        short = len(row) < least and (n == last or least > 3)
        if short and n == last:
            raise ValueError(
                f"The file is cut off: its last line, {n}, has {len(row)} of {least} values. "
                "Copy it again, or delete that line."
            )
        if short or any(map(is_number, row[most:])):
            raise ValueError(
                f"Line {n} has {len(row)} values where the others have {most}. Mend the line; "
                "with decimal commas, separate the columns by semicolons or tabs."
            )


def _check_last_number(
    values: NDArray[np.float64], cells: list[list[str]], column: int, line: int
) -> None:
    """A file with no final line end may stop in the middle of a number: 3.08 of 3.08e+04."""
    others = np.abs(values[:-1][np.isfinite(values[:-1])])
    if not len(others) or len(cells[-1][column]) >= len(cells[-2][column]):
        return
    if not others.min() / 4 <= abs(values[-1]) <= others.max() * 4:
        raise ValueError(
            f"The file is cut off: its last line, {line}, ends in {cells[-1][column][:30]!r}. "
            "Copy it again, or delete that line."
        )


def _likely_decimal(column: tuple[str, ...]) -> str:
    """For a column whose numbers all read either way. Beside 980, 1,020 is over a thousand."""
    marked = [cell for cell in column if is_number(cell) and re.search("[.,]", cell)]
    comma = any("," in cell for cell in marked)
    hundreds = any(re.fullmatch(r"\d{3}", cell) for cell in column)
    thousands = hundreds and any(re.fullmatch(r"1[.,]\d{3}", cell) for cell in marked)
    return "," if comma != thousands else "."


def _convert(column: tuple[str, ...], decimal: str) -> tuple[NDArray[np.float64], int | None]:
    """The numbers in a column, and the first row that is neither a number nor blank."""
    values, bad = np.full(len(column), np.nan), None
    plain = r"[^-+\deE.]" if decimal == "." else r"[^-+\deE,]"
    try:
        if re.search(plain, "".join(column), re.ASCII):
            raise ValueError
        values[:] = [float(cell.replace(",", ".")) for cell in column]
    except ValueError:
        for row, cell in enumerate(column):
            try:
                if not is_missing(cell):
                    values[row] = to_number(cell if is_number(cell) else "?", decimal)
            except ValueError:
                bad = row if bad is None else bad
    return np.where(np.isfinite(values), values, np.nan), bad


def _names(preamble: list[str], separator: str, width: int) -> list[str]:
    """The nearest heading above the numbers, joined to a row of units if there is one."""
    headings = []
    for line in [line for line in preamble if any(map(str.isalpha, line))][-3:]:
        line = re.sub(r"""^(\s*["']?)(#+|%|//|!) *""", r"\1", line)
        cells = _split(line, separator)
        if separator == " " and len(cells) != width:
            cells = re.split(r"\s{2,}|\t", line.strip())
            cells = cells if len(cells) == width else re.split(r"\s+(?![(\[])", line.strip())
        cells += [""] * (width - len(cells)) * any(map(_UNIT_CELL.fullmatch, cells))
        fits = len(cells) >= width and not any(cells[width:])
        setting = fits and sum(map(bool, cells)) == 2 and is_number(cells[1]) and cells[1] != "0"
        headings.append(cells[:width] if fits and not setting else None)
    blank = [""] * width
    for above, heading in zip([None, *headings], headings, strict=False):
        if heading and any(map(_UNIT_CELL.fullmatch, heading)):
            pairs = zip(above or blank, heading, strict=True)
            return [f"{name} {unit}".strip() for name, unit in pairs]
    return (headings[-1] if headings else None) or blank
