"""Between resonance frequency and magnetic field."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

GYROMAGNETIC_RATIO = 28.025e9
"""Hz per tesla."""

ZERO_FIELD_SPLITTING = 2.87e9
"""Hz, at room temperature."""

TRANSITIONS = {"lower": -1, "upper": 1}


@dataclass(frozen=True)
class Spin:
    """One spin transition in a bias field along the NV axis."""

    bias: float
    transition: str = "lower"
    splitting: float = ZERO_FIELD_SPLITTING

    @property
    def slope(self) -> float:
        """Hz per tesla, signed."""
        return TRANSITIONS[self.transition] * GYROMAGNETIC_RATIO

    @property
    def resonance(self) -> float:
        """The frequency where the sample adds no field."""
        return self.splitting + self.slope * self.bias

    @property
    def other(self) -> "Spin":
        return replace(self, transition="upper" if self.transition == "lower" else "lower")

    @property
    def side(self) -> int:
        """+1 if the resonance lies above the zero-field splitting, and −1 if below."""
        return TRANSITIONS[self.transition] * (-1 if self.bias < 0 else 1)

    def clearance(self, frequency: ArrayLike) -> NDArray[np.float64]:
        """Hz from the zero-field splitting: negative beyond it, where the other transition is."""
        return (np.asarray(frequency, float) - self.splitting) * self.side

    def field(self, frequency: ArrayLike) -> NDArray[np.float64]:
        return (np.asarray(frequency, float) - self.resonance) / self.slope
