"""Folding the counter's stream into visits."""

import math
import threading

import numpy as np

from ..demod.gradient import Fork
from ..demod.model import Floats, Model
from ..demod.visits import Visits
from ..tracking import Tracker
from ._counter import Counter
from ._steering import Steering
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
        visits.center[:], visits.sweep_table[:] = self._microwaves.aim
        visits.sweeps[:] = sweeps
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
        if self._counter.can_clip:
            clipped = self._counter.read_clipped().reshape(shape)[:, kept].any((1, 2))
            overflows = (visits.spectrum[block] + raw.sum(1, np.uint64) >= 2**32).any(1)
            visits.clipped[block] |= clipped | overflows
        visits.spectrum[block] += raw.sum(1, np.uint32)
        if self._fork is None:
            return
        edges = self._counter.read_fork(math.prod(shape)).reshape(shape)[:, kept]
        if raw.shape[1] > 1:
            with errors_named(self._counter.name):
                sidebands, weight = self._fork.fold(raw, edges, self._sweep.dwell)
            visits.sidebands[block] += sidebands
            visits.fork_weight[block] += weight


class TrackingRecorder(Recorder):
    """Gapless visits, with the window moved between them as a tracker asks."""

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
        self._steering = Steering(counter, microwaves, tracker)

    def take(self, count: int, sweeps: int) -> Visits:
        visits = Visits.empty(count, self._sweep.bins, self._fork is not None)
        steering = self._steering
        lead = steering.lead(sweeps)
        for index in range(count):
            if not lead:
                steering.steer(self.sweeps_read, sweeps)
            end = self.sweeps_read + sweeps
            aim, run = steering.longest(self.sweeps_read, end)
            early, decided = steering.head_start(sweeps), None
            kept = self._fold_until(end - lead - early, run, visits, index)
            visits.locked[index] = steering.observe(visits.spectrum[index], kept, aim, self.model)
            if early:
                decided = steering.decide(sweeps)
                kept += self._fold_until(end - lead, run, visits, index)
            if lead:
                steering.steer(self.sweeps_read, sweeps, decided)
                kept += self._fold_until(end, steering.within(aim, end - lead, end), visits, index)
            visits.center[index], visits.sweep_table[index] = aim or self._microwaves.aim
            visits.sweeps[index] = kept
        return visits

    def _fold_until(self, end: int, run: range, visits: Visits, index: int) -> int:
        """Read up to sweep `end`, and add those of `run` to one visit. Gives how many they were."""
        kept = len(range(max(run.start, self.sweeps_read), min(run.stop, end)))
        while (at := self.sweeps_read) < end:
            wanted = slice(max(run.start - at, 0), max(run.stop - at, 0))
            self._fold(visits, slice(index, index + 1), min(end - at, self._most_sweeps), wanted)
        return kept
