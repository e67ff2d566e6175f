"""The field gradient, from the sidebands that an oscillating tip puts on the sweep's harmonics.

Multiplying the raw bins by the fork's sine shifts the sidebands at f_fork ± k f_mod down to
k f_mod, for every k at once. Folding then leaves the line's derivative, scaled by how far the
resonance swings.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._line import Floats
from ._sweep import Sweep
from .model import Model
from .visits import Visits

# Sidebands beyond this order carry under 1 % of the signal's power in a usual window.
_ORDERS = 5
_LEAST_SEPARATION = 0.75
_FREQUENCY_TOLERANCE = 0.02


class ForkReferenceError(Exception):
    """The recorded reference does not run at the fork's frequency."""


@dataclass(frozen=True)
class Fork:
    """The tip is at `amplitude` × sin(θ − `phase`) metres; the reference rises at θ = 0."""

    frequency: float
    amplitude: float
    phase: float = 0.0

    def check(self, sweep: Sweep, sweeps: int) -> None:
        if not 0 < self.amplitude < 1e-5:
            raise ValueError(
                "Gradiometry needs fork_amplitude in metres (20 nm is 20e-9), "
                f"not {self.amplitude:g}."
            )
        highest = self.frequency + _ORDERS * sweep.rate
        if 2 * highest * sweep.dwell > 1:
            bins = next(n for n in _round_numbers() if n >= 5 * highest / sweep.rate)
            raise ValueError(
                f"A dwell of {sweep.dwell:g} s aliases the sidebands of a {self.frequency:g} Hz "
                f"fork. Use a dwell of {1 / (bins * sweep.rate):.12g} s."
            )
        if sweeps < 2:
            raise ValueError("Gradiometry needs two sweeps a sample or more. Integrate longer.")
        if (
            self.frequency < 2 * _ORDERS * sweep.rate
            or _separation(self.frequency / sweep.rate, sweeps) < _LEAST_SEPARATION
        ):
            near = min(round(1 / (sweep.rate * sweep.dwell)), 10_000)
            rates = (1 / (bins * sweep.dwell) for bins in range(near, 100 * near))
            rate = next(
                (
                    r
                    for r in rates
                    if self.frequency > 2 * _ORDERS * r and abs(self.frequency / r % 1 - 0.5) < 0.1
                ),
                sweep.rate / 2,
            )
            raise ValueError(
                f"The sidebands of a {self.frequency:g} Hz fork fall on the harmonics of a "
                f"{sweep.rate:g} Hz sweep. Use a sweep_rate of {rate:.12g} Hz."
            )

    def fold(self, raw: NDArray[Any], edges: NDArray[Any], dwell: float) -> tuple[Floats, Floats]:
        """From (samples, sweeps, bins) of photons and of reference edges: the sidebands
        (samples, bins), and the sum over sweeps of the squared weights that made them."""
        turns = np.cumsum(edges.reshape(len(raw), -1), axis=1, dtype=float)
        ends = np.arange(turns.shape[1]) - (turns.shape[1] - 1) / 2
        # A straight line through the staircase of edges finds the phase far finer than a bin.
        per_bin = turns @ ends / (ends @ ends)
        off = np.abs(per_bin / (self.frequency * dwell) - 1) > _FREQUENCY_TOLERANCE
        if off.any():
            raise ForkReferenceError(
                f"the fork's reference runs at {per_bin[off][0] / dwell:.0f} Hz, not "
                f"{self.frequency:g} Hz. Check its cable and fork_frequency."
            )
        middle = (turns.mean(1) + 0.5) % 1 - self.phase / (2 * np.pi)
        angle = (middle[:, None] + per_bin[:, None] * (ends - 0.5)) % 1
        weights = np.sin((2 * np.pi * angle).astype(np.float32)).reshape(raw.shape).astype(float)
        # Without its mean over the sweeps, the weight lets nothing of the still line through.
        weights -= weights.mean(1, keepdims=True)
        return (weights * raw).sum(1), (weights**2).sum(1).mean(-1)

    def gradient(
        self, model: Model, visits: Visits, chances: NDArray[Any]
    ) -> tuple[Floats, Floats]:
        """The resonance's gradient in Hz/m, and its error.

        `chances` (visits, offsets) says where the dip lies: a template averaged over that keeps
        the gain at one, where one placed at the noisy estimate would lose 7 %.
        """
        chances = chances / np.maximum(chances.sum(1, float, keepdims=True), 1e-300)
        slope, shares = np.empty((2, *visits.spectrum.shape))
        templates, which = model.windows(visits.sweep_table, visits.center)
        for index, one in enumerate(templates):
            rows = which == index
            slope[rows], shares[rows] = chances[rows] @ one.slopes, chances[rows] @ one.chances
        exposure = visits.fork_weight * visits.spectrum.sum(1) / np.maximum(visits.sweeps, 1)
        information = np.maximum(exposure * (shares * slope**2).sum(1), 1 / model.sweep.span**2)
        # A bin averages over part of the fork's cycle.
        swing = self.amplitude * np.sinc(self.frequency * model.sweep.dwell)
        error = (model.noise.white / information) ** 0.5
        return (visits.sidebands * slope).sum(1) / information / swing, error / swing


def _separation(cycles_a_sweep: float, sweeps: int) -> float:
    """The share of the sidebands' power that is told apart from the harmonics."""
    return 1 - abs(np.exp(2j * np.pi * cycles_a_sweep * np.arange(min(sweeps, 200))).mean()) ** 2


def _round_numbers() -> list[int]:
    return [digit * 10**power for power in range(1, 12) for digit in (1, 2, 5)]
