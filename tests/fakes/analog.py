"""The analog side of the bench: streamed outputs, a generator's FM input and a photodiode."""

from dataclasses import dataclass

import numpy as np

RING = 1 << 20


class Tape:
    """What a continuous output task was given. It holds its last sample when that runs out."""

    def __init__(self, channels, held):
        self.channels, self.held = channels, held
        self.samples = np.empty((len(channels), RING))
        self.written, self.began, self.step, self.ended = 0, np.inf, 1.0, np.inf

    def write(self, first, data):
        self.samples[:, np.arange(first, first + data.shape[1]) % RING] = data
        self.written = first + data.shape[1]

    def clocked(self, times):
        """How many clock edges have come."""
        since = np.maximum(np.minimum(times, min(self.ended, 1e9)) - self.began, -self.step)
        return np.floor(since / self.step + 1e-6).astype(int) + 1

    def volts(self, channel, edges):
        index = np.minimum(edges, self.written) - 1
        played = self.samples[self.channels.index(channel), index % RING]
        return np.where(index < 0, self.held[channel], played)


@dataclass
class ModulationInput:
    """One pole at 100 kHz, and a deviation that is `error` more than the one set."""

    channel: str = "Dev1/ao2"
    error: float = 0.0
    lag: float = 1 / (2 * np.pi * 100e3)
    hertz_a_volt: float = 0.0
    tape: Tape | None = None

    def deviation(self, times, width):
        """The mean Hz from the carrier, over `width` seconds about each of `times`."""
        if (tape := self.tape) is None or self.channel not in tape.channels:
            return np.zeros(len(times))
        edges = tape.clocked(times)
        now, before = (tape.volts(self.channel, edges - back) for back in (0, 1))
        since = np.maximum(times - width / 2 - tape.began - (edges - 1) * tape.step, 0)
        left = np.exp(-since / self.lag) * -np.expm1(-width / self.lag) * self.lag / width
        volts = np.clip(now + (before - now) * left, -1, 1)
        return volts * self.hertz_a_volt * (1 + self.error)


@dataclass
class Amplifier:
    """A photodiode's, in volts. `gain` is for a million photons a second, and has a sign."""

    channel: str = "Dev1/ai0"
    dark: float = 0.02
    gain: float = 0.5
    rail: float = 4.5
    noise: float = 1e-3

    def volts(self, photons, step, random):
        volts = self.dark + self.gain * photons / step / 1e6
        return np.clip(volts, -self.rail, self.rail) + random.normal(0, self.noise, len(volts))
