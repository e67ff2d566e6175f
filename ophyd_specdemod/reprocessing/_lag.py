"""Correcting a stored raster for a lag that its stage did not allow for."""

import math
from typing import Any

from ..checks import stage_lag
from ..devices.settings import Settings
from ..documents import StoredRun, kind_of
from ..imaging import moved_visits, realigned

Values = dict[str, Any]


class LagCorrection:
    """For the rows of one run. With no `lag`, they stay as they are."""

    def __init__(self, run: StoredRun, lag: float | None) -> None:
        self._ours, self._shift = run.ours, 0.0
        self._last_row: int | None = None
        if lag is None:
            return
        if kind_of(run.start) != "raster" or not run.ours.get("flown", True):
            raise ValueError(f"{run} is not a raster that a Stage flew. Leave out lag.")
        # Runs from before the lag was recorded allowed for none.
        missed = stage_lag("lag", lag) - run.ours.get("lag", 0.0)
        settings = Settings.of(run.settings)
        self._shift, self._both = missed / settings.visit_time, settings.both
        if abs(self._shift) > run.ours["x"][2] / 2:
            raise ValueError(f"A lag of {lag:g} s is over half a row of {run}. Give it in seconds.")

    def results(self, values: Values) -> Values:
        return realigned(values, self._shift, *self._flight(values)) if self._shift else values

    def visits(self, values: Values) -> Values:
        return moved_visits(values, self._shift, *self._flight(values)) if self._shift else values

    def _flight(self, values: Values) -> tuple[int, int]:
        """The row's direction, and how many pixels passed before the stage was on it."""
        ours, row = self._ours, int(values["row"])
        # With both transitions, a snake goes back to the row's start for the second one.
        ends_at_next = ours.get("retrace") or (ours["snake"] and not self._both)
        came_from_afar, self._last_row = self._last_row != row - 1 or not ends_at_next, row
        # The distance left falls by e in each lag, from about a row's length to half a pixel.
        unsettled = came_from_afar * max(self._shift, 0) * math.log(2 * ours["x"][2])
        return -1 if ours["snake"] and row % 2 else 1, round(unsettled)
