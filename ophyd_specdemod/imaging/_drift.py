"""How far the sample drifted, from frames of it that may each be mostly noise.

Each frame is compared with the mean of the others, so its noise cannot vouch for itself. The
shifts then give a path in time, which also says how far the sample moved within a frame.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages are slow to import, and load on first use this way.
from numpy.typing import NDArray

from ..demod.model import Floats
from ._warp import Warp

# Frames are compared after a Gaussian blur of this many pixels, along axes at least this long.
_BLUR, _SHORTEST = 1.5, 10
# In standard errors: for a frame to have jumped, and for the frames to share any feature at all.
# Flat simulated samples of 12 to 100 pixels a side pass neither.
_JUMPED, _SHARED = 5.0, 4.0
# As shares of the image's variance: a misfit that needs no search, and the price of each pixel of
# a jump, which settles on the nearest match in a periodic sample.
_CLOSE, _JUMP_PRICE = 0.25, 0.02
_LEAST_OVERLAP = 0.3
_ROUNDS, _SETTLED = 8, 0.02
# Variances in pixels² over the whole scan, of a steady drift and of a random walk. Either must
# raise the log evidence by `_DOUBT`, so that a still sample is seldom resampled.
_VARIANCES, _DOUBT = (1e-12, *np.geomspace(1e-3, 1e4, 8)), 2.0


class Frame(NamedTuple):
    values: Floats
    error: Floats
    valid: NDArray[np.bool_]
    times: Floats
    """Of each row, in seconds; NaN if it was not scanned."""


class Drift(NamedTuple):
    """In pixels along y and x, since time 0."""

    rows: Floats
    """(frames, rows, 2)"""
    error: Floats
    """(frames, 2): of a frame's own shift. Infinite where it shows nothing to go by."""

    @classmethod
    def none(cls, frames: int, rows: int) -> "Drift":
        return cls(np.zeros((frames, rows, 2)), np.full((frames, 2), np.inf))


class _Blurred(NamedTuple):
    values: Floats
    weight: Floats
    """The inverse variance of a pixel before the blur; 0 where the blur lacks pixels."""


def find_drift(frames: Sequence[Frame]) -> Drift:
    """`frames` are in the order of time, and each has a row."""
    height, width = shape = frames[0].values.shape
    drift, free = Drift.none(len(frames), height), np.array(shape) >= _SHORTEST
    if len(frames) < 2 or not free.any():
        return drift
    blurred = [_blurred(frame, np.where(free, _BLUR, 0)) for frame in frames]
    middles = np.array([np.nanmean(frame.times) for frame in frames])
    lags = np.array([_every_row(frame.times) for frame in frames]) - middles[:, None]
    cell = float(np.prod(np.where(free, 2 * np.sqrt(np.pi) * _BLUR, 1)))
    shifts = _whole_pixels(blurred, free)
    rows = shifts[:, None] + drift.rows
    for _ in range(_ROUNDS):
        moved = [_moved(one, Warp(at, width)) for one, at in zip(blurred, rows, strict=True)]
        axes, steps, precision = _mismatch(moved, free, cell)
        measured = shifts @ axes + steps
        paths = [_path(middles, *one) for one in zip(measured.T, precision.T, strict=True)]
        shifts = np.column_stack(paths) @ axes.T
        speeds = _speeds(middles, shifts)
        shifts -= shifts[0] - speeds[0] * middles[0]
        before, rows = rows, shifts[:, None] + speeds[:, None] * lags[..., None]
        if np.abs(rows - before).max() < _SETTLED:
            break
    error = np.sqrt(1 / (precision + 1e-12) @ axes.T**2)
    return Drift(rows, np.where(error < max(shape), error, np.inf))


def _every_row(times: Floats) -> Floats:
    scanned = np.flatnonzero(~np.isnan(times))
    return np.interp(np.arange(len(times)), scanned, times[scanned])


