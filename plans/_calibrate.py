"""Measuring what a real microscope adds to the ideal one, at one spot."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np

from ophyd_specdemod.checks import finite, positive
from ophyd_specdemod.demod import GYROMAGNETIC_RATIO
from ophyd_specdemod.demod.calibration import HELD_SETTINGS, Calibration
from ophyd_specdemod.demod.model import DIRECTIONS, Model
from ophyd_specdemod.demod.response_fit import Records, ResponseFit, fit_response
from ophyd_specdemod.demod.series import SeriesEstimator
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.requests import Record, ScanSettings
from ophyd_specdemod.documents import Quantity

from ._delay import rough_delay
from ._measuring import Plan, aside, check_detector, measure_unclipped, scanning
from ._stream import EventStream

_EXTRAS = {
    "chirp_sign": Quantity("<i8", "1", 0, "1 for an upward sweep, -1 for a downward one"),
    "record_power": Quantity("<f8", "dBm", 2, "Power"),
    "measured_delay": Quantity("<f8", "s", 8, "Delay"),
    "measured_delay_error": Quantity("<f8", "s", 8, "Delay error"),
    "drive_error": Quantity("<f8", "1", 3, "Relative error of the drive"),
    "resonances": Quantity("<f8", "Hz", 0, "Resonance"),
    "field_bias": Quantity("<f8", "T", 7, "Error of the field without this calibration"),
    "field_bias_error": Quantity("<f8", "T", 7, "Uncertainty of its correction"),
    "accepted": Quantity("|b1", "1", 0, "Accepted"),
}
_DURATIONS = (20.0, 3600.0)
_TRACKED_RANGE = 2e-3
# Decibels: for the narrow line, and the most for the wide one.
_LOWER, _MOST_HIGHER = -8.0, 12.0
# Shares of the time: for the narrow line, for the line itself, and for the wings.
_NARROW, _OWN, _WINGS = 0.15, 0.3, 0.55
# The wings say most where the widened line reaches this share of the range, which is at least
# this many spans. All were tuned for the least uncertainty on the imaging probe.
_WIDE, _FAR = 0.7, 0.8
_MOST_WINDOWS, _NOISE_VISITS = 24, 300


class _Step(NamedTuple):
    power: float
    """In dB above the detector's."""
    center: float
    share: float


