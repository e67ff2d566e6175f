"""Counting without a break while an AFM scans, and sorting the sweeps into its rows."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod.model import Floats, Model
from ..demod.visits import Visits
from ..documents import RETRACE
from ..imaging import Pass, PassFinder, Pattern, Placement, Stretch, Tape, even_pass
from ..tracking import Aim
from ._steering import Steering
from .acquisition import Acquisition
from .errors import InstrumentError, Interrupted, errors_named
from .requests import Request

# Also the longest that a pause has to wait for.
_READ_SECONDS = 0.2


class FollowedRow(NamedTuple):
    """Each pass by the suffix of its keys, with its pixels in the order of x."""

    number: int
    visits: dict[str, Visits]
    placement: dict[str, NDArray[np.uint8]]

    @property
    def whole(self) -> bool:
        return all((one < Placement.UNSURE).all() for one in self.placement.values())


class Follower:
    """One frame, in one run of the counter. It keeps its `rows` however that run ends."""

    def __init__(self, pattern: Pattern, first_row: int = 0) -> None:
        self.finder = PassFinder(pattern)
        self.rows: deque[FollowedRow] = deque()
        self.read = 0
        """Sweeps so far."""
        self.early_pulses = self.ignored_pulses = 0
        self.cut = False
        """Whether the counter was stopped, by a pause or by `error`."""
        self.error: InstrumentError | None = None
        self._row, self._pattern = first_row, pattern
        self._passes: list[tuple[Visits, NDArray[np.uint8]]] = []
        self._counting: object = None
        self._steering: Steering | None = None
        self._above: Floats | None = None
        """The resonance along the last pass, in the order of x."""
        self._guided, self._waiting = 0, False

    def follow(self, acquisition: Acquisition, request: "Follow") -> None:
        if self._counting is None:
            self._begin(acquisition, request.model)
        self.cut = not acquisition.is_counting(self._counting)
        if self.cut:
            return
        acquisition.on_counting()
        self._model, sweep = request.model, self._sweep
        end = self.read + max(round(request.seconds * sweep.rate), 1)
        try:
            if request.last:
                end = acquisition.counter.elapsed_bins() // sweep.bins + self._most
            while self.read < end and not self.finder.ending:
                self._step(end, request.early)
                self._collect()
                if self.rows and not request.last:
                    break
            if request.last:
                self.close()
        except InstrumentError as error:
            self.error = None if acquisition.cancel.is_set() else error
            raise

    def close(self) -> None:
        """Make rows of all that was counted. Only while `follow` is not running."""
        if self._counting is not None:
            self.finder.close()
            self._collect()

    def _begin(self, acquisition: Acquisition, model: Model) -> None:
        settings, microwaves = acquisition.settings, acquisition.microwaves
        self._acquisition, self._sweep = acquisition, settings.sweep
        self._most = max(round(_READ_SECONDS * settings.sweep.rate), 1)
        # Ours alone, since the plan's reducer is at work on another thread.
        self._reducer = replace(settings, fork=None).reducer(in_rows=True)
        counting = acquisition.start_following(model)
        self._tape = Tape(settings.sweep, settings.fork, microwaves.aim)
        if tracker := acquisition.tracker:
            self._steering = Steering(acquisition.counter, microwaves, tracker)
        self._counting = counting

    def _step(self, most: int, early: bool) -> None:
        """Read a pixel's worth if that is tracked, and otherwise what is convenient."""
        if (steering := self._steering) is None:
            self._read(min(self.read + self._most, most), early)
            return
        self._guide()
        beat, period = self.finder.beat()
        sweeps = max(round(period), 1)
        if self._waiting:
            steering.steer(self.read, sweeps)
            self._read(self.read + max(sweeps // 4, 1), early)
            return
        # The tracker sees what should be a pixel, so that the window moves between pixels.
        begin, lead = self.read, steering.lead(sweeps)
        end = max(round(beat + period * math.ceil((begin - beat) / period + 0.5)), begin + 1)
        if not lead:
            steering.steer(begin, sweeps)
        self._read(max(end - lead, begin + 1), early)
        run = self._tape.longest(begin, self.read)
        spectrum = np.zeros(self._sweep.bins, np.uint32)
        for stretch in run:
            spectrum += stretch.counts.sum(0, spectrum.dtype)
        kept, aim = (run[-1].end - run[0].first, Aim(*run[0].window)) if run else (0, None)
        steering.observe(spectrum, kept, aim, self._model)
        if lead:
            steering.steer(self.read, sweeps)
            self._read(end, early)

    def _guide(self) -> None:
        """Have the tracker expect each pass to run like the one before."""
        finder, tracker, retrace = self.finder, self._acquisition.tracker, self._pattern.retrace
        assert tracker is not None
        count = len(finder.passes)
        if count != self._guided and count:
            self._guided = count
            self._remember(finder.passes[-1], backwards=retrace and count % 2 == 0)
            # A retrace begins where the trace ended, so a search that is under way goes on.
            self._waiting = self._above is not None and (tracker.locked or not retrace)
            if self._waiting and self._above is not None:
                tracker.restart(self._above[-1 if retrace and count % 2 else 0])
        if self._waiting and self._above is not None and (start := finder.next_start()) is not None:
            guide = self._above[:: -1 if retrace and count % 2 else 1]
            guide = guide[max(round((self.read - start) / finder.beat()[1]), 0) :]
            self._waiting = False
            if len(guide) > 1:
                tracker.restart(guide[0], guide)

    def _remember(self, one: Pass, backwards: bool) -> None:
        series = self._reducer.estimate(self._tape.visits(one, False)[:: -1 if backwards else 1])
        valid = series.result.valid & np.isfinite(series.guide)
        if self._above is not None:
            self._above = np.where(valid, series.guide, self._above)
        elif valid.any():
            known = np.flatnonzero(valid)
            self._above = np.interp(np.arange(len(valid)), known, series.guide[known])

    def _read(self, end: int, early: bool) -> None:
        acquisition, bins = self._acquisition, self._sweep.bins
        counter, tracker = acquisition.counter, acquisition.tracker
        while (first := self.read) < end:
            if acquisition.cancel.is_set():
                raise Interrupted
            count = min(end - first, self._most) * bins
            counts = counter.read_bins(count).reshape(-1, bins)
            clipped = np.zeros(len(counts), bool)
            if counter.can_clip:
                clipped[:] = counter.read_clipped().reshape(-1, bins).any(1)
            fork = acquisition.settings.fork
            edges = counter.read_fork(count).reshape(-1, bins) if fork else None
            pulses = (np.flatnonzero(counter.read_pixel_clock(count)) + 0.5) / bins + first
            self.read += len(counts)
            locked = tracker is None or tracker.locked
            self._keep(Stretch(first, acquisition.microwaves.aim, locked, counts, edges, clipped))
            self.early_pulses += len(pulses) * early
            self.finder.hear(pulses[: 0 if early else None], self.read)

    def _keep(self, stretch: Stretch) -> None:
        """Put on the tape those of its sweeps whose window is known."""
        if self._steering is None:
            self._tape.add(stretch)
            return
        begin = stretch.first
        aim, run = self._steering.longest(begin, stretch.end)
        if aim is not None:
            if begin < run.start:
                self._keep(stretch.cut(begin, run.start))
            self._tape.add(stretch.cut(run.start, run.stop)._replace(window=aim))
            if run.stop < stretch.end:
                self._keep(stretch.cut(run.stop, stretch.end))

    def _collect(self) -> None:
        finder, pattern = self.finder, self._pattern
        while finder.settled or (finder.ending and self._passes):
            if finder.settled:
                one = finder.settled.popleft()
            else:
                one = even_pass(0, 1, pattern.pixels, Placement.NOT_SCANNED)
            order = slice(None, None, -1 if self._passes else 1)
            with errors_named(self._acquisition.counter.name):
                self._passes.append((self._tape.visits(one)[order], one.placement[order].copy()))
            self.ignored_pulses += one.ignored
            if len(self._passes) == pattern.directions:
                passes, self._passes = dict(zip(("", RETRACE), self._passes, strict=False)), []
                visits = {suffix: pair[0] for suffix, pair in passes.items()}
                placement = {suffix: pair[1] for suffix, pair in passes.items()}
                if (placement[""] != Placement.NOT_SCANNED).any():
                    self.rows.append(FollowedRow(self._row, visits, placement))
                self._row += 1
        # The tracker's guide is still to be made from the latest pass.
        latest = finder.passes[-1].start - 1 if finder.passes else math.inf
        self._tape.forget(min(finder.needed_from, latest))


@dataclass(frozen=True)
class Follow(Request[bool]):
    """Count on for `seconds`, or until a row is ready. The counter runs on afterwards."""

    follower: Follower
    model: Model
    seconds: float
    early: bool = False
    """The frame has not been started, so any pulse belongs to another."""
    last: bool = False
    """The controller has stopped. Read what is left."""

    def run(self, acquisition: Acquisition) -> bool:
        self.follower.follow(acquisition, self)
        return True
