"""From a file's bytes to lines, and from a cell to a number, however they were saved."""

import codecs
import re
import stat
from collections.abc import Iterable
from pathlib import Path

MAX_TEXT_BYTES = 50_000_000
DECIMALS = (".", ",")

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x1f\x8b": "compressed",
    b"\x89PNG": "a picture",
}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    # Full-width digits and signs, from East Asian keyboards.
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}
    | dict.fromkeys("\ufeff\u200b\x1a")
)
_NUMBER = re.compile(
    r"[-+]?(?:\d+(?:\.\d*|,\d+)?|\.\d+|[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:[.,]\d+)?)"
    r"(?:[eE][-+]?\d+)?",
    re.ASCII,
)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(r"|-+|[-+]?(nan|inf|infinity)|n/?a|null|none|#.*", re.IGNORECASE)


def read_start(path: Path) -> bytes:
    """The first bytes of a file that exists and is not empty."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise ValueError("This is not a file. Name one file of sweeps.")
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    if not start:
        raise ValueError("The file is empty. Save or copy it again.")
    return start


def read_text(path: Path) -> str:
    """The text of a file, with plain line ends, spaces and minus signs."""
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise ValueError(
            f"The file has {size / 1e6:.0f} MB, and the limit for text is "
            f"{MAX_TEXT_BYTES / 1e6:.0f} MB. Save fewer sweeps, or their mean."
        )
    data = path.read_bytes()
    kind = next((kind for start, kind in _NOT_TEXT.items() if data.startswith(start)), None)
    text = "" if kind else _decode(data)
    if text.endswith("\0"):
        raise ValueError("The file ends in zero bytes, so it was cut off or is not text.")
    if kind or "\0" in text:
        raise ValueError(f"The file is {kind or 'binary'}, not text. Save the sweep as CSV.")
    return plain(text)


def plain(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN)


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[:400:2], data[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return data.decode(encoding, "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess only garbles a label.
        return data.decode("cp1252", "replace")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def to_number(cell: str, decimal: str) -> float:
    """The value of a cell that `is_number`. Raises ValueError if it has the other decimal mark."""
    thousands = "," if decimal == "." else "."
    if thousands in cell and not re.match(
        rf"[-+]?[1-9]\d?\d?(\{thousands}\d{{3}})+(?![\deE])", cell
    ):
        raise ValueError(cell)
    for mark in (thousands, " ", "'"):
        cell = cell.replace(mark, "")
    return float(cell.replace(",", "."))


def proven_decimal(numbers: Iterable[str]) -> str | None:
    """The decimal mark, unless every number reads either way, as 2,870 does."""
    for cell in numbers:
        marks = re.findall("[.,]", cell)
        if len(marks) > 1 and marks[0] == marks[-1]:
            return "," if marks[0] == "." else "."
        if marks and not _MAYBE_THOUSANDS.fullmatch(cell):
            return str(marks[-1])
    return None
