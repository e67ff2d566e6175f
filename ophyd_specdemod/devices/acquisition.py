"""Blocking measurements with one set of settings. They run on the detector's worker thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from ..demod import LineShape
from ..demod.model import Model
from ..demod.visits import Visits
from ..tracking import BayesTracker, LastEstimate, SearchRange, Tracker
from ._awg import AWG
from ._counter import Counter
from ._lo import LocalOscillator
from ._recorder import Recorder, TrackingRecorder
from .microwaves import Microwaves
from .settings import Settings

TRACKERS: dict[str, Callable[[Model, SearchRange, float, str], Tracker]] = {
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
        self._tracker: Tracker | None = None
        self.reducer = settings.reducer()

    def use_line(self, line: LineShape) -> None:
        self.settings = replace(self.settings, line=line)
        self.reducer, self._tracker = self.settings.reducer(), None

    @property
    def tracker(self) -> Tracker | None:
        if self._tracker is None and (make := TRACKERS.get(self.settings.tracking)):
            center, method = self.microwaves.center, self.settings.method
            self._tracker = make(self.reducer.model, self.search_range, center, method)
        return self._tracker

    @property
    def search_range(self) -> SearchRange:
        spin, half = self.settings.spin, self.settings.sweep.span / 2
        low, high = self.microwaves.center_range
        low, high = low - half, high + half
        # Beyond the zero-field splitting lies the other transition.
        low, high = (
            (low, min(high, spin.splitting)) if spin.side < 0 else (max(low, spin.splitting), high)
        )
        return SearchRange(low, high, self.settings.search_range * abs(spin.slope))

    def move_window(self, center: float) -> None:
        """Retune while the counter is idle. The next recording waits for it to land."""
        microwaves = self.microwaves
        hop = microwaves.nearest_hop(center)
        if hop is None and microwaves.reachable(center) != microwaves.center:
            microwaves.tune(center)
        elif hop is not None and hop != microwaves.center:
            microwaves.hop(hop)

    @contextmanager
    def recording(self, tracked: bool = False, model: Model | None = None) -> Iterator[Recorder]:
        try:
            yield self._start_counting(tracked, model or self.reducer.model)
        finally:
            self.stop_counting()

    def record(self, count: int = 1, sweeps: int | None = None, tracked: bool = False) -> Visits:
        with self.recording(tracked) as recorder:
            return recorder.take(count, sweeps or self.settings.sweeps)

    def stream(self, model: Model) -> Recorder:
        """A recording that goes on from call to call, until `stop_counting`."""
        self._stream = self._stream or self._start_counting(True, model)
        self._stream.model = model
        self.on_counting()
        return self._stream

    def stop_counting(self) -> None:
        self._stream = None
        self.counter.finish()

    def _start_counting(self, tracked: bool, model: Model) -> Recorder:
        microwaves, tracker = self.microwaves, self.tracker if tracked else None
        self._stream = None
        microwaves.read_center()
        if tracker:
            self.move_window(tracker.wanted(microwaves.center, 0))
        self.counter.sleep(max(microwaves.settled_at - self.counter.now(), 0))
        self.counter.start(self.settings.sweep.dwell, fork=self.settings.fork is not None)
        parts = self.counter, microwaves, model, self.settings.fork, self.cancel
        recorder = TrackingRecorder(*parts, tracker) if tracker else Recorder(*parts)
        self.on_counting()
        return recorder
