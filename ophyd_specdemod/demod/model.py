"""The measurement model: given the resonance, what each bin expects and how noisy it is."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._blocks import BLOCK
from ._compiled import kernel
from ._line import PROFILES, Floats, LineShape, ProfileName
from ._noise import Noise, overlaps
from ._sweep import DIRECTIONS, Direction, Sweep

__all__ = [
    "DIRECTIONS",
    "PROFILES",
    "Direction",
    "Floats",
    "Model",
    "Noise",
    "ProfileName",
    "Response",
    "Table",
    "Templates",
    "scaled",
]

Table = tuple[float, ...]
"""A sweep: Hz from the window's centre at evenly spaced instants, its start and end included."""

_POINTS_A_HALF_WIDTH = 4
_MOST_POINTS, _LARGEST_TEMPLATES = 2000, 4_000_000
_MOST_CACHED_VALUES, _MOST_PROBES = 20_000_000, 700
# Windows this many Hz apart share templates. A response changes over ten times as much.
_SAME_WINDOW = 0.25e6
# Off-axis fields cut the contrast in places, so a much weaker dip gets a small prior chance.
_WEAK, _WEAK_LOG_CHANCE = 1 / 3, float(np.log(0.01))


@dataclass(frozen=True)
class Response:
    """How the drive's strength and the light off resonance vary with the drive's frequency."""

    frequencies: tuple[float, ...]
    drive: tuple[float, ...]
    """Power at the probe, relative to that at which the `LineShape` holds."""
    baseline: tuple[float, ...]
    saturation: float
    """Where `drive` is 1, the line is √(1 + saturation) times its natural width."""
    covers: tuple[tuple[float, float], ...] = ()
    """The ranges of resonances that it was measured for."""

    def holds(self, resonances: Floats, margin: float = 0.0) -> NDArray[np.bool_]:
        low, high = np.array(self.covers).T[..., None]
        return np.asarray(((resonances >= low - margin) & (resonances <= high + margin)).any(0))

    def acting_on(self, line: LineShape, frequency: Floats) -> tuple[Floats, Floats, Floats]:
        """Linewidth, contrast and baseline for a drive at `frequency`."""
        drive = np.interp(frequency, self.frequencies, self.drive)
        growth = (1 + self.saturation * drive) / (1 + self.saturation)
        baseline = np.interp(frequency, self.frequencies, self.baseline)
        return line.linewidth * np.sqrt(growth), line.contrast * drive / growth, baseline