def _blurred(frame: Frame, widths: Floats) -> _Blurred:
    def blur(image: NDArray[np.generic]) -> Floats:
        return scipy.ndimage.gaussian_filter(image, widths, output=float, mode="constant")

    share = blur(frame.valid) + 1e-9
    scanned = np.broadcast_to(~np.isnan(frame.times)[:, None], share.shape)
    # A blur that is cut short at an edge moves features, and edges do not drift.
    whole = (blur(scanned) > 0.95) & (share > 0.5)
    variance = blur(np.where(frame.valid, frame.error**2, 0)) / share
    values = blur(np.where(frame.valid, frame.values, 0)) / share
    return _Blurred(values, np.divide(share, variance, np.zeros(share.shape), where=whole))


def _moved(frame: _Blurred, warp: Warp) -> _Blurred:
    return _Blurred(warp.to_sample.between(frame.values, 2), warp.to_sample.nearest(frame.weight))


def _whole_pixels(frames: list[_Blurred], free: NDArray[np.bool_]) -> Floats:
    """Each frame's rough shift against those before it: the last one's, unless it has jumped."""
    height, width = frames[0].values.shape

    def at(frame: _Blurred, shift: Floats) -> _Blurred:
        return _Blurred(*map(Warp(np.tile(shift, (height, 1)), width).to_sample.nearest, frame))

    shifts, (total, weight) = [np.zeros(2)], np.zeros((2, height, width))
    for frame in frames:
        known = _Blurred(total / (weight + 1e-100), weight)
        shift = shifts[-1]
        if (both := (here := at(frame, shift)).weight * (weight > 0)).any():
            variance = _variance(known.values, weight)
            if _variance(here.values - known.values, both) > _CLOSE * variance:
                best = _best_match(frame, known, shift, free, _JUMP_PRICE * variance)
                shift = best if _fits_better(frame, at(known, -best), at(known, -shift)) else shift
        shifts.append(shift)
        here = at(frame, shift)
        total, weight = total + here.weight * here.values, weight + here.weight
    return np.array(shifts[1:])


def _variance(values: Floats, weight: Floats) -> float:
    return float(np.average((values - np.average(values, weights=weight)) ** 2, weights=weight))


def _best_match(
    frame: _Blurred, known: _Blurred, near: Floats, free: NDArray[np.bool_], price: float
) -> Floats:
    """The shift with the least variance of the difference, plus `price` for each pixel."""
    size = [scipy.fft.next_fast_len(2 * n, real=True) for n in frame.values.shape]
    ours, theirs = (
        [scipy.fft.rfft2(weight * values**power, size) for power in range(3)]
        for values, weight in (frame, (known.values, known.weight > 0))
    )
    theirs = [np.conj(one) for one in theirs]
    overlap, difference, square = (
        scipy.fft.irfft2(spectrum, size)
        for spectrum in (
            ours[0] * theirs[0],
            ours[1] * theirs[0] - ours[0] * theirs[1],
            ours[2] * theirs[0] - 2 * ours[1] * theirs[1] + ours[0] * theirs[2],
        )
    )
    shifts = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in size), indexing="ij"), -1)
    allowed = (overlap > _LEAST_OVERLAP * overlap.max()) & ~shifts[..., ~free].any(-1)
    if not allowed.any():
        return near
    shifts, overlap = np.rint(shifts[allowed]), overlap[allowed]
    misfit = square[allowed] / overlap - (difference[allowed] / overlap) ** 2
    return shifts[np.argmin(misfit + price * np.linalg.norm(shifts - near, axis=1))]


def _fits_better(frame: _Blurred, new: _Blurred, old: _Blurred) -> bool:
    if not (weight := frame.weight * (new.weight > 0) * (old.weight > 0)).any():
        return False
    before, after = (_variance(frame.values - one.values, weight) for one in (old, new))
    noise = 2 * np.sqrt(_variance(new.values - old.values, weight) / weight.sum())
    return bool(before - after > _JUMPED * noise)


