"""Folding the counter's stream into visits."""

import math
import threading
from typing import NamedTuple

import numpy as np

from ..demod.gradient import Fork
from ..demod.model import Floats, Model
from ..demod.visits import Visits
from ..tracking import Tracker
from ._counter import Counter
from .errors import Interrupted, errors_named
from .microwaves import Microwaves

# Also the longest that a pause has to wait for.
_READ_SECONDS = 0.2


class Recorder:
    """Gapless visits from one run of the counter, in a window that stays put."""

    def __init__(
        self,
        counter: Counter,
        microwaves: Microwaves,
        model: Model,
        fork: Fork | None,
        cancel: threading.Event,
    ) -> None:
        self._counter, self._microwaves, self._cancel = counter, microwaves, cancel
        self.model, self._sweep, self._fork = model, model.sweep, fork
        self._most_sweeps = max(round(_READ_SECONDS * self._sweep.rate), 1)
        self._began = counter.now()
        self.sweeps_read = 0

    def skip(self, sweeps: int) -> None:
        if sweeps:
            Recorder.take(self, 1, sweeps)

    def take_timed(self, count: int, sweeps: int) -> tuple[Visits, Floats]:
        """Also the middle of each visit, on the counter's clock."""
        middles = self.sweeps_read + sweeps * (np.arange(count) + 0.5)
        return self.take(count, sweeps), self._began + middles / self._sweep.rate

    def take(self, count: int, sweeps: int) -> Visits:
        visits = Visits.empty(count, self._sweep.bins, self._fork is not None)
        visits.center[:], visits.sweeps[:] = self._microwaves.center, sweeps
        together = max(self._most_sweeps // sweeps, 1)
        for first in range(0, count, together):
            block = slice(first, min(first + together, count))
            for done in range(0, sweeps, self._most_sweeps):
                self._fold(visits, block, min(sweeps - done, self._most_sweeps), slice(None))
        return visits

    def _fold(self, visits: Visits, block: slice, sweeps: int, kept: slice) -> None:
        """Read `sweeps` for each visit of `block`, and add the `kept` ones to it."""
        if self._cancel.is_set():
            raise Interrupted
        shape = (block.stop - block.start, sweeps, self._sweep.bins)
        raw = self._counter.read_bins(math.prod(shape)).reshape(shape)[:, kept]
        self.sweeps_read += shape[0] * sweeps
        visits.spectrum[block] += raw.sum(1, np.uint32)
        if self._fork is None:
            return
        edges = self._counter.read_fork(math.prod(shape)).reshape(shape)[:, kept]
        if raw.shape[1] > 1:
            with errors_named(self._counter.name):
                sidebands, weight = self._fork.fold(raw, edges, self._sweep.dwell)
            visits.sidebands[block] += sidebands
            visits.fork_weight[block] += weight


class _Stretch(NamedTuple):
    """From sweep `first` until the next stretch, the window is at `center`, or NaN if unsure."""

    first: int
    center: float


class TrackingRecorder(Recorder):
    """Gapless visits, with the window moved between them as a tracker asks.

    The counter runs on through a retune. Its position before and after the command brackets the
    moment that the window moved, and the sweeps in between are left out.
    """

    def __init__(
        self,
        counter: Counter,
        microwaves: Microwaves,
        model: Model,
        fork: Fork | None,
        cancel: threading.Event,
        tracker: Tracker,
    ) -> None:
        super().__init__(counter, microwaves, model, fork, cancel)
        self._tracker = tracker
        self._stretches = [_Stretch(0, microwaves.center)]

    def take(self, count: int, sweeps: int) -> Visits:
        visits = Visits.empty(count, self._sweep.bins, self._fork is not None)
        for index in range(count):
            if self.sweeps_read > self._stretches[-1].first:
                self._steer(sweeps)
            center, kept = self._take_one(visits, index, sweeps)
            self._tracker.observe(visits.spectrum[index], kept, center, self.model)
            visits.center[index], visits.sweeps[index] = center, kept
            visits.locked[index] = self._tracker.locked
        return visits

    def _take_one(self, visits: Visits, index: int, sweeps: int) -> tuple[float, int]:
        """Fold the longest run of a visit's sweeps that is sure to share one window."""
        begin, end = self.sweeps_read, self.sweeps_read + sweeps
        ends = [stretch.first for stretch in self._stretches[1:]] + [end]
        runs = [
            (min(last, end) - max(first, begin), max(first, begin), center)
            for (first, center), last in zip(self._stretches, ends, strict=True)
            if not math.isnan(center)
        ]
        length, first, center = max(runs)
        while (at := self.sweeps_read) < end:
            kept = slice(max(first - at, 0), max(first + length - at, 0))
            self._fold(visits, slice(index, index + 1), min(end - at, self._most_sweeps), kept)
        return (center, length) if length > 0 else (self._microwaves.center, 0)

    def _steer(self, sweeps: int) -> None:
        microwaves, rate, bins = self._microwaves, self._sweep.rate, self._sweep.bins
        usual = microwaves.hop_time + 1 / rate if microwaves.hop_step else microwaves.settle_time
        wanted = microwaves.reachable(
            self._tracker.wanted(microwaves.center, usual * rate / sweeps)
        )
        old = microwaves.center
        if wanted == old or (hop := microwaves.nearest_hop(wanted)) == old:
            return
        unsure = self._counter.elapsed_bins() // bins
        if hop is None:
            microwaves.tune(wanted)
            latency = microwaves.settle_time
        else:
            microwaves.hop(hop)
            # A hop waits for the sweep's end, so the sweep under way is whole.
            unsure, latency = unsure + 1, microwaves.hop_time
        latest = self._counter.elapsed_bins() / bins + (latency + max(self._sweep.delay, 0)) * rate
        self._stretches = [
            _Stretch(self.sweeps_read, old),
            _Stretch(unsure, math.nan),
            _Stretch(max(math.ceil(latest - 1e-6), unsure), microwaves.center),
        ]
