"""One image out of registered frames.

A frame's estimate is linear in its pixel's own photons, so their weighted mean is what the merged
photons would give. Two things would spoil that. Weights that depend on a pixel's own noise bias
it, so they come from how the pixel was swept. And a short interpolation blurs, so frames go to
their nearest pixels first, and a long one then adds what that mean leaves unexplained.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its subpackages are slow to import, and load on first use this way.
from numpy.typing import NDArray

from ..demod import GYROMAGNETIC_RATIO, Reason
from ..demod.model import Floats
from ..documents import RETRACE, UPPER, stem_of
from ._warp import Warp

Arrays = Mapping[str, NDArray[Any]]
Mask = NDArray[np.bool_]

NEEDED = ("field", "field_error", "reason", "contrast", "linewidth", "sweeps", "sweep_table")
"""What merging reads of a pass, whichever quantity is wanted."""
_SHARP = ("frequency", "mean_shift", "gradient")
# These say nothing for or against a dip.
_UNSEEN = (Reason.NOT_SCANNED, Reason.RETUNING, Reason.NO_PHOTONS, Reason.CLIPPED)
# A frame has found another dip if it is a linewidth and this many error bars from the rest.
_ELSEWHERE = 5.0
# A pixel has no dip if its merged contrast is under this share of the usual, and this many standard
# errors below that. Tuned on dead and half-contrast patches, in 2 to 20 frames of 2 ms.
_SHALLOW, _SIGNIFICANT = 0.25, 3.5
# How much less χ² must be among the nearest pixels than among interpolated ones, to keep those.
_RINGING = 10.0
# What interpolation loses of the finest detail comes from the nearest pixels' mean, through this
# filter. Tuned so that white noise keeps its level; a period of 2.5 pixels keeps its amplitude.
_SOFTEN = (0.06, 0.88, 0.06)


class Layer(NamedTuple):
    """A frame, or the part of one that was scanned in one go."""

    arrays: Arrays
    rows: Mask
    warp: Warp


def merge(layers: Sequence[Layer]) -> dict[str, NDArray[Any]]:
    """Each of the frames' arrays on the sample's grid, and `frames_used`."""
    names = list(layers[0].arrays)
    merged: dict[str, NDArray[Any]] = {}
    for suffix in (RETRACE, ""):
        if f"field{suffix}" in names:
            ours = [name for name in names if name.endswith(RETRACE) == bool(suffix)]
            merged |= _Pass(layers, suffix).merged(ours)
    return {name: merged[name] for name in [*names, "frames_used"]}


class _Pass:
    """The trace or the retrace."""

    def __init__(self, layers: Sequence[Layer], suffix: str) -> None:
        self._layers, self._suffix = layers, suffix
        own = [
            np.where(layer.rows[:, None], reason, Reason.NOT_SCANNED).astype(np.uint8)
            for layer, reason in zip(layers, self._frames("reason"), strict=True)
        ]
        reasons = self._nearest(own, Reason.NOT_SCANNED)
        self._scanned = reasons != Reason.NOT_SCANNED.value
        self._good = self._agreeing([reason == Reason.VALID.value for reason in own])
        good = self._nearest(self._good)
        self._reason = self._verdict(reasons, good)
        self._valid = self._reason == Reason.VALID.value
        # A pixel that is not valid still gets a best guess.
        self._used = np.where(self._valid, good, self._scanned)
        self._weights = self._nearest(map(self._weight, layers, self._good)) * self._used
        self._total = np.where(self._used.any(0), self._weights.sum(0), np.nan)
        self._fill = tuple(
            scipy.ndimage.distance_transform_edt(
                ~self._valid & self._valid.any(), return_distances=False, return_indices=True
            )
        )

    def merged(self, names: list[str]) -> dict[str, NDArray[Any]]:
        suffix, first = self._suffix, self._layers[0].arrays
        field, error, sharp = self._field()
        merged = {
            f"field{suffix}": field,
            f"field_error{suffix}": error,
            f"valid{suffix}": self._valid,
            f"reason{suffix}": self._reason,
            "frames_used": (self._used.sum(0) * self._valid).astype(np.int32),
        }
        for name in (name for name in names if name not in merged):
            frames, stem = [layer.arrays[name] for layer in self._layers], stem_of(name)
            if frames[0].ndim == 1:
                values = self._by_row(frames, stem == "repair_time")
            elif stem in _SHARP:
                values = self._mean(np.where(sharp, *self._registered(frames)))
            elif stem == "gradient_error":
                values = self._error(self._variances(frames, sharp))
            elif stem == "sweeps":
                values = (self._nearest(frames) * self._used).sum(0)
            elif frames[0].dtype.kind == "f":
                values = self._mean(self._nearest(frames))
            else:
                values = (self._nearest(frames) * self._used).max(0)
            merged[name] = values.astype(first[name].dtype)
        return merged

    def _field(self) -> tuple[Floats, Floats, Mask]:
        """Also where interpolation serves. Beside a step too steep for the pixels, it rings."""
        errors = self._frames("field_error")
        variances = self._variances(errors, np.zeros_like(self._valid))
        stacks = self._registered(self._frames("field"))
        fine, coarse = (
            np.where(self._used, (stack - self._mean(stack)) ** 2 / (variances + 1e-100), 0).sum(0)
            for stack in stacks
        )
        rings = coarse < np.minimum(fine - _RINGING, fine / 2)
        exact, nearest = (self._mean(stack)[self._fill] for stack in stacks)
        highest = scipy.ndimage.maximum_filter(nearest, 3)
        overshoot = np.maximum(exact - highest, scipy.ndimage.minimum_filter(nearest, 3) - exact)
        sharp = self._valid & ~(rings | (coarse < fine) & (overshoot > self._error(variances)))
        error = self._error(self._variances(errors, sharp))
        # Frames that differ by far more than their error bars speak for themselves.
        misfit, freedom = np.where(sharp, fine, coarse), np.maximum(self._used.sum(0) - 1, 1)
        differ = misfit > freedom + 4 * np.sqrt(2 * freedom) + 4
        error[differ] *= np.sqrt(misfit / freedom)[differ]
        return self._mean(np.where(sharp, *stacks)), error, sharp

    def _registered(self, frames: list[Floats]) -> tuple[Floats, Floats]:
        """Each frame at the sample's pixels: interpolated, and from its nearest pixel."""
        nearest = self._nearest(frames)
        model = np.nan_to_num(self._mean(nearest)[self._fill])
        for axis in (0, 1):
            model = scipy.ndimage.convolve1d(model, _SOFTEN, axis, mode="nearest")
        exact = np.empty(nearest.shape)
        for out, frame, good, layer in zip(exact, frames, self._good, self._layers, strict=True):
            forth, back = layer.warp.to_frame, layer.warp.to_sample
            known = good & forth.nearest(self._valid)
            out[:] = model + back.between(np.where(known, frame - forth.between(model), 0))
        return exact, nearest

    def _variances(self, errors: list[Floats], sharp: Mask) -> Floats:
        """Interpolation mixes a pixel's noise with its neighbours', and keeps its level."""
        stack = self._nearest(errors) ** 2
        for out, error, good, layer in zip(stack, errors, self._good, self._layers, strict=True):
            if sharp.any():
                spread = layer.warp.to_sample.between
                mixed = spread(np.where(good, error**2, 0), 2, power=2)
                out[sharp] = (mixed / (spread(good.astype(float), 2, power=2) + 1e-100))[sharp]
        return stack

    def _agreeing(self, valid: list[Mask]) -> list[Mask]:
        """Each frame's valid pixels, less those that found another dip than most frames did."""
        fields = self._frames("field")
        stack = self._nearest(map(np.where, valid, fields, [np.nan] * len(valid)), np.nan)
        middle = np.maximum((~np.isnan(stack)).sum(0) - 1, 0) // 2
        stack.sort(0)
        median, kept = np.take_along_axis(stack, middle[None], 0)[0], []
        for index, (layer, field) in enumerate(zip(self._layers, fields, strict=True)):
            error, width = (layer.arrays[n + self._suffix] for n in ("field_error", "linewidth"))
            apart = np.abs(field - layer.warp.to_frame.nearest(median, np.nan))
            far = apart > np.maximum(_ELSEWHERE * error, width / GYROMAGNETIC_RATIO)
            kept.append(valid[index] & ~far)
        return kept

    def _verdict(self, reasons: NDArray[np.uint8], good: Mask) -> NDArray[np.uint8]:
        """The frames vote. Any one of them passes a few pixels that have no dip."""
        seen = ~np.isin(reasons, _UNSEEN)
        votes, voters, valid = good.sum(0), seen.sum(0), (reasons == Reason.VALID.value).sum(0)
        failures = [reason for reason in Reason if reason not in (Reason.VALID, Reason.NOT_SCANNED)]
        counts = np.array([(reasons == reason.value).sum(0) for reason in failures])
        reason = np.array(failures, np.uint8)[counts.argmax(0)]
        reason[2 * votes >= np.maximum(voters, 1)] = Reason.VALID
        if (reason == Reason.VALID.value).any():
            contrast, error = self._contrast(seen)
            usual = np.median(contrast[reason == Reason.VALID.value])
            flat = contrast < np.minimum(_SHALLOW * usual, usual - _SIGNIFICANT * error)
            flat &= contrast < _SIGNIFICANT * error
            flat |= (2 * votes == voters) & (contrast < usual / 2)
            reason[flat & (voters > 1) & (reason == Reason.VALID.value)] = Reason.NO_DIP
        reason[3 * votes < 2 * valid] = Reason.TWO_DIPS
        reason[~self._scanned.any(0)] = Reason.NOT_SCANNED
        return reason

    def _contrast(self, seen: Mask) -> tuple[Floats, Floats]:
        """The merged dip's depth, and its standard error from the scatter between frames."""
        sweeps = self._nearest(self._frames("sweeps")) * seen
        each, total = np.where(seen, self._nearest(self._frames("contrast")), 0), sweeps.sum(0)
        mean = (sweeps * each).sum(0) / np.maximum(total, 1)
        freedom = np.maximum(seen.sum(0) - 1, 0).sum()
        variance = (sweeps * (each - mean) ** 2).sum() / max(freedom, 1)
        return mean, np.sqrt(variance / np.maximum(total, 1))

    def _weight(self, layer: Layer, good: Mask) -> Floats:
        """One over the variance that is usual for so many sweeps of a pixel's tables."""
        arrays, suffixes = layer.arrays, (self._suffix, UPPER + self._suffix)
        cost = sum(
            1 / np.maximum(arrays[n], 0.01) for s in suffixes if (n := f"sweeps{s}") in arrays
        )
        kind = np.zeros(good.shape, np.intp)
        for suffix in suffixes:
            kind = 256 * kind + arrays.get(f"sweep_table{suffix}", 0)
        variance = arrays[f"field_error{self._suffix}"] ** 2
        for one in np.unique(kind[good]):
            alike = good & (kind == one)
            variance[alike] = ((variance / cost)[alike].mean() * np.asarray(cost))[alike]
        return np.nan_to_num(1 / variance)

    def _by_row(self, frames: list[Floats], add: bool) -> Floats:
        rows = np.array([layer.rows for layer in self._layers])
        total = np.where(rows.any(0), np.where(rows, frames, 0).sum(0), np.nan)
        return total if add else total / np.maximum(rows.sum(0), 1)

    def _frames(self, name: str) -> list[NDArray[Any]]:
        return [layer.arrays[name + self._suffix] for layer in self._layers]

    def _nearest(self, frames: Iterable[NDArray[Any]], outside: float = 0) -> NDArray[Any]:
        pairs = zip(self._layers, frames, strict=True)
        return np.array([layer.warp.to_sample.nearest(frame, outside) for layer, frame in pairs])

    def _mean(self, stack: Floats) -> Floats:
        return np.where(self._used, self._weights * stack, 0).sum(0) / self._total

    def _error(self, variances: Floats) -> Floats:
        return np.sqrt(self._mean(self._weights * variances) / self._total)