def _mismatch(
    frames: list[_Blurred], free: NDArray[np.bool_], cell: float
) -> tuple[Floats, Floats, Floats]:
    """The features' principal axes as columns, and along them each frame's remaining shift and
    its inverse variance. A blur leaves one independent value in `cell` pixels."""
    total, weights = sum(one.weight * one.values for one in frames), sum(f.weight for f in frames)
    shared, seen = np.zeros((2, len(frames), 2, 2))
    pull, misfit, pixels = np.zeros((len(frames), 2)), np.ones(len(frames)), 1
    for index, (values, weight) in enumerate(frames):
        rest = weights - weight
        others = (total - weight * values) / np.where(rest > 1e-9 * weights, rest, np.nan)
        slopes, own = _slopes(others, free), _slopes(values, free)
        used = np.isfinite(slopes.sum(0) + others) & (weight > 0)
        if used.sum() < cell:
            continue
        slopes, own, weight = slopes[:, used], own[:, used], weight[used]
        # A frame's offset is no drift: the field or the temperature may have changed.
        slopes -= np.average(slopes, 1, weight)[:, None]
        residual = (others - values)[used] * (rest[used] / np.asarray(weights)[used])
        weighted = slopes * weight
        shared[index], seen[index] = weighted @ own.T, weighted @ slopes.T
        pull[index], pixels = weighted @ residual, max(pixels, len(weight))
        misfit[index] = max(_variance(residual, weight) * weight.mean() * cell, 1)
    axes = np.linalg.eigh(shared.sum(0) + shared.sum(0).T)[1]
    shared, seen = (np.einsum("ia,fij,ja->fa", axes, one, axes) for one in (shared, seen))
    # The share of the slopes' power that is the sample's, not noise.
    real = shared.sum(0) / (seen.sum(0) + 1e-100)
    real *= real > np.abs(1 - real) * _SHARED * np.sqrt(cell / pixels)
    steps = np.divide(pull @ axes, real * seen, np.zeros(seen.shape), where=real * seen > 0)
    return axes, steps, np.maximum(real**2 * seen, 0) / misfit[:, None]


def _slopes(image: Floats, free: NDArray[np.bool_]) -> Floats:
    return np.array([np.gradient(image, axis=i) if free[i] else 0 * image for i in range(2)])


def _path(times: Floats, measured: Floats, precision: Floats) -> Floats:
    """The likeliest steady drift plus random walk, each as strong as the measurements show."""
    root, share = np.sqrt(precision), (times - times[0]) / (times[-1] - times[0] + 1e-100)
    walk, line = np.minimum.outer(share, share), np.column_stack([np.ones(len(times)), share])
    spectrum, modes = np.linalg.eigh(root[:, None] * walk * root)
    data, design = modes.T @ (root * measured), modes.T @ (root[:, None] * line)
    fits = []
    for steady, random in product(_VARIANCES, _VARIANCES):
        weight, prior = 1 / (1 + random * np.maximum(spectrum, 0)), np.array([1e-6, 1 / steady])
        normal = (design.T * weight) @ design + np.diag(prior)
        straight = np.linalg.solve(normal, design.T @ (weight * data))
        left = data - design @ straight
        cost = weight @ left**2 + prior @ straight**2 - np.log(weight).sum()
        cost += np.linalg.slogdet(normal / prior)[1]
        cost += 2 * _DOUBT * sum(one > _VARIANCES[0] for one in (steady, random))
        fits.append((cost, straight, random * weight * left))
    _, straight, rest = min(fits, key=lambda fit: fit[0])
    return line @ straight + walk @ (root * (modes @ rest))


def _speeds(times: Floats, shifts: Floats) -> Floats:
    """Within each frame. A jump to one side of it, which the other does not share, is no speed."""
    between = np.diff(shifts, axis=0) / (np.diff(times)[:, None] + 1e-100)
    mirrored = np.pad(between, ((1, 1), (0, 0)), "reflect")
    continued = np.pad(between, ((1, 1), (0, 0)), "reflect", reflect_type="odd")
    before, after = mirrored[:-1], mirrored[1:]
    limit = 2 * np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    return np.clip((continued[:-1] + continued[1:]) / 2, -limit, limit)
