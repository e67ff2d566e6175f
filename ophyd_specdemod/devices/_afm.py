"""An AFM controller that does its own scanning."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from ophyd.status import Status

from ..checks import one_of, positive
from ._instrument import Instrument
from .errors import errors_named
from .signals import in_background, switch


@dataclass(frozen=True)
class Frame:
    """What an `AFMScanner` is prepared with. Rows run along x, each axis from start to stop.

    Parameters
    ----------
    x
        (start, stop, pixels): the middles of the first and last pixel, in the scanner's units.
    y
        (start, stop, rows), likewise. A frame goes down if its start is the greater.
    pixel_time
        Seconds on each pixel.
    first_row
        The rows before this one are done, and are left out.
    """

    x: tuple[float, float, int]
    y: tuple[float, float, int]
    pixel_time: float
    first_row: int = 0

    @property
    def rows(self) -> NDArray[np.float64]:
        """The y of each row that is to be scanned."""
        return np.linspace(*self.y)[self.first_row :]

    @property
    def pitch(self) -> tuple[float, float]:
        """From one pixel to the next along x and y, with its sign. A single row is square."""
        along = (self.x[1] - self.x[0]) / max(self.x[2] - 1, 1)
        return along, (self.y[1] - self.y[0]) / (self.y[2] - 1) if self.y[2] > 1 else abs(along)


class AFMScanner(Instrument):
    """An AFM whose pulses `follow_scan` counts. As it is, it asks you to start each frame.

    A subclass that can drive the controller sets `remote`, and implements `_prepare`, `_start`,
    `_running`, `_halt` and `_topography`.

    Parameters
    ----------
    clock
        "pixel" if a pulse begins each pixel, or "row" if one begins each pass along a row.
    retrace
        Whether the way back gives pulses too. It is then kept, as the image's retrace.
    units
        Those of x and y.
    max_turnaround
        The longest rest between two passes, in seconds. A longer silence is taken for a stop.
    name
        For messages and metadata.
    **kwargs
        Those of an Ophyd `Device`.
    """

    remote = False

    def __init__(
        self,
        *,
        clock: Literal["pixel", "row"] = "pixel",
        retrace: bool = True,
        units: str = "µm",
        max_turnaround: float = 2.0,
        name: str = "afm",
        **kwargs: Any,
    ) -> None:
        self.clock = one_of("clock", clock, ("pixel", "row"))
        self.retrace, self.units = switch("retrace", retrace), str(units)
        self.max_turnaround = positive("max_turnaround", max_turnaround)
        super().__init__(name=name, **kwargs)
        self.frame: Frame | None = None
        """As the controller took it."""
        self._started = False
        self._talking = threading.RLock()

    def check(self, frame: Frame) -> None:
        """Raise ValueError if the controller cannot scan it. Touches no hardware.

        Parameters
        ----------
        frame
            What is to be scanned.
        """

    def prepare(self, value: Frame) -> Status:
        """Set the frame and the speed.

        Parameters
        ----------
        value
            What the next `trigger` is to scan.
        """

        def work() -> None:
            self.frame = None
            self.frame = replace(value, pixel_time=self._prepare(value))

        self.check(value)
        return self._in_background(work)

    def trigger(self) -> Status:
        """Start the frame. The status does not wait for its end."""
        if (frame := self.frame) is None:
            raise RuntimeError(f"Prepare {self.name} with a Frame before starting it.")

        def work() -> None:
            self._started = True
            self._start(frame)

        return self._in_background(work)

    def running(self) -> bool | None:
        """Whether the controller is scanning. None if it cannot be asked."""
        with self._talking, errors_named(self.name):
            return self._running()

    def topography(self, row: int) -> NDArray[np.float64]:
        """The trace's heights in metres, from the start of x to its stop. NaN where unknown.

        Parameters
        ----------
        row
            Its number in the whole frame.
        """
        if self.frame is None:
            raise RuntimeError(f"{self.name} has scanned no frame.")
        with self._talking, errors_named(self.name):
            return self._topography(self.frame, row - self.frame.first_row)

    def stop(self, *, success: bool = False) -> None:
        """Stop a frame that `trigger` started, and no other.

        Parameters
        ----------
        success
            Makes no difference.
        """
        with self._talking, errors_named(self.name):
            started, self._started = self._started, False
            if started:
                self._halt()

    def pause(self) -> None:
        self.stop()

    def unstage(self) -> list[Any]:
        try:
            self.stop()
        finally:
            unstaged = super().unstage()
        return unstaged

    def _in_background(self, work: Callable[[], None]) -> Status:
        def named() -> bool:
            with self._talking, errors_named(self.name):
                work()
            return True

        return in_background(named, self)

    def _identify(self) -> str:
        return "started by hand"

    def _prepare(self, frame: Frame) -> float:
        """Gives the pixel time that the controller will really use, in seconds."""
        return frame.pixel_time

    def _start(self, frame: Frame) -> None:
        print(
            f"Start the AFM now: {frame.x[2]} pixels by {frame.y[2]} rows, "
            f"{frame.pixel_time * frame.x[2]:.4g} s a trace, "
            f"from y = {frame.y[0]:g} to {frame.y[1]:g} {self.units}.",
            flush=True,
        )

    def _running(self) -> bool | None:
        return None

    def _halt(self) -> None:
        pass

    def _topography(self, frame: Frame, row: int) -> NDArray[np.float64]:
        """`row` counts among `frame.rows`."""
        return np.full(frame.x[2], np.nan)
