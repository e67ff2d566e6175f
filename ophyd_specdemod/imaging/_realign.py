"""Putting the pixels of a row back where a lagging stage really measured them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..demod import Reason
from ..demod.visits import SUMMED
from ..documents import RETRACE, quantity_of, stem_of
from ._reducer import Values, summary

_INTERPOLATED = ("field", "frequency", "mean_shift", "gradient", "count_rate", "contrast")
# Pixels. Two measurements further apart than this have one missing between them.
_NEIGHBOURS = 1.5


def realigned(values: Mapping[str, Any], shift: float, step: int, unsettled: int = 0) -> Values:
    """A row's results, interpolated onto the pixels that the stage trailed by `shift` pixels.

    `step` is -1 if it was flown against x. Its first `unsettled` pixels are left out.
    """
    row = dict(values)
    for suffix in ("", RETRACE) if "field" + RETRACE in values else ("",):
        keys = _keys(values, suffix)
        left, right, share, reached = _sources(values, suffix, shift, step, unsettled)
        nearest = np.where(share > 0.5, right, left)
        # Beside a pixel that is not valid, the nearer one alone decides.
        both = values["valid" + suffix][left] & values["valid" + suffix][right]
        share = np.where(both, share, share > 0.5)
        for key in keys:
            old, stem = values[key], stem_of(key)
            if stem in _INTERPOLATED:
                row[key] = ((1 - share) * old[left] + share * old[right]).astype(old.dtype)
            elif stem.endswith("_error"):
                row[key] = np.hypot((1 - share) * old[left], share * old[right])
            else:
                row[key] = old[nearest]
        row["valid" + suffix] &= reached
        row["reason" + suffix][~reached] = Reason.NOT_SCANNED
    return row | summary(row)


def moved_visits(values: Mapping[str, Any], shift: float, step: int, unsettled: int = 0) -> Values:
    """As `realigned`, for spectra, which can only move by whole pixels."""
    row = dict(values)
    for suffix in ("", RETRACE) if "center" + RETRACE in values else ("",):
        left, right, share, reached = _sources(values, suffix, shift, step, unsettled)
        for key in _keys(values, suffix):
            row[key] = values[key][np.where(share > 0.5, right, left)]
            if stem_of(key) in SUMMED:
                row[key][~reached] = 0
    return row


def _keys(values: Mapping[str, Any], suffix: str) -> list[str]:
    ours = [key for key in values if quantity_of(key) and np.ndim(values[key])]
    return [key for key in ours if key.endswith(RETRACE) == bool(suffix)]


def _sources(
    values: Mapping[str, Any], suffix: str, shift: float, step: int, unsettled: int
) -> tuple[Any, Any, Any, Any]:
    """For each pixel: the visits either side, the second's share, and whether either is near."""
    if suffix:
        step, unsettled = -step, 0
    repaired = np.asarray(values["repaired" + suffix], bool)
    pixels = np.arange(len(repaired))
    # A repair was measured at rest, and so in its place.
    places = np.where(repaired, pixels, pixels - step * shift)
    kept = pixels[repaired | (pixels[::step] >= min(unsettled, len(pixels) - 1))]
    kept = kept[np.argsort(places[kept], kind="stable")]
    after = np.searchsorted(places[kept], pixels)
    left, right = kept[np.maximum(after - 1, 0)], kept[np.minimum(after, len(kept) - 1)]
    behind, ahead = np.abs(pixels - places[left]), np.abs(places[right] - pixels)
    between = (left != right) & (behind + ahead <= _NEIGHBOURS)
    share = np.where(between, behind / np.maximum(behind + ahead, 1e-9), ahead < behind)
    return left, right, share, between | (np.minimum(behind, ahead) <= 0.5)
