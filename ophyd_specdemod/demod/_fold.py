"""Checking raw bins and adding up their sweeps."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._compiled import kernel
from ._line import Floats

Rows = slice | NDArray[np.intp]

# Folded values in a block, which then stays in the processor's cache; and raw values copied.
_BLOCK, _MOST_COPIED = 30_000, 1_000_000
# Each dtype costs a compilation, which only long records repay.
_LEAST_NATIVE = 20_000
_NATIVE = {np.dtype(code) for code in ("u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f4", "f8")}
_MOST_PHOTONS = 1e100


class Records:
    """Raw counts of shape (..., sweeps × bins), folded a block of pixels at a time."""

    def __init__(self, counts: ArrayLike, bins: int) -> None:
        if np.ma.is_masked(counts):
            raise ValueError("counts has masked bins. Pass whole sweeps; drop broken records.")
        raw = np.asarray(counts)
        if raw.dtype.kind not in "iuf" or raw.ndim == 0:
            raise ValueError(
                "counts must be an array of numbers, with the bins along its last axis."
            )
        self.sweeps, spare = divmod(raw.shape[-1], bins)
        if spare or not self.sweeps:
            raise ValueError(
                f"counts has {raw.shape[-1]} bins a pixel, which is not a whole number of sweeps "
                f"of {bins} bins. Check the sweep's rate and dwell, or trim the record."
            )
        self.bins, self.shape = bins, raw.shape[:-1]
        self.pixels = math.prod(self.shape)
        self._dtype = raw.dtype if raw.size >= _LEAST_NATIVE and raw.dtype in _NATIVE else float
        try:
            self._raw = raw.reshape(self.pixels, raw.shape[-1], copy=False)
        except ValueError:
            self._raw = raw

    def blocks(
        self, only: NDArray[np.intp] | None = None, width: int = 0
    ) -> Iterator[tuple[Rows, Floats, Floats]]:
        """Pixel numbers, their folded spectra, and the photons in each, until the next block.

        `width` is how many values a pixel the caller will derive, if more than the bins.
        """
        size = max(min(_BLOCK // max(self.bins, width), _MOST_COPIED // self._raw.shape[-1]), 1)
        total = self.pixels if only is None else len(only)
        folded, photons = np.empty((min(size, total), self.bins)), np.empty(min(size, total))
        for start in range(0, total, size):
            span = slice(start, min(start + size, total))
            rows = span if only is None else only[span]
            block = folded[: total - start], photons[: total - start]
            self._fold(rows, *block)
            yield rows, *block

    def folded(self, rows: slice) -> Floats:
        folded = np.empty((rows.stop - rows.start, self.bins))
        self._fold(rows, folded, np.empty(len(folded)))
        return folded

    def _fold(self, rows: Rows, folded: Floats, photons: Floats) -> None:
        where = rows if self._raw.ndim == 2 else np.unravel_index(np.r_[rows], self.shape)
        raw = np.ascontiguousarray(self._raw[where], self._dtype)
        raw = raw.view() if raw.flags.aligned else raw.copy()
        # Otherwise read-only input would be compiled for separately.
        raw.flags.writeable = False
        if not _add_sweeps(raw, folded, photons):
            if not np.isfinite(raw).all():
                raise ValueError(
                    "counts holds NaN or infinity. Pass photon counts; drop broken records."
                )
            if (raw < 0).any():
                raise ValueError(
                    "counts holds negative values. Pass photon counts, nothing subtracted."
                )
            raise ValueError(f"counts adds up to over {_MOST_PHOTONS:g}. Pass photon counts.")


def fold(counts: ArrayLike, bins: int) -> tuple[Floats, int]:
    """Sum the sweeps in (..., sweeps × bins) to (..., bins), and say how many there were."""
    records = Records(counts, bins)
    folded = np.empty((records.pixels, bins))
    for rows, block, _ in records.blocks():
        folded[rows] = block
    return folded.reshape(*records.shape, bins), records.sweeps


@kernel
def _add_sweeps(raw: NDArray[Any], folded: Floats, photons: Floats) -> bool:
    """False if any value cannot be a count."""
    bins = np.uint64(folded.shape[1])
    sweeps = np.uint64(raw.shape[1]) // bins
    five = np.uint64(5)
    bad = 0
    for pixel in range(len(raw)):
        total = 0.0
        for b in range(bins):
            folded[pixel, b] = 0.0
        # Five sweeps at a time: a sweep alone is too short to repay a vector loop's set-up.
        for group in range(sweeps // five):
            first = np.uint64(group) * five * bins
            for b in range(bins):
                at, part = first + b, 0.0
                for _ in range(5):
                    value = raw[pixel, at]
                    bad |= value < 0
                    part += value
                    at += bins
                folded[pixel, b] += part
        for sweep in range(sweeps - sweeps % five, sweeps):
            for b in range(bins):
                value = raw[pixel, sweep * bins + b]
                bad |= value < 0
                folded[pixel, b] += value
        for b in range(bins):
            total += folded[pixel, b]
        photons[pixel] = total
        bad |= not total < _MOST_PHOTONS
    return bad == 0
