"""Measuring the lag from chirp to counter."""

from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import positive
from ophyd_specdemod.demod import GYROMAGNETIC_RATIO
from ophyd_specdemod.demod._delay import possible_delays, refined_delay
from ophyd_specdemod.demod._spectra import Spectra
from ophyd_specdemod.demod._sweep import DIRECTIONS
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices._acquisition import Acquisition, published
from ophyd_specdemod.devices._settings import MAX_INTEGRATION_TIME
from ophyd_specdemod.documents import Quantity

from ._publishing import Publisher, recorded
from ._resonance import survey
from ._steps import Plan, Steps

# The Thue-Morse order, in which a smooth drift favours neither direction.
_ORDER = ["down" if index.bit_count() % 2 else "up" for index in range(16)]
_EXTRAS = {
    "chirp_sign": Quantity("<i8", "1", 0, "1 for an upward sweep, -1 for a downward one"),
    "measured_delay": Quantity("<f8", "s", 8, "Delay"),
    "measured_delay_error": Quantity("<f8", "s", 8, "Delay error"),
    "accepted": Quantity("|b1", "1", 0, "Accepted"),
}


def calibrate_delay(
    detector: SpectrumDemodDetector,
    duration: float = 60.0,
    *,
    tolerance: float = 2e-6,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Measure the chirp-to-counter delay from upward and downward sweeps, and apply it.

    If the result is not good enough, the run fails and the detector keeps its delay.

    Parameters
    ----------
    detector
        Its `delay` is set, to within half a sweep either side of zero.
    duration
        Seconds of counting in the run. A first rough measurement adds about a fifth.
    tolerance
        The largest standard error to accept, as a field offset in tesla.
    md
        Metadata for the run.
    """
    steps = Steps(detector)
    duration, tolerance = positive("duration", duration), positive("tolerance", tolerance)
    for direction in DIRECTIONS:
        sweep = detector._checked_acquisition(direction=direction, tracking="off").settings.sweep
    least, most = len(_ORDER) / sweep.rate, len(_ORDER) * MAX_INTEGRATION_TIME
    if not least <= duration <= most:
        raise ValueError(f"duration must be {least:g} to {most:g} seconds, not {duration:g}.")
    sweeps = round(duration / len(_ORDER) * sweep.rate)
    tesla_per_second = sweep.span * sweep.rate / GYROMAGNETIC_RATIO
    publisher, verdict = Publisher(detector, _EXTRAS), Publisher(detector, _EXTRAS, "result")
    accepted: dict[str, float] = {}

    def records() -> Plan[None]:
        spectra, signs = [], []
        for direction in _ORDER:
            yield from bps.checkpoint()
            detector.direction.put(direction)
            values = yield from steps.measure(partial(_record, sweeps))
            spectra.append(values["spectrum"])
            signs.append(DIRECTIONS[direction])
            settings = steps.acquisition.settings
            line = steps.acquisition.estimator.line
            delay, error = refined_delay(np.array(spectra), np.array(signs), settings.sweep, line)
            result = {"measured_delay": delay, "measured_delay_error": error}
            publisher.add(values | result | {"chirp_sign": signs[-1]})
            yield from publisher.flush()
        offset_error = error * tesla_per_second
        verdict.add(result | {"accepted": bool(offset_error <= tolerance)})
        yield from verdict.flush()
        if not offset_error <= tolerance:
            raise RuntimeError(_refusal(offset_error, tolerance))
        accepted.update(
            delay=delay, learned_linewidth=line.linewidth, learned_contrast=line.contrast
        )

    def body() -> Plan[str]:
        # A wrong delay misplaces and distorts the dip, so each survey improves on the last.
        yield from _centre(steps)
        detector.delay.put((yield from _rough(steps, max(sweeps // 2, 1))))
        yield from _centre(steps)
        arguments = {"duration": duration, "tolerance": tolerance}
        ours = {"previous_delay": sweep.delay}
        return (yield from recorded(records(), publisher, "calibrate_delay", arguments, ours, md))

    borrowed = ("direction", "delay", "learned_linewidth", "learned_contrast")
    before = {name: getattr(detector, name).get() for name in borrowed}
    uid = yield from steps.staged(body(), tracking="off", **before)
    for name, value in accepted.items():
        getattr(detector, name).put(value)
    return uid


def _centre(steps: Steps) -> Plan[None]:
    (seen,) = yield from survey(steps)
    yield from steps.measure(lambda acquisition: acquisition.move_window(seen.frequency))


def three_windows(home: float, sweeps: int, acquisition: Acquisition) -> Spectra:
    """Either side of `home` and on it: what `possible_delays` needs to settle on one value."""
    taken = []
    for shift in (-0.4, 0.4, 0.0):
        acquisition.move_window(home + shift * acquisition.settings.sweep.span)
        taken.append(acquisition.record(1, sweeps))
    return Spectra.join(taken)


def _rough(steps: Steps, sweeps: int) -> Plan[float]:
    home, sweep = steps.acquisition.microwaves.center, steps.acquisition.settings.sweep

    counts = {}
    for direction in DIRECTIONS:
        yield from bps.checkpoint()
        steps.detector.direction.put(direction)
        spectra = yield from steps.measure(partial(three_windows, home, sweeps))
        counts[direction] = spectra.spectrum.astype(float)
    line = steps.acquisition.estimator.line
    delay, *rival = possible_delays(counts["up"], counts["down"], spectra.center, sweep, line)
    if rival:
        raise RuntimeError(
            "The delay was not applied: two values half a sweep apart fit equally well. Raise "
            "duration, and leave a span of room between the line and any frequency limit."
        )
    return delay


def _record(sweeps: int, acquisition: Acquisition) -> dict[str, Any]:
    spectra = acquisition.record(1, sweeps)
    series = acquisition.estimator.estimate(spectra, continues=False)
    values = published(spectra, series, acquisition.settings.spin)
    return {name: value[0] if value.ndim > 1 else value.item() for name, value in values.items()}


def _refusal(error: float, tolerance: float) -> str:
    cause = (
        "too few records showed a dip"
        if np.isnan(error)
        else f"its error of {error * 1e6:.2g} µT is over the tolerance of {tolerance * 1e6:.2g} µT"
    )
    return f"The delay was not applied: {cause}. Hold the field still, or raise duration."
