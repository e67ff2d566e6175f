"""A recursive Bayesian filter over the full likelihood.

The belief covers many windows. A window that shows no dip moves the belief out of it, and the
next window goes where most of the belief lies, so searching outward needs no code of its own.
"""

import math
from functools import partial
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from ..demod import Method
from ..demod.model import Floats, Model
from ..demod.series import DARK
from ._lattice import Lattice
from ._tracker import Aim, Moves, SearchRange

# The ways the field may move from one sample to the next: a drift, and a random step about it
# (in `Lattice.unit`). Their mixture has heavy tails, and its weights are learned from the data.
_STILL, _SLOW_TREND, _FAST_TREND, _LIKE_GUIDE = range(4)
_DRIFTS, _STEPS = map(
    np.array,
    zip(
        *[(_STILL, step) for step in (0.04, 0.15, 0.5, 1.5)],
        *[(_SLOW_TREND, step) for step in (0.04, 0.15)],
        *[(_FAST_TREND, step) for step in (0.15, 0.4)],
        *[(_LIKE_GUIDE, step) for step in (0.15, 0.5)],
        strict=True,
    ),
)
_ROUGH = _STEPS > 0.2
_FIRST_WEIGHTS = (1 / _STEPS) / (1 / _STEPS).sum()
_SWITCH = 0.15
_LEARNING_RATE = 0.01
_TREND_GAINS = {_SLOW_TREND: 0.06, _FAST_TREND: 1.0}
# Chances each sample of a jump to anywhere, and of one back to the previous line's value.
_JUMP, _REJOIN = 3e-4, 0.02
# Those chances hold for pixels, and for samples this long. In less time, less can happen.
_USUAL_SAMPLE = 10e-3
# Without a lock, the resonance may wander back into windows that were found empty.
_RETURN = 0.005
_LOCKED = 0.7
# Log-likelihood over flat light that is kept in hand, and that the lock needs.
_MOST_CREDIT, _LEAST_CREDIT = 12.0, 3.0