@dataclass(frozen=True, eq=False)
class Model:
    """Table 0 is the sawtooth of `sweep`, whose centre is ignored. `tables` follow it."""

    sweep: Sweep
    line: LineShape
    tables: tuple[Table, ...] = ()
    response: Response | None = None
    noise: Noise = field(default_factory=Noise)
    _cache: dict[tuple[int, int], "Templates"] = field(default_factory=dict, repr=False)

    def with_line(self, line: LineShape) -> "Model":
        return replace(self, line=line, _cache={})

    @property
    def usual_table(self) -> int:
        """A lone table takes the sawtooth's place in measurements."""
        return int(len(self.tables) == 1)

    @cached_property
    def window(self) -> float:
        """The width in Hz of the usual table."""
        return float(np.ptp(self.table(self.usual_table)))

    def table(self, index: int) -> Table:
        half = self.sweep.signed_span / 2
        return self.tables[index - 1] if index else (-half, half)

    def light(self, offsets: ArrayLike, table: int = 0, center: ArrayLike = 0.0) -> Floats:
        """Each bin's share of the undimmed light (..., bins), for resonances at `offsets` Hz
        from the centres of their windows."""
        sweep, line = self.sweep, self.line
        ramps = _ramps(self.table(table), sweep.bins, sweep.delay * sweep.rate)
        shape: tuple[Any, Any, Any] = line.linewidth, line.contrast, 1.0
        if self.response is not None:
            frequency = np.asarray(center, float)[..., None] + (ramps.start + ramps.stop) / 2
            shape = self.response.acting_on(line, frequency)
        width, contrast, baseline = shape
        offsets, area = np.asarray(offsets, float)[..., None], PROFILES[line.profile].area
        dip = area(ramps.stop - offsets, width) - area(ramps.start - offsets, width)
        light = (1 - contrast * dip / (ramps.stop - ramps.start)) * (baseline * ramps.share)
        return light if len(ramps.share) == sweep.bins else np.add.reduceat(light, ramps.first, -1)

    def bin_offsets(self, table: int = 0) -> Floats:
        """The mean Hz from the window's centre during each bin."""
        sweep = self.sweep
        ramps = _ramps(self.table(table), sweep.bins, sweep.delay * sweep.rate)
        return np.add.reduceat((ramps.start + ramps.stop) / 2 * ramps.share, ramps.first)

    @property
    def excess_noise(self) -> float:
        """The variance of a centred resonance, over what shot noise alone would give."""
        position = self.templates(self.usual_table).excess(self.noise)[0]
        return float(np.broadcast_to(position, self.offsets.shape)[len(self.offsets) // 2])

    def log_shares(self, offsets: ArrayLike, table: int = 0, center: ArrayLike = 0.0) -> Floats:
        """``counts @ log_shares(...).T`` is the Poisson log-likelihood ratio of a dip at each
        offset against flat light, whatever the brightness."""
        light = self.light(offsets, table, center)
        return np.log(light / light.mean(-1, keepdims=True))

    @cached_property
    def scale(self) -> float:
        """The half width in Hz, or what the bins or the window make of it."""
        span = self.sweep.span
        return min(max(self.line.linewidth / 2, 0.15 * span / self.sweep.bins), 0.2 * span)

    @cached_property
    def reach(self) -> float:
        """How far from the centre a resonance still shows in the window."""
        span = self.sweep.span
        return span / 2 + 1.5 * self.scale + min(max(PROFILES[self.line.profile].shifts), span / 2)

    @cached_property
    def offsets(self) -> Floats:
        """The one grid, about a window's centre, on which likelihoods are computed."""
        spacing = self.scale / _POINTS_A_HALF_WIDTH
        most = min(_MOST_POINTS, _LARGEST_TEMPLATES // self.sweep.bins) // 2
        spacing = max(spacing, self.reach / (most - 1))
        side = int(np.ceil((2 * self.reach / spacing + 1) / BLOCK)) * BLOCK // 2
        return (np.arange(-side, side) + 0.5) * spacing

    @cached_property
    def spacing(self) -> float:
        return float(self.offsets[1] - self.offsets[0])

    @property
    def resolved(self) -> bool:
        """False for a line so narrow, in so many bins, that the grid had to be thinned."""
        return self.spacing < 1.001 * self.scale / _POINTS_A_HALF_WIDTH

    def windows(
        self, tables: NDArray[Any], centers: Floats
    ) -> tuple[list["Templates"], NDArray[np.intp]]:
        """The distinct templates of some visits, and which is each visit's."""
        if self.response is None and not tables.any():
            return [self.templates()], np.zeros(len(tables), np.intp)
        cells = np.rint(centers / _SAME_WINDOW) * (self.response is not None)
        keys, which = np.unique(cells.astype(np.int64) * 256 + tables, return_inverse=True)
        return [
            self.templates(key % 256, key // 256 * _SAME_WINDOW) for key in keys.tolist()
        ], which

    def templates(self, table: int = 0, center: float = 0.0) -> "Templates":
        key = table, round(center / _SAME_WINDOW) if self.response else 0
        if (templates := self._cache.get(key)) is None:
            if len(self._cache) * len(self.offsets) * self.sweep.bins > _MOST_CACHED_VALUES:
                self._cache.clear()
            templates = self._cache[key] = Templates(self, table, key[1] * _SAME_WINDOW)
        return templates


class Probes(NamedTuple):
    """The offsets at which a spectrum is searched for what one dip does not explain."""

    places: NDArray[np.intp]
    expected: Floats
    """(offsets, probes): a photon's mean contribution to each probe's log-likelihood."""
    precision: Floats
    """One over the variance of that contribution."""


class Templates:
    """One window's spectrum for a resonance at each of the model's offsets, photon for photon."""

    def __init__(self, model: Model, table: int, center: float) -> None:
        # Not the model itself, whose cache holds us.
        self._model, self._offsets = model.with_line(model.line), model.offsets
        self._window = table, center
        light = model.light(model.offsets, table, center)
        self.light: Floats = light.mean(1)
        self.chances: Floats = light / light.sum(1, keepdims=True)
        flat = model.light(1e13, table, center)
        self.shares: Floats = np.log(self.chances * (flat.sum() / flat))
        """(offsets, bins): the log-likelihood ratio, against no dip, that each count brings."""
        self.evidence: Floats = (self.chances * self.shares).sum(1)
        """The mean of that ratio where the dip is there."""
        self.lack: Floats = self.shares @ (flat / -flat.sum())
        """How far it falls below zero where there is none."""

    @cached_property
    def slopes(self) -> Floats:
        """The change of `shares` for each Hz."""
        step, log_shares = self._model.scale / 1000, self._model.log_shares
        above, below = (log_shares(self._offsets + side * step, *self._window) for side in (1, -1))
        return (above - below) / (2 * step)

    @cached_property
    def changes(self) -> Floats:
        """`slopes`, then the same for log linewidth and for log contrast."""
        model, here = self._model, np.log(self.chances * self.chances.shape[1])
        lines = [model.with_line(scaled(model.line, *(1 - 1e-4 * axis))) for axis in np.eye(2)]
        changed = [(here - one.log_shares(self._offsets, *self._window)) / 1e-4 for one in lines]
        return np.stack([self.slopes, *changed])

    @cached_property
    def information(self) -> Floats:
        """Fisher's, on the resonance, in 1/Hz²."""
        return (self.chances * self.slopes**2).sum(1) + 1e-200

    @cached_property
    def probes(self) -> "Probes":
        inside = np.flatnonzero(np.abs(self._offsets) <= self._model.sweep.span / 2)
        places = inside[1 :: max(3, len(inside) // _MOST_PROBES)].copy()
        shares = self.shares[places]
        return Probes(places, self.chances @ shares.T, 1 / np.maximum(shares.var(1), 1e-100))

    @cached_property
    def _overlaps(self) -> tuple[Floats, Floats]:
        weights = np.sqrt(self.chances)
        return overlaps(self.slopes * weights), overlaps(
            (self.shares - self.evidence[:, None]) * weights
        )

    def excess(self, noise: Noise) -> tuple[Floats | float, float]:
        """Variance over shot noise's: of the position at each offset, and of the dip's depth."""
        if not any(noise.slow):
            return noise.white, noise.white
        position, depth = (noise.white + overlap @ noise.slow for overlap in self._overlaps)
        return position, float(np.average(depth, weights=self.evidence**2))

    def log_ratio(self, scores: Floats, photons: Floats, noise: Noise) -> NDArray[np.float32]:
        """The evidence for a dip, usual or weak, from `scores`: ``counts @ shares.T``."""
        log_ratio = np.empty(scores.shape, np.float32)
        _usual_or_weak(scores, photons, self.lack, 1 / self.excess(noise)[1], log_ratio)
        return log_ratio


@kernel
def _usual_or_weak(
    scores: Floats, photons: Floats, lack: Floats, tempering: float, out: NDArray[np.float32]
) -> None:
    for n in range(len(scores)):
        for j in range(len(lack)):
            # For a shallow dip the ratio is a parabola in its depth.
            weak = _WEAK * (scores[n, j] + (1 - _WEAK) * photons[n] * lack[j])
            out[n, j] = max(scores[n, j] * tempering, weak * tempering + _WEAK_LOG_CHANCE)


def scaled(line: LineShape, width: float, depth: float) -> LineShape:
    contrast = float(np.clip(line.contrast * depth, 5e-5, 0.95))
    return replace(line, linewidth=float(line.linewidth * width), contrast=contrast)


class _Ramps(NamedTuple):
    """A sweep cut at each bin edge and at each point of its table."""

    start: Floats
    stop: Floats
    share: Floats
    """Of its bin's time."""
    first: NDArray[np.intp]
    """The first ramp of each bin."""


@lru_cache(maxsize=64)
def _ramps(table: Table, bins: int, lag: float) -> _Ramps:
    """`lag`, in sweeps, is how long after the table's start the first bin's photons are counted."""
    pieces = len(table) - 1
    corners = (np.arange(pieces) / pieces + lag) % 1 * bins
    times = np.unique(np.round(np.r_[np.arange(bins + 1), corners], 6))
    share: Floats = np.diff(times).astype(float)
    middles = (times[1:] + times[:-1]) / 2
    place = (middles / bins - lag) % 1 * pieces
    middle = np.interp(place, np.arange(pieces + 1), table)
    half = np.diff(table)[place.astype(int)] * share * (pieces / bins / 2)
    half = np.where(np.abs(half) < 0.01, 0.01, half)
    return _Ramps(middle - half, middle + half, share, np.searchsorted(times, np.arange(bins)))
