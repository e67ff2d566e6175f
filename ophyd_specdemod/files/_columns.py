"""Which columns of a table are the frequency, the signal and its reference, and in what unit."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ..demod.dips import MIN_BINS
from ._headings import DIVIDED, FREQUENCY, HERTZ, OTHER_UNIT, SWEEP, role
from ._recording import Floats, Reading, Recording
from ._table import Table

UNITS = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# Where a sweep may lie if its heading gives the unit, if it says only "frequency", and if it says
# nothing: an NV centre in up to 65 mT. Numbers below ten may well be volts, so for those 40 mT.
_POSSIBLE_HZ, _USUAL_HZ, _NV_HZ, _NV_GHZ = (1e5, 1e12), (0.5e9, 20e9), (1e9, 4.75e9), (1.75e9, 4e9)
# A time stamp can have the size of a frequency in Hz, but not the range of a sweep.
_LEAST_SPAN = 0.2e6
# With fewer rows than this, a column beside longer ones is a list of settings.
_FEW_ROWS = 20
_GIVE_ENDS = "For a swept trace, give the frequencies at its two ends with --ends."


@dataclass(frozen=True)
class Columns:
    """The user's choices. A column is its name, or its number from 1."""

    frequency: str | int | None = None
    signal: str | int | None = None
    unit: str | None = None
    reference: str | int | None = None
    ends: tuple[float, float] | None = None
    sheet: str | None = None


def read_columns(table: Table, chosen: Columns) -> Recording:
    axis, frequency, unit = read_axis(table := table.upright(), chosen)
    names = table.names
    others = [index for index in _candidates(table) if index != axis]
    references = [index for index in others if role(names[index]) == "reference"]
    if chosen.reference not in (None, "none"):
        references = _find(table, chosen.reference, "--reference-column")
    signals = _signal_columns(table, [i for i in others if i not in references], references, chosen)
    if axis in signals + references:
        raise ValueError(f"Column {_listed(table, [axis])} is the frequency. Choose another.")
    flat = (
        _flat_half(table, signals)
        if len(signals) > 1 and not (chosen.reference or references)
        else []
    )
    signals, references = [i for i in signals if i not in flat], references + flat
    references, notes = _paired(table, signals, references, chosen)
    sweeps = np.array([table.column(index) for index in signals])
    # Some programs begin or end with rows of zeros.
    filled = (frequency != 0) | np.nan_to_num(sweeps).any(0)
    if references:
        below = np.array([table.column(index) for index in references])
        with np.errstate(all="ignore"):
            sweeps = np.where(below != 0, sweeps / below, np.nan)
    said = {
        "frequency": chosen.frequency or axis is None or _says_frequency(names[axis]),
        "signal": chosen.signal or all(role(names[index]) == "signal" for index in signals),
        "reference": not flat,
        "unit": chosen.unit or axis is None or chosen.ends or HERTZ.search(names[axis]),
    }
    reading = Reading(
        "row number" if axis is None else table.label(axis),
        tuple(map(table.label, signals)),
        tuple(map(table.label, references)),
        unit,
        tuple(what for what, stated in said.items() if not stated),
    )
    label = "Signal / reference" if references else names[signals[0]] * (len(signals) == 1)
    recording = Recording.of(frequency[filled], sweeps[:, filled], reading, label)
    return replace(recording, notes=(*recording.notes, *notes))


def read_axis(table: Table, chosen: Columns) -> tuple[int | None, Floats, str]:
    """The column that was swept, its frequencies in Hz, and the unit that they were given in."""
    if not table.values.size:
        raise ValueError(
            "The file has no rows of numbers. It needs a frequency and a signal on each line, "
            "as bare numbers with any units in the heading."
        )
    # With so few rows, the error to give is that they are too few.
    axes = _axes(table) if len(table.values) >= MIN_BINS else [0]
    if chosen.frequency is not None:
        axes = _find(table, chosen.frequency, "--frequency-column")
    if chosen.ends:
        axis = axes[0] if axes and len(_candidates(table)) > 1 else None
        return axis, _between(table, axis, *chosen.ends), "Hz"
    if len(table.names) == 1:
        raise ValueError(
            f"The file has {len(table.values)} rows of one column, and no frequencies. {_GIVE_ENDS}"
        )
    if len(axes) != 1:
        raise ValueError(
            f"Cannot tell which of the columns {_listed(table, axes or _candidates(table))} is "
            f"the frequency. Choose it with --frequency-column. {_GIVE_ENDS}"
        )
    unit = chosen.unit or _unit(table, axes[0])
    with np.errstate(over="ignore"):
        # Rounding makes 2.8507 GHz and 2850.7 MHz the same number.
        frequency = np.round(table.column(axes[0]) * UNITS[unit], 3)
    if np.nanmax(np.abs(frequency), initial=0) > 1000 * _POSSIBLE_HZ[1]:
        raise ValueError(f"Column {axes[0] + 1} is too large for frequencies. Check --unit.")
    return axes[0], frequency, unit


