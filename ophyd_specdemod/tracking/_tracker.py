"""What a tracker is, and the paper's rule as the simplest one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..demod import Method, demodulate
from ..demod.model import Floats, Model


class SearchRange(NamedTuple):
    """In Hz: where our transition can be and a window can see it, and how far to search."""

    low: float
    high: float
    reach: float


class Aim(NamedTuple):
    """A window: its centre in Hz, and which of the model's tables sweeps it."""

    center: float
    table: int = 0


class Moves(NamedTuple):
    """What the instruments can do before the next visit. Costs are in visits."""

    dead: float = 0.0
    """How long the usual move takes to land."""
    windows: Callable[[int], Floats] = lambda table: np.zeros(0)
    """The centres that a table has without the LO."""
    hop_loss: float = 0.0
    retune_loss: float = 0.0


class Tracker(Protocol):
    locked: bool

    def restart(self, frequency: float, guide: Floats | None = None) -> None:
        """Expect the next visit near `frequency`, and those to come to run like `guide`."""

    def use(self, model: Model) -> None:
        """Look for this model's dip from now on, with its tables."""

    def observe(self, spectrum: NDArray[Any], sweeps: int, aim: Aim) -> None:
        """Take in the next visit. It has no `sweeps` if a retune took them all."""

    def aim(self, now: Aim, moves: Moves) -> Aim:
        """The window for the next visit."""


class LastEstimate:
    """Centre the window on the last estimate, however poor (Welter et al.)."""

    def __init__(self, model: Model, limits: SearchRange, frequency: float, method: Method) -> None:
        self._sweep, self._method = replace(model.sweep, center=0.0), method
        self._allowed = limits.low, limits.high
        self._estimate, self._line = frequency, model.line
        self.locked = True

    def restart(self, frequency: float, guide: Floats | None = None) -> None:
        self._estimate = frequency

    def use(self, model: Model) -> None:
        self._line = model.line

    def observe(self, spectrum: NDArray[Any], sweeps: int, aim: Aim) -> None:
        if sweeps:
            found = demodulate(spectrum, self._sweep, self._method, self._line)
            if spectrum.any():
                self._estimate = float(np.clip(aim.center + found.frequency, *self._allowed))
            self.locked = bool(found.valid)

    def aim(self, now: Aim, moves: Moves) -> Aim:
        return Aim(self._estimate)
