"""What passes and what fails in each check, and the remedy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..demod import GYROMAGNETIC_RATIO
from ..demod.delay import ORDER, SHIFTS, possible_delays, refined_delay
from ..demod.model import DIRECTIONS
from ..demod.visits import Visits
from ..devices import Microscope, Photodiode, Stage
from ..devices.acquisition import Acquisition
from ..devices.microwaves import switch_off
from ..devices.requests import Record
from ..devices.search import LONG_LOOK, Sighting, not_found, on_our_side, search, sight
from . import _probing
from ._probing import SIGNIFICANT

# An avalanche photodiode gives up to about a thousand counts a second in the dark.
_LEAST_COUNT_RATE = 5e3
# Afterpulsing adds a few per cent. This is one pulse in twelve counted twice.
_MOST_VARIANCE = 1.15
_RATE_TOLERANCE = 0.02
_HARMLESS_SLIP = 1e-6
_HARMLESS_OFFSET = 2e-6
# With this, a resonance 15 MHz from the carrier reads 5 µT off.
_HARMLESS_STRETCH, _STRETCH_ERRORS = 0.01, 3.0
# Of a photodiode's range.
_LEAST_LIGHT = 0.005
_DELAY_RECORD_SECONDS = 0.5
_MOVE_TIMEOUT = 60.0


class Failed(Exception):
    """Takes what was seen, and the remedy."""


def _variance_ratio(counts: Any) -> tuple[float, float]:
    """The variance of (sweeps, bins) counts over their mean, and the error of that."""
    # Differences between sweeps remove the dip, and those between bins a flickering laser.
    noise = np.diff(np.diff(counts.astype(float), axis=0), axis=1)
    ratio = float(np.mean(noise**2) / (4 * counts.mean()))
    # Neighbouring differences share counts, which widens the error by 1.5.
    return ratio, 1.5 * ratio * math.sqrt(2 / noise.size)


def _polarity(ratio: float) -> str:
    """For a sweep by FM, from how far the dip moves with the LO."""
    if ratio > 0.3:
        raise Failed(
            "the dip moves the wrong way with the LO, so the ramp arrives inverted",
            "Change the sign of full_scale under [awg].",
        )
    if ratio > -0.3:
        raise Failed(
            "the dip does not move with the LO",
            "If it is nearly as wide as the window, lower power. Otherwise check the cable to "
            "the modulation input, and that the LO is set to external, DC-coupled FM.",
        )
    return "the frequency follows the ramp"


class Checks:
    """Each returns what it saw, or raises `Failed`. Later ones build on earlier ones."""

    def __init__(self, scope: Microscope) -> None:
        self._scope = scope
        self._acquisition: Acquisition
        self._seen: Sighting
        self._learned: dict[str, float] = {}

    def _switch_on(self, **changes: Any) -> Acquisition:
        settings = self._scope.detector.plain | self._learned | changes
        self._acquisition = self._scope.detector.acquisition(**settings)
        self._acquisition.microwaves.switch_on()
        return self._acquisition

    def switch_off(self) -> str:
        awg, lo = self._scope.awg, self._scope.lo
        switch_off(awg, lo)
        if awg.output.get() or lo.output.get():
            raise Failed("an output still reads as on", "Switch the microwaves off by hand.")
        return "the microwaves are off"

    def lo(self) -> str:
        lo, settings = self._scope.lo, self._scope.detector.settings()
        wanted = settings.sweep.center - self._scope.awg.baseband
        lo.frequency.put(wanted)
        lo.power.put(settings.power)
        if abs((taken := lo.frequency.get()) - wanted) > settings.sweep.span / 100:
            raise Failed(
                f"it is at {taken / 1e9:.6f} GHz after being sent {wanted / 1e9:.6f} GHz",
                "Check that it is in CW mode and under remote control.",
            )
        return lo.identify()

    def rates(self) -> str:
        acquisition, counter = self._switch_on(), self._scope.counter
        sweep = acquisition.settings.sweep
        counter.expect(sweep.bins, acquisition.settings.sample_time)

        def timed_bins() -> tuple[float, int, float]:
            return counter.now(), counter.elapsed_bins(), counter.now()

        with acquisition.recording() as recorder:
            recorder.take(1, 1)
            first = timed_bins()
            recorder.take(1, acquisition.settings.sweeps_in(1.0))
            last = timed_bins()
        counted = (last[1] - first[1]) * sweep.dwell
        slack = counter.transfer_latency + _RATE_TOLERANCE * counted
        if not last[0] - first[2] - slack <= counted <= last[2] - first[0] + slack:
            raise Failed(
                f"{counted:.3f} s of bins took {last[2] - first[0]:.3f} s",
                "Check that the counter's timebase is the 10 MHz that it expects.",
            )
        return f"{sweep.rate:g} sweeps/s, each in {sweep.bins} bins of {sweep.dwell * 1e6:g} µs"

    def count_rate(self) -> str:
        sweeps = self._acquisition.settings.sweeps_in(0.5)
        photons = self._acquisition.record(1, sweeps).spectrum.sum()
        rate = photons * self._acquisition.settings.sweep.rate / sweeps
        detail = f"{rate:,.0f} counts/s"
        if rate < _LEAST_COUNT_RATE:
            raise Failed(
                f"{detail}, which is dark",
                "Check the laser, the focus, the photon detector and its cable to photon_terminal.",
            )
        return detail

    def light(self, photodiode: Photodiode) -> str:
        settings = self._acquisition.settings
        visit = self._acquisition.record(1, sweeps := settings.sweeps_in(0.5))
        rate = visit.spectrum.sum() * settings.sweep.rate / sweeps
        volts = rate / photodiode.scale.get()
        share = volts / abs(photodiode.clip_voltage.get() - photodiode.dark_voltage.get())
        detail = f"{volts:.3g} V, {share:.0%} of the range, as {rate:,.0f} counts/s"
        if visit.clipped.any():
            raise Failed(f"{detail}, and it clips", "Lower the amplifier's gain or the light.")
        if share < _LEAST_LIGHT or rate < _LEAST_COUNT_RATE:
            raise Failed(
                f"{detail}, which is dark",
                "Check the laser, the cable and dark_voltage, and that clip_voltage lies on the "
                "side to which light moves the voltage. Otherwise raise the amplifier's gain.",
            )
        return detail

    def pulses(self) -> str:
        sweeps = max(self._acquisition.settings.sweeps_in(1.0), 2)
        ratio, error = _variance_ratio(self._acquisition.record(sweeps, 1).spectrum)
        detail = f"the variance is {ratio:.2f} ± {error:.2f} times that of shot noise"
        if ratio > max(_MOST_VARIANCE, 1 + SIGNIFICANT * error):
            raise Failed(
                f"{detail}, so error bars would be too small",
                "Photons are probably counted twice. End the detector's cable in 50 Ω at the "
                "counter, and check the trigger level. Otherwise look for fast laser noise.",
            )
        return detail

    def dip(self) -> str:
        seen = _probing.find_dip(self._acquisition, self._scope.awg.baseband)
        if seen is None:
            raise Failed("none found", str(not_found(self._acquisition.settings)))
        self._seen = seen
        detail = f"{seen.line.contrast:.1%} deep and {seen.line.linewidth / 1e6:.1f} MHz wide"
        if seen.line.linewidth > self._acquisition.settings.sweep.span:
            raise Failed(f"{detail}, which is wider than the window", "Lower power, or raise span.")
        return detail

    def sideband(self) -> str:
        ratio = _probing.dip_shift_ratio(self._acquisition)
        if not self._scope.awg.baseband:
            return _polarity(ratio)
        if ratio > 0.3:
            raise Failed(
                "the dip moves the wrong way with the LO, so I and Q are swapped",
                "Exchange the I and Q cables at the mixer.",
            )
        if ratio > -0.3:
            raise Failed(
                "the dip does not move with the LO",
                "If it is nearly as wide as the window, lower power. Otherwise check that the LO "
                "is in CW mode and that the mixer suppresses the other sideband.",
            )
        return f"the {'upper' if self._scope.awg.baseband > 0 else 'lower'} one, as set"

    def resonance(self) -> str:
        self._centre(self._acquisition)
        frequency, spin = self._seen.frequency, self._acquisition.settings.spin
        detail = f"{frequency / 1e9:.5f} GHz, {spin.field(frequency) * 1e6:+.0f} µT beside the bias"
        if not on_our_side(self._acquisition.settings, frequency):
            raise Failed(
                f"{frequency / 1e9:.5f} GHz, which is the other transition",
                "Correct bias and transition, or raise search_range.",
            )
        return detail

    def _centre(self, acquisition: Acquisition) -> None:
        for _ in range(2):
            # A wrong delay may have put the window beside the dip.
            seen = sight(acquisition, LONG_LOOK) or search(acquisition, LONG_LOOK)
            self._seen = seen or self._seen
            acquisition.move_window(self._seen.frequency)
        self._learned["start_center"] = acquisition.microwaves.center

    def clock_drift(self) -> str:
        sweep = self._acquisition.settings.sweep
        slip, error = _probing.clock_slip(self._acquisition)
        detail = f"{slip * 1e6:+.1f} ± {error * 1e6:.1f} ppm between the bins and the chirp"
        if abs(slip) > max(SIGNIFICANT * error, _HARMLESS_SLIP):
            raise Failed(
                f"{detail}, or {abs(slip) * sweep.rate * sweep.span / 1e6:.2f} MHz/s",
                "The clocks are not locked, unless the field is drifting. Give the AWG and the "
                "counter one 10 MHz reference, or clock the bins from the AWG.",
            )
        return detail

    def delay(self) -> str:
        def record(direction: str) -> Any:
            acquisition = self._switch_on(direction=direction)
            return acquisition.record(
                1, acquisition.settings.sweeps_in(_DELAY_RECORD_SECONDS)
            ).spectrum[0]

        sweep = self._acquisition.settings.sweep
        self._learned["delay"] = self._rough_delay()
        self._centre(self._switch_on())
        spectra = np.array([record(direction) for direction in ORDER])
        signs = np.array([DIRECTIONS[direction] for direction in ORDER])
        delay, error = refined_delay(
            spectra, signs, self._acquisition.settings.sweep, self._seen.line
        )
        if math.isnan(delay):
            raise Failed("the dip was too faint to tell", "Get more light or contrast.")
        tesla_a_second = sweep.span * sweep.rate / GYROMAGNETIC_RATIO
        offset = abs(delay - sweep.delay) * tesla_a_second
        detail = f"{delay * 1e6:.1f} ± {error * 1e6:.1f} µs, and {sweep.delay * 1e6:g} µs is set"
        if offset > max(SIGNIFICANT * error * tesla_a_second, _HARMLESS_OFFSET):
            raise Failed(
                f"{detail}, so fields are {offset * 1e6:.0f} µT off",
                f'Set delay = "{delay * 1e6:.1f} us" under [detector].',
            )
        return detail

    def _rough_delay(self) -> float:
        sweep, home = self._acquisition.settings.sweep, self._acquisition.microwaves.center
        sweeps = self._acquisition.settings.sweeps_in(_DELAY_RECORD_SECONDS)
        visits = Visits.join(
            [
                Record(sweeps=sweeps, center=center).run(self._switch_on(direction=direction))
                for direction in DIRECTIONS
                for center in home + SHIFTS * sweep.span
            ]
        )
        up, down = np.split(visits.spectrum.astype(float), 2)
        delay, *rival = possible_delays(up, down, visits.center[: len(up)], sweep, self._seen.line)
        if rival:
            raise Failed(
                "two values half a sweep apart fit equally well",
                "Get more light or contrast, or run the plan calibrate_delay.",
            )
        return delay

    def deviation(self) -> str:
        awg, allowed = self._scope.awg, self._scope.detector.settings().span_scale
        ratio, error = _probing.span_ratio(self._switch_on())
        if math.isnan(ratio):
            raise Failed("the dip was too faint to tell", "Get more light or contrast.")
        detail = (
            f"{awg.max_offset * ratio / 1e6:.2f} ± {awg.max_offset * error / 1e6:.2f} MHz, "
            f"{ratio:.3f} times the {awg.max_offset / 1e6:g} MHz set"
        )
        detail += f"; the calibration says {allowed:.3f}" * (allowed != 1)
        if abs(stretch := ratio / allowed - 1) > max(_STRETCH_ERRORS * error, _HARMLESS_STRETCH):
            raise Failed(
                f"{detail}, so fields are {abs(stretch):.1%} off",
                f"Run the plan calibrate, or multiply full_scale under [awg] by {1 / ratio:.3f}.",
            )
        return detail

    def lo_retune(self) -> str:
        microwaves = self._switch_on().microwaves
        return self._landing(microwaves.tune, microwaves.settle_time, "settle_time", "lo")

    def awg_hop(self) -> str:
        microwaves = self._switch_on(tracking="last", actuator="hop").microwaves
        if not microwaves.hop_step:
            return "the span leaves no room to hop, so tracking will retune the LO"
        return self._landing(microwaves.hop, microwaves.hop_time, "hop_latency", "awg")

    def _landing(self, move: Callable[[float], None], allowed: float, key: str, table: str) -> str:
        acquisition = self._acquisition
        sweep, home = acquisition.settings.sweep, acquisition.microwaves.center
        centers = [home + side * sweep.span / 4 for side in (-1, 1)]
        landing = _probing.retune_landing(acquisition, move, centers, allowed)
        if landing is None:
            raise Failed(
                "the two windows could not be told apart",
                f"Get more light or contrast, and check that the {table.upper()} obeys.",
            )
        bound = "about" if landing.watched_to_the_end else "over"
        detail = (
            f"{bound} {landing.seconds * 1e3:.1f} ms, and {allowed * 1e3:.1f} ms is allowed for"
        )
        if not landing.in_time:
            enough = math.ceil((landing.seconds + 2 / sweep.rate) * 1e3)
            raise Failed(detail, f'Set {key} = "{enough} ms" under [{table}], and check again.')
        return detail

    def stage(self, distance: float) -> str:
        stage = self._scope.stage
        x, y, unit = stage.x.position, stage.y.position, getattr(stage.x, "egu", "")
        where = f"at ({x:.4g}, {y:.4g}) {unit}".strip()
        if not distance:
            return f"{where}, not moved"
        try:
            if isinstance(stage, Stage):
                self._fly(stage, np.array([x, y]), distance)
            else:
                stage.x.set(x + distance).wait(_MOVE_TIMEOUT)
            moved = stage.x.position - x
            stage.x.set(x).wait(_MOVE_TIMEOUT)
        except BaseException:
            stage.x.stop()
            raise
        if not math.isclose(moved, distance, rel_tol=0.1):
            raise Failed(f"it moved {moved:g} {unit}, not {distance:g}", "Check its limits.")
        return f"{where}, after going {distance:g} {unit} along x and back"

    def _fly(self, stage: Stage, start: Any, distance: float) -> None:
        acquisition = self._switch_on()
        sweeps = acquisition.settings.sweeps_in(max(2 * abs(distance) / stage.max_speed, 0.2)) + 1
        path = np.linspace(start, start + np.array([distance, 0]), sweeps)
        stage.arm_line(path, 1 / acquisition.settings.sweep.rate)
        with acquisition.recording() as recorder:
            recorder.take(1, sweeps)
            stage.finish_line()
