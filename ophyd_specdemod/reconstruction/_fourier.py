"""The plain inversion: divide by the kernel, under a Hann filter."""

import numpy as np
from scipy import ndimage

from ._grid import Grid
from ._map import Array

# An in-plane moment or NV axis is blind to some directions of k, where the gain must stay finite.
_BLIND = 0.05


class FourierInversion:
    def __init__(
        self, grid: Grid, kernel: Array, upright: Array, cutoff: float, usable: Array
    ) -> None:
        """`upright` is the size that `kernel` would have if moment and NV axis were along z."""
        self._grid, self._usable = grid, usable
        passed = (grid.k > 0) & (grid.k < 2 * np.pi / cutoff)
        hann = np.cos(grid.k[passed] * cutoff / 4) ** 2
        power = np.maximum(np.abs(kernel[passed]), _BLIND * upright[passed]) ** 2
        self._inverse = np.zeros_like(kernel)
        self._inverse[passed] = hann * kernel[passed].conj() / power

    def solve(self, field: Array) -> Array:
        field = fill_gaps(field, self._usable)
        field = field - np.median(np.concatenate([*field[[0, -1]], *field.T[[0, -1]]]))
        before, after = ((np.subtract(self._grid.shape, field.shape) + odd) // 2 for odd in (0, 1))
        padded = np.pad(field, np.transpose([before, after]), "linear_ramp")
        return self._grid.filtered(np.roll(padded, -before, (0, 1)), self._inverse)


def fill_gaps(field: Array, usable: Array) -> Array:
    """Each pixel that is not usable becomes the mean of its four neighbours."""
    nearest = ndimage.distance_transform_edt(~usable, return_distances=False, return_indices=True)
    filled = field[tuple(nearest)]
    neighbours = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
    for _ in range(5):
        filled = np.where(usable, field, ndimage.convolve(filled, neighbours, mode="nearest"))
    return filled
