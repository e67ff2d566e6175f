"""The physical state that all simulated instruments share, and the photons that come of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..devices import Chirp
from ._clock import Clock
from ._disturbances import Laser, SlowSpin, baseline, blinded_counts, power_gain, relief
from ._faults import Faults
from ._flaws import Flaws
from ._history import History
from ._motion import Motion
from ._probe import Probe
from ._sample import Sample
from ._spin import SHIFT_PER_KELVIN, apparent_field, quenching

Floats = NDArray[np.float64]
_DEPTH_OF_FOCUS = 0.5
_SWING_POINTS = 9
_MOST_PARTS = 4
# After this many time constants the spin has forgotten.
_MEMORY = 15


@dataclass
class World:
    """`probe`, `sample`, `bias`, `delay` and `flaws` may be replaced at any time."""

    clock: Clock
    random: np.random.Generator
    probe: Probe
    sample: Sample
    bias: float
    delay: float
    faults: Faults
    fork_amplitude: float = 0.0
    """In metres, along x."""
    fork_frequency: float = 32768.0
    fork_phase: float = 0.0
    focus_drift: float = 0.0
    """How fast the best focus moves away from zero, in µm/s."""
    sample_drift: tuple[float, float] = (0.0, 0.0)
    """How fast the sample moves along x and y, in µm/s."""
    drift_start: float = 0.0
    """When it leaves its place, in seconds."""
    flaws: Flaws = field(default_factory=Flaws)

    motion: Motion = field(default_factory=Motion)
    coil: History = field(default_factory=lambda: History(0.0))
    waveform: Callable[[Floats], Floats] | None = None
    focus: History = field(default_factory=lambda: History(0.0))
    laser: History = field(default_factory=lambda: History(1.0))
    lo_frequency: History = field(default_factory=lambda: History(2.7e9))
    lo_drive: History = field(default_factory=lambda: History(0.0))
    awg_center: History = field(default_factory=lambda: History(0.0))
    awg_table: History = field(default_factory=lambda: History(0))
    awg_on: History = field(default_factory=lambda: History(0.0))
    chirp: Chirp = field(default_factory=lambda: Chirp(30e6, 1e3))
    chirp_start: float = 0.0
    pixel_pulses: Floats = field(default_factory=lambda: np.zeros(0))
    on_counter_start: Callable[[float], None] | None = None
    _laser: Laser = field(default_factory=Laser, init=False)
    _spin: SlowSpin = field(default_factory=SlowSpin, init=False)

    def sweep_after(self, moment: float) -> float:
        """When the first sweep at or after `moment` begins."""
        sweeps = np.ceil((moment - self.chirp_start) * self.chirp.rate - 1e-6)
        return float(self.chirp_start + sweeps / self.chirp.rate)

    def coil_field(self, times: Floats) -> Any:
        return self.coil.at(times) + (self.waveform(times) if self.waveform else 0.0)

    def mean_counts(self, start: float, dwell: float, bins: int) -> Floats:
        """The expected photons in consecutive bins, from what the instruments really did."""
        flaws = self.flaws
        begins = start - self.delay + dwell * np.arange(bins)
        middles = begins + dwell / 2
        sample_field, contrast, brightness = self._under_probe(start, dwell, bins)
        total = sample_field + self.bias + self.coil_field(middles)
        respond = self._slow_response if flaws.spin_time else self._response
        dark, tilt = respond(begins, dwell, total)
        light = self.probe.count_rate * dwell * brightness * self.laser.at(middles)
        defocus = self.focus.at(middles) - self.focus_drift * start
        light = light * np.exp(-0.5 * (defocus / _DEPTH_OF_FOCUS) ** 2)
        if flaws.baseline_tilt:
            light = light * tilt
        if flaws.laser_noise or flaws.hum:
            light = light * self._laser.power(flaws, self.random, middles, dwell)
        if flaws.transverse_field:
            # The mixing changes little within 0.1 mT.
            kept = quenching(round(float(total.mean()), 4), flaws.transverse_field)
            contrast, light = contrast * kept[0], light * kept[1]
        return light * np.maximum(1 - contrast * dark, 0)

    def counts(self, means: Floats, dwell: float) -> NDArray[np.int64]:
        """What a photon counter makes of `mean_counts`."""
        if self.flaws.dead_time:
            return blinded_counts(self.random, means, self.flaws.dead_time / dwell)
        return self.random.poisson(means)

    def _response(self, begins: Floats, dwell: float, total: Floats) -> tuple[Floats, Any]:
        """The darkening of a spin that follows at once, and the baseline, in each bin."""
        flaws, bins, middles = self.flaws, len(begins), begins + dwell / 2
        drive = self.lo_drive.at(middles) * self.awg_on.at(middles)
        center = self.lo_frequency.at(middles) + self.awg_center.at(middles)
        tables, table = _tables(self.chirp), np.asarray(self.awg_table.at(middles), int)
        pieces = tables.shape[1] - 1
        shift: Any = 0.0
        if flaws.transverse_field:
            total, shift = apparent_field(total, flaws.transverse_field)
        if flaws.warming:
            shift = shift + SHIFT_PER_KELVIN * flaws.warming * middles

        # A bin holds at most one corner of its table, or the jump back to the start.
        width = dwell * self.chirp.rate * pieces
        place = ((begins - self.chirp_start) * self.chirp.rate + 1e-7) % 1 * pieces
        piece = np.minimum(place.astype(int), pieces - 1)
        before_corner = np.minimum(piece + 1 - place, width)
        slope = tables[table, piece + 1] - tables[table, piece]
        low = center + tables[table, piece] + slope * (place - piece)
        dark, tilt = self._along(low, low + slope * before_corner, total, drive, shift)
        split = np.flatnonzero(before_corner < width - 1e-6 * pieces)
        if len(split):
            center, table, total, drive, shift = (
                np.broadcast_to(values, bins)[split]
                for values in (center, table, total, drive, shift)
            )
            piece, rest = (piece[split] + 1) % pieces, width - before_corner[split]
            low, slope = center + tables[table, piece], np.diff(tables)[table, piece]
            dark_after, tilt_after = self._along(low, low + slope * rest, total, drive, shift)
            dark[split] += (dark_after - dark[split]) * rest / width
            if flaws.baseline_tilt:
                tilt[split] += (tilt_after - tilt[split]) * rest / width
        return dark, tilt

    def _along(
        self, start: Floats, stop: Floats, total: Floats, drive: Any, shift: Any
    ) -> tuple[Floats, Any]:
        """Darkening and baseline from `start` to `stop` Hz, with both resonances `shift` higher."""
        flaws, tilt = self.flaws, np.ones(())
        if flaws.baseline_tilt:
            tilt = np.where(drive > 0, baseline(flaws, (start + stop) / 2), 1.0)
        if flaws.ripple:
            drive = drive * power_gain(flaws, (start + stop) / 2)
        if flaws.warming or flaws.transverse_field:
            start, stop = start - shift, stop - shift
        return self.probe.darkening(start, stop, total, drive), tilt

    def _slow_response(self, begins: Floats, dwell: float, total: Floats) -> tuple[Floats, Any]:
        """As `_response`, in steps of a part of a bin, for a spin that takes time."""
        time, spin = self.flaws.spin_time, self._spin
        parts = min(math.ceil(dwell / time - 1e-6), _MOST_PARTS)
        step = dwell / parts
        # After a gap in the counting, work out what the spin has been through meanwhile.
        lead = 0 if abs(spin.moment - begins[0]) < step / 2 else math.ceil(_MEMORY * time / step)
        times = begins[0] + step * np.arange(-lead, len(begins) * parts)
        fields = np.concatenate([np.full(lead, total[0]), np.repeat(total, parts)])
        asked, tilt = self._response(times, step, fields)
        dark = spin.follow(asked, times[0], step, time)
        if self.flaws.baseline_tilt:
            tilt = _means(tilt[lead:], parts)
        return _means(dark[lead:], parts), tilt

    def _under_probe(self, start: float, dwell: float, bins: int) -> list[Any]:
        """Field, contrast and brightness for each bin. The stage is looked up once a sweep."""
        flaws, each = self.flaws, max(round(1 / (self.chirp.rate * dwell)), 1)
        times = start + dwell * (np.arange(0, bins, each) + each / 2) - flaws.piezo_delay
        x, y = self.motion.at(times, flaws.piezo_lag).T
        if any(self.sample_drift):
            x, y = (x, y) - np.outer(self.sample_drift, np.maximum(times - self.drift_start, 0))
        values = [
            np.repeat(np.broadcast_to(lookup(x, y), x.shape), each)[:bins] if lookup else 1.0
            for lookup in (self.sample.field, self.sample.contrast, self.sample.brightness)
        ]
        if flaws.topography:
            values[2] = values[2] * np.repeat(relief(flaws, x, y), each)[:bins]
        if self.fork_amplitude:
            values[0] = self._swinging_field(x, y, each, start + dwell * np.arange(bins + 1))
        return values

    def _swinging_field(self, x: Floats, y: Floats, each: int, edges: Floats) -> Floats:
        """The field where the oscillating tip is, on average, during each bin."""
        reach = np.linspace(-1, 1, _SWING_POINTS) * self.fork_amplitude * 1e6
        grid = np.broadcast_arrays(x[:, None] + reach, y[:, None])
        fields = np.broadcast_to(self.sample.field(*grid), grid[0].shape).ravel()
        angle = 2 * np.pi * self.fork_frequency * edges - self.fork_phase
        sine = -np.diff(np.cos(angle)) / (angle[1] - angle[0])
        sweep = np.arange(len(sine)) // each
        place = sweep * _SWING_POINTS + (sine + 1) * ((_SWING_POINTS - 1) / 2)
        return np.interp(place, np.arange(len(fields)), fields)


def _means(values: Floats, each: int) -> Floats:
    return values.reshape(-1, each) @ np.full(each, 1 / each)


@lru_cache(maxsize=4)
def _tables(chirp: Chirp) -> Floats:
    """(tables, instants): the chirp's sweeps, all on the instants of the finest."""
    tables = [chirp.table(index) for index in range(len(chirp.tables) + 1)]
    instants = np.linspace(0, 1, max(map(len, tables)))
    return np.array([np.interp(instants, np.linspace(0, 1, len(one)), one) for one in tables])
