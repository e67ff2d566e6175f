"""A known line shape: the likelihood on a grid of places, and the estimate that it supports."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._compiled import helper, kernel
from ._estimates import NO_DIP, NO_IDEA, NO_PHOTONS, OUTSIDE_WINDOW, VALID
from ._line import Floats, LineShape
from ._sweep import Sweep
from .model import Model, Probes

_PRIOR_OUTSIDE = 0.01
# The log Bayes factor against flat light that a valid dip needs. Flat light reaches it less
# easily as the expected evidence rises through _AMPLE, so it is lowered there. Under 2 % pass.
_EVIDENCE, _RELIEF, _AMPLE = 2.2, 1.1, (4.5, 7.0)
# The chance that a valid dip lies in the window.
_INSIDE = 0.8
# The estimate moves from the posterior's mean to the likelihood's peak as the expected evidence
# rises through _FEW, unless the posterior's spread about the peak, in half widths, passes _BROAD.
_FEW = (4.0, 5.2)
_BROAD = (0.45, 0.7)
# Standard deviations by which the spectrum must depart from the line to get a closer look.
MISFIT = 4.2
# Interpolation is good to about a thousandth of a half width. Below this error it would show.
FINE = 0.01

MISFITS, NEEDS_POLISH = 1, 2


class Prior(NamedTuple):
    """The part of a model's grid that a lone spectrum is searched on, in spans."""

    places: Floats
    shares: Floats
    weights: Floats
    light: Floats
    """Sum over the bins, in units of the level."""
    probes: Probes
    scale: float
    evidence: float
    """The expected log-likelihood ratio a photon, for a centred dip."""


class Located(NamedTuple):
    place: Floats
    error: Floats
    level: Floats
    reason: NDArray[np.uint8]
    doubts: NDArray[np.uint8]
    """MISFITS, NEEDS_POLISH, both or neither."""


