"""A voltage in place of photon pulses, as the counts that would be as noisy."""

import logging
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component as Cpt

from ..checks import finite
from ..demod.model import Floats
from ..documents import Quantity
from ._counter import Counter
from .errors import InstrumentError
from .signals import Reading

Flags = NDArray[np.bool_]

# Shares of the way from the dark voltage to the clipping one.
_CLIPS_AT, _LEAST_LIGHT = 0.99, 2e-3
_MEASURED_SECONDS, _MEASURED_SWEEPS, _LEAST_PAIRS = 0.25, (24, 1000), 12
# The harmonics of a sweep that hold a dip, and those that show the noise floor beside them.
_DIP_HARMONICS, _FLOOR_HARMONICS = 4, 25
# More than this over the floor is taken for a moving dip, and not for noise.
_MOST_OVER_FLOOR = 10.0
# A scale that is still this good stays, so that runs can be compared in brightness.
_SAME_SCALE = 0.15
# Searches and calibrations add up this many seconds, whatever the integration time.
_LONGEST_RECORD = 20.0
# A sweep this much dimmer than in the last seconds, and as much noisier for its light, shows only
# the amplifier.
_DROWNED, _MEMORY = 4.0, 10.0
_log = logging.getLogger("ophyd_specdemod")


def _recorded(units: str, precision: int, label: str) -> Cpt:
    return Cpt(Reading, quantity=Quantity("<f8", units, precision, label), kind="config")


