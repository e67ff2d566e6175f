"""Fitting the line as the window cuts it, and judging what the fit found."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._estimates import NO_DIP, NO_IDEA, NO_PHOTONS, OUTSIDE_WINDOW, VALID, Estimates
from ._line import PROFILES, Floats, LineShape, ProfileName
from ._scoring import (
    DEPTH,
    LEVEL,
    PLACE,
    SCRATCH_ROWS,
    SECOND_DEPTH,
    SECOND_PLACE,
    WIDTH,
    fit_dips,
    scan_boxes,
)
from ._sweep import Sweep

# A Lorentzian's best box is this many half widths long, and this much shallower than its centre.
_BOX_LENGTH, _BOX_DEPTH = 2.8, 0.6
# The deviance by which a valid dip must beat one centred on the window's edge. It is taken for
# granted near the middle of the window, and this many standard errors from the edge.
_NOT_A_FLANK, _MIDDLE, _CLEAR = 5.0, 0.15, 20.0
_FURTHEST = 0.75
# Two dips must lower the deviance by this much, lie this many half widths apart, and the weaker
# must have this share of the stronger's depth. The last two keep a wrong profile from counting.
_TWO_GAIN, _TWO_APART, _TWO_SHARE = 20.0, 1.6, 0.2
# A fit of two dips is called for by a residual with a box this many standard deviations deep,
# or with this χ² in its slowest cosines. About 1 % of single dips have either.
_SUSPICIOUS, _SLOW_MISFIT, _COSINES = 3.7, 18.0, 10


class Fit(NamedTuple):
    parameters: Floats
    deviance: Floats
    variance: Floats
    residuals: Floats

    def improved(self, other: "Fit") -> "Fit":
        better = other.deviance < self.deviance
        for mine, theirs in zip(self, other, strict=True):
            mine[better] = theirs[better]
        return self


@lru_cache(maxsize=4)
def _cosines(bins: int) -> Floats:
    """Orthonormal columns."""
    orders = np.arange(1, min(_COSINES + 1, bins))
    return np.cos(np.pi * np.outer(np.arange(bins) + 0.5, orders) / bins) * math.sqrt(2 / bins)


class Fitter:
    """Fits of one profile to folded spectra (pixels, bins), passed through `ordered` first."""

    def __init__(self, sweep: Sweep, profile: ProfileName) -> None:
        self._sweep, self._profile = sweep, profile
        self._bins = bins = sweep.bins
        lag = sweep.delay * sweep.rate * bins
        self._roll = math.ceil(lag - 1e-9)
        inner = (np.arange(bins) + self._roll - lag) / bins - 0.5
        self._edges = np.concatenate([[-0.5], inner, np.full(1 + -(bins + 2) % 8, 0.5)])
        self._shifts = np.array(PROFILES[profile].shifts) / sweep.span
        self._lengths = 2 ** np.arange(int(math.log2(0.7 * bins)) + 1)
        self._work = np.zeros((SCRATCH_ROWS, len(self._edges) + 8))
        places, depths = (-_FURTHEST, _FURTHEST), (1e-7, 0.95)
        limits = [(1e-100, np.inf), places, (0.1 / bins, 1.0), depths, places, depths]
        self._limits = np.array(limits).T.copy()

    def ordered(self, folded: Floats) -> Floats:
        return np.roll(folded, -self._roll, 1) if self._roll else folded

    def known(self, counts: Floats, line: LineShape, place: Floats | None = None) -> Fit:
        """Fit place and level only, from `place` or else from the deepest box."""
        half_width = line.linewidth / 2 / self._sweep.span
        limits = self._limits.copy()
        limits[:, WIDTH], limits[:, DEPTH] = half_width, line.contrast
        start = np.empty((len(counts), 4))
        start[:, LEVEL], start[:, WIDTH:] = counts.mean(1), limits[0, WIDTH : DEPTH + 1]
        if place is not None:
            start[:, PLACE] = place
            return self._run(counts, start, limits)
        length = np.clip(round(_BOX_LENGTH * half_width * self._bins), 1, self._bins // 2)
        start[:, PLACE] = self._boxes(counts, np.array([length], np.intp))[0]
        return self._from_each_component(counts, start, start, limits)

    def free(self, counts: Floats, photons: Floats) -> tuple[Fit, Estimates]:
        place, length, lack, flat = self._boxes(counts, self._lengths)
        start = np.empty((len(counts), 4))
        start[:, LEVEL] = np.maximum(photons / self._bins + lack * length * 1.5, 1e-100)
        start[:, PLACE], start[:, WIDTH] = place, length / _BOX_LENGTH
        start[:, DEPTH] = np.clip(lack / _BOX_DEPTH / start[:, LEVEL], 1e-7, 0.9)
        resolved = start.copy()
        if len(self._shifts) > 1:
            resolved[:, WIDTH] = np.minimum(start[:, WIDTH], np.diff(self._shifts)[0] / 4)
            resolved[:, DEPTH] = np.minimum(start[:, DEPTH] * len(self._shifts), 0.9)
        fit = self._from_each_component(counts, start, resolved, self._limits)
        return fit, self.judge(counts, fit, photons, flat)

    def judge(self, counts: Floats, fit: Fit, photons: Floats, flat: Floats) -> Estimates:
        """`flat` is the deviance of flat light."""
        found = Estimates(len(photons))
        found.level, found.place, found.half_width, found.contrast = fit.parameters.T.copy()
        noise = self._dispersion(fit)
        evidence = (flat - fit.deviance) / (2 * noise)
        # Noise makes a faint dip look sharper than it is. The factor comes from simulated counts.
        variance = np.abs(fit.variance) * noise * (1 + 3.5 / np.maximum(evidence, 1))
        found.error = np.sqrt(np.fmin(variance, NO_IDEA**2))
        found.error[np.abs(found.place) == _FURTHEST] = NO_IDEA
        # A narrow dip has more places in which to arise by chance. 1 % of flat spectra pass.
        chances = 1 / np.clip(2 * found.half_width, 1 / self._bins, 0.5)
        needed = 3.6 + 0.2 * math.log(self._bins) + np.log(chances)
        found.reason[:] = np.where(np.abs(found.place) > 0.5, OUTSIDE_WINDOW, VALID)
        found.reason[~(evidence > needed)] = NO_DIP
        near = np.abs(found.place) > np.maximum(0.5 - _CLEAR * found.error, _MIDDLE)
        for edge in (-0.5, 0.5):
            rows = np.flatnonzero(near & (found.reason == VALID) & (found.place * edge > 0))
            if len(rows):
                gain = self._flank(counts[rows], fit.parameters[rows], edge) - fit.deviance[rows]
                found.reason[rows[gain < _NOT_A_FLANK * noise[rows]]] = OUTSIDE_WINDOW
        dark = photons == 0
        found.reason[dark], found.level[dark] = NO_PHOTONS, 0
        return found

    def flat_deviance(self, counts: Floats) -> Floats:
        return self._boxes(counts, self._lengths[-1:])[3]

    def suspicious(self, fit: Fit) -> NDArray[np.bool_]:
        """Whether the residual could hide a second dip."""
        level = fit.parameters[:, LEVEL]
        _, length, lack, _ = self._boxes(fit.residuals + level[:, None], self._lengths)
        deep = lack**2 * self._bins * length * (1 - length) > _SUSPICIOUS**2 * level
        slow = fit.residuals @ _cosines(self._bins)
        wavy = np.einsum("pk,pk->p", slow, slow) > _SLOW_MISFIT * level
        return deep | wavy | (fit.deviance > self._bins + 4 * math.sqrt(2 * self._bins))

    def two_dips(self, counts: Floats, one: Fit) -> NDArray[np.bool_]:
        """Whether two separate dips explain the counts far better than any single one."""
        level, place, width, depth = one.parameters.T
        other, length, lack, _ = self._boxes(one.residuals + level[:, None], self._lengths)
        apart, narrow = np.minimum(0.6 * width, 0.25), np.minimum(0.5 * width, 0.15)
        split = [level, place - apart, narrow, 0.8 * depth, place + apart, 0.8 * depth]
        weak = np.clip(lack / _BOX_DEPTH / level, 0.1 * depth, 0.9)
        added = [level, place, np.minimum(width, length), depth, other, weak]
        two = self._run(counts, np.column_stack(split), self._limits)
        two.improved(self._run(counts, np.column_stack(added), self._limits))

        places, half_width = two.parameters[:, [PLACE, SECOND_PLACE]].T, two.parameters[:, WIDTH]
        beyond = np.maximum(np.abs(places) - 0.5, 0) / half_width
        depths = two.parameters[:, [DEPTH, SECOND_DEPTH]].T / (1 + beyond**2)
        # Further dips swell the residual but are not noise. Most steps between bins miss them;
        # for shot noise the median square of a step is 0.91 of the level.
        steps = np.median(np.diff(two.residuals) ** 2, axis=1) / two.parameters[:, LEVEL]
        needed = two.deviance + _TWO_GAIN * np.clip(2 * steps, 1, self._dispersion(two))
        # The less the gain, the more the fitted separation scatters.
        least = (_TWO_APART + 2 / np.sqrt(np.maximum(one.deviance - two.deviance, 1))) * half_width
        found = (
            (one.deviance > needed)
            & (np.abs(places[0] - places[1]) > np.maximum(least, 1 / self._bins))
            & (depths.min(0) > _TWO_SHARE * depths.max(0))
            & (beyond.min(0) == 0)
        )
        for rival in ("gaussian", "lorentzian"):
            if rival != self._profile and found.any():
                fit, _ = Fitter(self._sweep, rival).free(counts[found], counts[found].sum(1))
                found[found] = fit.deviance > needed[found]
        return found

    def _flank(self, counts: Floats, start: Floats, edge: float) -> Floats:
        """The deviance of the best dip centred on the `edge`."""
        limits = self._limits.copy()
        limits[:, PLACE] = edge
        start[:, WIDTH] += np.abs(edge - start[:, PLACE]) / 2
        return self._run(counts, start, limits, settled=0.3).deviance

    def _dispersion(self, fit: Fit) -> Floats:
        """The variance in units of shot noise: 1, unless the residual is plainly larger."""
        freedom = max(self._bins - fit.parameters.shape[1], 1)
        plain = fit.deviance > 1.2 * freedom + 4 * math.sqrt(2 * freedom) + 4
        return np.where(plain, fit.deviance / freedom, 1.0)

    def _from_each_component(
        self, counts: Floats, whole: Floats, resolved: Floats, limits: Floats
    ) -> Fit:
        """The deepest box may be a whole multiplet, or any one of its lines."""
        fit = self._run(counts, whole.copy(), limits)
        if len(self._shifts) > 1:
            for shift in np.union1d(self._shifts, self._shifts / 2):
                start = resolved.copy()
                start[:, PLACE] -= shift
                fit.improved(self._run(counts, start, limits))
        return fit

    def _boxes(self, counts: Floats, lengths: NDArray[np.intp]) -> Floats:
        found = np.zeros((4, len(counts)))
        scan_boxes(counts, lengths, self._work, found)
        return found

    def _run(self, counts: Floats, start: Floats, limits: Floats, settled: float = 0.02) -> Fit:
        fit = Fit(start, np.empty(len(counts)), np.ones(len(counts)), np.zeros_like(counts))
        gaussian, small = PROFILES[self._profile].gaussian, np.zeros((9, 8))
        fit_dips(
            counts, self._edges, self._shifts, gaussian, limits, settled, *fit, self._work, small
        )
        return fit
