"""The geometry of a sawtooth sweep and its bins."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..checks import finite, one_of, positive

MIN_BINS = 6
MAX_BINS = 10_000
Direction = Literal["up", "down"]
DIRECTIONS: dict[Direction, int] = {"up": 1, "down": -1}


@dataclass(frozen=True)
class Sweep:
    """A sawtooth of the microwave frequency, and the bins that its photons are counted in.

    Bin 0 of an upward sweep begins at ``center - span / 2``.

    Parameters
    ----------
    center
        The middle of the window, in Hz.
    span
        The window's width, in Hz.
    rate
        Sweeps a second.
    dwell
        The length of a bin, in seconds. A sweep holds 6 to 10,000 whole bins.
    delay
        Seconds by which the counted photons lag the sweep.
    direction
        "up" or "down".
    """

    center: float
    span: float
    rate: float
    dwell: float
    delay: float = 0.0
    direction: Direction = "up"

    def __post_init__(self) -> None:
        finite("center", self.center)
        finite("delay", self.delay)
        positive("span", self.span)
        one_of("direction", self.direction, DIRECTIONS)
        period = 1 / positive("sweep rate", self.rate)
        bins = period / positive("dwell", self.dwell)
        if not MIN_BINS - 1e-6 <= bins <= MAX_BINS + 1e-6:
            raise ValueError(
                f"A dwell of {self.dwell:g} s gives {bins:g} bins in a sweep of {period:g} s. "
                f"Choose a dwell that gives {MIN_BINS} to {MAX_BINS} bins."
            )
        if abs(bins - round(bins)) > 1e-6:
            raise ValueError(
                f"A dwell of {self.dwell:g} s does not divide the sweep of {period:g} s "
                f"({bins:.4g} bins). Use a dwell of {period / round(bins):.12g} s."
            )

    @property
    def bins(self) -> int:
        """Bins in one sweep."""
        return round(1 / (self.rate * self.dwell))

    @property
    def signed_span(self) -> float:
        """The frequency at the sweep's end minus that at its start."""
        return DIRECTIONS[self.direction] * self.span

    def edge_phases(self) -> NDArray[np.float64]:
        """How far through the chirp, in sweeps, each of the bins + 1 edges lies."""
        return np.arange(self.bins + 1) / self.bins - self.delay * self.rate
