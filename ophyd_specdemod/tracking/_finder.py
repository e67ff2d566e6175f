"""Searching for a resonance that stands still, as at a pixel that a scan lost."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..demod.model import Floats, Model
from ._lattice import Lattice
from ._tracker import Aim, SearchRange

_NO_DIP = 0.02
_FOUND, _HOPELESS = 0.998, 0.7


class Finder:
    """Looks near the `hints` first, then outward, until it is sure one way or the other."""

    def __init__(self, model: Model, limits: SearchRange, hints: Floats) -> None:
        self._model = model
        self._lattice = lattice = Lattice(model, limits, hints[0])
        near = np.mean([lattice.around(hint, lattice.unit / 2) for hint in hints], axis=0)
        far = lattice.around(hints[0], 4 * lattice.unit)
        self._belief = (0.8 * near + 0.2 * far) * lattice.allowed
        self._no_dip = _NO_DIP

    @property
    def found(self) -> float | None:
        peak, weight = self._lattice.peak(self._belief)
        return peak if weight > _FOUND else None

    @property
    def hopeless(self) -> bool:
        return self._no_dip > _HOPELESS

    def observe(self, spectrum: NDArray[Any], aim: Aim) -> None:
        likelihood, flat = self._lattice.likelihood(spectrum, aim, self._model)
        self._belief *= likelihood
        total = self._belief.sum() + self._no_dip * flat
        self._belief /= total
        self._no_dip *= flat / total

    def wanted(self, center: float) -> float:
        worth = self._lattice.worth(self._belief)
        if worth[self._lattice.index(center)] > 0.8 * worth.max():
            return center
        return float(self._lattice.frequencies[worth.argmax()])
