"""Everything in a spectrum that is not a line: a polynomial, a drift and noise.

White noise, a random walk, a smooth bend and the noise behind a filter are each independent from
one cosine of the sweep to the next. So one weight for each cosine describes any mixture of them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._line import Floats

MOST_DEGREE = 3
# What each power above the slope, and a drift of 0, 1 or 2 parts, must gain in χ². All of this
# package's prices were tuned on the spectra of benchmarks/dips.py.
_POWER_PRICE, _DRIFT_PRICES = 9.0, (0.0, 12.0, 15.0)
# Cosines of like frequency share a weight, so that trying a mixture costs the same for any sweep.
_BANDS = 32
# As a share of the signal's range. Computed spectra have none.
_LEAST_NOISE = 1e-4


def cosines(values: Floats) -> Floats:
    """The orthonormal cosine transform along the last axis, without the mean."""
    # Through NumPy: importing SciPy's takes longer than a usual fit.
    size = values.shape[-1]
    return (np.fft.rfft(values, 2 * size)[..., 1:size] * _turns(size)).real


def from_cosines(amplitudes: Floats) -> Floats:
    """The inverse of `cosines`."""
    size = len(amplitudes) + 1
    return np.fft.irfft(np.r_[0, amplitudes * _turns(size).conj()], 2 * size)[:size] * size


@lru_cache(maxsize=4)
def _turns(size: int) -> np.ndarray:
    return np.exp(-0.5j * np.pi * np.arange(1, size) / size) * np.sqrt(2 / size)


@dataclass(frozen=True)
class Baseline:
    """The form of a baseline. By default, a slope under white noise."""

    degree: int = 1
    mixture: int = 0
    """Its row in `Mixtures`."""
    price: float = 0.0
    """In χ². The suppler the baseline, the higher."""


class Mixtures:
    """The mixtures of noise and drift that a sweep of `points` may have."""

    def __init__(self, points: int, drifts: bool) -> None:
        firsts = np.unique(np.geomspace(1, points, _BANDS + 1)[:-1].astype(int)) - 1
        self._sizes = np.diff(firsts, append=points - 1)
        self._bands = list(map(slice, firsts, firsts + self._sizes))
        # The power of the difference between neighbours, in a unit cosine.
        rough = (2 * np.sin(np.pi * (firsts + (self._sizes + 1) / 2) / (2 * points))) ** 2
        corners = [0.0, *np.geomspace(2 * rough[0], 30, 13)] if drifts else [0.0]
        rows = [(a / rough + (b / rough) ** 2, (a > 0) + (b > 0)) for a in corners for b in corners]
        for corner in np.geomspace(0.02, 2, 6) if drifts else ():
            rows += [(share * corner / (rough + corner), 2) for share in (3, 10, 30, 300)]
        self._variances = 1 + np.array([drift for drift, _ in rows])
        parts = np.array([count for _, count in rows])
        self._prices = np.log(self._variances) @ self._sizes + np.take(_DRIFT_PRICES, parts)

    def weights(self, mixture: int) -> Floats:
        """Of each cosine: the share of its variance that is white noise."""
        return np.repeat(1 / self._variances[mixture], self._sizes)

    def _products(self, rows: Floats, floor: float) -> Floats:
        """Each mixture's weighted products of the rows. The last row gains `floor` of variance."""
        bands = np.array([rows[:, band] @ rows[:, band].T for band in self._bands])
        bands[:, -1, -1] += floor * self._sizes
        products = np.tensordot(1 / self._variances, bands, 1)
        # Keeps rows that repeat each other from making it singular.
        diagonal = np.einsum("mii->mi", products)
        diagonal += 1e-10 * diagonal + 1e-100
        return products

    def best(self, terms: Floats, residual: Floats, floor: float) -> tuple[float, Baseline]:
        """The least cost and its baseline. All in cosines; `terms` end with the powers."""
        factor = np.linalg.cholesky(self._products(np.vstack([terms, residual]), floor))
        misfits = np.cumsum(factor[:, -1, : -MOST_DEGREE - 1 : -1] ** 2, 1)[:, ::-1]
        prices = self._prices[:, None] + _POWER_PRICE * np.arange(MOST_DEGREE)
        costs = len(residual) * np.log(misfits) + prices
        mixture, extra = np.unravel_index(costs.argmin(), costs.shape)
        return costs.min(), Baseline(int(extra) + 1, int(mixture), prices[mixture, extra])

    def errors(self, slopes: Floats, residual: Floats, least_noise: float) -> Floats:
        """The error of each parameter, averaged over the mixtures as far as each is likely."""
        norms = np.linalg.norm(slopes, axis=1) + 1e-100
        products = self._products(np.vstack([slopes / norms[:, None], residual]), _LEAST_NOISE**2)
        normal, pull = products[:, :-1, :-1], products[:, :-1, -1]
        inverse, spare = np.linalg.inv(normal), max(len(residual) - len(slopes), 1)
        shifts = np.einsum("mij,mj->mi", inverse, pull)
        misfit = np.maximum(products[:, -1, -1] - (shifts * pull).sum(1), 1e-30)
        costs = spare * np.log(misfit) + np.linalg.slogdet(normal)[1] + self._prices
        # The drifts are many, and share between them the chance that their price gives.
        costs[1:] += 2 * np.log(len(costs)) - 2
        chances = np.exp((costs.min() - costs) / 2)
        # Student's t: with few points to spare, the noise itself is in doubt.
        variances = np.abs(np.einsum("mii->mi", inverse)) * misfit[:, None] / max(spare - 2, 1)
        variance = chances @ (variances + shifts**2) / chances.sum()
        return np.sqrt(np.maximum(variance, least_noise**2 * np.abs(np.diag(inverse[0])))) / norms