def calibrate(
    detector: SpectrumDemodDetector,
    duration: float = 115.0,
    *,
    field_range: float | None = None,
    max_power: float | None = None,
    tolerance: float = 10e-6,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Measure the delay, the microwaves' response, the baseline and the noise, and apply them.

    Keep the tip at one spot, in a still field. To see the ripple far from the resonance, the
    power goes up by as much as 12 dB, and never past `max_power`. If the result is not good
    enough, the run fails and the detector stays as it was.

    Parameters
    ----------
    detector
        Set its power, span, sweep rate, tracking and transition first, as scans will have them.
        Its `calibration` and `delay` are set.
    duration
        Seconds in all, from 20 to 3,600.
    field_range
        How far scans' fields may lie from that at this spot, in tesla. By default, what the
        window holds, or with tracking 2 mT.
    max_power
        The most to use, in dBm. By default, the set-up file's, or else the LO's own.
    tolerance
        The largest uncertainty of the correction at this spot to accept, in tesla.
    md
        Metadata for the run.
    """
    own = check_detector(detector).settings(calibration="")
    for direction in DIRECTIONS:
        detector.acquisition(direction=direction, **detector.plain)
    if not _DURATIONS[0] <= positive("duration", duration) <= _DURATIONS[1]:
        raise ValueError(f"duration must be 20 to 3,600 seconds, not {duration:g}.")
    reach = own.sweep.span / 2
    if field_range is not None:
        if positive("field_range", field_range) > 0.02:
            raise ValueError(f"field_range is in tesla, at most 0.02, not {field_range:g}.")
        reach = field_range * GYROMAGNETIC_RATIO
    elif own.tracking != "off":
        reach = max(reach, min(own.search_range, _TRACKED_RANGE) * GYROMAGNETIC_RATIO)
    least, most = detector.lo.power_range
    if max_power is not None:
        most = min(most, finite("max_power", max_power))
    if most < own.power:
        raise ValueError(f"The detector's power, {own.power:g} dBm, is over max_power. Lower it.")
    powers = max(_LOWER, least - own.power), min(_MOST_HIGHER, most - own.power)
    job = _Job(detector, duration, reach, powers, own.both, positive("tolerance", tolerance))

    borrowed = ("direction", "delay", "power", "learned_linewidth", "learned_contrast")
    changes = {name: getattr(detector, name).get() for name in borrowed} | detector.plain
    arguments = {"duration": duration, "field_range": reach / GYROMAGNETIC_RATIO}
    arguments |= {"max_power": most, "tolerance": tolerance}
    uid = yield from scanning(detector, job.run(arguments, md), ScanSettings(changes))
    if job.accepted:
        yield from bps.configure(detector, {"calibration": job.accepted.text})
    return uid


@dataclass
class _Job:
    detector: SpectrumDemodDetector
    duration: float
    reach: float
    powers: tuple[float, float]
    """The furthest that the power may go down and up, in dB."""
    both: bool
    tolerance: float
    accepted: Calibration | None = None

    def run(self, arguments: dict[str, Any], md: dict[str, Any] | None) -> Plan[str | None]:
        detector, clock = self.detector, self.detector.counter.now
        before = detector.settings()
        self._ends, self._previous_delay = clock() + self.duration, before.sweep.delay
        yield from rough_delay(detector, before.sweeps_in(self.duration / 120))
        yield from bps.configure(detector, {"direction": before.sweep.direction})
        self._settings, self._uids = detector.settings(), list[str]()
        sweeps = min(before.sweeps, before.sweeps_in(self.duration / 40 / _NOISE_VISITS))
        self._short = yield from measure_unclipped(detector, Record(_NOISE_VISITS, sweeps))
        self._stream = EventStream(detector, _EXTRAS)
        about = {"kind": "calibration", "previous_delay": self._previous_delay}
        plan = self._stream.run(self._records(), "calibrate", arguments, about, md)
        note = {"start": lambda _, start: self._uids.append(start["uid"])}
        return (yield from bpp.subs_wrapper(plan, note))

    def _records(self) -> Plan[None]:
        detector, settings, ours = self.detector, self._settings, self.detector.window_center
        resonances = ours, 2 * settings.spin.splitting - ours
        steps, covers = self._schedule(resonances[: 1 + self.both])
        # There and back, so that a steady drift favours no window, power or direction.
        order = [(step, direction) for step in steps for direction in DIRECTIONS]
        order, taken = order + order[::-1], []
        counted, began = 0.0, detector.counter.now()
        for index, (step, direction) in enumerate(order):
            yield from bps.checkpoint()
            power = settings.power + step.power
            yield from bps.configure(detector, {"direction": direction, "power": power})
            # The time that the instruments take between records comes out of the records. A pause
            # does not, or little would be left.
            idle = min((detector.counter.now() - began - counted) / max(index, 1), 0.3)
            seconds = max(self._ends - began - idle * len(order), self.duration / 3)
            sweeps = settings.sweeps_in(seconds * step.share / 4)
            counted += sweeps / settings.sweep.rate
            values: dict[str, Any] = {}
            request = Record(sweeps=sweeps, center=step.center)
            if visit := (yield from measure_unclipped(detector, request)):
                taken.append(
                    (visit.spectrum[0], visit.center[0], DIRECTIONS[direction], step.power)
                )
                values = {
                    name: getattr(visit, name)[0] for name in ("spectrum", "center", "sweeps")
                }
                values |= {"chirp_sign": DIRECTIONS[direction], "record_power": power}
                values |= {name: values[name].item() for name in ("center", "sweeps")}
            self._stream.add(values)
            yield from self._stream.flush()
        restored = {"direction": settings.sweep.direction, "power": settings.power}
        yield from bps.configure(detector, restored)
        if self._short is not None:
            records = Records(*map(np.array, zip(*taken, strict=True)))
            yield from self._conclude(records, self._short, resonances, covers)

    def _schedule(self, resonances: tuple[float, ...]) -> tuple[list[_Step], Any]:
        settings, steps, covers = self._settings, [], []
        span, half_width = settings.sweep.span, settings.model.line.linewidth / 2
        reach = max(self.reach, _FAR * span)
        low, high = self.detector.acquisition().microwaves.center_range
        wide = float(np.clip(20 * np.log10(_WIDE * reach / half_width), 0, self.powers[1]))
        count = min(2 * int(np.ceil(reach / (0.6 * span))) + 1, _MOST_WINDOWS + 1)
        for resonance in resonances:
            across = resonance + np.linspace(-1, 1, count) * reach
            covers.append((max(across[0], low), min(across[-1], high)))
            # Far from the resonance the wings are faint, so those windows get longer.
            effort = 1 + np.abs(across - resonance) / span
            near = resonance + span * np.array([-0.2, 0.2])
            for power, centers, shares in (
                (self.powers[0], near, np.full(2, _NARROW / 2)),
                (0.0, near, np.full(2, _OWN / 2)),
                (0.0, across, np.full(count, 0.15 * _WINGS / count)),
                (float(np.floor(wide)), across, 0.85 * _WINGS * effort / effort.sum()),
            ):
                steps += [
                    _Step(power, center, share / len(resonances))
                    for center, share in zip(centers.clip(low, high).tolist(), shares, strict=True)
                ]
        return steps, tuple((float(low), float(high)) for low, high in covers)

    def _conclude(
        self, records: Records, short: Visits, resonances: tuple[float, float], covers: Any
    ) -> Plan[None]:
        def compute() -> tuple[ResponseFit, Model]:
            estimator = SeriesEstimator(self._settings.model)
            estimator.reduce(short)
            model = replace(self._settings.model, noise=estimator.model.noise)
            free_span = not self.detector.awg.exact_span
            fit = fit_response(records, model, resonances, covers, self._previous_delay, free_span)
            return fit, model

        fit, model = yield from aside(compute)
        held = tuple(getattr(self.detector, name).get() for name in HELD_SETTINGS)
        parts = fit.delay, fit.span_scale, fit.line, fit.response, model.noise
        calibration, curves = Calibration(self._uids[-1], held, *parts), fit.curves
        errors = curves.bias_error * max(fit.chi_square, 1) ** 0.5 / GYROMAGNETIC_RATIO
        error = errors[np.abs(curves.resonances - fit.resonance).argmin()]
        if accepted := bool(error <= self.tolerance):
            # The stream "result" records it, with the detector's other settings.
            yield from bps.configure(self.detector, {"calibration": calibration.text})
        result = EventStream(self.detector, _EXTRAS, "result")
        result.add(
            {
                "accepted": accepted,
                "frequency": fit.resonance,
                "measured_delay": fit.delay,
                "measured_delay_error": fit.delay_error,
                "drive_error": fit.drive_error,
                "resonances": curves.resonances,
                "field_bias": curves.bias / self._settings.spin.slope,
                "field_bias_error": errors,
                "goodness_of_fit": float(fit.chi_square),
                "excess_noise": model.excess_noise,
            }
        )
        yield from result.flush()
        if not accepted:
            raise RuntimeError(
                f"The calibration was not applied: its uncertainty of {error * 1e6:.2g} µT is over "
                f"the tolerance of {self.tolerance * 1e6:.2g} µT. Hold the field still, check "
                "line_profile, or raise duration."
            )
        self.accepted = calibration
