"""A wide spectrum, stitched from overlapping windows."""

import math
from dataclasses import asdict
from typing import Any, Literal

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import finite, one_of, positive
from ophyd_specdemod.demod.dips import MULTIPLET, Dip, DipFit, Windows
from ophyd_specdemod.demod.spin import TRANSITIONS, Spin
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import ResonanceNotFound, SpectrumDemodDetector
from ophyd_specdemod.devices.requests import Record, ScanSettings
from ophyd_specdemod.documents import Quantity

from ._measuring import Plan, aside, check_detector, fly, scanning
from ._stream import EventStream

MAX_BINS = 100_000
_EXTRAS = {
    "microwave_frequency": Quantity("<f8", "Hz", 0, "Frequency"),
    "signal": Quantity("<f8", "1", 4, "Relative photoluminescence"),
    "signal_error": Quantity("<f8", "1", 4, "Its error"),
    "fit": Quantity("<f8", "1", 4, "Fitted curve"),
    "frequency_error": Quantity("<f8", "Hz", 0, "Resonance error"),
    "selected": Quantity("|b1", "1", 0, "Selected"),
}


def odmr_spectrum(
    detector: SpectrumDemodDetector,
    start: float | None = None,
    stop: float | None = None,
    window_time: float = 1.0,
    *,
    power: float | None = None,
    select: Literal["lower", "upper"] | float | None = None,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Record a wide ODMR spectrum, find its dips, and optionally set the detector on one.

    Parameters
    ----------
    detector
        Each window has its span and bins. Windows overlap by half or more.
    start, stop
        Hz; nothing is swept outside them. By default, both transitions for any field within
        the detector's `search_range` of its `bias`, as far as the instruments reach.
    window_time
        Seconds of counting in each window.
    power
        dBm for this run only. By default, the detector's.
    select
        "lower" or "upper" for that transition's deepest dip, or a frequency in Hz for the dip
        nearest to it. Sets the detector's `start_center` and `transition`.
    md
        Metadata for the run.
    """
    start, stop = _range(check_detector(detector), start, stop)
    span = min(detector.span.get(), stop - start)
    if isinstance(select, str):
        one_of("select", select, TRANSITIONS)
    elif select is not None and not start <= finite("select", select) <= stop:
        raise ValueError(f"select must lie between start and stop, in Hz, not at {select:g}.")
    changes = {
        # Power comes before the line shape, which a change of power clears.
        "power": detector.power.get() if power is None else finite("power", power),
        "learned_linewidth": 0.0,
        "learned_contrast": 0.0,
        **detector.plain,
        "span": span,
        "integration_time": positive("window_time", window_time),
        **_window_at(detector, start + span / 2),
    }
    detector.acquisition(**changes | _window_at(detector, stop - span / 2))
    settings = detector.acquisition(**changes).settings
    count = math.ceil(2 * (stop - start) / span - 1e-9) - 1
    if count * settings.sweep.bins > MAX_BINS:
        raise ValueError(
            f"{count:,} windows of {settings.sweep.bins} bins exceed {MAX_BINS:,} bins. "
            "Narrow the range, or widen the detector's span."
        )
    stream = EventStream(detector)
    chosen: dict[str, Any] = {}
    own_span, spin = detector.span.get(), detector.settings().spin

    def sweep_across() -> Plan[None]:
        taken = []
        for center in np.linspace(start + span / 2, stop - span / 2, count).tolist():
            yield from bps.checkpoint()
            if visit := (yield from fly(detector, Record(center=center), stream.flush)):
                taken.append(visit)
            names = ("spectrum", "center", "sweeps") if visit else ()
            stream.add({name: getattr(visit, name)[0] for name in names})
        yield from stream.flush()
        if not taken:
            return
        visits = Visits.join(taken)
        windows = Windows(visits.spectrum.astype(float), visits.center, settings.sweep)
        fit = yield from aside(lambda: DipFit(windows))
        dips = fit.dips()
        selected = _selected(dips, select, spin, span)
        yield from _publish(detector, windows, fit, dips, selected)
        if select is not None:
            chosen.update(_settings_for(selected, select, spin))
            detector.acquisition(**chosen, span=own_span)

    arguments = {
        "start": start,
        "stop": stop,
        "window_time": settings.sample_time,
        "power": settings.power,
        "select": select,
    }
    about = {"kind": "odmr", "odmr_range": [start, stop]}
    run = stream.run(sweep_across(), "odmr_spectrum", arguments, about, md)
    uid = yield from scanning(detector, run, ScanSettings(changes, hold=True))
    if chosen:
        yield from bps.configure(detector, chosen)
    return uid


def _window_at(detector: SpectrumDemodDetector, center: float) -> dict[str, Any]:
    """The settings for a window at `center`, on whichever transition lies that side."""
    spin = Spin(detector.bias.get(), "upper", detector.zero_field_splitting.get())
    return {
        "start_center": center,
        "transition": "upper" if spin.clearance(center) > 0 else "lower",
    }


def _range(
    detector: SpectrumDemodDetector, start: float | None, stop: float | None
) -> tuple[float, float]:
    settings = detector.settings()
    spin, half = settings.spin, settings.sweep.span / 2
    reach = (abs(spin.bias) + settings.search_range) * abs(spin.slope) + half
    low, high = (edge + detector.awg.baseband for edge in detector.lo.frequency_range)
    least, most = settings.frequency_limits
    if start is None:
        start = math.ceil(max(spin.splitting - reach, low - half, least))
    if stop is None:
        stop = math.floor(min(spin.splitting + reach, high + half, most or math.inf))
    start, stop = positive("start", start), positive("stop", stop)
    if stop <= start:
        raise ValueError(f"stop ({stop:g} Hz) must be above start ({start:g} Hz).")
    if start < max(low - half, least) or stop > min(high + half, most or math.inf):
        raise ValueError(
            f"{start:g} to {stop:g} Hz is outside the LO's range, min_frequency or max_frequency. "
            "Give start and stop in Hz, or leave them out."
        )
    return start, stop


def _side(transition: str, spin: Spin) -> int:
    """1 if the transition lies above the zero-field splitting. A negative bias swaps the two."""
    return TRANSITIONS[transition] * (-1 if spin.bias < 0 else 1)


def _selected(dips: list[Dip], select: str | float | None, spin: Spin, span: float) -> list[Dip]:
    if select is None:
        return []
    if not isinstance(select, str):
        near = [dip for dip in dips if abs(dip.frequency - select) <= max(span / 2, dip.linewidth)]
        return sorted(near, key=lambda dip: abs(dip.frequency - select))[:1]
    side = _side(select, spin)
    ours = [dip for dip in dips if (dip.frequency - spin.splitting) * side > -dip.linewidth / 2]
    deepest = max(ours, key=lambda dip: dip.contrast, default=None)
    return [dip for dip in ours if deepest and abs(dip.frequency - deepest.frequency) < MULTIPLET]


def _settings_for(selected: list[Dip], select: str | float, spin: Spin) -> dict[str, Any]:
    if not selected:
        raise ResonanceNotFound(
            f"The spectrum has no dip for select={select!r}, so the detector is unchanged. "
            "Widen the range, or raise window_time or power."
        )
    center = float(np.mean([dip.frequency for dip in selected]))
    by_side = "upper" if (center - spin.splitting) * _side("upper", spin) > 0 else "lower"
    return {"start_center": center, "transition": select if isinstance(select, str) else by_side}


def _publish(
    detector: SpectrumDemodDetector,
    windows: Windows,
    fit: DipFit,
    dips: list[Dip],
    selected: list[Dip],
) -> Plan[None]:
    frequency, signal, error = windows.stitched(fit.brightness)
    stitched, listed = (EventStream(detector, _EXTRAS, name) for name in ("stitched", "dips"))
    if len(frequency):
        curves = {"signal": signal, "signal_error": error, "fit": fit.light(frequency)}
        stitched.add({"microwave_frequency": frequency} | curves)
    for dip in dips:
        listed.add(asdict(dip) | {"selected": dip in selected})
    yield from stitched.flush()
    yield from listed.flush()
