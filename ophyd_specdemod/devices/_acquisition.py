"""Blocking measurements with one set of settings. They run on the detector's worker thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from ..demod import LineShape
from ..demod._series import Series
from ..demod._spectra import Spectra
from ..demod._spin import Spin
from ..documents import GRADIOMETRY, QUANTITIES
from ..tracking._bayes import BayesTracker
from ..tracking._tracker import Ground, LastEstimate, Tracker
from ._awg import AWG
from ._counter import Counter
from ._lo import LocalOscillator
from ._microwaves import Microwaves
from ._recorder import Recorder, TrackingRecorder
from ._settings import Settings

TRACKERS: dict[str, Callable[[Ground, float], Tracker]] = {
    "last": LastEstimate,
    "bayes": BayesTracker,
}


class Acquisition:
    """Checks the settings on construction, and touches the instruments only later."""

    def __init__(
        self,
        awg: AWG,
        lo: LocalOscillator,
        counter: Counter,
        settings: Settings,
        cancel: threading.Event,
    ) -> None:
        counter.check(settings.sweep.dwell)
        if settings.fork and not counter.has_fork_reference:
            raise ValueError(
                f"Gradiometry needs the fork's reference on {counter.name}. Wire it, and name it "
                "as fork_terminal in the set-up file."
            )
        self.microwaves = Microwaves(awg, lo, settings, counter.now)
        self.counter, self.settings, self._cancel = counter, settings, cancel
        self.recordings = 0
        self.use_line(settings.line)

    def use_line(self, line: LineShape | None) -> None:
        self.settings = settings = replace(self.settings, line=line)
        self.estimator = settings.estimator()
        self.expected_line = self.estimator.line
        """The shape that trackers look for."""
        make = TRACKERS.get(settings.tracking)
        self.tracker = make(self.ground, self.microwaves.center) if make else None

    @property
    def ground(self) -> Ground:
        settings = self.settings
        sweep, splitting = settings.sweep, settings.spin.splitting
        low, high = self.microwaves.center_range
        low, high = low - sweep.span / 2, high + sweep.span / 2
        # Beyond the zero-field splitting lies the other transition.
        allowed = (
            (low, min(high, splitting)) if settings.spin.side < 0 else (max(low, splitting), high)
        )
        reach = settings.search_range * abs(settings.spin.slope)
        return Ground(sweep, self.expected_line, settings.method, allowed, reach)

    def switch_on(self) -> None:
        self.microwaves.switch_on()

    def move_window(self, center: float) -> None:
        """Retune while the counter is idle. The next recording waits for it to land."""
        microwaves = self.microwaves
        hop = microwaves.nearest_hop(center)
        if hop is None and microwaves.reachable(center) != microwaves.center:
            microwaves.tune(center)
        elif hop is not None and hop != microwaves.center:
            microwaves.hop(hop)

    def start_recording(self, tracked: bool = False) -> Recorder:
        """Start the counter. It runs, also between calls to `take`, until `counter.finish()`."""
        microwaves, tracker = self.microwaves, self.tracker if tracked else None
        microwaves.read_center()
        if tracker:
            self.move_window(tracker.wanted(microwaves.center, 0))
        self.counter.sleep(max(microwaves.settled_at - self.counter.now(), 0))
        self.counter.start(self.settings.sweep.dwell, fork=self.settings.fork is not None)
        self.recordings += 1
        parts = self.counter, microwaves, self.settings, self._cancel
        if tracker:
            return TrackingRecorder(*parts, tracker, lambda: self.expected_line)
        return Recorder(*parts)

    @contextmanager
    def recording(self, tracked: bool = False) -> Iterator[Recorder]:
        try:
            yield self.start_recording(tracked)
        finally:
            self.counter.finish()

    def record(self, samples: int = 1, sweeps: int | None = None, tracked: bool = False) -> Spectra:
        with self.recording(tracked) as recorder:
            return recorder.take(samples, sweeps or self.settings.sweeps)

    def demodulate(self, spectra: Spectra) -> dict[str, NDArray[Any]]:
        """The values to publish for samples that follow the last ones."""
        series = self.estimator.estimate(spectra)
        self.estimator.absorb(series)
        self.expected_line = self.estimator.line
        return published(spectra, series, self.settings.spin)


def published(spectra: Spectra, series: Series, spin: Spin) -> dict[str, NDArray[Any]]:
    """Every quantity of the stored format, by name."""
    result = series.result
    values = {
        **vars(spectra),
        **vars(result),
        "valid": result.valid,
        "field": spin.field(result.frequency),
        "field_error": result.frequency_error / abs(spin.slope),
    }
    kinds = QUANTITIES
    if series.gradient is not None:
        kinds = QUANTITIES | GRADIOMETRY
        values["gradient"] = series.gradient[0] / spin.slope
        values["gradient_error"] = series.gradient[1] / abs(spin.slope)
    return {name: values[name].astype(kind.dtype, copy=False) for name, kind in kinds.items()}
