"""Where the simulated stage is, and was."""

from bisect import bisect_right
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ._disturbances import low_pass

Floats = NDArray[np.float64]
_KEPT = 16


@dataclass
class _Leg:
    start: float
    path: Floats
    step_time: float
    behind: dict[float, Floats] = field(default_factory=dict)
    """By time constant: how far from each point a lagging stage is when it is sent there."""

    def at(self, times: Floats, lag: float) -> Floats:
        elapsed = times - self.start
        steps = np.minimum(elapsed / self.step_time, len(self.path) - 1).astype(int)
        if not lag:
            return self.path[steps]
        left = np.exp((steps * self.step_time - elapsed) / lag)
        return self.path[steps] + self.behind[lag][steps] * left[:, None]

    def follow(self, origin: Floats, lag: float) -> None:
        kept = np.exp(-self.step_time / lag)
        ends = [low_pass(self.path[:, axis], kept, origin[axis]) for axis in (0, 1)]
        self.behind[lag] = np.vstack([origin, np.column_stack(ends)[:-1]]) - self.path


class Motion:
    """The last few paths, each in force from its start until the next one's."""

    def __init__(self) -> None:
        self._legs = [_Leg(0.0, np.zeros((1, 2)), 1.0)]

    def play(self, start: float, path: Floats, step_time: float) -> None:
        # A new list, since the counter reads the old one from another thread.
        earlier = [leg for leg in self._legs[-_KEPT:] if leg.start <= start]
        self._legs = [*earlier, _Leg(start, path, step_time)]

    def at(self, times: Floats, lag: float = 0.0) -> Floats:
        """Positions (times, 2) for ascending `times`, following with the time constant `lag`."""
        legs = self._legs
        if lag and lag not in legs[-1].behind:
            for before, leg in zip([None, *legs], legs, strict=False):
                if lag not in leg.behind:
                    origin = before.at(np.array([leg.start]), lag) if before else leg.path
                    leg.follow(origin[0], lag)
        oldest = max(bisect_right(legs, times[0], key=lambda leg: leg.start) - 1, 0)
        positions = np.tile(legs[oldest].path[0], (len(times), 1))
        for leg in legs[oldest:]:
            first = np.searchsorted(times, leg.start)
            positions[first:] = leg.at(times[first:], lag)
        return positions
