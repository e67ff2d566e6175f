"""A two-axis scanner that can fly along a line in step with the counter."""

import threading
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component as Cpt
from ophyd import PositionerBase
from ophyd.status import Status
from ophyd.utils import LimitError

from ..checks import finite
from ._errors import InstrumentError, blaming
from ._instrument import Instrument
from ._signals import in_background

Path = NDArray[np.float64]
"""Positions, shape (points, 2), x then y."""

_RAMP_STEP = 2e-4
_TIMEOUT_MARGIN = 2.0


class Axis(PositionerBase):
    """One axis of a `Stage`, as an ordinary Bluesky positioner."""

    def __init__(self, *, index: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._index = index

    @property
    def position(self) -> float:
        return float(self.parent.position[self._index])

    @property
    def egu(self) -> str:
        return str(self.parent.egu)

    @property
    def limits(self) -> tuple[float, float]:
        return self.parent.travel[self._index]

    @property
    def hints(self) -> dict[str, list[str]]:
        return {"fields": [self.name]}

    def check_value(self, value: float) -> None:
        low, high = self.limits
        if not low <= finite(self.name, value) <= high:
            raise LimitError(
                f"{self.name}: {value:g} {self.egu} is outside the stage's travel. "
                f"Stay within {low:g} to {high:g} {self.egu}."
            )

    def move(self, position: float, wait: bool = True, **kwargs: Any) -> Status:
        self.check_value(position)
        status = self.parent._move_in_background({self._index: position}, self)
        if wait:
            status.wait()
        return status

    def stop(self, *, success: bool = False) -> None:
        self.parent.stop(success=success)

    def get(self) -> float:
        return self.position

    def read(self) -> dict[str, Any]:
        return {self.name: {"value": self.position, "timestamp": time.time()}}

    def describe(self) -> dict[str, Any]:
        key = {"source": f"specdemod:{self.name}", "dtype": "number", "shape": []}
        return {self.name: key | {"units": self.egu, "precision": 4}}

    def read_configuration(self) -> dict[str, Any]:
        return {}

    def describe_configuration(self) -> dict[str, Any]:
        return {}


class Stage(Instrument):
    """Every motion is a path of small steps, checked here against travel and `max_speed`.

    Subclasses only play paths, and so cannot be asked to jump.
    """

    x = Cpt(Axis, index=0, kind="hinted")
    y = Cpt(Axis, index=1, kind="hinted")

    def __init__(
        self,
        *,
        travel: tuple[tuple[float, float], tuple[float, float]],
        max_speed: float,
        egu: str = "µm",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.travel = travel
        self.max_speed = max_speed
        self.egu = egu
        self._one_move = threading.RLock()
        # Held while a path is handed over, so that no stop can fall between check and start.
        self._handover = threading.Lock()
        self._on_line = False
        self._stops = 0
        self._stop_was_success = False

    @property
    def position(self) -> NDArray[np.float64]:
        with blaming(self.name):
            return np.array(self._read_position(), float)

    def move_to(self, x: float, y: float) -> None:
        """Ramp there in a straight line, and wait."""
        self._ramp({0: x, 1: y}, self._stops)

    def check_path(self, path: Path, step_time: float) -> None:
        for axis, values in zip((self.x, self.y), path.T, strict=True):
            axis.check_value(values.min())
            axis.check_value(values.max())
        speed = np.hypot(*np.diff(path, axis=0).T).max(initial=0) / step_time
        if speed > self.max_speed * (1 + 1e-6):
            raise ValueError(
                f"{self.name}: this needs {speed:.4g} {self.egu}/s and the stage's limit is "
                f"{self.max_speed:g} {self.egu}/s. Lower the pixel rate or use smaller pixels."
            )

    def arm_line(self, path: Path, step_time: float) -> None:
        """Go to the path's start. It plays, a point each `step_time`, once the counter starts."""
        self.check_path(path, step_time)
        stops = self._stops
        with self._one_move:
            self._ramp(dict(enumerate(path[0])), stops)
            if not self._play_unless_stopped(stops, path, step_time, with_counter=True):
                raise InstrumentError(f"{self.name}: stopped on the way to the line's start.")
            self._on_line = True

    def finish_line(self) -> None:
        """Call when the counter has the whole line. Raises if the stage did not keep up."""
        with blaming(self.name):
            if not (self._on_line and self._wait(_TIMEOUT_MARGIN)):
                raise InstrumentError(f"{self.name}: the line was cut short.")

    def stop(self, *, success: bool = False) -> None:
        """Hold the present position. A move under way fails, unless `success`."""
        with self._handover, blaming(self.name):
            self._stops += 1
            self._stop_was_success = success
            self._halt()

    def _move_in_background(self, targets: dict[int, float], axis: Axis) -> Status:
        stops = self._stops
        return in_background(lambda: self._ramp(targets, stops), axis)

    def _ramp(self, targets: dict[int, float], stops: int) -> None:
        # Only the targets: a stage found outside its travel must be able to come back.
        for index, target in targets.items():
            (self.x, self.y)[index].check_value(target)
        with self._one_move, blaming(self.name):
            # A line that is still playing would carry the stage away from `start`.
            self._on_line = False
            self._halt()
            start = self.position
            end = np.array([targets.get(index, start[index]) for index in (0, 1)])
            steps = int(np.ceil(np.hypot(*(end - start)) / (self.max_speed * _RAMP_STEP)))
            path = np.linspace(start, end, steps + 1)
            arrived = not steps or (
                self._play_unless_stopped(stops, path, _RAMP_STEP, with_counter=False)
                and self._wait(steps * _RAMP_STEP + _TIMEOUT_MARGIN)
            )
            if not arrived and not self._stop_was_success:
                raise InstrumentError(f"{self.name}: stopped before it arrived.")

    def _play_unless_stopped(
        self, stops: int, path: Path, step_time: float, *, with_counter: bool
    ) -> bool:
        with self._handover, blaming(self.name):
            if stops != self._stops:
                return False
            self._play(path, step_time, with_counter=with_counter)
        return True

    def _read_position(self) -> tuple[float, float]:
        raise NotImplementedError

    def _play(self, path: Path, step_time: float, *, with_counter: bool) -> None:
        """Begin to output the path, now or with the counter's first bin. Does not wait."""
        raise NotImplementedError

    def _wait(self, timeout: float) -> bool:
        """Wait for the path's end: False if `_halt` came first. Raises on a time-out."""
        raise NotImplementedError

    def _halt(self) -> None:
        """Abandon the path and hold still. Called from any thread, also when idle."""
        raise NotImplementedError
