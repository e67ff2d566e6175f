"""Field against time at a fixed position."""

from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ophyd_specdemod.checks import positive
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.requests import MoveWindow, Ready, Record, ScanSettings, Search, Stream
from ophyd_specdemod.devices.search import LONG_LOOK, QUICK_LOOK
from ophyd_specdemod.documents import sample_bytes

from ._measuring import Plan, check_detector, fly, measure, scanning
from ._resonance import survey
from ._stream import EventStream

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
    """Record the field where the probe stands, with no gap between measurements.

    If need be, it first searches for the resonance and learns its shape.

    Parameters
    ----------
    detector
        Its settings apply, tracking among them.
    duration
        Seconds to record.
    rate
        Measurements a second, rounded to whole sweeps. By default, the detector's integration time.
    progress
        Show a progress bar with the time left.
    md
        Metadata for the run.
    """
    changes = {} if rate is None else {"integration_time": 1 / positive("rate", rate)}
    settings = check_detector(detector).acquisition(**changes).settings
    samples = round(positive("duration", duration) / settings.sample_time)
    if not 1 <= samples <= MAX_SAMPLES:
        raise ValueError(
            f"A duration of {duration:g} s is {samples:,} measurements. "
            f"Choose a duration and rate that give 1 to {MAX_SAMPLES:,}."
        )
    # Every event holds as many samples, so the last one may run a little past `duration`.
    events = int(np.ceil(samples / max(round(_EVENT_SECONDS / settings.sample_time), 1)))
    each = int(np.ceil(samples / events))
    stream = EventStream(detector)

    def record() -> Plan[None]:
        reducer, origin = detector.settings(**changes).reducer(), None
        for _ in tqdm(
            range(events), "Trace", unit=" blocks", disable=not progress, mininterval=0.5
        ):
            values = {}
            if counted := (yield from fly(detector, Stream(each, reducer), stream.catch_up)):
                passes, times = counted
                origin = times[0] - settings.sample_time / 2 if origin is None else origin
                values = reducer.reduce(passes) | {"elapsed": times - origin}
            stream.add(values)

    def body() -> Plan[str | None]:
        yield from _lock_on(detector)
        if settings.both:
            yield from measure(detector, Ready())
        arguments = {"duration": duration, "rate": 1 / settings.sample_time}
        size = events * each * sample_bytes(settings.sweep.bins) * (1 + settings.both)
        about = {"kind": "trace", "samples": samples, "bytes": size}
        return (yield from stream.run(record(), "time_trace", arguments, about, md))

    return (yield from scanning(detector, body(), ScanSettings(changes, hold=True)))


def _lock_on(detector: SpectrumDemodDetector) -> Plan[None]:
    """The field may be swinging already, so an untracked window moves only if it sees nothing."""
    home, untracked = detector.window_center, detector.settings().tracking == "off"
    if detector.settings().line is None:
        yield from survey(detector, looks=(_GLIMPSE, QUICK_LOOK, LONG_LOOK))
        if untracked:
            yield from measure(detector, MoveWindow(home))
    # Waiting for the dip also locks the tracker on, and loads the compiled kernels.
    settings = detector.settings()
    reducer, count = settings.reducer(), max(round(_PATIENCE / 10 / settings.sample_time), 1)
    for _ in range(max(min(round(_PATIENCE / settings.sample_time), 10), 1)):
        visits = yield from measure(detector, Record(count, tracked=True))
        if visits is None or reducer.estimate(visits).result.valid.mean() > 0.3:
            return
    if untracked:
        yield from measure(detector, Search(QUICK_LOOK, outward=True))