class BayesTracker:
    def __init__(self, model: Model, limits: SearchRange, frequency: float, method: Method) -> None:
        self._model = model
        # Always from the first model: the belief and the kernels depend on the lattice's spacing.
        self._lattice_about = partial(Lattice, model, limits)
        self._brightness = self._sample_time = 0.0
        self._weights = _FIRST_WEIGHTS.copy()
        self._lattice = self._lattice_about(frequency)
        widths = np.maximum(_STEPS * self._lattice.unit / self._lattice.spacing, 0.35)
        self._reaches = np.ceil(3.5 * widths).astype(np.int64)
        taps = np.arange(-self._reaches.max(), self._reaches.max() + 1)
        self._kernels = np.exp(-0.5 * (taps / widths[:, None]) ** 2)
        self._kernels /= self._kernels.sum(1, keepdims=True)
        self.restart(frequency)
        # A dry run, so that the seconds of compiling do not fall within a line.
        self.aim(Aim(frequency), Moves())
        self.observe(np.zeros(model.sweep.bins), 0, Aim(frequency))
        self.restart(frequency)

    def restart(self, frequency: float, guide: Floats | None = None) -> None:
        self._lattice = self._lattice_about(frequency)
        self._belief = np.outer(
            self._weights, self._lattice.around(frequency, self._lattice.unit / 3)
        )
        self._guide, self._sample = guide, 0
        self._last_seen = frequency
        self._drifts = np.zeros(4)
        self._credit = 0.0
        self.locked = False

    def use(self, model: Model) -> None:
        self._model = model

    def observe(self, spectrum: NDArray[Any], sweeps: int, aim: Aim) -> None:
        lattice = self._lattice
        likelihood, flat = lattice.likelihood(spectrum, aim, self._model)
        evidence, by_mode, by_frequency = _weigh(self._belief, likelihood)
        proof = math.log(evidence / flat)
        self._credit = min(max(self._credit + proof, 0.0), _MOST_CREDIT)
        if sweeps:
            self._sample_time = max(self._sample_time, sweeps / self._model.sweep.rate)
            brightness = int(spectrum.sum()) / sweeps
            # Darkness is no evidence against the dip, yet no lock outlasts it.
            if brightness < DARK * self._brightness:
                self._credit /= 2
            elif self.locked:
                self._brightness += 0.1 * (brightness - self._brightness)
        peak, weight = lattice.peak(by_frequency)
        was_locked, self.locked = self.locked, weight > _LOCKED and self._credit > _LEAST_CREDIT
        for trend, gain in _TREND_GAINS.items():
            step = peak - self._last_seen if self.locked and was_locked else 0.0
            self._drifts[trend] += gain * (step - self._drifts[trend])
        if self.locked:
            self._last_seen = peak
            wanted = 0.95 * by_mode + 0.05 / len(_STEPS)
            self._weights += _LEARNING_RATE * (wanted - self._weights)
        self._weighed(likelihood, peak, proof)
        if self.locked:
            self._follow(peak)
        self._predict()

    def _weighed(self, likelihood: Floats, peak: float, proof: float) -> None:
        """For subclasses: a visit's likelihood on the lattice, the belief's peak after it, and its
        log-likelihood over flat light."""

    def aim(self, now: Aim, moves: Moves) -> Aim:
        return Aim(self._center(now.center, moves.dead), self._model.usual_table)

    def prediction(self) -> tuple[Floats, Floats]:
        """Frequencies within half a span of the likeliest for the next visit, and their chances."""
        lattice, belief = self._lattice, _marginals(self._belief)[1]
        top, side = int(belief.argmax()), int(0.5 * self._model.sweep.span / lattice.spacing)
        near = slice(max(top - side, 0), top + side + 1)
        return lattice.frequencies[near], belief[near]

    def _center(self, center: float, dead_visits: float) -> float:
        lattice, span = self._lattice, self._model.window
        by_mode, by_frequency = _marginals(self._belief)
        drift = float(by_mode @ self._drifts[_DRIFTS])
        ahead = drift * max(dead_visits - 0.5, 0)
        good_enough = 0.88 - 0.18 * min(dead_visits * self._sample_time / _USUAL_SAMPLE, 1)
        here = lattice.worth_at(by_frequency, center - ahead)
        # No window is worth more than 1, which settles most samples.
        if here > good_enough:
            return center
        worth = lattice.worth(by_frequency)
        best = int(worth.argmax())
        if here > good_enough * worth[best]:
            return center
        # Leading a slow dip puts off the next retune. A fast one may turn at any moment.
        lead = math.copysign(min(3 * abs(drift), max(0.15 * span - abs(drift) / 2, 0)), drift)
        return float(lattice.frequencies[best] + ahead + lead)

    def _predict(self) -> None:
        lattice, guide = self._lattice, self._guide
        self._sample += 1
        pace = min(self._sample_time / _USUAL_SAMPLE, 1.0) if guide is None and self.locked else 1.0
        arrivals = (_JUMP * pace**2 if self.locked else _RETURN) * lattice.around(
            self._last_seen, 4 * lattice.unit
        )
        self._drifts[_LIKE_GUIDE] = 0.0
        if guide is not None and self._sample < len(guide):
            self._drifts[_LIKE_GUIDE] = guide[self._sample] - guide[self._sample - 1]
            arrivals += _REJOIN * lattice.around(guide[self._sample], lattice.unit / 3)
        shifts = self._drifts[_DRIFTS] / lattice.spacing
        self._belief = _advance(
            self._belief,
            self._weights if pace == 1 else self._weights * np.where(_ROUGH, pace**2, 1),
            shifts,
            self._kernels,
            self._reaches,
            *lattice.allowed_range,
            arrivals,
        )

    def _follow(self, peak: float) -> None:
        """Slide the lattice along when the resonance has gone far from its middle."""
        size = len(self._lattice.frequencies)
        shift = self._lattice.index(peak) - size // 2
        if abs(shift) > size // 8:
            self._lattice = self._lattice_about(self._lattice.frequencies[size // 2 + shift])
            self._belief = np.roll(self._belief, -shift, axis=1)
            self._belief[:, slice(-shift, None) if shift > 0 else slice(-shift)] = 0


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _marginals(belief: Floats) -> tuple[Floats, Floats]:
    modes, size = belief.shape
    by_mode, by_frequency = np.zeros(modes), np.zeros(size)
    for mode in range(modes):
        total = 0.0
        for i in range(size):
            total += belief[mode, i]
            by_frequency[i] += belief[mode, i]
        by_mode[mode] = total
    return by_mode, by_frequency


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _weigh(belief: Floats, likelihood: Floats) -> tuple[float, Floats, Floats]:
    """Bayes' rule, in place. Returns the evidence and the marginals."""
    evidence = 0.0
    for weights in belief:
        for i in range(len(likelihood)):
            evidence += weights[i] * likelihood[i]
    for weights in belief:
        for i in range(len(likelihood)):
            weights[i] *= likelihood[i] / evidence
    by_mode, by_frequency = _marginals(belief)
    return evidence, by_mode, by_frequency


@numba.njit(cache=True, fastmath=True, error_model="numpy")
def _advance(
    belief: Floats,
    weights: Floats,
    shifts: Floats,
    kernels: Floats,
    reaches: NDArray[np.int64],
    first: int,
    end: int,
    arrivals: Floats,
) -> Floats:
    """One sample on. Points outside `first` to `end` are left empty."""
    modes, size = len(belief), end - first
    middle = kernels.shape[1] // 2
    _, total = _marginals(belief)
    result = np.zeros(belief.shape)
    source = np.empty(size)
    norm = 0.0
    for mode in range(modes):
        out, own, pooled = result[mode, first:end], belief[mode, first:end], total[first:end]
        for i in range(size):
            source[i] = (1 - _SWITCH) * own[i] + _SWITCH * weights[mode] * pooled[i]
        whole = int(np.floor(shifts[mode]))
        part = shifts[mode] - whole
        before = 0.0
        for tap in range(-reaches[mode], reaches[mode] + 2):
            here = kernels[mode, middle + tap] if tap <= reaches[mode] else 0.0
            weight, before = (1 - part) * here + part * before, here
            step = tap + whole
            if abs(step) < size:
                into, outof = out[max(step, 0) :], source[max(-step, 0) :]
                for i in range(size - abs(step)):
                    into[i] += weight * outof[i]
        for i in range(size):
            out[i] += weights[mode] * arrivals[first + i]
            norm += out[i]
    for mode in range(modes):
        out = result[mode, first:end]
        for i in range(size):
            out[i] *= 1 / norm
    return result
