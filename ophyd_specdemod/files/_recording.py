"""Sweeps on one frequency axis: what every reader returns."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..demod.dips import MIN_BINS

Floats = NDArray[np.float64]
MAX_VALUES = 25_000_000
_MOST_POINTS = 5000
# Each pass reaches the sweeps that share points with those levelled before.
_LEVELLINGS = 4
# Zeros are padding if a point usually has this many photons, and their run lacks this many.
_LEAST_PHOTONS, _MISSED_PHOTONS = 2.0, 25.0


@dataclass(frozen=True)
class Reading:
    """Which parts of a file were read. A column is its heading, or "column 2" if it has none.

    Parameters
    ----------
    frequency, signal, reference
        The axis, the columns that were averaged, and those that they were divided by.
    unit
        Of the frequencies in the file: "Hz", "kHz", "MHz" or "GHz".
    guessed
        The names of the fields above that neither an option nor a heading gave.
    sheet
        Of a workbook.
    """

    frequency: str = ""
    signal: tuple[str, ...] = ()
    reference: tuple[str, ...] = ()
    unit: str = "Hz"
    guessed: tuple[str, ...] = ()
    sheet: str | None = None


@dataclass(frozen=True)
class Recording:
    frequency: Floats
    """In Hz, strictly rising."""
    sweeps: Floats
    """(sweeps, frequencies), the oldest first. NaN where a sweep lacks a point."""
    reading: Reading
    label: str = "Signal"
    notes: tuple[str, ...] = ()
    chirped: bool = False
    """Whether these are the photons of fast chirps, too fast for a drift to pass for a dip."""

    @classmethod
    def of(
        cls,
        frequency: Floats,
        sweeps: Floats,
        reading: Reading,
        label: str = "",
        chirped: bool = False,
    ) -> "Recording":
        """Sort the points. A frequency that comes up again begins another sweep."""
        if (np.abs(sweeps) > 1e100).any():
            raise ValueError("The signal has values over 1e100. Delete the lines that hold them.")
        notes = []
        known = np.isfinite(frequency)
        if missing := int(np.sum(~(np.isfinite(sweeps) & known))):
            notes.append(f"Left out {missing} missing value{'s' * (missing > 1)}.")
        # Blank cells keep their place for now, or the next sweep's values would move up.
        axis, place = np.unique(_steadied(frequency[known]), return_inverse=True)
        sweeps, zeros = sweeps[:, known], 0
        if not chirped:
            sweeps, zeros = _unpadded(sweeps, place)
        sweeps = _unstack(sweeps, place)
        if not chirped and len(axis) < len(place):
            # Only now do stacked sweeps have ends of their own.
            sweeps, more = _unpadded(sweeps, np.arange(len(axis)))
            zeros += more
        if zeros:
            notes.append(
                f"Left out {zeros} zero{'s' * (zeros > 1)} at the start or end of a sweep, "
                "as not measured."
            )
        filled = np.isfinite(sweeps)
        axis, sweeps = axis[filled.any(0)], sweeps[filled.any(1)][:, filled.any(0)]
        if len(axis) < MIN_BINS:
            raise ValueError(
                f"A sweep needs {MIN_BINS} frequencies or more, and the file has {len(axis)}. "
                "Check that the file is whole and that the columns are the right ones."
            )
        return cls(axis, sweeps, reading, label or "Signal", tuple(notes), chirped)

    def only(self, points: NDArray[np.bool_]) -> "Recording":
        return replace(self, frequency=self.frequency[points], sweeps=self.sweeps[:, points])

    def within(self, low: float, high: float) -> "Recording":
        kept = (self.frequency >= low - 1e-3) & (self.frequency <= high + 1e-3)
        if kept.sum() < MIN_BINS:
            first, last = self.frequency[[0, -1]] / 1e6
            raise ValueError(
                f"The window {low:g} to {high:g} Hz holds {kept.sum()} points and needs "
                f"{MIN_BINS}. The file runs from {first:g}e6 to {last:g}e6 Hz."
            )
        return self.only(kept)

    def coarsened(self) -> "Recording":
        """With neighbours merged, if there are more points than a fit can take in good time."""
        firsts = np.arange(0, len(self.frequency), -(-len(self.frequency) // _MOST_POINTS))
        frequency, sweeps = _run_means(self.frequency, firsts), _run_means(self.sweeps, firsts)
        return replace(self, frequency=frequency, sweeps=sweeps)

    def noting(self, note: str) -> "Recording":
        return replace(self, notes=(*self.notes, note))

    def mean(self) -> Floats:
        """The mean sweep. A sweep that lacks points leaves no step where its brightness differs."""
        return _levelled_mean(self.sweeps) if np.isnan(self.sweeps).any() else self.sweeps.mean(0)

    def scatter(self) -> float:
        """The noise of one point of one sweep, drift in brightness aside; 0 without two sweeps."""
        whole = self.sweeps[np.isfinite(self.sweeps).all(1)][:2000]
        if len(whole) < 2:
            return 0.0
        steps = np.diff(whole - whole.mean(0), axis=1)
        return float(np.sqrt(np.mean(steps**2) / 2 * len(whole) / (len(whole) - 1)))


def _steadied(frequency: Floats) -> Floats:
    """Frequencies read back from a source differ a little from sweep to sweep. Make them equal."""
    if len(frequency) < 2 * MIN_BINS:
        return frequency
    order = np.argsort(frequency)
    gaps, step = np.diff(frequency[order]), np.median(np.abs(np.diff(frequency)))
    apart = gaps > step / 2
    if apart.sum() < MIN_BINS - 1 or not 0 < gaps[~apart].max(initial=0) < step / 20:
        return frequency
    group = np.empty(len(order), int)
    group[order] = np.r_[0, apart.cumsum()]
    return (np.bincount(group, frequency) / np.bincount(group))[group]


def _unpadded(sweeps: Floats, place: NDArray[np.intp]) -> tuple[Floats, int]:
    """Blank and count the zeros that fill an aborted sweep. Those of dim light stay."""
    lit = np.abs(sweeps) > 0
    ends = ~np.logical_or.accumulate(lit, 1), ~np.logical_or.accumulate(lit[:, ::-1], 1)[:, ::-1]
    measured = ~ends[0] & ~ends[1] & np.isfinite(sweeps)
    if len(np.unique(place[measured.any(0)])) < MIN_BINS:
        return sweeps, 0
    runs = np.array([(end & (sweeps == 0)).sum(1) for end in ends])
    # The photons a point that would scatter as these do. n zeros have a chance of exp(-n photons).
    photons = sweeps[measured].mean() ** 2 / (sweeps[measured].var() + 1e-100)
    # Zeros on both sides are the dark baseline of a peak.
    if photons < _LEAST_PHOTONS or np.median(runs.min(0)[lit.any(1)]) > 1:
        return sweeps, 0
    # In a lone sweep a single zero is no run, and is judged as any other spike.
    unlikely = (runs > _MISSED_PHOTONS / photons) & (runs > (len(sweeps) == 1))
    padding = (ends[0] & unlikely[0, :, None] | ends[1] & unlikely[1, :, None]) & (sweeps == 0)
    return np.where(padding, np.nan, sweeps), int(padding.sum())


def _run_means(values: Floats, firsts: np.ndarray) -> Floats:
    """Means over the runs that begin at `firsts` along the last axis; NaN where none is known."""
    known = np.add.reduceat(np.isfinite(values), firsts, -1, dtype=int)
    return np.add.reduceat(np.nan_to_num(values), firsts, -1) / np.where(known, known, np.nan)


def _known_mean(values: Floats, axis: int) -> Floats:
    """As `np.nanmean`, without its warning where nothing is known."""
    known = np.isfinite(values).sum(axis)
    return np.nansum(values, axis) / np.where(known, known, np.nan)


def _levelled_mean(sweeps: Floats) -> Floats:
    """Each sweep is first levelled with the others, on the points that they share."""
    # Begin with one sweep: a plain mean would hold the very steps that are to go.
    mean = sweeps[np.isfinite(sweeps).sum(1).argmax()]
    for _ in range(_LEVELLINGS):
        offsets = _known_mean(sweeps - mean, 1)
        mean = _known_mean(sweeps - offsets[:, None], 0)
    offsets = np.nan_to_num(offsets - _known_mean(offsets, 0))
    return _known_mean(sweeps - offsets[:, None], 0)


def _visits(place: NDArray[np.intp]) -> NDArray[np.intp]:
    """Which sweep each line of the file belongs to."""
    # Where all start at one frequency, any of them may have stopped early.
    visit = np.cumsum(place == place[0]) - 1
    if len(np.unique(visit * len(place) + place)) < len(place):
        order = np.argsort(place, kind="stable")
        visit[order] = np.arange(len(place)) - np.searchsorted(place[order], place[order])
    return visit


def _unstack(sweeps: Floats, place: NDArray[np.intp]) -> Floats:
    """Put each value at its `place` on the axis."""
    visits, order = np.bincount(place), np.argsort(place, kind="stable")
    if len(visits) == len(place):
        return sweeps[:, order]
    if len(sweeps) > 1 or visits.max() * len(visits) > MAX_VALUES:
        return _run_means(sweeps[:, order], visits.cumsum() - visits)
    stacked = np.full((visits.max(), len(visits)), np.nan)
    stacked[_visits(place), place] = sweeps[0]
    # Ranges that overlap, a repeated line or a sweep barely begun do not make another sweep.
    return _levelled_mean(stacked)[None] if np.median(visits) == 1 else stacked