@lru_cache(maxsize=8)
def prior_for(sweep: Sweep, line: LineShape) -> Prior | None:
    """None if the model's grid cannot resolve the line."""
    model = Model(sweep, line)
    if not model.resolved:
        return None
    templates = model.templates()
    kept = np.flatnonzero(np.abs(model.offsets) < model.reach + model.spacing)
    # Places run the way that the chirp does.
    kept = kept if sweep.direction == "up" else kept[::-1]
    places, probes = model.offsets[kept] / sweep.signed_span, templates.probes
    weights = np.clip((0.5 - np.abs(places)) / 0.1, _PRIOR_OUTSIDE, 1)
    return Prior(
        places=places,
        shares=templates.shares[kept],
        weights=weights / weights.sum(),
        light=templates.light[kept] * sweep.bins,
        probes=Probes(np.abs(probes.places - kept[0]), probes.expected[kept], probes.precision),
        scale=model.scale / sweep.span,
        evidence=float(templates.evidence[len(model.offsets) // 2]),
    )


def locate(prior: Prior, folded: Floats, photons: Floats, found: Located) -> None:
    scores, sums = prior.shares @ folded.T, np.zeros((7, len(folded)))
    _integrate(scores, prior.places, prior.weights, sums)
    _decide(scores, sums, photons, prior, found)


@helper
def _exp(x: float) -> float:
    """exp(x), to 0.3 % between −10 and 10, in a form that vectorises."""
    small = max(x, -50.0) / 256
    value = 1 + small * (1 + small / 2)
    for _ in range(8):
        value *= value
    return value


@helper
def _ramp(x: float, start: float, stop: float) -> float:
    return min(max((x - start) / (stop - start), 0.0), 1.0)


@helper
def _summit(scores: Floats, g: int, p: int) -> tuple[float, float]:
    """Steps from `g` to the top of the polynomial through seven points, and its curvature."""
    middle = scores[g, p]
    a, b, c = scores[g + 1, p] - middle, scores[g + 2, p] - middle, scores[g + 3, p] - middle
    x, y, z = scores[g - 1, p] - middle, scores[g - 2, p] - middle, scores[g - 3, p] - middle
    # Central differences: the first to the sixth derivative.
    d1 = (45 * (a - x) - 9 * (b - y) + (c - z)) / 60
    d2 = (270 * (a + x) - 27 * (b + y) + 2 * (c + z)) / 180
    d3 = (-13 * (a - x) + 8 * (b - y) - (c - z)) / 8
    d4 = (-39 * (a + x) + 12 * (b + y) - (c + z)) / 6
    d5 = (5 * (a - x) - 4 * (b - y) + (c - z)) / 2
    d6 = 15 * (a + x) - 6 * (b + y) + (c + z)
    s = min(max(d1 / max(-d2, 1e-100), -1.0), 1.0)
    slope = d1 + s * (d2 + s / 2 * (d3 + s / 3 * (d4 + s / 4 * (d5 + s / 5 * d6))))
    curvature = max(-(d2 + s * (d3 + s / 2 * (d4 + s / 3 * (d5 + s / 4 * d6)))), 1e-100)
    return min(max(s + slope / curvature, -1.0), 1.0), curvature


@kernel
def _integrate(scores: Floats, places: Floats, prior: Floats, sums: Floats) -> None:
    """Sums over the grid. Pixels are innermost, because the grid is too short to vectorise."""
    size, pixels = scores.shape
    top, best, mass, first = sums[0], sums[1], sums[2], sums[3]
    second, inside, anywhere = sums[4], sums[5], sums[6]
    for p in range(pixels):
        top[p] = -np.inf
    for g in range(size):
        row, log_prior = scores[g], np.log(prior[g])
        for p in range(pixels):
            value, before, index = row[p] + log_prior, top[p], best[p]
            best[p] = g if value > before else index
            top[p] = value if value > before else before
    spacing = places[1] - places[0]
    for g in range(size):
        row, log_prior, x = scores[g], np.log(prior[g]), places[g]
        within = _ramp(0.5 - abs(x), -spacing / 2, spacing / 2)
        without_prior = 1 / prior[g]
        for p in range(pixels):
            weight = _exp(row[p] + log_prior - top[p])
            mass[p] += weight
            first[p] += weight * x
            second[p] += weight * (x * x)
            inside[p] += weight * (within * without_prior)
            anywhere[p] += weight * without_prior


@kernel
def _decide(scores: Floats, sums: Floats, photons: Floats, prior: Prior, found: Located) -> None:
    places, light, scale, evidence = prior.places, prior.light, prior.scale, prior.evidence
    probes, expected, precision = prior.probes
    place, error, level, reason, doubts = found
    size, spacing = len(places), places[1] - places[0]
    chances = 1.1 * np.log(0.2 / scale)
    for p in range(len(photons)):
        # The prior chose the hill. Its top is the likelihood's own, which has no bias.
        g = min(max(int(sums[1, p]), 3), size - 4)
        while g < size - 4 and scores[g + 1, p] > scores[g, p]:
            g += 1
        while g > 3 and scores[g - 1, p] > scores[g, p]:
            g -= 1
        step, curvature = _summit(scores, g, p)
        peak = places[g] + step * spacing

        mean = sums[3, p] / sums[2, p]
        variance = max(sums[4, p] / sums[2, p] - mean * mean, 0.0)
        spread = np.sqrt(variance + (mean - peak) ** 2) / scale
        trust = _ramp(photons[p] * evidence, _FEW[0], _FEW[1]) * _ramp(spread, _BROAD[1], _BROAD[0])
        x = mean + trust * (peak - mean)
        # The grid cannot measure a posterior that is narrower than its spacing.
        local = min(spacing**2 / curvature, variance + spacing**2)
        place[p] = x
        error[p] = min(np.sqrt(variance + trust * (local - variance)), NO_IDEA)

        position = (x - places[0]) / spacing
        below = min(max(int(position), 0), size - 2)
        part = position - below
        level[p] = photons[p] / (light[below] + part * (light[below + 1] - light[below]))
        misfit = 0.0
        for k in range(len(probes)):
            usual = expected[below, k] + part * (expected[below + 1, k] - expected[below, k])
            excess = scores[probes[k], p] - photons[p] * usual
            misfit = max(misfit, excess * excess * precision[k])
        doubts[p] = MISFITS * (misfit > MISFIT**2 * photons[p])

        inside = sums[5, p] > _INSIDE * sums[6, p] or variance + error[p] ** 2 < spacing**2
        needed = _EVIDENCE - _RELIEF * _ramp(photons[p] * evidence - chances, _AMPLE[0], _AMPLE[1])
        if photons[p] == 0:
            reason[p] = NO_PHOTONS
        elif sums[2, p] < _exp(needed - sums[0, p]):
            reason[p] = NO_DIP
            # Flat light pushes the dip out of the window, however sure the posterior looks.
            if abs(x) > 0.5:
                place[p], error[p] = np.copysign(0.5, x), NO_IDEA
        elif not inside or abs(peak) + 0.5 * error[p] > 0.5:
            reason[p] = OUTSIDE_WINDOW
        else:
            reason[p] = VALID if abs(x - peak) < scale else NO_DIP
            doubts[p] += NEEDS_POLISH * (error[p] < FINE * scale)
