"""What the flaws do to the drive, the light and the counts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._flaws import Flaws

Floats = NDArray[np.float64]

_REFERENCE = 2.87e9
_TILT_SPAN = 30e6
# The tilt levels off this far from the reference, as a real one must.
_TILT_REACH = 600e6
# Waves of 0.3 to 3 µm, each turned from the last by the golden angle.
_HILLS = 2 * np.pi / np.geomspace(0.3, 3, 12) * np.exp(2.399963j * np.arange(12))


def power_gain(flaws: Flaws, frequency: Floats) -> Floats:
    """The standing wave in the microwave line."""
    angle = 2 * np.pi * (frequency - _REFERENCE) / flaws.ripple_period
    return np.exp(np.log(10) / 10 * flaws.ripple * np.sin(angle + np.radians(flaws.ripple_phase)))


def baseline(flaws: Flaws, frequency: Floats) -> Floats:
    """The light far from any resonance, with the microwaves on."""
    detuning = _TILT_REACH * np.tanh((frequency - _REFERENCE) / _TILT_REACH)
    return np.exp(flaws.baseline_tilt * detuning / _TILT_SPAN)


def relief(flaws: Flaws, x: Floats, y: Floats) -> Floats:
    """The brightness at x and y in µm, about a mean of 1."""
    phases = np.outer(x, _HILLS.real) + np.outer(y, _HILLS.imag) + np.arange(len(_HILLS)) ** 2
    height = np.sin(phases).sum(1) * np.sqrt(2 / len(_HILLS))
    spread = np.sqrt(np.log1p(flaws.topography**2))
    return np.exp(spread * height - spread**2 / 2)


def blinded_counts(random: np.random.Generator, means: Floats, blind: float) -> NDArray[np.int64]:
    """Counts of a detector that each count blinds for the share `blind` of a bin.

    It loses counts and evens them out: the variance is (1 + load)⁻² of the mean, as a binomial's.
    """
    load = 1 + means * blind
    counted = means / load
    trials = np.ceil(counted / np.maximum(1 - load**-2, 1e-9)).clip(1)
    return random.binomial(trials.astype(np.int64), counted / trials)


def low_pass(values: Floats, kept: float, before: float) -> Floats:
    """out[i] = kept × out[i - 1] + (1 - kept) × values[i], from out[-1] = `before`."""
    # Imported late: it takes a second, and the ideal microscope never needs it.
    from scipy.signal import lfilter

    return lfilter([1 - kept], [1, -kept], values, zi=[kept * before])[0]


@dataclass
class Laser:
    """The laser's power, whose noise runs on from one read to the next."""

    moment: float = -np.inf
    wander: float = 0.0
    """In standard deviations, at `moment`."""

    def power(
        self, flaws: Flaws, random: np.random.Generator, middles: Floats, dwell: float
    ) -> Floats:
        power = np.ones(len(middles))
        if flaws.hum:
            amplitude = flaws.hum * np.sinc(flaws.hum_frequency * dwell)
            power += amplitude * np.sin(2 * np.pi * flaws.hum_frequency * middles)
        if flaws.laser_noise:
            noise = random.standard_normal(len(middles))
            if time := flaws.laser_noise_time:
                kept, first = np.exp(-np.abs([dwell, middles[0] - self.moment]) / time)
                noise[0] = first * self.wander + np.sqrt(1 - first**2) * noise[0]
                noise[1:] = low_pass(noise[1:] * np.sqrt((1 + kept) / (1 - kept)), kept, noise[0])
                self.moment, self.wander = middles[-1], noise[-1]
            power += flaws.laser_noise * noise
        return np.maximum(power, 0)


@dataclass
class SlowSpin:
    """The darkening, which relaxes towards what the microwaves ask for."""

    moment: float = -np.inf
    dark: float = 0.0
    """At `moment`."""

    def follow(self, asked: Floats, begin: float, step: float, time: float) -> Floats:
        """The mean over each of consecutive steps from `begin`, with the time constant `time`."""
        kept = np.exp(-step / time)
        ends = low_pass(asked, kept, self.dark)
        starts = np.concatenate([[self.dark], ends[:-1]])
        self.moment, self.dark = begin + step * len(asked), ends[-1]
        return asked + (starts - asked) * (time / step * (1 - kept))
