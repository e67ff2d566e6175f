"""Between a frame's pixels and the sample's, when the sample drifts from row to row."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..demod.model import Floats

# A windowed sinc that reaches this many pixels keeps a period of three pixels to within 2 %.
_REACH = 4


class Resampler:
    """Takes row i of its result from `rows[i]`, and `shifts[i]` pixels further along x."""

    def __init__(self, rows: Floats, shifts: Floats, width: int) -> None:
        self._rows, self._shifts, self._width = rows, shifts, width
        self._kernels = lru_cache(lambda reach: [_kernel(at, reach) for at in (rows, shifts)])

    def nearest(self, image: NDArray[Any], outside: float = 0) -> NDArray[Any]:
        rows, shifts = (np.rint(at).astype(np.intp)[:, None] for at in (self._rows, self._shifts))
        columns = shifts + np.arange(self._width)
        taken = image.take(rows * self._width + columns, mode="clip")
        taken[(rows < 0) | (rows >= len(image)) | (columns < 0) | (columns >= self._width)] = (
            outside
        )
        return taken

    def between(self, image: Floats, reach: int = _REACH, power: int = 1) -> Floats:
        """Interpolate, with the edge pixels continued. A `power` of 2 suits variances."""
        (top, down), (left, along) = self._kernels(reach)
        taps, width = range(2 * reach), self._width
        rows = sum(down[t] ** power * image.take(top + t, 0, mode="clip") for t in taps)
        columns = np.clip(left[:, None] + np.arange(width + 2 * reach - 1), 0, width - 1)
        wide = np.take_along_axis(np.asarray(rows), columns, 1)
        return np.asarray(sum(along[t] ** power * wide[:, t : t + width] for t in taps))


class Warp:
    """`drift` (rows, 2) is how far the sample had moved along y and x at each row, in pixels."""

    def __init__(self, drift: Floats, width: int) -> None:
        rows, (down, along) = np.arange(len(drift), dtype=float), drift.T
        self.to_frame = Resampler(rows - down, -along, width)
        source = rows
        for _ in range(3):
            source = rows + np.interp(source, rows, down)
        self.to_sample = Resampler(source, np.interp(source, rows, along), width)


def _kernel(places: Floats, reach: int) -> tuple[NDArray[np.intp], Floats]:
    """Lanczos's: the first pixel that each place draws on, and the weights (taps, places, 1)."""
    below = np.floor(places)
    distance = np.arange(1 - reach, reach + 1)[:, None] - (places - below)
    weights = np.sinc(distance) * np.sinc(distance / reach)
    weights /= weights.sum(0)
    # As it stands it misplaces a slope by a hundredth of a pixel.
    moment = (weights * distance).sum(0)
    weights[reach - 1] += moment
    weights[reach] -= moment
    return below.astype(np.intp) + 1 - reach, weights[..., None]
