"""Where the resonance lies in each of a row of visits, given all of them.

A hidden Markov model. Its state is the resonance's place on a grid about the window, or "away"
(far outside, or no dip at all), and how roughly the field is changing.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._blocks import BLOCK, at_least, filled, load, store, total
from ._compiled import helper, kernel
from ._line import Floats

Singles = NDArray[np.float32]

# Standard deviations of the step between visits, in linewidths, from calm to rough, and how
# usual each is. Tuned on the hematite sample and the CrI3 maps, from 2 to 1,000 pixels a second.
_ROUGHNESS = np.array([0.05, 0.2, 0.6, 2.0])
_USUAL = np.array([0.5, 0.3, 0.15, 0.05], np.float32)
_MODES = len(_USUAL)
_SWITCH = 0.1
_LEAVE, _RETURN = 1e-4, 0.02
# Keeps one impossible visit from zeroing the chain, and products clear of slow subnormals.
_FLOOR = np.float32(1e-13)
# Steps that reach this many points start from cells of a few points, at a quarter of the cost.
_WIDE, _CELL = 18, 4


@dataclass(frozen=True)
class Belief:
    """The forward state after a visit: (roughness, grid) weights, and the rest is "away"."""

    weights: Singles
    center: float


class Guide(NamedTuple):
    """What all visits together say of each. Places are in steps of the grid."""

    posterior: Singles
    """(visits, grid). Each row's shortfall from 1 is the chance of "away"."""
    peak: NDArray[np.intp]
    confidence: Floats
    """The chance that the resonance lies near the peak."""
    place: Floats
    variance: Floats
    """Of the place, if it is near the peak."""
    inside: Floats
    """The chance that it lies near the peak and in the window."""


class _Chain(NamedTuple):
    ratio: Singles
    away_ratio: Floats
    shifts: NDArray[np.intp]
    pinned: NDArray[np.bool_]
    steps: Singles
    """(roughness, taps): the chance of each step."""
    reaches: NDArray[np.intp]
    forward: Singles
    """Row 0 is the state before the first visit."""
    forward_away: Floats
    padded: Singles
    """Scratch for one roughness, with zeros either side."""
    pooled: Singles
    """Scratch for a sum over the roughnesses."""


def smooth(
    log_ratio: NDArray[Any],
    centers: Floats,
    linewidth: float,
    pinned: NDArray[np.bool_],
    before: Belief | None,
    near: int,
    window: NDArray[np.bool_],
) -> tuple[Guide, Belief]:
    """From log-likelihood ratios (visits, grid) against flat light, on whole blocks of points.

    `centers`, `linewidth` and `near` are in steps of the grid. `pinned` visits are known not to
    be away, and may have jumped. `window` says which points lie in the window.
    """
    visits, size = log_ratio.shape
    if before is None or before.weights.shape[1] != size:
        before = Belief(np.outer(_USUAL, np.full(size, 0.5 / size, np.float32)), centers[0])
    ratio, top = np.empty((visits, size), np.float32), np.empty(visits)
    _relative(np.asarray(log_ratio, np.float32), ratio, top)
    forward, forward_away = np.empty((visits + 1, _MODES, size), np.float32), np.empty(visits + 1)
    forward[0], forward_away[0] = before.weights, max(1 - before.weights.sum(), 0)
    chain = _Chain(
        np.exp(ratio, out=ratio),
        np.where(pinned, 0, np.exp(-top) + _FLOOR),
        np.rint(centers - np.r_[before.center, centers[:-1]]).astype(np.intp),
        pinned,
        *_steps(round(linewidth, 1)),
        forward,
        forward_away,
        np.zeros(size + 2 * BLOCK, np.float32),
        np.empty(size, np.float32),
    )
    guide = Guide(np.empty_like(ratio), np.empty(visits, np.intp), *np.empty((4, visits)))
    _forward(chain)
    _backward(chain, np.ones_like(before.weights), guide.posterior)
    _summarise(guide, near, window.astype(np.float32))
    return guide, Belief(forward[-1].copy(), centers[-1])


@lru_cache(maxsize=8)
def _steps(linewidth: float) -> tuple[Singles, NDArray[np.intp]]:
    widths = np.maximum(_ROUGHNESS * linewidth, 0.4)[:, None]
    reaches = (4 * widths).astype(np.intp)
    longest = reaches.max() + BLOCK + _CELL
    taps = np.arange(-longest, longest + 1) - (reaches >= _WIDE) * (_CELL - 1) / 2
    steps = np.exp(-0.5 * (taps / widths) ** 2) * (np.abs(taps) <= reaches)
    return (steps * (1 - _LEAVE) / steps.sum(1, keepdims=True)).astype(np.float32), reaches[:, 0]


