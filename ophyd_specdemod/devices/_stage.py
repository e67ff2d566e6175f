"""A two-axis scanner that can fly along a row in step with the counter."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from ophyd import Component as Cpt
from ophyd import PositionerBase
from ophyd.status import Status
from ophyd.utils import LimitError

from ..checks import finite, stage_lag
from ._flight import Flight, Path, Travel
from ._instrument import Instrument
from .errors import InstrumentError, errors_named
from .signals import Explained, Outcome, Setting, finished, in_background

_RAMP_STEP = 2e-4
_TIMEOUT_MARGIN = 2.0
# A move has settled within this share of the travel: one step of a 16-bit converter.
_SETTLED = 2.0**-16
# The least and most time constants that it waits for that.
_SETTLING = 3.0, 12.0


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
        status = self.parent.move_axis(self._index, position)
        if wait:
            status.wait()
        return status

    def stop(self, *, success: bool = False) -> None:
        self.parent.stop(success=success)

    def announce(self) -> None:
        """Tell subscribers, such as a monitor, where the axis is now."""
        if self._callbacks[self.SUB_READBACK]:
            self._run_subs(sub_type=self.SUB_READBACK, value=self.position, timestamp=time.time())

    def get(self) -> float:
        return self.position

    def read(self) -> dict[str, Any]:
        return {self.name: {"value": self.position, "timestamp": time.time()}}

    def describe(self) -> dict[str, Any]:
        key = {"source": f"specdemod:{self.name}", "dtype": "number", "shape": []}
        return {self.name: key | {"units": self.egu, "precision": 4}}

    def read_configuration(self) -> dict[str, Any]:
        return dict(self.parent.measured_lag.read())

    def describe_configuration(self) -> dict[str, Any]:
        return dict(self.parent.measured_lag.describe())


class Stage(Instrument):
    """Every motion is a path of small steps, checked here against travel and `max_speed`.

    Subclasses only play paths, and so cannot be asked to jump. With a `measured_lag`, flights
    are commanded that far ahead, and moves wait to settle.

    Parameters
    ----------
    travel
        The least and most of x, and of y, in the stage's units.
    max_speed
        In those units a second.
    egu
        The name of those units.
    **kwargs
        Those of an Ophyd `Device`, such as `name`.
    """

    x = Cpt(Axis, index=0, kind="hinted")
    y = Cpt(Axis, index=1, kind="hinted")
    measured_lag = Explained(
        Setting,
        value=0.0,
        check=stage_lag,
        units="s",
        precision=4,
        kind="config",
        doc="How far the stage is behind its command, in s. calibrate_lag sets it.",
    )

    def __init__(
        self,
        *,
        travel: Travel,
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
        self.__target = np.full(2, np.nan)
        """Where the last move or flight was to end; NaN after a stop."""
        self.__flown: list[Path] = []
        self.__points: Path | None = None
        self.__armed = 0, 0.0
        """How many stops there had been when the flight was prepared, and its duration."""
        self.__lands = 0.0
        self.__run_in = 0.0
        """Of the flight being prepared: that long, the move to its start need not settle."""

    @property
    def position(self) -> NDArray[np.float64]:
        with errors_named(self.name):
            return np.array(self._read_position(), float)

    def move_to(self, x: float, y: float) -> None:
        """Ramp there in a straight line, and wait.

        Parameters
        ----------
        x, y
            In the stage's units.
        """
        self._ramp({0: x, 1: y}, self._stops)

    def check_path(self, path: Path, step_time: float) -> None:
        """Raise if a path leaves the travel or is too fast. Nothing moves.

        Parameters
        ----------
        path
            Shape (points, 2): x and y in the stage's units.
        step_time
            Seconds from one point to the next.
        """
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
        """Go to a path's start. It plays once the counter starts.

        Parameters
        ----------
        path
            Shape (points, 2): x and y in the stage's units.
        step_time
            Seconds from one point to the next.
        """
        self.check_path(path, step_time)
        stops, run_in, self.__run_in = self._stops, self.__run_in, 0.0
        with self._one_move:
            self._ramp(dict(enumerate(path[0])), stops, run_in)
            if not self._play_unless_stopped(stops, path, step_time, with_counter=True):
                raise InstrumentError(f"{self.name}: stopped on the way to the row's start.")
            self._on_line, self.__target = True, path[-1].copy()

    def finish_line(self) -> None:
        """Call when the counter has the whole row. Raises if the stage did not keep up."""
        timeout = max(self.__lands - time.perf_counter(), 0) + _TIMEOUT_MARGIN
        with errors_named(self.name):
            if not (self._on_line and self._wait(timeout)):
                raise InstrumentError(f"{self.name}: the row was cut short.")
        self.__announce()

    def prepare(self, value: Flight) -> Status:
        """Go to the start of a flight, which then plays with the counter's next first bin.

        Parameters
        ----------
        value
            The `Flight`.
        """
        points = np.asarray(value.points, float)
        if value.relative:
            sent = np.where(np.isnan(self.__target), self.position, self.__target)
            points = points + (sent - value.path()[0][0])
        flight = replace(value, points=points)
        self.check_path(*flight.path())
        path, step_time = flight.commands(self.measured_lag.get(), self.travel)
        self.__points, self.__run_in = points if value.collected else None, value.run_in
        self.__armed, self.__flown = (self._stops, len(path) * step_time), []
        return self.__unless_paused(lambda: self.arm_line(path, step_time))

    def kickoff(self) -> Status:
        """The stage waits for the detector, so this only starts the clock for `complete`."""
        if not self.__armed[1]:
            raise RuntimeError(f"Prepare {self.name} with a Flight before kicking it off.")
        self.__lands = time.perf_counter() + self.__armed[1]
        return finished(self)

    def complete(self) -> Status:
        """The status finishes at the flight's end, and fails if the stage did not keep up."""

        def land() -> None:
            self.finish_line()
            self.__flown += [] if self.__points is None else [self.__points]

        return self.__unless_paused(land)

    def describe_collect(self) -> dict[str, Any]:
        if self.__points is None:
            return {}
        array = {"dtype": "array", "shape": [len(self.__points)]}
        return {
            self.name: {
                k: v | array for axis in (self.x, self.y) for k, v in axis.describe().items()
            }
        }

    def collect(self) -> Iterator[dict[str, Any]]:
        """One event for each flight: the points, in a stream of the stage's name."""
        while self.__flown:
            data = dict(zip((self.x.name, self.y.name), self.__flown.pop(0).T, strict=True))
            yield {
                "time": (now := time.time()),
                "data": data,
                "timestamps": dict.fromkeys(data, now),
            }

    def pause(self) -> None:
        self.stop(success=True)

    def stop(self, *, success: bool = False) -> None:
        """Hold the present position.

        Parameters
        ----------
        success
            Let a move under way end without an error.
        """
        with self._handover, errors_named(self.name):
            self._stops += 1
            self._stop_was_success, self.__target = success, np.full(2, np.nan)
            self._halt()

    def move_axis(self, index: int, target: float) -> Status:
        """Begin to move one axis, as its `set` does.

        Parameters
        ----------
        index
            0 for x, 1 for y.
        target
            In the stage's units.
        """
        axis, stops = (self.x, self.y)[index], self._stops
        return in_background(lambda: self._ramp({index: target}, stops), axis)

    def __unless_paused(self, work: Callable[[], None]) -> Outcome:
        """A pause stops the stage, which is no failure. The status then has no value."""

        def run() -> bool | None:
            try:
                work()
            except InstrumentError:
                if self._stops == stops or not self._stop_was_success:
                    raise
                return None
            return True

        stops = self.__armed[0]
        return in_background(run, self)

    def __announce(self) -> None:
        self.x.announce()
        self.y.announce()

    def __settling_time(self, distance: Path) -> float:
        excess = (np.abs(distance) / np.maximum(_SETTLED * np.ptp(self.travel, 1), 1e-30)).max()
        waited = np.clip(np.log(max(excess, 1)), *_SETTLING) if distance.any() else 0.0
        return float(self.measured_lag.get() * waited)

    def _ramp(self, targets: dict[int, float], stops: int, spare_time: float = 0.0) -> None:
        # Only the targets: a stage found outside its travel must be able to come back.
        for index, target in targets.items():
            (self.x, self.y)[index].check_value(target)
        with self._one_move, errors_named(self.name):
            # A line that is still playing would carry the stage away from `start`.
            self._on_line = False
            self._halt()
            start = self.position
            end = np.array([targets.get(index, start[index]) for index in (0, 1)])
            steps = int(np.ceil(np.hypot(*(end - start)) / (self.max_speed * _RAMP_STEP)))
            path = np.linspace(start, end, steps + 1)
            # Holding still as part of the path needs no clock of ours, and a stop ends it.
            if (held := round((self.__settling_time(end - start) - spare_time) / _RAMP_STEP)) > 0:
                path = np.vstack([path, np.tile(end, (held, 1))])
            arrived = not steps or (
                self._play_unless_stopped(stops, path, _RAMP_STEP, with_counter=False)
                and self._wait((len(path) - 1) * _RAMP_STEP + _TIMEOUT_MARGIN)
            )
            if not arrived and not self._stop_was_success:
                raise InstrumentError(f"{self.name}: stopped before it arrived.")
            if arrived:
                self.__target[list(targets)] = list(targets.values())
        if steps:
            self.__announce()

    def _play_unless_stopped(
        self, stops: int, path: Path, step_time: float, *, with_counter: bool
    ) -> bool:
        with self._handover, errors_named(self.name):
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
