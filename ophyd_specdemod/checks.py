"""Checks of users' numbers and choices, with errors that name the argument."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be greater than zero, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def stage_lag(name: str, value: Any) -> float:
    if not_negative(name, value) > 0.5:
        raise ValueError(
            f"{name} is in seconds, at most 0.5, not {value:g}. For 15 ms, give 0.015."
        )
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if finite(name, value) != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value
