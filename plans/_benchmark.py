"""Noise against integration time and span, with the probe at rest."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import positive, whole
from ophyd_specdemod.demod import demodulate
from ophyd_specdemod.demod.series import learn_line
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.requests import MoveWindow, Record, ScanSettings
from ophyd_specdemod.devices.settings import Settings
from ophyd_specdemod.documents import Quantity

from ._measuring import Plan, check_detector, measure, scanning
from ._resonance import center_on_resonance
from ._stream import EventStream

MAX_VALUES = 32
MAX_RECORD_BINS = 5_000_000
_EXTRAS = {
    "window_span": Quantity("<f8", "Hz", 0, "Span"),
    "sample_time": Quantity("<f8", "s", 4, "Integration time"),
    "phase_field": Quantity("<f8", "T", 7, "Field by the phase method"),
}
# The theory curves are only as good as the shape: this gives the default probe's to about 2 %.
_SHAPE_SECONDS, _SHAPE_BLOCKS = 10.0, 50


def sensitivity_benchmark(
    detector: SpectrumDemodDetector,
    spans: Sequence[float] = (15e6, 30e6, 60e6, 100e6),
    integration_times: Sequence[float] = (0.01, 0.03, 0.1, 0.3),
    samples: int = 200,
    *,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Record a still field for each span and integration time, with the resonance centred.

    The same photons go through the detector's method and through the phase method. Adaptive
    sweeps follow, at the detector's own span, in the stream "adaptive".

    Parameters
    ----------
    detector
        Its settings apply, but for span, integration time, tracking and sweep shape.
    spans
        Window widths in Hz.
    integration_times
        Seconds for one measurement, each rounded to whole sweeps.
    samples
        How many measurements each record holds, with no gap between them.
    md
        Metadata for the run.
    """
    check_detector(detector)
    spans, times = _values("spans", spans), _values("integration_times", integration_times)
    samples = whole("samples", samples, least=8)
    for span in spans:
        detector.acquisition(span=span, **detector.plain)
    each = [detector.settings(integration_time=time) for time in times]
    sweeps = {settings.sweeps: settings.sample_time for settings in each}
    if samples * each[0].sweep.bins > MAX_RECORD_BINS:
        raise ValueError(f"A record's spectra exceed {MAX_RECORD_BINS:,} bins. Take fewer samples.")
    stream, adaptive = (EventStream(detector, _EXTRAS, name) for name in ("primary", "adaptive"))
    arguments = {"spans": spans, "integration_times": list(sweeps.values()), "samples": samples}

    def records() -> Plan[None]:
        rounds: list[tuple[EventStream, Any]] = [(stream, {"span": span}) for span in spans]
        rounds += [(adaptive, changes | {"sweep_shape": "adaptive", "method": "likelihood"})]
        for events, settings in rounds:
            yield from bps.configure(detector, settings)
            for count in sweeps:
                yield from bps.checkpoint()
                visits = yield from measure(detector, Record(samples, count, tracked=True))
                events.add(_record(visits, count, detector.settings()) if visits else {})
                yield from events.flush()

    def body() -> Plan[str | None]:
        about = {"kind": "sensitivity", "benchmark_probe": (yield from _probe(detector))}
        return (yield from stream.run(records(), "sensitivity_benchmark", arguments, about, md))

    changes = detector.plain | {"span": detector.span.get(), "method": detector.method.get()}
    return (yield from scanning(detector, body(), ScanSettings(changes)))


def _values(name: str, values: Any) -> list[float]:
    listed = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim)
    if not listed or not 0 < len(values) <= MAX_VALUES:
        raise ValueError(f"{name} must be a list of 1 to {MAX_VALUES} numbers, not {values!r:.60}.")
    return list(dict.fromkeys(positive(f"Each of {name}", value) for value in values))


def _probe(detector: SpectrumDemodDetector) -> Plan[dict[str, Any]]:
    """Learn the line well and centre it. Gives its shape and the undimmed count rate."""
    yield from center_on_resonance(detector)
    settings = detector.settings()
    sweeps = settings.sweeps_in(_SHAPE_SECONDS / _SHAPE_BLOCKS)
    if not (visits := (yield from measure(detector, Record(_SHAPE_BLOCKS, sweeps)))):
        return {}
    line = learn_line(visits, settings.model).line
    learned = {"learned_linewidth": line.linewidth, "learned_contrast": line.contrast}
    yield from bps.configure(detector, learned)
    found = detector.settings().reducer().estimate(visits).result
    yield from measure(detector, MoveWindow(float(np.median(found.frequency))))
    return asdict(line) | {"count_rate": float(found.count_rate.mean())}


def _record(visits: Visits, sweeps: int, settings: Settings) -> dict[str, Any]:
    # Only a preview, so that every record is judged with the shape that the theory uses.
    values = settings.reducer().preview(visits)
    values |= {"window_span": settings.sweep.span, "sample_time": sweeps / settings.sweep.rate}
    if settings.sweep_shape == "sawtooth":
        phase = demodulate(visits.spectrum, replace(settings.sweep, center=0.0), "phase")
        values["phase_field"] = settings.spin.field(visits.center + phase.frequency)
    return values
