"""What a tracker is, and the paper's rule as the simplest one."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..demod import demodulate
from ..demod.model import Floats, Model


class SearchRange(NamedTuple):
    """In Hz: where our transition can be and a window can see it, and how far to search."""

    low: float
    high: float
    reach: float


class Tracker(Protocol):
    locked: bool

    def restart(self, frequency: float, guide: Floats | None = None) -> None:
        """Expect the next visit near `frequency`, and those to come to run like `guide`."""

    def observe(self, spectrum: NDArray[Any], sweeps: int, center: float, model: Model) -> None:
        """Take in the next visit. It has no `sweeps` if a retune took them all."""

    def wanted(self, center: float, dead_visits: float) -> float:
        """Where to centre the window, given how many visits a move would cost."""


class LastEstimate:
    """Centre the window on the last estimate, however poor (Welter et al.)."""

    def __init__(self, model: Model, limits: SearchRange, frequency: float, method: str) -> None:
        self._sweep, self._method = replace(model.sweep, center=0.0), method
        self._allowed = limits.low, limits.high
        self._estimate = frequency
        self.locked = True

    def restart(self, frequency: float, guide: Floats | None = None) -> None:
        self._estimate = frequency

    def observe(self, spectrum: NDArray[Any], sweeps: int, center: float, model: Model) -> None:
        if sweeps:
            found = demodulate(spectrum, self._sweep, self._method, model.line)
            if spectrum.any():
                self._estimate = float(np.clip(center + found.frequency, *self._allowed))
            self.locked = bool(found.valid)

    def wanted(self, center: float, dead_visits: float) -> float:
        return self._estimate
