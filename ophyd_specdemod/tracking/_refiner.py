"""A finer prediction than a lattice can hold, learned from the visits so far."""

import numpy as np

from ..demod.model import Floats

# In lattice spacings: more than this is a jump, which says nothing of a smooth field.
_SMOOTH = 2.0
# The weights begin at zero, with the certainty of so many visits.
_PRIOR = 3.0
# Each visit, the weights' certainty and the variance of the misses are renewed by these shares.
_FORGETTING, _LEARNING_RATE = 1e-5, 0.03
_TERMS = 6


class Refiner:
    """Regresses the lattice's misses on the last visits and on the row before."""

    def __init__(self, spacing: float) -> None:
        self._spacing = spacing
        # Recursive least squares, in units of the spacing.
        self._weights, self._doubt = np.zeros(_TERMS), np.eye(_TERMS) / _PRIOR
        self._variance = _SMOOTH**2
        self.forget()

    @property
    def deviation(self) -> float:
        """The RMS miss of recent predictions, in Hz."""
        return float(np.sqrt(self._variance)) * self._spacing

    def forget(self) -> None:
        """The next visit does not follow the last."""
        self._seen: list[float] = []
        self._terms: Floats | None = None
        self._rough = 0.0

    def predict(self, rough: float, guide: Floats | None) -> float:
        """`guide` is the row before: at the last visit, the next one and the one after."""
        terms = np.zeros(_TERMS)
        terms[: len(self._seen)] = np.subtract(self._seen, rough)
        if guide is not None:
            terms[3:] = guide[1] - rough, guide[1] - guide[0], guide[2] - guide[1]
        terms /= self._spacing
        terms[np.abs(terms) > 2 * _SMOOTH] = 0
        self._rough, self._terms = rough, terms
        return rough + float(self._weights @ terms) * self._spacing

    def learn(self, seen: float) -> None:
        """Where the visit's own photons put the resonance."""
        self._seen = [seen, *self._seen[:2]]
        terms, self._terms = self._terms, None
        if terms is None:
            return
        miss = (seen - self._rough) / self._spacing - float(self._weights @ terms)
        miss = min(max(miss, -_SMOOTH), _SMOOTH)
        self._variance += _LEARNING_RATE * (miss**2 - self._variance)
        direction = self._doubt @ terms
        gain = direction / (1 + terms @ direction)
        self._weights += gain * miss
        self._doubt -= np.outer(gain, direction)
        # Forgetting, as a pull toward the prior, so that an unused term stays bounded.
        self._doubt += _FORGETTING * (np.eye(_TERMS) / _PRIOR - self._doubt)
