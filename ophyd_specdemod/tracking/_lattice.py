"""A grid of frequencies much wider than the window, on which beliefs are held."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..demod.model import Floats, Model
from ._tracker import Aim, SearchRange

_MOST_POINTS_EACH_SIDE = 512


class Lattice:
    def __init__(self, model: Model, limits: SearchRange, middle: float) -> None:
        span, linewidth = model.sweep.span, model.line.linewidth
        self.spacing = min(max(linewidth / 8, span / 96), max(linewidth / 3, span / 400), span / 16)
        self.unit = min(max(linewidth, span / 3), span / 2)
        """The scale of steps that matter to a window."""
        half = int(min(max(limits.reach, 3 * span) / self.spacing, _MOST_POINTS_EACH_SIDE))
        self.frequencies: Floats = middle + self.spacing * np.linspace(-half, half, 2 * half + 1)
        self._first = float(self.frequencies[0])
        self.allowed = (self.frequencies >= limits.low) & (self.frequencies <= limits.high)
        self.allowed[half] = True
        self.allowed_range = (
            int(self.allowed.argmax()),
            2 * half + 1 - int(self.allowed[::-1].argmax()),
        )
        self._tolerance = max(round(min(linewidth, span / 2) / self.spacing), 1)
        offsets = np.arange(-int(0.7 * span / self.spacing), int(0.7 * span / self.spacing) + 1)
        # How much a window is worth for a dip at each offset: flat in the middle, little outside.
        self._worth = np.exp(-(np.abs(offsets * self.spacing / (0.45 * model.window)) ** 3))

    def index(self, frequency: float) -> int:
        position = round((frequency - self._first) / self.spacing)
        return min(max(position, 0), len(self.frequencies) - 1)

    def around(self, frequency: float, scale: float) -> Floats:
        """A Cauchy distribution: most likely nearby, but nowhere ruled out."""
        size, middle = len(self.frequencies), self.index(frequency)
        return _cauchy(size, scale / self.spacing)[size - middle : 2 * size - middle]

    def likelihood(self, spectrum: NDArray[Any], aim: Aim, model: Model) -> tuple[Floats, float]:
        """The likelihood of a dip at each point, and of flat light, on a common scale."""
        templates, counts = model.templates(aim.table, aim.center), spectrum.astype(float)[None]
        log_ratio = templates.log_ratio(counts @ templates.shares.T, counts.sum(1), model.noise)[0]
        values = np.interp(self.frequencies, aim.center + model.offsets, log_ratio, 0.0, 0.0)
        top = max(values.max(), 0.0)
        # The floor keeps one impossible visit from zeroing every belief.
        values -= top
        return np.exp(np.maximum(values, -200, out=values), out=values), math.exp(-min(top, 200))

    def peak(self, belief: Floats) -> tuple[float, float]:
        """The most likely frequency, and the weight within a linewidth of it."""
        top = int(belief.argmax())
        near = slice(max(top - self._tolerance, 0), top + self._tolerance + 1)
        weight = belief[near].sum()
        return float(belief[near].dot(self.frequencies[near]) / weight), float(weight)

    def summit(self, likelihood: Floats, near: float) -> float:
        """The likelihood's maximum within two points of `near`, by a parabola between points."""
        first = min(max(self.index(near) - 3, 0), len(likelihood) - 7)
        logs = np.log(likelihood[first : first + 7])
        top = 1 + int(logs[1:-1].argmax())
        left, middle, right = logs[top - 1 : top + 2].tolist()
        shift = (right - left) / max(2 * (2 * middle - left - right), 1e-9)
        return float(self.frequencies[first + top]) + min(max(shift, -0.5), 0.5) * self.spacing

    def worth_at(self, belief: Floats, center: float) -> float:
        first = self.index(center) - len(self._worth) // 2
        near = belief[max(first, 0) : first + len(self._worth)]
        return float(near.dot(self._worth[max(-first, 0) :][: len(near)]))

    def worth(self, belief: Floats) -> Floats:
        """The expected worth, 0 to 1, of a window centred on each point."""
        return np.convolve(belief, self._worth, "same")


@lru_cache(maxsize=16)
def _cauchy(half: int, scale: float) -> Floats:
    weights = 1 / (1 + (np.arange(-half, half + 1) / scale) ** 2)
    weights /= weights.sum()
    weights.flags.writeable = False
    return weights
