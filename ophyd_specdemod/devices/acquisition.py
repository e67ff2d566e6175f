"""Blocking measurements with one set of settings. They run on the detector's worker thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..demod import LineShape, Method
from ..demod.model import Floats, Model
from ..demod.visits import Visits
from ..imaging import Reducer
from ..tracking import AdaptiveTracker, Aim, BayesTracker, LastEstimate, Moves, SearchRange, Tracker
from ._awg import AWG
from ._counter import Counter
from ._lo import LocalOscillator
from ._recorder import Recorder, TrackingRecorder
from .microwaves import Microwaves
from .settings import Settings

TRACKERS: dict[str, Callable[[Model, SearchRange, float, Method], Tracker]] = {
    "last": LastEstimate,
    "bayes": BayesTracker,
}


class Acquisition:
    """Checks the settings on construction, and touches the instruments only later."""

    def __init__(self, awg: AWG, lo: LocalOscillator, counter: Counter, settings: Settings) -> None:
        counter.check(settings.sweep.dwell)
        if settings.fork and not counter.has_fork_reference:
            raise ValueError(
                f"Gradiometry needs the fork's reference on {counter.name}. Wire it, and name it "
                "as fork_terminal in the set-up file."
            )
        self.microwaves = Microwaves(awg, lo, settings, counter.now)
        self.counter, self.settings = counter, settings
        self.cancel = threading.Event()
        self.on_counting: Callable[[], object] = lambda: None
        self.looked_for_line = False
        self._stream: Recorder | None = None
        self.side = ""
        """The suffix of the transition that the window is on."""
        self._left_at: dict[str, float] = {}
        self._trackers: dict[str, Tracker] = {}
        self.reducer = settings.reducer()

    def use_line(self, line: LineShape) -> None:
        self.settings = replace(self.settings, line=line)
        self.reducer, self._trackers = self.settings.reducer(), {}

    @property
    def center(self) -> float:
        """Of the window on the first transition."""
        return self._left_at[""] if self.side else self.microwaves.center

    @property
    def model(self) -> Model:
        return self.reducer.sides[self.side].model

    @property
    def tracker(self) -> Tracker | None:
        settings = self.settings
        if self.side not in self._trackers and (make := TRACKERS.get(settings.tracking)):
            make = AdaptiveTracker if settings.sweep_shape == "adaptive" else make
            center = self.microwaves.center
            self._trackers[self.side] = make(self.model, self.search_range, center, settings.method)
        return self._trackers.get(self.side)

    @property
    def search_range(self) -> SearchRange:
        spin, half = self.settings.spin, self.settings.sweep.span / 2
        spin = spin.other if self.side else spin
        low, high = self.microwaves.center_range
        low, high = low - half, high + half
        # Beyond the zero-field splitting lies the other transition.
        low, high = (
            (low, min(high, spin.splitting)) if spin.side < 0 else (max(low, spin.splitting), high)
        )
        return SearchRange(low, high, self.settings.search_range * abs(spin.slope))

    def turn_to(self, side: str) -> None:
        """Go to a transition's window, as it was left or else as the other's mirror image."""
        if side != self.side:
            center = self._left_at[self.side] = self.microwaves.center
            self.side = side
            self.move_window(self._left_at.get(side, 2 * self.settings.spin.splitting - center))

    def move_window(self, center: float) -> None:
        """Retune while the counter is idle. The next recording waits for it to land."""
        self.microwaves.move(Aim(center, self.microwaves.table))

    @contextmanager
    def recording(self, tracked: bool = False, model: Model | None = None) -> Iterator[Recorder]:
        """With `tracked`, as the settings say. Otherwise in a window that stays put: with the
        usual table of `model`, or with none, a sawtooth."""
        try:
            yield self._start_counting(tracked, model)
        finally:
            self.stop_counting()

    def record(
        self, count: int = 1, sweeps: int | None = None, model: Model | None = None
    ) -> Visits:
        with self.recording(False, model) as recorder:
            return recorder.take(count, sweeps or self.settings.sweeps)

    def measure(
        self, count: int, reducer: Reducer, run_on: bool = False
    ) -> tuple[dict[str, Visits], Floats]:
        """Consecutive samples as the settings say, by transition, and the middle of each on the
        counter's clock. With `run_on`, the next call goes on with no gap, if it can."""
        sweeps = self.settings.visit_sweeps
        if run_on and not self.settings.both:
            self._stream = self._stream or self._start_counting(True, reducer.model)
            self._stream.model = reducer.model
            self.on_counting()
            visits, times = self._stream.take_timed(count, sweeps)
            return {"": visits}, times
        taken: dict[str, list[tuple[Visits, Floats]]] = {side: [] for side in reducer.sides}
        for each in [1] * count if self.settings.both else [count]:
            # Beginning where the window is halves the moves, and cancels a steady drift.
            for side in sorted(taken, key=lambda side: side != self.side):
                self.turn_to(side)
                with self.recording(True, reducer.sides[side].model) as recorder:
                    taken[side].append(recorder.take_timed(each, sweeps))
        times = np.mean([np.concatenate([t for _, t in parts]) for parts in taken.values()], 0)
        return {side: Visits.join([v for v, _ in parts]) for side, parts in taken.items()}, times

    def start_following(self, model: Model) -> Recorder:
        """Count an AFM's pulses too. The caller reads the counter, while `is_counting`."""
        self._stream = self._start_counting(True, model, pixel_clock=True)
        return self._stream

    def is_counting(self, recorder: object) -> bool:
        return self._stream is recorder

    def stop_counting(self) -> None:
        self._stream = None
        self.counter.finish()

    def _start_counting(self, tracked: bool, model: Model | None, **inputs: bool) -> Recorder:
        microwaves, tracker = self.microwaves, self.tracker if tracked else None
        self._stream, shaped, model = None, tracked or model is not None, model or self.model
        if shaped or microwaves.table:
            # A tracker chooses among the tables from wherever it left off.
            keep = tracker and microwaves.table <= len(model.tables) != 1
            microwaves.load(model, microwaves.table if keep else shaped * model.usual_table)
        else:
            microwaves.read_center()
        if tracker:
            tracker.use(model)
            retune = microwaves.settle_time / self.settings.visit_time
            moves = Moves(windows=microwaves.windows, retune_loss=retune / (1 + retune))
            microwaves.move(tracker.aim(microwaves.aim, moves))
        self.counter.sleep(max(microwaves.settled_at - self.counter.now(), 0))
        self.counter.start(self.settings.sweep.dwell, fork=self.settings.fork is not None, **inputs)
        parts = self.counter, microwaves, model, self.settings.fork, self.cancel
        recorder = TrackingRecorder(*parts, tracker) if tracker else Recorder(*parts)
        self.on_counting()
        return recorder