@helper
def _spread(chain: _Chain, mode: int, shift: int, j: int, size: int) -> Any:
    """The block at j of Σ padded[i] × steps(j + shift − i)."""
    reach, middle, to = chain.reaches[mode], chain.steps.shape[1] // 2, j + shift
    result = filled(0)
    if reach < _WIDE:
        for step in range(max(-reach, 1 - BLOCK - to), min(reach + 1, size - to)):
            chance = chain.steps[mode, np.uint64(middle + step)]
            result = result + load(chain.padded, BLOCK + to + step) * chance
        return result
    for i in range(max(to - reach, 0) // _CELL * _CELL, min(to + BLOCK + reach, size), _CELL):
        weight = np.float32(0)
        for point in range(_CELL):
            weight += chain.padded[np.uint64(BLOCK + i + point)]
        result = result + load(chain.steps[mode], middle + to - i) * weight
    return result


@kernel
def _relative(log_ratio: Singles, out: Singles, top: Floats) -> None:
    for n in range(len(top)):
        best = np.float32(0)
        for j in range(out.shape[1]):
            best = max(best, log_ratio[n, j])
        for j in range(out.shape[1]):
            out[n, j] = max(log_ratio[n, j] - best, np.float32(-30))
        top[n] = min(best, np.float32(30))


@kernel
def _forward(chain: _Chain) -> None:
    forward, ratio, pooled = chain.forward, chain.ratio, chain.pooled
    visits, size = ratio.shape
    for n in range(visits):
        before, now = n * _MODES * size, (n + 1) * _MODES * size
        arriving = (1.0 if chain.pinned[n] else chain.forward_away[n]) * _RETURN / size
        for j in range(0, size, BLOCK):
            every = filled(0)
            for mode in range(_MODES):
                every = every + load(forward, before + mode * size + j)
            store(pooled, j, every)
        stayed = seen = filled(0)
        for mode in range(_MODES):
            for j in range(0, size, BLOCK):
                same = load(forward, before + mode * size + j) * (1 - _SWITCH)
                store(chain.padded, BLOCK + j, same + load(pooled, j) * (_SWITCH * _USUAL[mode]))
            for j in range(0, size, BLOCK):
                prior = _spread(chain, mode, chain.shifts[n], j, size) + arriving * _USUAL[mode]
                weight = prior * load(ratio, n * size + j)
                store(forward, now + mode * size + j, weight)
                stayed, seen = stayed + prior, seen + weight
        away = max(1 - total(stayed), _LEAVE) * chain.away_ratio[n]
        scale = 1 / (total(seen) + away)
        chain.forward_away[n + 1] = away * scale
        for at in range(now, now + _MODES * size, BLOCK):
            store(forward, at, load(forward, at) * scale + _FLOOR)


@kernel
def _backward(chain: _Chain, backward: Singles, posterior: Singles) -> None:
    forward, ratio, pooled = chain.forward, chain.ratio, chain.pooled
    visits, size = ratio.shape
    backward_away = 1.0
    for n in range(visits - 1, -1, -1):
        seen = ahead = filled(0)
        for j in range(0, size, BLOCK):
            weight = usual = filled(0)
            for mode in range(_MODES):
                message = load(backward, mode * size + j)
                weight = weight + message * load(forward, ((n + 1) * _MODES + mode) * size + j)
                usual = usual + message * _USUAL[mode]
            store(posterior, n * size + j, weight)
            store(pooled, j, filled(0))
            seen, ahead = seen + weight, ahead + usual * load(ratio, n * size + j)
        share = 1 / (total(seen) + chain.forward_away[n + 1] * backward_away)
        # Stepping off the grid leads away, so spread each state's excess over "away".
        gone, arriving = backward_away * chain.away_ratio[n], total(ahead) / size
        for mode in range(_MODES):
            for j in range(0, size, BLOCK):
                excess = load(backward, mode * size + j) * load(ratio, n * size + j) + -gone
                store(chain.padded, BLOCK + j, excess)
            for j in range(0, size, BLOCK):
                moved = _spread(chain, mode, -chain.shifts[n], j, size)
                store(backward, mode * size + j, moved)
                store(pooled, j, load(pooled, j) + moved * _USUAL[mode])
        jumped = _RETURN * arriving * chain.pinned[n]
        backward_away = (1 - _RETURN) * gone + _RETURN * arriving + jumped
        scale = 1 / (backward_away + gone + arriving)
        backward_away = backward_away * scale + _FLOOR
        for j in range(0, size, BLOCK):
            store(posterior, n * size + j, load(posterior, n * size + j) * share)
            switched = load(pooled, j) * _SWITCH + gone
            for at in range(j, _MODES * size, size):
                message = at_least(load(backward, at) * (1 - _SWITCH) + switched, 0)
                store(backward, at, message * scale + (jumped * scale + _FLOOR))


@kernel
def _summarise(guide: Guide, near: int, window: Singles) -> None:
    posterior = guide.posterior
    for n in range(len(posterior)):
        peak, best = 0, posterior[n, 0]
        for j in range(len(window)):
            peak = j if posterior[n, j] > best else peak
            best = max(best, posterior[n, j])
        mass = first = second = inside = np.float32(0)
        for j in range(len(window)):
            step = np.float32(np.int32(j - peak))
            weight = posterior[n, j] if abs(step) <= np.float32(near) else np.float32(0)
            mass, inside = mass + weight, inside + weight * window[j]
            first, second = first + weight * step, second + weight * step * step
        some = max(mass, np.float32(1e-37))
        mean = first / some
        guide.peak[n], guide.confidence[n], guide.inside[n] = peak, mass, inside
        guide.place[n], guide.variance[n] = peak + mean, abs(second / some - mean**2)
