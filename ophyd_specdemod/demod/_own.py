"""Each visit's resonance from its own photons, in one scoring step from the neighbours' guess.

The step is linear in the counts, so it has unit gain at the noise of the Cramér-Rao bound, even
where a visit alone could never find its dip. With many photons it ends on the likelihood's peak.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._line import Floats
from ._posterior import FINE, MISFIT
from ._smoother import Guide
from .model import Model, Templates

# The coefficients of the polynomial through seven points of the grid, from its values.
_TAPS = np.arange(-3, 4)
_POLYNOMIAL = np.linalg.inv(np.vander(_TAPS, increasing=True))
# The flanks are curved, so a guess of this variance, in half widths, flattens their mean slope.
# Tuned for unit gain at 1 ms on the hematite sample, a sine and a flat field.
_FLATTENING = 0.7
# Error bars, in steps of the grid, between which the guess gives way to the likelihood's peak.
_SHARP = (0.3, 0.6)
# The local depth is averaged to this precision, and believed from this many standard errors.
_DEPTH_PRECISION, _DEPTH_SIGNIFICANT, _MOST_NEIGHBOURS = 0.1, 3.0, 200


class Scored(NamedTuple):
    """Visits' likelihoods on the model's grid."""

    counts: Floats
    photons: Floats
    scores: Floats
    templates: list[Templates]
    which: NDArray[np.intp]

    def at(self, values: list[Floats | float], place: Floats) -> Floats:
        """Interpolate what each of the templates holds on the grid."""
        size = self.scores.shape[1]
        table = np.concatenate([np.broadcast_to(value, size) for value in values])
        below = np.minimum(place.astype(np.intp), size - 2)
        low, high = (table[below + (self.which * size + step)] for step in (0, 1))
        return low + (place - below) * (high - low)


class Own(NamedTuple):
    place: Floats
    """In steps of the grid, as is the error."""
    error: Floats
    contrast: Floats
    light: Floats
    """The mean over the bins, as a share of the undimmed light."""


def own_estimates(model: Model, scored: Scored, guide: Guide, trusted: NDArray[np.bool_]) -> Own:
    """`trusted` visits are those whose neighbours are sure of the dip."""
    size, templates, photons = scored.scores.shape[1], scored.templates, scored.photons + 1e-100
    middle = np.clip(np.rint(guide.place).astype(np.intp), 3, size - 4)
    seven = scored.scores.take((middle + size * np.arange(len(middle))) + _TAPS[:, None])
    terms = _POLYNOMIAL @ seven
    slopes = terms[1:] * np.arange(1, 7)[:, None]
    start = np.clip(guide.place - middle, -3, 3)

    def at(name: str, step: Floats) -> Floats:
        return scored.at([getattr(one, name) for one in templates], middle + step)

    information = at("information", start) * (photons * model.spacing**2)
    if (sharp := np.flatnonzero(information > model.noise.white / _SHARP[1] ** 2)).size:
        own, peak = slopes[:, sharp], start[sharp]
        for _ in range(2):
            curvature = -_horner(own[1:] * np.arange(1, 6)[:, None], peak)
            peak = np.clip(peak + _horner(own, peak) / np.maximum(curvature, 1e-100), -2, 2)
        trust = np.interp((information[sharp] / model.noise.white) ** -0.5, _SHARP, (1, 0))
        start[sharp] += trust * (curvature > 0) * (peak - start[sharp])
        information = at("information", start) * (photons * model.spacing**2)

    excess = [one.excess(model.noise) for one in templates]
    lack, light = at("lack", start), at("light", start)
    proof = (lack + at("evidence", start)) * photons + 1e-100
    depth = (_horner(terms, start) + lack * photons) / proof
    proof /= np.array([depth_excess for _, depth_excess in excess])[scored.which]
    gain = _local_depth(depth, proof * trusted)
    gain = gain / (1 + _FLATTENING * guide.variance * (model.spacing / model.scale) ** 2)
    place = middle + start + _horner(slopes, start) / (information * gain)
    variance = scored.at([position for position, _ in excess], middle + start) / information
    contrast = model.line.contrast * depth / np.maximum(light + depth * (1 - light), 1e-3)
    return Own(np.clip(place, 0, size - 1), np.sqrt(variance) / gain, contrast, light)


def polish(model: Model, counts: Floats, offsets: Floats, table: int, centers: Floats) -> Floats:
    """Newton's steps on the exact likelihood, for visits that the grid is too coarse for."""
    step = model.scale / 100
    for _ in range(2 if model.resolved else 8):
        below, here, above = (
            (counts * model.log_shares(offsets + shift, table, centers)).sum(1)
            for shift in (-step, 0, step)
        )
        move = step * (above - below) / np.maximum(2 * (2 * here - above - below), 1e-100)
        offsets = offsets + np.clip(move, -model.scale / 2, model.scale / 2)
    return offsets


def needs_polish(model: Model, error: Floats) -> NDArray[np.bool_]:
    """`error` is in Hz."""
    return error < model.scale * (FINE if model.resolved else 0.3)


def misfits(model: Model, scored: Scored, offsets: Floats, excess: float) -> NDArray[np.bool_]:
    """Visits that one dip at `offsets` does not explain."""
    place = np.clip((offsets - model.offsets[0]) / model.spacing, 0, len(model.offsets) - 1.001)
    found = np.empty(len(place), bool)
    for index, one in enumerate(scored.templates):
        rows = scored.which == index if len(scored.templates) > 1 else slice(None)
        below, photons, probes = place[rows].astype(np.intp), scored.photons[rows], one.probes
        low, high = (probes.expected.T.take(below + step, 1) for step in (0, 1))
        usual = (low + (place[rows] - below) * (high - low)) * photons
        misfit = (scored.scores[rows].T[probes.places] - usual) ** 2 * probes.precision[:, None]
        found[rows] = misfit.max(0, initial=0) > MISFIT**2 * excess * photons
    return found


def _horner(terms: Floats, x: Floats) -> Floats:
    value = terms[-1] * x
    for term in terms[-2:0:-1]:
        value += term
        value *= x
    return value + terms[0]


def _local_depth(depth: Floats, weight: Floats) -> Floats:
    """The dip's depth as a share of the model's: 1, but where neighbours show that it is not."""
    side = int(min(0.5 / (_DEPTH_PRECISION**2 * weight.mean() + 1e-100), _MOST_NEIGHBOURS))

    def nearby(values: Floats) -> Floats:
        sums = np.cumsum(np.concatenate([np.zeros(side + 1), values, np.zeros(side)]))
        return sums[2 * side + 1 :] - sums[: len(values)]

    total = np.maximum(nearby(weight), 1e-9)
    change = nearby(weight * (depth - 1)) / total
    believed = np.clip(np.abs(change) * np.sqrt(total) - _DEPTH_SIGNIFICANT, 0, 1)
    return np.maximum(1 + believed * change, 0.1)
