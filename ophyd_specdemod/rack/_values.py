"""Readers for the values in a set-up file. Each takes the key's full name and what was written."""

import re
import unicodedata
from collections.abc import Callable, Collection
from decimal import Decimal
from functools import partial
from typing import Any

from ..checks import finite, one_of

Reader = Callable[[str, Any], Any]

# Powers of ten. Only units that make sense here, so that "mHz" is caught as a slip.
_UNITS = {
    "Hz": {"Hz": 0, "kHz": 3, "MHz": 6, "GHz": 9},
    "s": {"s": 0, "ms": -3, "us": -6, "ns": -9},
    "T": {"T": 0, "mT": -3, "uT": -6, "G": -4},
    "V": {"V": 0, "mV": -3},
    "S/s": {"MS/s": 6, "GS/s": 9},
    "m": {"um": -6, "nm": -9},
    "um": {"um": 0, "nm": -3, "mm": 3},
    "um/s": {"um/s": 0, "nm/s": -3, "mm/s": 3},
    "V/um": {"V/um": 0, "mV/um": -3},
    "deg": {"deg": 0, "°": 0},
}
_QUANTITY = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(\D.*?)\s*", re.ASCII)


def quantity(unit: str, check: Reader = finite) -> Reader:
    """Text such as "30 MHz", as a number of `unit`. A bare number could be in any unit."""
    units = _UNITS.get(unit, {unit: 0})

    def read(name: str, value: Any) -> Any:
        plain = unicodedata.normalize("NFKC", value[:100]) if isinstance(value, str) else ""
        match = _QUANTITY.fullmatch(
            plain.replace("\N{GREEK SMALL LETTER MU}", "u").replace("−", "-")
        )
        if not match or match[2] not in units:
            raise ValueError(
                f"{name} must be a number and a unit ({', '.join(units)}) in quotes, such as "
                f'"1.5 {next(iter(units))}", not {_shown(value)}.'
            )
        # In decimal, "20 us" is exactly the float 20e-6.
        return check(name, float(Decimal(match[1]).scaleb(units[match[2]])))

    return read


def interval(read_end: Reader) -> Reader:
    def read(name: str, value: Any) -> tuple[float, float]:
        if not isinstance(value, list) or len(value) != 2:
            raise ValueError(f"{name} must be [least, most], not {_shown(value)}.")
        low, high = (read_end(name, end) for end in value)
        if low >= high:
            raise ValueError(f"{name} must be [least, most], with the least first.")
        return low, high

    return read


def choice(choices: Collection[str]) -> Reader:
    return partial(one_of, choices=choices)


def unit_size(unit: str) -> Reader:
    """A unit's name, as its size in `unit`."""
    return lambda name, value: 10.0 ** _UNITS[unit][one_of(name, value, _UNITS[unit])]


def text(pattern: str, example: str) -> Reader:
    def read(name: str, value: Any) -> str:
        if not isinstance(value, str) or not re.fullmatch(pattern, value, re.ASCII | re.IGNORECASE):
            raise ValueError(f'{name} must be text such as "{example}", not {_shown(value)}.')
        return value

    return read


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {_shown(value)}.")
    return value


def _shown(value: Any) -> str:
    return repr(value)[:60]
