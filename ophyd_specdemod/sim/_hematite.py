"""A hematite-like film: in-plane domains and their stray field."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from ._sample import Sample

_CELLS = 1024
_CELL = 0.03
_STANDOFF = 0.09
_DOMAIN_SIZE = 1.0
_PEAK_TO_PEAK = 500e-6
_NV_AXIS = (np.sqrt(2 / 3), 0.0, np.sqrt(1 / 3))


def stray_field(
    moment_x: NDArray[np.float64],
    moment_y: NDArray[np.float64],
    cell: float,
    height: float,
    axis: tuple[float, float, float],
) -> NDArray[np.float64]:
    """The field along `axis` above a thin periodic film, in units of µ0 × moment a unit area."""
    ky = 2 * np.pi * fft.fftfreq(moment_x.shape[0], cell)[:, None]
    kx = 2 * np.pi * fft.rfftfreq(moment_x.shape[1], cell)
    k = np.hypot(kx, ky)
    charge = -1j * (kx * fft.rfft2(moment_x) + ky * fft.rfft2(moment_y))
    potential = charge * np.exp(-k * height) / (2 * np.maximum(k, 1e-12))
    minus_gradient = k * axis[2] - 1j * (kx * axis[0] + ky * axis[1])
    return fft.irfft2(minus_gradient * potential, moment_x.shape)


@lru_cache(maxsize=4)
def hematite(seed: int = 0) -> Sample:
    """Domains of about 1 µm along six easy directions, 90 nm below the probe.

    The moment is set to give 500 µT peak to peak. The pattern repeats every 30.72 µm.

    Parameters
    ----------
    seed
        Chooses the pattern of domains.
    """
    noise = np.random.default_rng(seed).normal(size=(6, _CELLS // 4, _CELLS // 4))
    blur = 0.4 * _DOMAIN_SIZE / _CELL
    coarse = ndimage.fourier_gaussian(fft.rfft2(noise), (0, blur / 4, blur / 4), n=_CELLS // 4)
    fine = np.zeros((6, _CELLS, _CELLS // 2 + 1), np.complex64)
    half = _CELLS // 8
    fine[:, :half, :half], fine[:, -half:, :half] = (
        coarse[:, :half, :half],
        coarse[:, -half:, :half],
    )
    angle = fft.irfft2(fine).argmax(0) * np.pi / 3
    tesla = stray_field(np.cos(angle), np.sin(angle), _CELL, _STANDOFF, _NV_AXIS)
    tesla *= _PEAK_TO_PEAK / np.ptp(tesla)
    spline = ndimage.spline_filter(tesla, mode="grid-wrap")

    def field(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        cells = np.array(np.broadcast_arrays(y, x), float) / _CELL
        flat = ndimage.map_coordinates(
            spline, cells.reshape(2, -1), mode="grid-wrap", prefilter=False
        )
        return flat.reshape(cells.shape[1:])

    return Sample(field)
