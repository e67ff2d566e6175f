"""Noise beyond shot noise, and learning it from what the model leaves unexplained.

A noisy laser or a photodiode's amplifier adds variance to every bin alike, or mostly to the
slowest patterns across a sweep. Those look like a shift of the dip, so they are kept apart.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ._line import Floats

# The slow patterns: a ramp, which any drift of the light leaves, then bands of harmonics.
_BANDS = ((1,), (2,), (3, 4), (5, 6, 7, 8))
_KINDS = 1 + len(_BANDS)
# Standard errors by which a kind of excess must show before it is believed.
_SIGNIFICANT = 3.5
# Old spectra fade over this many new ones.
_MEMORY = 8000


@dataclass(frozen=True)
class Noise:
    """Variances in units of shot noise: of any pattern, and the extra of each slow kind."""

    white: float = 1.0
    slow: tuple[float, ...] = (0.0,) * _KINDS


@lru_cache(maxsize=4)
def _slow_patterns(bins: int) -> tuple[Floats, Floats]:
    """Unit columns (bins, patterns), and (patterns, kinds) that says which kind each is."""
    phase = (np.arange(bins) + 0.5) / bins
    columns = [(0, phase - 0.5)] + [
        (kind, wave(2 * np.pi * order * phase))
        for kind, orders in enumerate(_BANDS, 1)
        for order in orders
        if 4 * order <= bins
        for wave in (np.cos, np.sin)
    ]
    patterns = np.column_stack([values / np.linalg.norm(values) for _, values in columns])
    return patterns, np.eye(_KINDS)[[kind for kind, _ in columns]]


def overlaps(shapes: Floats) -> Floats:
    """The share of each of `shapes` (..., bins) that lies along each slow kind of pattern."""
    patterns, kinds = _slow_patterns(shapes.shape[-1])
    return (shapes @ patterns) ** 2 @ kinds / ((shapes**2).sum(-1, keepdims=True) + 1e-300)


class NoiseLearner:
    """Matches the power of the residuals, in all and in each slow kind, to what `Noise` implies."""

    def __init__(self) -> None:
        self._power, self._repeated = np.zeros((2, 1 + _KINDS))
        self._response = np.zeros((1 + _KINDS, 1 + _KINDS))
        self._spectra = 0.0

    def update(self, residuals: Floats, shifts: Floats, paired: Floats) -> None:
        """`residuals` (spectra, bins) are in units of shot noise, with nothing left along the
        unit patterns `shifts`. `paired` is 1 where the next spectrum is a neighbour."""
        count, bins = residuals.shape
        patterns, kinds = _slow_patterns(bins)
        along, fitted = residuals @ patterns, shifts @ patterns
        # What neighbours share is a flaw of the model, not noise.
        repeated = np.r_[
            paired @ (residuals[1:] * residuals[:-1]).sum(1),
            paired @ (along[1:] * along[:-1]) @ kinds,
        ]
        gram = patterns.T @ patterns
        mixing = count * gram**2 - 2 * gram * (fitted.T @ fitted) + (fitted**2).T @ fitted**2
        response = np.empty_like(self._response)
        response[0, 0] = count * (bins - 2)
        response[0, 1:] = response[1:, 0] = (1 - fitted**2).sum(0) @ kinds
        response[1:, 1:] = kinds.T @ mixing @ kinds
        kept = np.exp(-count / _MEMORY)
        self._spectra = kept * self._spectra + count
        self._response = kept * self._response + response
        self._power = kept * self._power + np.r_[(residuals**2).sum(), (along**2).sum(0) @ kinds]
        self._repeated = kept * self._repeated + repeated * count / max(paired.sum(), 1)

    def noise(self, usual: Noise) -> Noise:
        """`usual`, with each part replaced that the residuals show to be otherwise."""
        scatter = self._power * np.sqrt(2 / np.maximum(np.diag(self._response), 1))
        power = self._power - np.where(self._repeated > scatter, self._repeated, 0)
        values = np.array([usual.white, *usual.slow])
        surplus, free = power - self._response @ values, np.zeros(len(values), bool)
        white, change = usual.white, np.zeros(0)
        while True:
            # Least squares, as the response is also the powers' covariance but for 2 × white².
            known = self._response[:, free]
            inverse = np.linalg.inv(known[free])
            change = inverse @ surplus[free]
            white = max(usual.white + (change[0] if free[0] else 0), 1e-6)
            room = np.diag(self._response) - ((known @ inverse) * known).sum(1)
            score = (surplus - known @ change) / (white * np.sqrt(2 * np.maximum(room, 1)))
            score = np.where(values > 0, np.abs(score), score) * ~free * (room > 1)
            # Once there is slow noise, it is likely to be of several kinds.
            if score.max() < (_SIGNIFICANT / 2 if free[1:].any() else _SIGNIFICANT):
                break
            free[score.argmax()] = True
        values[free] += change
        return Noise(float(white), tuple(np.maximum(values[1:], 0).tolist()))