def _listed(table: Table, columns: list) -> str:
    labels = [f"{i + 1} {table.names[i][:30]!r}" if table.names[i] else f"{i + 1}" for i in columns]
    return ", ".join(labels if len(labels) <= 8 else [*labels[:6], "...", labels[-1]])


def _find(table: Table, wanted: str | int | None, option: str) -> list[int]:
    """One column, or several whose names differ only in their numbers."""
    text, names = str(wanted).strip().casefold(), [name.casefold() for name in table.names]
    for matches in (
        [i for i in range(len(names)) if text == str(i + 1)],
        [i for i, name in enumerate(names) if text == name],
        [i for i, name in enumerate(names) if text in name and not text.isdigit()],
    ):
        if len({re.sub(r"(?<=[ _#])\d+", "", names[i]) for i in matches}) == 1:
            return matches
    raise ValueError(
        f"{option} {wanted!r} is not one column's name or number. "
        f"The columns are {_listed(table, list(range(len(names))))}."
    )


def _candidates(table: Table) -> list[int]:
    """Columns of numbers, less lists of settings and those that only count the rows."""
    least = min(_FEW_ROWS, len(table.values) / 2)
    return [
        index
        for index in range(len(table.names))
        if len(values := table.known(index)) >= least
        and not (values[0] in (0, 1) and len(table.names) > 2 and (np.diff(values) == 1).all())
    ]


def is_axis(values: Floats) -> bool:
    """Whether values run in order, or visit even steps equally often, as a swept frequency does."""
    (levels, visits), steps = np.unique(values, return_counts=True), np.diff(values)
    signs, gaps = np.sign(steps[steps != 0]), np.diff(levels)
    if len(gaps) < 2:
        return False
    even = np.ptp(gaps) < 0.05 * gaps.mean() and np.ptp(visits) <= 1
    return bool(even or np.mean(signs[1:] != signs[:-1]) < 0.1)


def _is_clock(values: Floats) -> bool:
    """Whether values only ever rise, or only ever fall, as no measured signal does."""
    steps = np.diff(values)
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(len(values) >= _FEW_ROWS and one_way and np.count_nonzero(steps) > 1)


def _is_ramp(values: Floats) -> bool:
    """Whether values follow a straight line, noise aside."""
    return bool(np.ptp(values) and abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > 0.99)


def _says_frequency(name: str) -> bool:
    return bool(FREQUENCY.search(name) or (HERTZ.search(name) and role(name) == "unknown"))


def _axes(table: Table) -> list[int]:
    """The columns most likely to have been swept."""
    names = table.names
    varying = [i for i in _candidates(table) if np.ptp(table.known(i)) > 0]
    swept = [i for i in varying if is_axis(table.known(i))]
    unnamed = [i for i in swept if role(names[i]) == "unknown"]
    tiers = (
        [i for i in varying if FREQUENCY.search(names[i])],
        [i for i in varying if _says_frequency(names[i])],
        [i for i in unnamed if _plausible_unit(table, i)],
        [i for i in swept if _is_clock(table.known(i))],
        unnamed,
        [i for i in varying if _is_ramp(table.known(i))],
    )
    found = [tier for tier in tiers if tier] or [[]]
    return next((tier for tier in found if len(tier) == 1 and tier[0] in found[0]), found[0])


def _between(table: Table, axis: int | None, start: float, stop: float) -> Floats:
    """Frequencies that follow the axis evenly from `start` to `stop`."""
    if axis is None or (_is_ramp(known := table.known(axis)) and not _is_clock(known)):
        return np.linspace(start, stop, len(table.values))
    rising = np.sign(np.diff(known)).sum() >= 0
    ends = (start, stop) if rising else (stop, start)
    return np.interp(table.column(axis), (known.min(), known.max()), ends)


def _plausible_unit(table: Table, axis: int) -> str | None:
    """The unit that puts the sweep where a resonance is likely. No two units can both do so."""
    values = np.abs(table.known(axis))
    low, middle, high = np.quantile(values[values > 0] if values.any() else 0, [0, 0.5, 1])
    for unit, hertz in UNITS.items():
        if _says_frequency(table.names[axis]):
            fits = _USUAL_HZ[0] < middle * hertz < _USUAL_HZ[1]
        else:
            least, most = np.divide(_NV_GHZ if unit == "GHz" else _NV_HZ, hertz)
            fits = least <= low and high <= most and high - low > _LEAST_SPAN / hertz
        if fits:
            return unit
    return None


