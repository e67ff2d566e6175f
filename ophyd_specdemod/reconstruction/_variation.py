"""The source with the least total variation that explains a map, by ADMM on a periodic grid.

It minimises  Σ huber((K u + offset − field) / noise) + Σ penalty |D u|,  where K is the stray
field's kernel and D a first or second derivative. Splitting off K u and D u leaves one step that
is diagonal in k, and others that act on each pixel alone.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ._grid import Grid
from ._map import Array

Penalties = Mapping[int, float]
"""By a derivative's order, its penalty in standard deviations of the noise's pull on it."""

# The priors and the next five were tuned on simulated flakes and strips at 10 and 40 µT of noise:
# the fixed scenes of benchmarks/reconstruction.py, and its random ones with seeds below 4.
STEPS: Penalties = {1: 2.0}
RAMPS: Penalties = {2: 1.0}
# A tilted background has almost no field, so a little of the first derivative must hold it level.
SMOOTH: Penalties = {1: 0.2, 2: 1.2}
# The height of an edge, in units of the noise, at which later passes halve its penalty.
_CLEAR_EDGE = 1.0
# By order, the share of its penalty that even the clearest edge keeps, so that it does not fray.
_LEAST_SHARE = {1: 0.25, 2: 0.05}
# Shares of the penalty beside the image and far from it, where a current must be free to return.
_MARGIN_PENALTY = 0.1, 0.005
_CONFINING_PENALTY = 2.0
# These set how fast it converges, not where to.
_FIELD_COUPLING = 0.04
_EDGE_COUPLING = 0.4

_OVER_RELAXATION = 1.8
_OUTLIER_SIGMAS = 4.0


@dataclass(frozen=True)
class Prior:
    penalties: Penalties
    slope_weights: Array | None
    """A symmetric matrix on the first derivative along (y, x), if its direction matters."""
    confined: bool
    """Whether a source beyond the image costs more than one within it, and not less."""

    def weighted(self, slopes: Array) -> Array:
        if self.slope_weights is None:
            return slopes
        return np.einsum("ij,j...->i...", self.slope_weights.astype(np.float32), slopes)


@dataclass(frozen=True)
class _Derivative:
    """One penalised derivative, as finite differences."""

    order: int
    per_pixel: tuple[float, float]
    coupling: float
    threshold: Array
    significance: float
    """Turns its size into units of the noise."""
    prior: Prior

    def of(self, source: Array) -> Array:
        up, right = self._ahead(source, 0), self._ahead(source, 1)
        if self.order == 1:
            return self.prior.weighted(np.array([up, right]))
        return np.array([self._behind(up, 0), self._behind(right, 1), 2**0.5 * self._ahead(up, 1)])

    def transposed(self, parts: Array) -> Array:
        up, right = self.prior.weighted(parts) if self.order == 1 else parts[:2]
        if self.order == 2:
            up = self._ahead(up, 0) + 2**0.5 * self._behind(parts[2], 1)
            right = self._ahead(right, 1)
        return self._behind(up, 0) + self._behind(right, 1)

    def _ahead(self, values: Array, axis: int) -> Array:
        return (np.roll(values, -1, axis) - values) * self.per_pixel[axis]

    def _behind(self, values: Array, axis: int) -> Array:
        return (np.roll(values, 1, axis) - values) * self.per_pixel[axis]


class TotalVariation:
    """Works in single precision, in units of the median noise and of the kernel's peak."""

    def __init__(
        self,
        grid: Grid,
        kernel: Array,
        standoff: float,
        noise: Array,
        usable: Array,
        prior: Prior,
    ) -> None:
        self._grid = grid
        self._tesla, peak = float(np.median(noise[usable])), np.abs(kernel).max()
        self._source_unit = self._tesla / peak
        self._kernel = (kernel / peak).astype(np.complex64)
        self._edge_blur = np.divide(0.6 * standoff, grid.pixel)
        response = np.abs(self._kernel) ** 2
        # About 1 where the pixels are as fine as the field's detail, and more if they are finer.
        oversampling = float(0.15 / response.mean())
        field_coupling = _FIELD_COUPLING / max(oversampling, 1) ** 0.5

        weight = np.where(usable, (self._tesla / noise) ** 2, 0).astype(np.float32)
        self._gain = weight / (weight + field_coupling)
        self._longest_step = _OUTLIER_SIGMAS / field_coupling * np.sqrt(weight)
        # The noise pulls hardest where the weights are largest, and not at all beyond the image.
        local = np.zeros(grid.shape)
        local[grid.image] = ndimage.gaussian_filter(weight, np.maximum(4 * self._edge_blur, 2))
        beyond = grid.beyond_image()
        least = np.interp(beyond, [0, 6 * standoff], _MARGIN_PENALTY)
        if prior.confined:
            least[beyond > 0] = _CONFINING_PENALTY
        local = np.maximum(np.sqrt(local), least)

        dy, dx = grid.pixel
        side = (dy * dx) ** 0.5
        up, right = side / dy * np.expm1(1j * grid.ky * dy), side / dx * np.expm1(1j * grid.kx * dx)
        slopes = np.array(np.broadcast_arrays(up, right))
        laplacian = _length(np.abs(slopes)) ** 2
        squared = {1: _length(np.abs(prior.weighted(slopes))) ** 2, 2: laplacian**2}
        # The longest waves are left out, so that the penalty does not depend on the image's size.
        bounded = laplacian + (0.05 * side / standoff) ** 2
        stiffness = field_coupling * response
        self._derivatives = []
        for order, penalty in prior.penalties.items():
            pull = float(np.sqrt(np.mean(response / bounded**order)))
            coupling = _EDGE_COUPLING * pull**2 * min(oversampling, 1) / len(prior.penalties)
            threshold = (local * penalty * pull / coupling).astype(np.float32)
            significance = pull * oversampling / _CLEAR_EDGE
            per_pixel = side / dy, side / dx
            self._derivatives.append(
                _Derivative(order, per_pixel, coupling, threshold, significance, prior)
            )
            stiffness = stiffness + coupling * squared[order]
        stiffness[0, 0] = np.inf
        self._from_field = (field_coupling * self._kernel.conj() / stiffness).astype(np.complex64)
        self._from_edges = (1 / stiffness).astype(np.float32)

    def solve(self, field: Array, passes: Sequence[int], on_step: Callable[[], object]) -> Array:
        """The source on the grid, after so many steps in each pass."""
        data = ((field - np.median(field[self._gain > 0])) / self._tesla).astype(np.float32)
        source, fields = np.zeros((2, *self._grid.shape), np.float32)
        edges = [derivative.of(source) for derivative in self._derivatives]
        offset = 0.0
        for steps in passes:
            thresholds = [self._spared(derivative, source) for derivative in self._derivatives]
            for _ in range(steps):
                source, offset = self._step(data, offset, fields, edges, thresholds)
                on_step()
        return source.astype(float) * self._source_unit

    def _spared(self, derivative: _Derivative, source: Array) -> Array:
        """Total variation lowers every step. Sparing those that are plainly real restores them."""
        size = ndimage.gaussian_filter(_length(derivative.of(source)), self._edge_blur, mode="wrap")
        share = 1 / (1 + size * derivative.significance)
        return derivative.threshold * np.maximum(share, _LEAST_SHARE[derivative.order])

    def _step(
        self, data: Array, offset: float, fields: Array, edges: list[Array], thresholds: list[Array]
    ) -> tuple[Array, float]:
        """One step in Douglas and Rachford's form. It updates `fields` and `edges` in place."""
        image, shape = self._grid.image, self._grid.shape
        misfit, longest = data - fields[image], self._longest_step
        offset += float(
            np.clip(self._gain * (misfit - offset), -longest, longest).sum() / self._gain.sum()
        )
        towards_data = np.clip(self._gain * (misfit - offset), -longest, longest)
        reflected = fields.copy()
        reflected[image] += 2 * towards_data
        pulled = np.zeros_like(fields)
        for derivative, state, threshold in zip(self._derivatives, edges, thresholds, strict=True):
            kept = 1 - threshold / np.maximum(_length(state), threshold)
            pulled += derivative.coupling * derivative.transposed(state * (2 * kept - 1))
            state *= 1 - _OVER_RELAXATION * kept

        spectrum = self._from_field * fft.rfft2(reflected) + self._from_edges * fft.rfft2(pulled)
        source = fft.irfft2(spectrum, shape)
        fields += _OVER_RELAXATION * (fft.irfft2(spectrum * self._kernel, shape) - fields)
        fields[image] -= _OVER_RELAXATION * towards_data
        for derivative, state in zip(self._derivatives, edges, strict=True):
            state += derivative.of(_OVER_RELAXATION * source)
        return source, offset


def _length(vectors: Array) -> Array:
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))
