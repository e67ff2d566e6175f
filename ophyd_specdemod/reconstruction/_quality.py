"""How noisy a map is, and how far to trust what was made of it."""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from ._grid import Grid
from ._map import Array, FieldMap, robust_rms

REPLICAS = 6
# A source made of pixels misses the field of a sharp edge by about these shares of the field's
# range, nearby and anywhere. Tuned on simulated flakes and strips with 1 µT of noise.
_MODEL_ERROR = 0.005, 0.001


def stated_noise(scan: FieldMap) -> Array:
    """Each pixel's error bar, or else the map's own scatter."""
    if scan.error is not None:
        return scan.error
    if np.isnan(scatter := scan.scatter()):
        raise ValueError(
            "The map has no error bars, and too few valid pixels side by side to show its noise. "
            "Add the variable field_error."
        )
    return np.full(scan.field.shape, scatter)


def model_error(field: Array, grid: Grid, standoff: float) -> Array:
    """Keeps a very quiet map from being fitted more closely than pixels allow."""
    smooth = ndimage.median_filter(field, 3)
    window = 2 * np.ceil(np.divide(2 * standoff, grid.pixel)).astype(int) + 1
    nearby = ndimage.maximum_filter(smooth, window) - ndimage.minimum_filter(smooth, window)
    floor = max(_MODEL_ERROR[1] * np.ptp(smooth), 1e-12)
    return np.hypot(_MODEL_ERROR[0] * nearby, floor)


def noise_factor(scan: FieldMap, stated: Array, residual: Array) -> float:
    """By how much the noise exceeds what was stated, going by a first fit.

    Scatter misses noise that neighbours share, and a residual holds what the fit missed. So error
    bars are overruled only as far as both agree.
    """
    misfit = robust_rms((residual / np.maximum(stated, 1e-12))[scan.usable])
    if scan.error is None:
        return max(misfit, 1.0)
    return float(np.median([1.0, misfit, np.nan_to_num(scan.scatter(stated), nan=1.0)]))


def offset_of(difference: Array, noise: Array, usable: Array) -> float:
    """The weighted mean, without outliers."""
    values, sigma = difference[usable], noise[usable]
    middle = np.median(values)
    clipped = np.clip(values - middle, -4 * sigma, 4 * sigma)
    return float(middle + np.average(clipped, weights=sigma**-2))


def left_in_residual(residual: Array, grid: Grid, kernel: Array, standoff: float) -> Array:
    """A smooth source for what a fit left unexplained: shrunken steps and weak texture."""
    power = np.abs(kernel) ** 2
    damping = 0.3 * power.max() * (0.01 + (grid.k * standoff) ** 2)
    return grid.filtered(residual, kernel.conj() / (power + damping))


def replica_error(
    recover: Callable[[Array], Array], field: Array, truth: Array, noise: Array
) -> Array:
    """The RMS error of `recover`, bias included, on noisy copies of the field of a known source."""
    random = np.random.default_rng(0)
    squares = sum((recover(field + random.normal(0, noise)) - truth) ** 2 for _ in range(REPLICAS))
    # So few replicas give a ragged variance.
    return np.sqrt(ndimage.gaussian_filter(squares / REPLICAS, (0, 1, 1)))


def resolution(field: Array, noise: float, pixel: tuple[float, float]) -> float:
    """Half the wavelength at which the map's signal sinks to its noise, in metres."""
    window = np.outer(*(_taper(length) for length in field.shape))
    power = np.abs(fft.rfft2((field - field.mean()) * window)) ** 2 / np.sum(window**2)
    ky, kx = fft.fftfreq(field.shape[0], pixel[0]), fft.rfftfreq(field.shape[1], pixel[1])
    rings = int(np.clip(min(field.shape) // 3, 4, 64))
    ring = (np.hypot(ky[:, None], kx) * 2 * max(pixel) * rings).astype(int).ravel()
    mean = (np.bincount(ring, power.ravel()) / np.maximum(np.bincount(ring), 1))[:rings]
    clear = np.flatnonzero(mean > 2 * noise**2)
    return max(pixel) * rings / (clear[-1] + 1 if len(clear) else 1)


def _taper(length: int) -> Array:
    place = (np.arange(length) + 0.5) / length
    return np.sin(np.pi / 2 * np.minimum(5 * np.minimum(place, 1 - place), 1)) ** 2


def near_data(scan: FieldMap, standoff: float) -> Array:
    """The pixels whose source a usable pixel feels."""
    distance = ndimage.distance_transform_edt(~scan.usable, scan.pixel)
    return distance <= max(1.5 * standoff, 1.5 * max(scan.pixel))


def along_border(values: Array) -> Array:
    border = np.ones(values.shape, bool)
    border[2:-2, 2:-2] = False
    return values[border]


def taken_border(maps: Array, errors: Array | None = None) -> float:
    """The share of the border that is plainly not zero."""
    size = np.linalg.norm(maps, axis=0)
    doubt = 0 if errors is None else 1.5 * np.linalg.norm(errors, axis=0)
    return float(along_border(size > np.maximum(0.2 * np.percentile(size, 99), doubt)).mean())
