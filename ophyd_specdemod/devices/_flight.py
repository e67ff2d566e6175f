"""A path to fly, and what to command so that a lagging stage follows it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import not_negative, positive

Path = NDArray[np.float64]
"""Positions, shape (points, 2), x then y."""
Travel = tuple[tuple[float, float], tuple[float, float]]

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Flight:
    """A path for a `Stage` to fly once the detector starts to count.

    Parameters
    ----------
    points
        Shape (points, 2): the x and y, in the stage's units, at the middle of each measurement.
    point_time
        Seconds from one point to the next: the detector's `integration_time`.
    step_time
        Seconds between the small steps in which the stage moves, about a sweep.
    relative
        Shift the points so that the first is where the axes were last sent with `set`. That lets
        `relative_set_wrapper` move a flight too.
    collected
        Give the points to `collect`.
    run_in
        Seconds in which to come up to speed before the first point, as far as the travel allows.
        Give the detector's `Measurements` the same. Four times the stage's lag is enough.
    """

    points: ArrayLike
    point_time: float
    step_time: float = 1e-3
    relative: bool = False
    collected: bool = True
    run_in: float = 0.0

    def path(self) -> tuple[Path, float]:
        """Small steps, and the time of each: an even ramp, never past the outer points."""
        points, place, step_time = self._steps(0.0)
        return _between(points, place), step_time

    def commands(self, lag: float, travel: Travel) -> tuple[Path, float]:
        """As `path`, with the run-in, and ahead of it by the lag, so with a run-out too.

        Parameters
        ----------
        lag
            Seconds by which the stage follows its command.
        travel
            The least and most of x and of y. Run-in and run-out stop there.
        """
        if not (lag or self.run_in):
            return self.path()
        points, place, step_time = self._steps(not_negative("run_in", self.run_in))
        place += lag / self.point_time
        path = _between(points, place)
        if len(points) > 1:
            path += np.outer(np.minimum(place, 0), points[1] - points[0])
            path += np.outer(np.maximum(place - (len(points) - 1), 0), points[-1] - points[-2])
        # Points that are out of reach themselves stay so, for the stage to refuse.
        low, high = np.transpose(travel)
        return path.clip(np.minimum(low, points.min(0)), np.maximum(high, points.max(0))), step_time

    def _steps(self, run_in: float) -> tuple[Path, NDArray[np.float64], float]:
        """The points, the middle of each step counted in points, and a step's time."""
        points = np.asarray(self.points, float)
        if points.ndim != 2 or points.shape[1] != 2 or not len(points):
            raise ValueError(f"points must have the shape (points, 2), not {points.shape}.")
        each = positive("point_time", self.point_time) / positive("step_time", self.step_time)
        steps = max(round(each), 1)
        before = round(run_in * steps / self.point_time)
        if before + len(points) * steps > MAX_STEPS:
            raise ValueError(
                f"A row of over {MAX_STEPS:,} sweeps is too long to fly. Raise the rate, or pass "
                "(stage.x, stage.y) to step."
            )
        place = (np.arange(-before, len(points) * steps) + 0.5) / steps - 0.5
        return points, place, self.point_time / steps


def _between(points: Path, place: NDArray[np.float64]) -> Path:
    return np.column_stack([np.interp(place, np.arange(len(points)), axis) for axis in points.T])
