"""Which column of a table was swept, and its frequencies."""

import numpy as np

from ..demod.dips import MIN_BINS
from ._headings import FREQUENCY, HERTZ, OTHER_UNIT, role
from ._recording import Floats
from ._table import FEW_ROWS, Columns, Table

UNITS = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# Where a sweep may lie if its heading gives the unit, if it says only "frequency", and if it says
# nothing: an NV centre in up to 65 mT. Numbers below ten may well be volts, so for those 40 mT.
_POSSIBLE_HZ, _USUAL_HZ, _NV_HZ, _NV_GHZ = (1e5, 1e12), (0.5e9, 20e9), (1e9, 4.75e9), (1.75e9, 4e9)
# A time stamp can have the size of a frequency in Hz, but not the range of a sweep.
_LEAST_SPAN = 0.2e6
_GIVE_ENDS = "For a swept trace, give the frequencies at its two ends with --ends."


def read_axis(table: Table, chosen: Columns) -> tuple[int | None, Floats, str]:
    """The column that was swept, its frequencies in Hz, and the unit that they were given in."""
    if not table.values.size:
        raise ValueError(
            "The file has no rows of numbers in two columns. It needs a frequency and a signal on "
            "each line, as bare numbers with any units in the heading."
        )
    # With so few rows, the error to give is that they are too few.
    axes = _axes(table, bool(chosen.ends)) if len(table.values) >= MIN_BINS else [0]
    if chosen.frequency is not None:
        axes = table.find(chosen.frequency, "--frequency-column")
    if chosen.ends and (len(table.measured()) == 1 or not axes):
        return None, np.linspace(*chosen.ends, len(table.values)), "Hz"
    if len(table.names) == 1:
        raise ValueError(
            f"The file has {len(table.values)} rows of one column, and no frequencies. {_GIVE_ENDS}"
        )
    if not axes or not all(_same(table, axes[0], other) for other in axes[1:]):
        raise ValueError(
            f"Cannot tell which of the columns {table.listed(axes or table.measured())} is "
            f"the frequency. Choose it with --frequency-column."
            + f" {_GIVE_ENDS}"
            * (not chosen.ends)
        )
    if chosen.ends:
        return axes[0], _between(table.column(axes[0]), *chosen.ends), "Hz"
    unit = chosen.unit or _unit(table, axes[0])
    with np.errstate(over="ignore"):
        # Rounding makes 2.8507 GHz and 2850.7 MHz the same number.
        frequency = np.round(table.column(axes[0]) * UNITS[unit], 3)
    if np.nanmax(np.abs(frequency), initial=0) > 1000 * _POSSIBLE_HZ[1]:
        raise ValueError(f"Column {axes[0] + 1} is too large for frequencies. Check --unit.")
    return axes[0], frequency, unit


def is_axis(values: Floats) -> bool:
    """Whether values run in order, or visit even steps equally often, as a swept frequency does."""
    (levels, visits), steps = np.unique(values, return_counts=True), np.diff(values)
    signs, gaps = np.sign(steps[steps != 0]), np.diff(levels)
    if len(gaps) < 2:
        return False
    even = np.ptp(gaps) < 0.05 * gaps.mean() and np.ptp(visits) <= 1
    return bool(even or np.mean(signs[1:] != signs[:-1]) < 0.1)


def is_clock(values: Floats) -> bool:
    """Whether values only ever rise, or only ever fall, as no measured signal does."""
    steps = np.diff(values)
    one_way = (steps >= 0).all() or (steps <= 0).all()
    return bool(len(values) >= FEW_ROWS and one_way and np.count_nonzero(steps) > 1)


def is_ramp(values: Floats) -> bool:
    """Whether values cross their range slowly and evenly, once or often, noise aside."""
    slow = len(values) >= MIN_BINS and np.median(np.abs(np.diff(values))) < np.ptp(values) / 8
    return bool(slow and np.corrcoef(np.sort(values), np.arange(len(values)))[0, 1] > 0.99)


def says_frequency(name: str) -> bool:
    return bool(FREQUENCY.search(name) or (HERTZ.search(name) and role(name) == "unknown"))


