"""Single sweeps, kept until it is known which pixel each belongs to."""

from bisect import bisect_right
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod import Reason, Sweep
from ..demod.gradient import Fork
from ..demod.visits import Visits
from ..documents import GRADIOMETRY, RESULTS, RETRACE
from ._pulses import Pass, Placement
from ._reducer import Values

Window = tuple[float, int]
"""Its centre in Hz, and its sweep table."""
_REASONS = {Placement.UNSURE: Reason.UNPLACED, Placement.NOT_SCANNED: Reason.NOT_SCANNED}
_NUMBERS = [n for n, kind in RESULTS.items() if "f" in kind.dtype]
_NUMBERS += [n for n in GRADIOMETRY if n.startswith("gradient")]


class Stretch(NamedTuple):
    """Consecutive sweeps in one window: (sweeps, bins) of photons, and of the fork's edges."""

    first: int
    window: Window
    locked: bool
    counts: NDArray[Any]
    edges: NDArray[Any] | None
    clipped: NDArray[np.bool_]
    """For each sweep."""

    @property
    def end(self) -> int:
        return self.first + len(self.counts)

    def cut(self, begin: int, end: int) -> "Stretch":
        kept = slice(max(begin - self.first, 0), end - self.first)
        edges = None if self.edges is None else self.edges[kept]
        parts = self.counts[kept], edges, self.clipped[kept]
        return Stretch(self.first + kept.start, self.window, self.locked, *parts)


class Tape:
    """Sweeps taken while the window moved are simply not added."""

    def __init__(self, sweep: Sweep, fork: Fork | None, window: Window) -> None:
        self._sweep, self._fork, self._window = sweep, fork, window
        self._stretches: list[Stretch] = []
        self._ends: list[int] = []

    def add(self, stretch: Stretch) -> None:
        edges = None if stretch.edges is None else _small(stretch.edges)
        self._stretches.append(stretch._replace(counts=_small(stretch.counts), edges=edges))
        self._ends.append(stretch.end)
        self._window = stretch.window

    def forget(self, before: float) -> None:
        old = bisect_right(self._ends, before)
        del self._stretches[:old], self._ends[:old]

    def longest(self, begin: int, end: int) -> list[Stretch]:
        """The longest unbroken run in one window among these sweeps."""
        runs: list[list[Stretch]] = []
        for index in range(bisect_right(self._ends, begin), len(self._ends) * (end > begin)):
            if (stretch := self._stretches[index]).first >= end:
                break
            last = runs[-1][-1] if runs else None
            if last is None or (last.end, last.window) != (stretch.first, stretch.window):
                runs.append([])
            runs[-1].append(stretch.cut(begin, end))
        return max(runs, key=lambda run: run[-1].end - run[0].first, default=[])

    def visits(self, one: Pass, sidebands: bool = True) -> Visits:
        """In the order of travel. A sweep goes to the pixel that the tip was on at its middle."""
        fork = self._fork if sidebands else None
        visits = Visits.empty(len(one.placement), self._sweep.bins, fork is not None)
        bounds, window = np.rint(one.edges).astype(int).tolist(), self._window
        for index, placed in enumerate((one.placement < Placement.UNSURE).tolist()):
            if run := self.longest(bounds[index], bounds[index + 1]) if placed else []:
                counts = np.concatenate([stretch.counts for stretch in run])
                spectrum = counts.sum(0, np.uint64)
                visits.spectrum[index], visits.sweeps[index] = spectrum, len(counts)
                clipped = any(stretch.clipped.any() for stretch in run)
                visits.clipped[index] = clipped or spectrum.max() >= 2**32
                window, visits.locked[index] = run[0].window, run[-1].locked
                if fork and len(counts) > 1:
                    edges = np.concatenate([np.asarray(stretch.edges) for stretch in run])
                    folded, weight = fork.fold(counts[None], edges[None], self._sweep.dwell)
                    visits.sidebands[index], visits.fork_weight[index] = folded[0], weight[0]
            visits.center[index], visits.sweep_table[index] = window
        return visits


def _small(counts: NDArray[Any]) -> NDArray[Any]:
    """A slow row has millions of bins, and few photons in each."""
    return counts.astype(np.min_scalar_type(counts.max()))


def with_placement(values: Values) -> Values:
    """An event's values, in which pixels that the AFM's clock left empty say so."""
    values = dict(values)
    for suffix in ("", RETRACE):
        if (placement := values.get(f"placement{suffix}")) is None:
            continue
        for kind, reason in _REASONS.items():
            empty, key = np.asarray(placement) == kind, f"reason{suffix}"
            values[key] = np.where(empty, np.uint8(reason), values[key])
            values[f"valid{suffix}"] = values[f"valid{suffix}"] & ~empty
            for key in values.keys() & {name + suffix for name in _NUMBERS}:
                values[key] = np.where(empty, np.nan, values[key])
    return values
