"""Field against time at a fixed position."""

from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ophyd_specdemod.checks import positive
from ophyd_specdemod.demod._spectra import Spectra
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices._acquisition import Acquisition
from ophyd_specdemod.devices._recorder import Recorder
from ophyd_specdemod.devices._search import LONG_LOOK, QUICK_LOOK, search
from ophyd_specdemod.documents import sample_bytes

from ._publishing import Publisher, recorded
from ._resonance import survey
from ._steps import Plan, Steps

MAX_SAMPLES = 25_000_000
_EVENT_SECONDS = 0.5
_PATIENCE, _GLIMPSE = 0.5, 0.02


def time_trace(
    detector: SpectrumDemodDetector,
    duration: float,
    rate: float | None = None,
    *,
    progress: bool = True,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Record the field where the probe stands, with no gap between samples.

    It first learns the line if need be, and searches for it if it is not in the window.

    Parameters
    ----------
    detector
        Its settings apply, tracking among them.
    duration
        Seconds to record.
    rate
        Samples a second, rounded to whole sweeps. By default, the detector's integration time.
    progress
        Show a progress bar with the time left.
    md
        Metadata for the run.
    """
    steps = Steps(detector, hold=True)
    changes = {} if rate is None else {"integration_time": 1 / positive("rate", rate)}
    settings = detector._checked_acquisition(**changes).settings
    samples = round(positive("duration", duration) / settings.sample_time)
    if not 1 <= samples <= MAX_SAMPLES:
        raise ValueError(
            f"A duration of {duration:g} s is {samples:,} samples. "
            f"Choose a duration and rate that give 1 to {MAX_SAMPLES:,}."
        )
    # Every event holds as many samples, so the last one may run a little past `duration`.
    events = int(np.ceil(samples / max(round(_EVENT_SECONDS / settings.sample_time), 1)))
    each = int(np.ceil(samples / events))
    publisher = Publisher(detector)

    def record() -> Plan[None]:
        stream = _Stream(steps, each)
        try:
            for _ in tqdm(
                range(events), desc="Trace", unit=" blocks", disable=not progress, mininterval=0.5
            ):
                spectra, elapsed = yield from steps.measure(
                    stream.take, meanwhile=publisher.catch_up
                )
                publisher.add(steps.acquisition.demodulate(spectra) | {"elapsed": elapsed})
        finally:
            stream.close()

    def body() -> Plan[str]:
        yield from _lock_on(steps)
        arguments = {"duration": duration, "rate": 1 / settings.sample_time}
        ours = {"samples": samples, "bytes": events * each * sample_bytes(settings.sweep.bins)}
        return (yield from recorded(record(), publisher, "time_trace", arguments, ours, md))

    return (yield from steps.staged(body(), **changes))


def _lock_on(steps: Steps) -> Plan[None]:
    """The field may be swinging already, so an untracked window moves only if it sees nothing."""
    home = steps.acquisition.microwaves.center
    if steps.acquisition.settings.line is None:
        yield from survey(steps, looks=(_GLIMPSE, QUICK_LOOK, LONG_LOOK))
        if steps.acquisition.tracker is None:
            yield from steps.measure(partial(Acquisition.move_window, center=home))
    if not (yield from steps.measure(_in_sight)) and steps.acquisition.tracker is None:
        yield from steps.measure(search)


def _in_sight(acquisition: Acquisition) -> bool:
    """Whether the dip turns up soon. This also locks on, and loads the compiled kernels."""
    settings = acquisition.settings
    samples = max(round(_PATIENCE / 10 / settings.sample_time), 1)
    for _ in range(max(min(round(_PATIENCE / settings.sample_time), 10), 1)):
        spectra = acquisition.record(samples, tracked=True)
        if acquisition.estimator.estimate(spectra).result.valid.mean() > 0.3:
            return True
    return False


class _Stream:
    """One run of the counter across many events. A pause or a fault starts another, later."""

    def __init__(self, steps: Steps, samples: int) -> None:
        self._steps, self._samples = steps, samples
        self._recorder: Recorder | None = None
        self._pauses = steps.pauses
        self._origin: float | None = None
        self._began = 0.0

    def take(self, acquisition: Acquisition) -> tuple[Spectra, Any]:
        """The next samples, and the time of the middle of each."""
        recorder, self._recorder = self._recorder, None
        if recorder is None or self._pauses != self._steps.pauses:
            self._pauses = self._steps.pauses
            recorder = acquisition.start_recording(tracked=True)
            now = acquisition.counter.now()
            self._origin = now if self._origin is None else self._origin
            self._began = now - self._origin
        settings = acquisition.settings
        sweeps = recorder.sweeps_read + settings.sweeps * (np.arange(self._samples) + 0.5)
        spectra = recorder.take(self._samples, settings.sweeps)
        self._recorder = recorder
        return spectra, self._began + sweeps / settings.sweep.rate

    def close(self) -> None:
        if self._recorder is not None:
            self._steps.detector.counter.finish()
