"""Noise against integration time and span, with the probe at rest."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import positive, whole
from ophyd_specdemod.demod import LineShape, demodulate
from ophyd_specdemod.demod._line import dip_profile
from ophyd_specdemod.demod._series import learn_line
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices._acquisition import Acquisition, published
from ophyd_specdemod.documents import Quantity

from ._publishing import Publisher, recorded
from ._resonance import survey
from ._steps import Plan, Steps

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

    The same photons go through the detector's method and through the phase method.

    Parameters
    ----------
    detector
        Its settings apply, but for span, integration time and tracking.
    spans
        Window widths in Hz.
    integration_times
        Seconds a sample, each rounded to whole sweeps.
    samples
        Gapless samples in each record.
    md
        Metadata for the run.
    """
    steps = Steps(detector)
    spans, times = _values("spans", spans), _values("integration_times", integration_times)
    samples = whole("samples", samples, least=8)
    for span in spans:
        detector._checked_acquisition(span=span, tracking="off")
    each = [detector._settings(integration_time=time) for time in times]
    sweeps = {settings.sweeps: settings.sample_time for settings in each}
    if samples * each[0].sweep.bins > MAX_RECORD_BINS:
        raise ValueError(f"A record's spectra exceed {MAX_RECORD_BINS:,} bins. Take fewer samples.")
    publisher = Publisher(detector, _EXTRAS)
    arguments = {"spans": spans, "integration_times": list(sweeps.values()), "samples": samples}

    def records() -> Plan[None]:
        for span in spans:
            detector.span.put(span)
            for count in sweeps:
                yield from bps.checkpoint()
                publisher.add((yield from steps.measure(partial(_record, samples, count))))
                yield from publisher.flush()

    def body() -> Plan[str]:
        (seen,) = yield from survey(steps)
        line, count_rate = yield from steps.measure(partial(_centre_and_learn, seen.frequency))
        detector._adopt_line(line)
        probe = {
            "linewidth": line.linewidth,
            "contrast": line.contrast,
            "profile": line.profile,
            "count_rate": count_rate,
        }
        name, ours = "sensitivity_benchmark", {"benchmark_probe": probe}
        return (yield from recorded(records(), publisher, name, arguments, ours, md))

    return (yield from steps.staged(body(), tracking="off", span=detector.span.get()))


def _values(name: str, values: Any) -> list[float]:
    listed = isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim)
    if not listed or not 0 < len(values) <= MAX_VALUES:
        raise ValueError(f"{name} must be a list of 1 to {MAX_VALUES} numbers, not {values!r:.60}.")
    return list(dict.fromkeys(positive(f"Each of {name}", value) for value in values))


def _centre_and_learn(frequency: float, acquisition: Acquisition) -> tuple[LineShape, float]:
    """The line and the undimmed count rate."""
    settings = acquisition.settings
    acquisition.move_window(frequency)
    sweeps = max(round(_SHAPE_SECONDS * settings.sweep.rate / _SHAPE_BLOCKS), 1)
    spectra = acquisition.record(_SHAPE_BLOCKS, sweeps)
    line = learn_line(spectra, settings.sweep, acquisition.estimator.line)
    sweep = replace(settings.sweep, center=0.0)
    offset = float(np.median(demodulate(spectra.spectrum, sweep, "likelihood", line).frequency))
    acquisition.move_window(float(spectra.center[0]) + offset)
    light = 1 - line.contrast * dip_profile(sweep, offset, line.linewidth, line.profile).mean()
    return line, float(spectra.spectrum.mean() / (sweeps * sweep.dwell * light))


def _record(samples: int, sweeps: int, acquisition: Acquisition) -> dict[str, Any]:
    settings = acquisition.settings
    spectra = acquisition.record(samples, sweeps)
    # Nothing is absorbed, so every record is judged with the shape that the theory uses.
    series = acquisition.estimator.estimate(spectra, continues=False)
    phase = demodulate(spectra.spectrum, replace(settings.sweep, center=0.0), "phase")
    return published(spectra, series, settings.spin) | {
        "window_span": settings.sweep.span,
        "sample_time": sweeps / settings.sweep.rate,
        "phase_field": settings.spin.field(spectra.center + phase.frequency),
    }