def _unit(table: Table, axis: int) -> str:
    name, column, values = table.names[axis], _listed(table, [axis]), table.known(axis)
    size = float(np.median(np.abs(values))) if len(values) else 0.0
    plausible, stated = _plausible_unit(table, axis), HERTZ.search(name)
    if not stated and OTHER_UNIT.search(name):
        raise ValueError(
            f"Column {column} is the axis, but its heading says that it is no frequency. "
            f"{_GIVE_ENDS} If the heading is wrong, give --unit."
        )
    if not stated and not plausible and len(values) >= MIN_BINS:
        raise ValueError(
            f"Column {column} is the axis, from {values.min():g} to {values.max():g}. It has no "
            "unit, and may be time or volts, since an NV resonance is unlikely there. If it is a "
            f"frequency, give --unit Hz, kHz, MHz or GHz. {_GIVE_ENDS}"
        )
    if not stated:
        return plausible or "Hz"
    unit = next(unit for unit in UNITS if unit.lower() == stated[1].lower())
    if table.guessed_decimal and plausible and UNITS[plausible] == 1000 * UNITS[unit]:
        raise ValueError(
            f"The frequencies read as about {size:g} {unit}, but their mark may separate "
            "thousands. Give the decimal mark with --decimal, or the true unit with --unit."
        )
    if not _POSSIBLE_HZ[0] < size * UNITS[unit] < _POSSIBLE_HZ[1]:
        raise ValueError(
            f"The heading says {unit}, but frequencies of about {size:g} {unit} are unlikely. "
            "Give the true unit with --unit."
        )
    return unit


def _signal_columns(
    table: Table, others: list[int], references: list[int], chosen: Columns
) -> list[int]:
    if chosen.signal not in (None, "all"):
        return _find(table, chosen.signal, "--signal-column")
    roles = {i: role(table.names[i]) for i in others if not _is_clock(table.known(i))}
    possible = [i for i in roles if roles[i] != "aside"]
    if not possible:
        rest = _listed(table, others + references)
        raise ValueError(
            "The file has no signal beside the frequency."
            + f" Column {rest} holds a time, an index, a setting, an error or a reference. "
            "If that is wrong, choose the signal with --signal-column." * bool(rest)
        )
    varying = [i for i in possible if np.ptp(table.known(i)) > 0] or possible
    if chosen.signal == "all":
        return [i for i in varying if roles[i] != "ratio"] or varying
    named = [i for i in varying if roles[i] == "signal"]
    likely = named or [i for i in varying if roles[i] == "ratio"] or varying
    if chosen.ends:
        likely = [i for i in likely if not _is_ramp(table.known(i))] or likely
    if len(likely) in (1, len(references)) or all(SWEEP.search(table.names[i]) for i in likely):
        return likely
    raise ValueError(
        f"The signal could be in any of the columns {_listed(table, likely)}. "
        "Choose one with --signal-column, or give --signal-column all if each is a sweep."
    )


def _paired(
    table: Table, signals: list[int], references: list[int], chosen: Columns
) -> tuple[list[int], list[str]]:
    """The columns to divide the signals by, one for all or one for each, and any notes."""
    if chosen.reference is None:
        references = [i for i in references if np.ptp(table.known(i)) > 0]
        if DIVIDED.search(table.names[signals[0]]) or set(signals) & set(references):
            references = []
        if references and _roughness(table, references[0]) > 4 * _roughness(table, signals[0]):
            hint = "is far noisier than the signal. To divide by it, give --reference-column."
            return [], [f"Did not divide by column {_listed(table, references[:1])}, which {hint}"]
    if chosen.reference == "none" or len(references) in (0, 1, len(signals)):
        return references * (chosen.reference != "none"), []
    numbers = {tuple(re.findall(r"\d+", table.names[i])): i for i in references}
    own = [numbers.get(tuple(re.findall(r"\d+", table.names[i])), -1) for i in signals]
    if min(own) < 0 or len(numbers) < len(references):
        raise ValueError(
            f"The reference could be any of the columns {_listed(table, references)}. "
            "Choose one with --reference-column, or give --reference-column none."
        )
    return own, []


def _flat_half(table: Table, signals: list[int]) -> list[int]:
    """References that no heading names: half of the columns, flat where the others are not."""
    # The variance over that from row to row, which is 1 for white noise.
    columns = [table.known(index) for index in signals]
    shapes = np.array([2 * each.var() / (np.diff(each).var() + 1e-100) for each in columns])
    halves = 2 * np.sum(shapes < 2) == 2 * np.sum(shapes > 5) == len(signals)
    return [index for index, shape in zip(signals, shapes, strict=True) if halves and shape < 2]


def _roughness(table: Table, index: int) -> float:
    """The usual step from row to row, as a share of the level."""
    values = table.known(index)
    return np.abs(np.diff(values)).sum() / (abs(values.sum()) + 1e-100)
