"""Finding the microwave power with the least noise."""

import logging
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import finite, not_negative, positive
from ophyd_specdemod.demod.power import PowerCurve
from ophyd_specdemod.devices import ResonanceNotFound, SpectrumDemodDetector
from ophyd_specdemod.devices.requests import Record, ScanSettings
from ophyd_specdemod.devices.search import Sighting
from ophyd_specdemod.documents import Quantity

from ._measuring import Plan, aside, check_detector, measure_unclipped, scanning
from ._resonance import center_on_resonance
from ._stream import EventStream

# In dB: between powers, the most below the present one, and the most above it with no stated limit.
_STEP, _DEPTH, _HEADROOM = 3.0, 36.0, 6.0
# Each way, the search ends at this many times the least noise. Going up it ends sooner: heat.
_TOO_LOW, _TOO_HIGH = 1.3, 1.05
# A gain below this is within the measurement's scatter, and not worth a change.
_WORTHWHILE = 1.01
# Photons times contrast squared that give the noise to about 2 %, and the seconds allowed for it.
_SIGNAL, _SECONDS = 8e4, (1.0, 30.0)
_EXTRAS = {
    "tried_power": Quantity("<f8", "dBm", 2, "Power"),
    "noise": Quantity("<f8", "T", 7, "Noise of one measurement"),
    "curve_power": Quantity("<f8", "dBm", 2, "Power"),
    "curve_noise": Quantity("<f8", "T", 7, "Noise, smoothed"),
    "best_power": Quantity("<f8", "dBm", 2, "Power applied"),
    "best_noise": Quantity("<f8", "T", 7, "Noise at that power"),
    "hyperfine_lines": Quantity("<i8", "1", 0, "Lines in the resonance"),
}
_log = logging.getLogger("ophyd_specdemod")


def tune_power(
    detector: SpectrumDemodDetector,
    field_range: float = 0.0,
    *,
    max_power: float | None = None,
    power_time: float | None = None,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Measure the resonance at several microwave powers, and apply the one with the least noise.

    It steps down from the present power, and goes up only while that helps.

    Parameters
    ----------
    detector
        The noise is that of its `span` and `integration_time`. Its `power` is set, and its
        `line_profile` too if the spectra show another, such as hyperfine lines. A change of
        either switches its `calibration` off.
    field_range
        Tesla, peak to peak, over which the noise is averaged.
    max_power
        The most to try, in dBm. By default the set-up's `max_power`, or if it states none, 6 dB
        above the present power. The LO's `power_range` holds in any case.
    power_time
        Seconds of counting at each power. By default 1 to 30, as the probe needs.
    md
        Metadata for the run.
    """
    # Power and profile come before the line shape, which a change of either clears.
    borrowed = ("power", "line_profile", "learned_linewidth", "learned_contrast")
    changes = {name: getattr(check_detector(detector), name).get() for name in borrowed}
    previous, ceiling = changes["power"], _ceiling(detector, max_power)
    changes |= {"power": min(previous, ceiling), "gradiometry": False, **detector.plain}
    if changes["power"] != previous:
        changes |= {"learned_linewidth": 0.0, "learned_contrast": 0.0}
    settings = detector.acquisition(**changes).settings
    if not settings.drive:
        raise ValueError("The detector's drive is off, so power does nothing. Set drive to True.")
    if power_time is not None:
        detector.settings(**changes, integration_time=positive("power_time", power_time))
    field_range = not_negative("field_range", field_range)
    curve = PowerCurve(settings.sweep, settings.sample_time, field_range, settings.profile)
    stream, verdict = EventStream(detector, _EXTRAS), EventStream(detector, _EXTRAS, "result")
    chosen: dict[str, Any] = {}

    def measure_at(power: float, request: Record) -> Plan[None]:
        yield from bps.checkpoint()
        yield from bps.configure(detector, {"power": power})
        values: dict[str, Any] = {}
        if visit := (yield from measure_unclipped(detector, request)):
            yield from aside(lambda: curve.add(power, visit))
            values = {name: getattr(visit, name)[0] for name in ("spectrum", "center", "sweeps")}
            values |= curve.points[power]._asdict() | {"tried_power": power}
            del values["misfit"]
        stream.add(values)
        yield from stream.flush()

    def search(seen: Sighting) -> Plan[None]:
        seconds = power_time or np.clip(
            _SIGNAL / seen.line.contrast**2 / seen.count_rate, *_SECONDS
        )
        request = Record(sweeps=settings.sweeps_in(float(seconds)), center=seen.frequency)
        yield from measure_at(settings.power, request)
        floor = max(settings.power - _DEPTH, detector.lo.power_range[0])
        for end, factor in ((floor, _TOO_LOW), (ceiling, _TOO_HIGH)):
            power = settings.power
            while power != end and not curve.worse(power, factor):
                power = float(np.clip(end, power - _STEP, power + _STEP))
                yield from measure_at(power, request)
        if curve.points:
            result = yield from aside(lambda: _result(curve, previous))
            verdict.add(result)
            yield from verdict.flush()
            chosen.update(power=result["best_power"], line_profile=curve.profile)

    def body() -> Plan[str | None]:
        seen = yield from center_on_resonance(detector)
        arguments = {"field_range": field_range, "max_power": ceiling, "power_time": power_time}
        about = {"kind": "power", "previous_power": previous, "max_power": ceiling}
        return (yield from stream.run(search(seen), "tune_power", arguments, about, md))

    uid = yield from scanning(detector, body(), ScanSettings(changes))
    if chosen:
        yield from _apply(detector, chosen, ceiling)
    return uid


def _apply(detector: SpectrumDemodDetector, chosen: dict[str, Any], ceiling: float) -> Plan[None]:
    changed = any(getattr(detector, name).get() != value for name, value in chosen.items())
    if changed and detector.calibration.get():
        chosen = {"calibration": ""} | chosen
        _log.warning("The calibration does not fit the new power, and is off. Run calibrate again.")
    yield from bps.configure(detector, chosen)
    if chosen["power"] == ceiling:
        _log.warning(
            "The noise is least at the limit of %g dBm. If the antenna and the sample can take "
            "more, raise max_power.",
            ceiling,
        )


def _ceiling(detector: SpectrumDemodDetector, max_power: float | None) -> float:
    low, high = detector.lo.power_range
    if max_power is None:
        return high if detector.lo.power_limited else min(detector.power.get() + _HEADROOM, high)
    if finite("max_power", max_power) < low:
        raise ValueError(f"max_power must be at least the LO's least, {low:g} dBm.")
    return min(float(max_power), high)


def _result(curve: PowerCurve, previous: float) -> dict[str, Any]:
    if (smoothed := curve.smoothed()) is None:
        raise ResonanceNotFound(
            "No spectrum showed a dip, so the power is unchanged. Hold the field still, or raise "
            "power_time."
        )
    powers, noise = smoothed
    best = float(powers[noise.argmin()])
    if np.interp(previous, powers, noise, np.inf, np.inf) < _WORTHWHILE * noise.min():
        best = previous
    return {
        "tried_power": np.array(list(curve.points)),
        "noise": np.array([point.noise for point in curve.points.values()]),
        "curve_power": powers,
        "curve_noise": noise,
        "best_power": best,
        "best_noise": float(np.interp(best, powers, noise)),
        "hyperfine_lines": {"14N": 3, "15N": 2}.get(curve.profile, 1),
    }