def _axes(table: Table, trace: bool) -> list[int]:
    """The columns most likely to have been swept."""
    names = table.names
    varying = [i for i in table.measured() if np.ptp(table.known(i)) > 0]
    swept = [i for i in varying if is_axis(table.known(i))]
    unnamed = [i for i in swept if role(names[i]) == "unknown"]
    clocks = [i for i in swept if is_clock(table.known(i))]
    ramps = [i for i in varying if role(names[i]) != "signal" and is_ramp(table.known(i))]
    tiers = (
        [i for i in varying if FREQUENCY.search(names[i])],
        [i for i in varying if says_frequency(names[i])],
        [i for i in unnamed if _plausible_unit(table.known(i))],
        # The ramp that tunes a source tells the frequency better than the time does.
        [i for i in ramps if i not in clocks and trace and len(varying) > 2],
        clocks,
        [i for i in ramps if i in unnamed],
        ramps,
        unnamed * (not trace),
    )
    found = [tier for tier in tiers if tier] or [[]]
    return next((tier for tier in found if len(tier) == 1 and tier[0] in found[0]), found[0])


def _same(table: Table, first: int, second: int) -> bool:
    """Whether two columns give one axis, perhaps in different units."""
    a, b = table.values[:, [first, second]].T.clip(-1e100, 1e100)
    return any(np.allclose(a, b * 1e3**power, 2e-6, 0, True) for power in range(-3, 4))


def _between(axis: Floats, start: float, stop: float) -> Floats:
    """Frequencies that follow the axis evenly from `start` to `stop`."""
    rows, frequency = np.flatnonzero(np.isfinite(axis)), np.full(len(axis), np.nan)
    if len(rows) < MIN_BINS:
        return frequency
    ramp, reach = axis[rows].clip(-1e100, 1e100), min(len(rows) // 200 + 2, 100)
    if not is_clock(ramp):
        # Take off the noise: wholly if the ramp is straight, and otherwise except at its turns.
        line = np.polyval(np.polyfit(rows, ramp, 1), rows)
        padded = np.pad(ramp, reach, mode="reflect", reflect_type="odd")
        smooth = np.convolve(padded, np.full(2 * reach + 1, 1 / (2 * reach + 1)), "valid")
        noise = np.quantile(np.abs(ramp - smooth), 0.7)
        smooth = np.where(np.abs(ramp - smooth) < 3 * noise, smooth, ramp)
        ramp = line if np.std(ramp - line) < 1.5 * noise else smooth
    # A ramp that goes both up and down starts at its bottom.
    falls = np.sum(ramp[reach:] < ramp[:-reach]) > 2 * np.sum(ramp[reach:] > ramp[:-reach])
    ends = (stop, start) if falls else (start, stop)
    frequency[rows] = np.interp(ramp, (ramp.min(), ramp.max()), ends)
    return frequency


def _plausible_unit(values: Floats, named: bool = False) -> str | None:
    """The unit that puts the sweep where a resonance is likely. No two units can both do so."""
    values = np.abs(values)
    low, middle, high = np.quantile(values[values > 0] if values.any() else 0, [0, 0.5, 1])
    for unit, hertz in UNITS.items():
        if named:
            fits = _USUAL_HZ[0] < middle * hertz < _USUAL_HZ[1]
        else:
            least, most = np.divide(_NV_GHZ if unit == "GHz" else _NV_HZ, hertz)
            fits = least <= low and high <= most and high - low > _LEAST_SPAN / hertz
        if fits:
            return unit
    return None


def _unit(table: Table, axis: int) -> str:
    name, column, values = table.names[axis], table.listed([axis]), table.known(axis)
    size = float(np.median(np.abs(values))) if len(values) else 0.0
    plausible, stated = _plausible_unit(values, says_frequency(name)), HERTZ.search(name)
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
    other = plausible if table.guessed_decimal else _plausible_unit(values)
    if other and UNITS[other] > UNITS[unit]:
        mark = ", or the decimal mark with --decimal if the mark separates thousands"
        raise ValueError(
            f"The frequencies read as about {size:g} {unit}, but an NV resonance would be in "
            f"{other}. Give the true unit with --unit{mark * table.guessed_decimal}."
        )
    if not _POSSIBLE_HZ[0] < size * UNITS[unit] < _POSSIBLE_HZ[1]:
        raise ValueError(
            f"The heading says {unit}, but frequencies of about {size:g} {unit} are unlikely. "
            "Give the true unit with --unit."
        )
    return unit