class Photodiode(Counter):
    """A counter of light that comes as a voltage. Subclasses implement `_read_volts`.

    The estimators expect the variance of a bin to equal its mean. So the first quarter of a second
    after each staging sets `scale`, which makes that true of the noise in the data.

    Parameters
    ----------
    dark_voltage
        The volts with no light.
    clip_voltage
        The volts at which the amplifier or the input runs out of range. It lies below
        `dark_voltage` if light lowers the voltage.
    **kwargs
        Those of an Ophyd `Device`, such as `name`.

    Attributes
    ----------
    scale : Signal
        Counts a second for each volt of light; 0 until it is measured. Recorded with each run.
    """

    can_clip = True

    scale = _recorded("1/(V s)", 0, "Counts a second for each volt")
    dark_voltage = _recorded("V", 4, "Voltage with no light")
    clip_voltage = _recorded("V", 4, "Voltage at which it clips")

    def __init__(self, *, dark_voltage: float, clip_voltage: float, **kwargs: Any) -> None:
        self._range = finite("clip_voltage", clip_voltage) - finite("dark_voltage", dark_voltage)
        if not self._range:
            raise ValueError("clip_voltage equals dark_voltage. Give the most that light can make.")
        super().__init__(**kwargs)
        self.dark_voltage.publish(float(dark_voltage))
        self.clip_voltage.publish(float(clip_voltage))
        self._usual, self._usual_seconds = np.zeros(2), 1.0
        """Integrals over recent seconds: of the light in volts, and of variance over mean."""
        self.expect(50, 0.0)
        self._restart()

    def expect(self, bins: int, seconds: float) -> None:
        self._sweep_bins, self._longest = bins, max(2 * seconds, _LONGEST_RECORD)
        self._measured = self._warned = False

    def start(self, dwell: float, fork: bool = False, pixel_clock: bool = False) -> None:
        self._restart()
        super().start(dwell, fork, pixel_clock)

    def read_clipped(self) -> Flags:
        return self._clipped

    def _restart(self) -> None:
        self._ahead: tuple[Floats, Flags] = np.empty(0), np.empty(0, bool)
        self._clipped = np.empty(0, bool)
        self._bins_given, self._counted, self._fraction = 0, 0, 0.5

    def _read_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        # The very first total closes no bin.
        lead = int("photons" not in self._last_totals)
        light, self._clipped = self._next(count - lead, timeout)
        if self._clipped.any() and not self._warned:
            self._warned = True
            _log.warning("%s Pixels that clip are not valid.", self._clipping())
        counts = light * (self.scale.get() * self._dwell)
        self._silence_drowned(light, counts)
        # Rounding the running sum loses nothing. A bin below zero borrows from the next ones.
        sums = np.cumsum(np.r_[self._fraction, counts])
        totals = np.maximum.accumulate(np.floor(sums)).astype(np.int64)
        self._fraction = max(float(sums[-1] - totals[-1]), 0.0)
        totals += self._counted
        self._counted, self._bins_given = int(totals[-1]) % 2**32, self._bins_given + len(light)
        return totals[1 - lead :].astype(np.uint32)

    def _next(self, count: int, timeout: float) -> tuple[Floats, Flags]:
        """Volts of light in the next bins, and which of them clipped."""
        light, clipped = self._ahead
        sweeps = int(np.clip(_MEASURED_SECONDS / self._dwell / self._sweep_bins, *_MEASURED_SWEEPS))
        measured = 0 if self._measured else sweeps * self._sweep_bins
        if (missing := max(count, measured) - len(light)) > 0:
            volts = self._read_volts(missing, timeout + measured * self._dwell)
            if len(volts) != missing:
                raise InstrumentError(f"{self.name}: short read, {len(volts)} of {missing} bins.")
            volts = (volts - self.dark_voltage.get()) * math.copysign(1, self._range)
            light = np.r_[light, volts.mean(1)]
            clipped = np.r_[clipped, volts.max(1) >= _CLIPS_AT * abs(self._range)]
        if measured:
            self._measure_scale(
                light[:measured].reshape(sweeps, -1), clipped[:measured].reshape(sweeps, -1)
            )
        self._ahead = light[count:], clipped[count:]
        return light[:count], clipped[:count]

    def _measure_scale(self, light: Floats, clipped: Flags) -> None:
        pairs = ~(clipped[1:] | clipped[:-1]).any(1)
        if pairs.sum() < _LEAST_PAIRS:
            raise InstrumentError(self._clipping())
        known, least = self.scale.get(), _LEAST_LIGHT * abs(self._range)
        most = np.iinfo(np.uint32).max * self._sweep_bins / (self._longest * abs(self._range))
        if light.mean() > least or not known:
            level = max(float(light.mean()), least)
            self._usual_seconds = _MEASURED_SECONDS / 10
            self._usual = np.array([level, 1.0]) * self._usual_seconds
            variance = _variance(np.diff(light, axis=0)[pairs]) + 1e-300
            scale = min(level / (variance * self._dwell), most)
            known = known if abs(known / scale - 1) < _SAME_SCALE else scale
        self.scale.publish(float(min(known, most)))
        self._measured = True

    def _silence_drowned(self, light: Floats, counts: Floats) -> None:
        """An amplifier's noise stays when the light goes, and would pass for dips."""
        bins = self._sweep_bins
        if self._bins_given % bins or len(light) % bins or not len(light):
            return
        sweeps, level = counts.reshape(-1, bins), light.reshape(-1, bins).mean(1)
        # Second differences leave the dip out, and have six times a bin's variance.
        variance, mean = np.mean(np.diff(sweeps, 2) ** 2, axis=1) / 6, sweeps.mean(1)
        usual_light, usual_excess = self._usual / self._usual_seconds
        drowned = level < usual_light / _DROWNED
        drowned &= variance > _DROWNED * usual_excess * mean
        sweeps[drowned] = 0
        # Averaged as the estimator averages the noise, since its error bars are what is at stake.
        seen = ~drowned & (mean > 0) & ~self._clipped.reshape(-1, bins).any(1)
        sums = level[seen].sum(), np.minimum(variance[seen] / mean[seen], 1).sum()
        seconds = seen.sum() * bins * self._dwell
        kept = math.exp(-seconds / _MEMORY)
        self._usual = kept * self._usual + np.multiply(sums, bins * self._dwell)
        self._usual_seconds = kept * self._usual_seconds + seconds

    def _clipping(self) -> str:
        return (
            f"{self.name}: the signal clips at {self.clip_voltage.get():g} V. Lower the "
            "amplifier's gain or the light, or correct clip_voltage."
        )

    def _read_volts(self, count: int, timeout: float) -> Floats:
        """The next `count` bins as (bins, samples), with the samples spread evenly over a bin."""
        raise NotImplementedError


def _variance(changes: Floats) -> float:
    """Of a bin, from (sweeps, bins) changes between sweeps, as the slow harmonics have it.

    A filter or a flickering laser makes those differ from what neighbouring bins show.
    """
    power = np.mean(np.abs(np.fft.rfft(changes)) ** 2, axis=0)[1:] / (2 * changes.shape[1])
    floor = np.median(power[:_FLOOR_HARMONICS])
    return float(min(power[:_DIP_HARMONICS].mean(), _MOST_OVER_FLOOR * floor))
