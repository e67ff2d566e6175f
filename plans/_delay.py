"""Measuring the lag from chirp to counter."""

from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import positive
from ophyd_specdemod.demod import GYROMAGNETIC_RATIO
from ophyd_specdemod.demod.delay import ORDER, SHIFTS, possible_delays, refined_delay
from ophyd_specdemod.demod.model import DIRECTIONS
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.requests import Record, ScanSettings
from ophyd_specdemod.devices.settings import MAX_INTEGRATION_TIME
from ophyd_specdemod.documents import Quantity
from ophyd_specdemod.imaging import only_visit

from ._measuring import Plan, check_detector, measure, measure_unclipped, scanning
from ._resonance import center_on_resonance
from ._stream import EventStream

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
    check_detector(detector)
    duration, tolerance = positive("duration", duration), positive("tolerance", tolerance)
    for direction in DIRECTIONS:
        sweep = detector.acquisition(direction=direction, **detector.plain).settings.sweep
    least, most = len(ORDER) / sweep.rate, len(ORDER) * MAX_INTEGRATION_TIME
    if not least <= duration <= most:
        raise ValueError(f"duration must be {least:g} to {most:g} seconds, not {duration:g}.")
    sweeps = round(duration / len(ORDER) * sweep.rate)
    tesla_per_second = sweep.span * sweep.rate / GYROMAGNETIC_RATIO
    stream, verdict = EventStream(detector, _EXTRAS), EventStream(detector, _EXTRAS, "result")
    accepted: dict[str, float] = {}

    def records() -> Plan[None]:
        spectra, signs = [], []
        for direction in ORDER:
            yield from bps.checkpoint()
            yield from bps.configure(detector, {"direction": direction})
            values: dict[str, Any] = {}
            if visit := (yield from measure_unclipped(detector, Record(sweeps=sweeps))):
                spectra.append(visit.spectrum[0])
                signs.append(DIRECTIONS[direction])
                settings = detector.settings()
                line = settings.model.line
                delay, error = refined_delay(
                    np.array(spectra), np.array(signs), settings.sweep, line
                )
                result = {"measured_delay": delay, "measured_delay_error": error}
                values = only_visit(settings.reducer().preview(visit)) | result
                values["chirp_sign"] = signs[-1]
            stream.add(values)
            yield from stream.flush()
        if not spectra:
            return
        offset_error = error * tesla_per_second
        verdict.add(result | {"accepted": bool(offset_error <= tolerance)})
        yield from verdict.flush()
        if not offset_error <= tolerance:
            raise RuntimeError(_refusal(offset_error, tolerance))
        accepted.update(
            delay=delay, learned_linewidth=line.linewidth, learned_contrast=line.contrast
        )

    def body() -> Plan[str | None]:
        yield from rough_delay(detector, max(sweeps // 2, 1))
        arguments = {"duration": duration, "tolerance": tolerance}
        about = {"kind": "delay", "previous_delay": sweep.delay}
        return (yield from stream.run(records(), "calibrate_delay", arguments, about, md))

    borrowed = ("direction", "delay", "learned_linewidth", "learned_contrast")
    changes = {name: getattr(detector, name).get() for name in borrowed} | detector.plain
    uid = yield from scanning(detector, body(), ScanSettings(changes))
    if accepted:
        yield from bps.configure(detector, accepted)
    return uid


def rough_delay(detector: SpectrumDemodDetector, sweeps: int) -> Plan[None]:
    """Set the delay to within a few bins, whatever it was, and centre the window on the dip."""
    # A wrong delay misplaces and distorts the dip, so each survey improves on the last.
    yield from center_on_resonance(detector)
    centers, taken = detector.window_center + SHIFTS * detector.span.get(), []
    for direction in DIRECTIONS:
        yield from bps.checkpoint()
        yield from bps.configure(detector, {"direction": direction})
        for center in centers.tolist():
            if visit := (yield from measure(detector, Record(sweeps=sweeps, center=center))):
                taken.append(visit)
    if not taken:
        return
    visits, model = Visits.join(taken), detector.settings().model
    up, down = np.split(visits.spectrum.astype(float), 2)
    delay, *rival = possible_delays(up, down, visits.center[: len(up)], model.sweep, model.line)
    if rival:
        raise RuntimeError(
            "The delay was not applied: two values half a sweep apart fit equally well. Raise "
            "duration, and leave a span of room between the dip and any frequency limit."
        )
    yield from bps.configure(detector, {"delay": delay})
    yield from center_on_resonance(detector)


def _refusal(error: float, tolerance: float) -> str:
    cause = (
        "too few records showed a dip"
        if np.isnan(error)
        else f"its error of {error * 1e6:.2g} µT is over the tolerance of {tolerance * 1e6:.2g} µT"
    )
    return f"The delay was not applied: {cause}. Hold the field still, or raise duration."
