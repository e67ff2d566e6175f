"""Denoising a field image: a Wiener filter that learns the field's spectrum from the image.

The field is taken for a Gaussian process, isotropic and mirrored at the image's edges, so that
its cosine transform has independent coefficients. Error bars weight the pixels one by one.
"""

from typing import Any

import numpy as np
import scipy  # Its subpackages are slow to import, and load on first use this way.
from numpy.typing import ArrayLike, NDArray

from ..checks import finite, positive
from ._line import Floats

MAX_PIXELS = 25_000_000
# Holes are filled this many pixels in from their rim.
_REACH = 2
_ROUNDS, _ITERATIONS = 3, 25
# A band of the spectrum counts as measured this many standard errors above the noise.
_SIGNIFICANT = 3.0
# Residuals are pooled over a Gaussian of this many pixels. Noise seldom takes their mean square
# to _MISFIT.
_NEIGHBOURHOOD, _MISFIT = 1.5, 1.7


def denoise(
    field: ArrayLike,
    error: ArrayLike,
    valid: ArrayLike,
    pixel_size: tuple[float, float] = (1.0, 1.0),
    standoff: float | None = None,
) -> Floats:
    """An image, smoothed as far as its error bars justify.

    Pixels that are not valid, or not finite, carry no weight. They are interpolated within two
    pixels of a usable one, and NaN further away.

    Parameters
    ----------
    field
        The image on (y, x), in tesla or any other unit. The result has the same.
    error
        Each pixel's standard deviation, in that unit.
    valid
        Whether each pixel is to be used.
    pixel_size
        (dy, dx), in any unit of length.
    standoff
        From the sample to the NV centre, in the unit of `pixel_size`. It says how fast fine detail
        fades where noise hides it.
    """
    values, sigma, usable = _checked(field, error, valid)
    if np.shape(pixel_size) != (2,):
        raise ValueError(f"pixel_size must be (dy, dx), not {pixel_size!r}.")
    steps = [
        positive("pixel_size", abs(finite("pixel_size", step))) if pixels > 1 else 1.0
        for step, pixels in zip(pixel_size, values.shape, strict=True)
    ]
    if standoff is not None:
        positive("standoff", standoff)
    result = np.full(values.shape, np.nan)
    if usable.any():
        near = scipy.ndimage.binary_dilation(usable, iterations=_REACH)
        (box,) = scipy.ndimage.find_objects(near.view(np.uint8))
        unit = float(np.median(sigma[usable]))
        weight = np.where(usable, unit / np.maximum(sigma, unit / 100), 0)[box] ** 2
        scaled = np.where(usable, values / unit, 0)[box]
        result[box] = unit * _denoised(scaled, weight, steps, standoff)
        result[~near] = np.nan
    return result


def _checked(
    field: ArrayLike, error: ArrayLike, valid: ArrayLike
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    shape = np.shape(field)
    if len(shape) != 2:
        raise ValueError(f"field must be an image on (y, x), not of shape {shape}.")
    if shape[0] * shape[1] > MAX_PIXELS:
        raise ValueError(f"field has over {MAX_PIXELS:,} pixels. Denoise it in tiles.")
    for name, array in (("error", error), ("valid", valid)):
        if np.shape(array) not in ((), shape):
            raise ValueError(f"{name} has shape {np.shape(array)}, but field has {shape}.")
    values, sigma = np.asarray(field, float), np.broadcast_to(np.asarray(error, float), shape)
    usable = (np.asarray(valid) == 1) & np.isfinite(values) & np.isfinite(sigma)
    if (sigma[usable] <= 0).any():
        raise ValueError("error must be greater than zero at every valid pixel.")
    return values, sigma, usable


def _denoised(values: Floats, weight: Floats, steps: list[float], standoff: float | None) -> Floats:
    """In units of the typical error, so that the typical `weight` is 1."""
    plane = _plane(values, weight)
    # Transforms of awkward lengths take several times as long.
    padding = [(0, scipy.fft.next_fast_len(n, real=True) - n) for n in values.shape]
    data, weights = (np.pad(array, padding, "symmetric") for array in (values - plane, weight))
    ky, kx = (np.pi * np.arange(n) / (n * step) for n, step in zip(data.shape, steps, strict=True))
    bands = _Bands(np.hypot(ky[:, None], kx))
    trust = np.minimum(weights, 1)
    noise = float(np.mean(trust**2 / np.maximum(weights, 1e-300)))
    smooth = _rough_fill(data, trust)
    for _ in range(_ROUNDS):
        # The last estimate stands in for poor pixels, whose noise would swamp the spectrum.
        power = _forward(smooth + trust * (data - smooth)) ** 2
        smooth = _most_probable(data, weights, bands.spectrum(power, noise, standoff), smooth)
    smooth = smooth[: len(values), : values.shape[1]] + plane
    return smooth + _sharp_features(values - smooth, weight)


class _Bands:
    """Rings of the cosine transform, each 12 % wider than the last."""

    def __init__(self, wavenumber: Floats) -> None:
        lowest = wavenumber[wavenumber > 0].min() if wavenumber.size > 1 else 1.0
        self._position = np.log(np.maximum(wavenumber / lowest, 2))
        _, self._ring = np.unique((self._position.ravel() / 0.12).astype(int), return_inverse=True)
        self._sizes = np.bincount(self._ring)
        self._middles = self._mean(self._position)
        self._wavenumbers = lowest * np.exp(self._middles)

    def spectrum(self, power: Floats, noise: float, standoff: float | None) -> Floats:
        """The field's share of `power`, for each coefficient."""
        excess, doubt = self._mean(power) - noise, noise * np.sqrt(2 / self._sizes)
        # A stray field's power falls as exp(−2 k standoff). Without one, assume a steep power law.
        falls = (
            2 * standoff * np.diff(self._wavenumbers) if standoff else 6 * np.diff(self._middles)
        )
        level = np.maximum(excess, doubt / 2)
        for ring in np.flatnonzero(excess[1:] < _SIGNIFICANT * doubt[1:]) + 1:
            expected = level[ring - 1] * np.exp(-falls[ring - 1])
            level[ring] = max(min(level[ring], expected), excess[ring] - 2 * doubt[ring], 1e-9)
        return np.exp(np.interp(self._position, self._middles, np.log(level)))

    def _mean(self, values: Floats) -> Floats:
        return np.bincount(self._ring, values.ravel()) / self._sizes


def _most_probable(data: Floats, weight: Floats, spectrum: Floats, start: Floats) -> Floats:
    """Minimise Σ weight (x − data)² + Σ coefficient² / spectrum, by conjugate gradients."""
    stiffness = (1 / spectrum).ravel()
    inverse = 1 / (stiffness + weight[weight > 0].mean())

    def operator(matvec: Any) -> Any:
        return scipy.sparse.linalg.LinearOperator((data.size, data.size), matvec, dtype=float)

    def curvature(coefficients: Floats) -> Floats:
        image = _backward(coefficients.reshape(data.shape))
        return _forward(weight * image).ravel() + stiffness * coefficients

    coefficients, _ = scipy.sparse.linalg.cg(
        operator(curvature),
        _forward(weight * data).ravel(),
        _forward(start).ravel(),
        rtol=0,
        atol=1e-3 * np.sqrt(data.size),
        maxiter=_ITERATIONS,
        M=operator(inverse.__mul__),
    )
    return _backward(coefficients.reshape(data.shape))


def _sharp_features(residual: Floats, weight: Floats) -> Floats:
    """What to give back where one spectrum for the whole image has smoothed real detail away."""
    pooled, share = (
        scipy.ndimage.gaussian_filter(array, _NEIGHBOURHOOD)
        for array in (weight * residual**2, (weight > 0).astype(float))
    )
    misfit = pooled / np.maximum(share, 1e-300)
    return np.minimum(weight, 1) * residual * (1 - _MISFIT / np.maximum(misfit, _MISFIT))


def _plane(values: Floats, weight: Floats) -> Floats:
    """The best-fitting plane, which the mirrored edges would turn into kinks."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in values.shape), indexing="ij", sparse=True)
    terms = np.ones((1, 1)), y, x
    normal = [[np.sum(weight * a * b) for a in terms] for b in terms]
    fit = np.linalg.lstsq(normal, [np.sum(weight * values * a) for a in terms], rcond=1e-9)[0]
    return fit[0] + fit[1] * y + fit[2] * x


def _rough_fill(data: Floats, trust: Floats) -> Floats:
    """A local mean, over as wide an area as it takes to find data."""
    filled = np.zeros_like(data)
    for width in (81, 27, 9, 3):
        total, share = (
            scipy.ndimage.uniform_filter(scipy.ndimage.uniform_filter(array, width), width)
            for array in (trust * (data - filled), trust)
        )
        filled += total / (share + 0.01)
    return filled


def _forward(image: Floats) -> Floats:
    return scipy.fft.dctn(image, norm="ortho")


def _backward(coefficients: Floats) -> Floats:
    return scipy.fft.idctn(coefficients, norm="ortho")
