"""The card that bins photons in step with the chirp."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._instrument import Instrument
from .errors import InstrumentError, errors_named

_TIMEOUT_MARGIN = 2.0


class Counter(Instrument):
    """Gapless bins, the first of which begins with the first sweep after `start`.

    Subclasses give running totals, one at each bin edge, as counter cards do.

    Parameters
    ----------
    **kwargs
        Those of an Ophyd `Device`, such as `name`.

    Attributes
    ----------
    has_fork_reference : bool
        Whether it can also count the edges of the tuning fork's reference signal.
    has_pixel_clock : bool
        Whether it can also count the edges of an AFM controller's pixel or row clock.
    can_clip : bool
        Whether its bins can be out of range, as those of a `Photodiode` can.
    transfer_latency : float
        The most, in seconds, that `elapsed_bins` lags the hardware. It never runs ahead.
    """

    has_fork_reference = False
    has_pixel_clock = False
    can_clip = False
    transfer_latency = 0.0

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._dwell = 0.0
        self._fork = False
        self._pixel_clock = False
        self._last_totals: dict[str, NDArray[np.uint32]] = {}

    def check(self, dwell: float) -> None:
        """Raise ValueError if it cannot make such bins. Touches no hardware.

        Parameters
        ----------
        dwell
            The length of a bin, in seconds.
        """

    def expect(self, bins: int, seconds: float) -> None:
        """Told at staging what is to come. Touches no hardware.

        Parameters
        ----------
        bins : int
            How many a sweep holds.
        seconds : float
            The integration time.
        """

    def start(self, dwell: float, fork: bool = False, pixel_clock: bool = False) -> None:
        """Count from the next sweep on.

        Parameters
        ----------
        dwell : float
            The length of a bin, in seconds.
        fork : bool
            Also count the fork's reference, for `read_fork`.
        pixel_clock : bool
            Also count the AFM's clock, for `read_pixel_clock`.
        """
        self.check(dwell)
        if fork and not self.has_fork_reference:
            raise self._unwired("the tuning fork's reference", "fork")
        if pixel_clock and not self.has_pixel_clock:
            raise self._unwired("the AFM's pixel clock", "pixel_clock")
        self._dwell, self._last_totals = dwell, {}
        self._fork, self._pixel_clock = fork, pixel_clock
        with errors_named(self.name):
            self._start(dwell)

    def read_bins(self, count: int) -> NDArray[np.uint32]:
        """Wait for the next bins, and give the photons in each.

        Parameters
        ----------
        count
            How many bins.
        """
        return self._differences("photons", self._read_totals, count)

    def read_clipped(self) -> NDArray[np.bool_]:
        """If it `can_clip`: which of the bins that `read_bins` just gave were out of range."""
        raise NotImplementedError

    def read_fork(self, count: int) -> NDArray[np.uint32]:
        """The fork reference's rising edges in each of the bins that `read_bins` just gave.

        Parameters
        ----------
        count
            How many bins those were.
        """
        if not self._fork:
            raise ValueError(f"Start {self.name} with fork=True to read the fork's reference.")
        return self._differences("fork", self._read_fork_totals, count)

    def read_pixel_clock(self, count: int) -> NDArray[np.uint32]:
        """The pixel clock's rising edges in each of the bins that `read_bins` just gave.

        Parameters
        ----------
        count
            How many bins those were.
        """
        if not self._pixel_clock:
            raise ValueError(f"Start {self.name} with pixel_clock=True to read the pixel clock.")
        return self._differences("pixel_clock", self._read_pixel_clock_totals, count)

    def elapsed_bins(self) -> int:
        """How many bins have ended since `start`, read or not."""
        with errors_named(self.name):
            return self._elapsed_bins()

    def finish(self) -> None:
        """Stop counting. Harmless when not counting."""
        with errors_named(self.name):
            self._finish()

    def now(self) -> float:
        """Seconds on the clock that the instruments run by."""
        return time.perf_counter()

    def sleep(self, seconds: float) -> None:
        """Wait by the clock of `now`.

        Parameters
        ----------
        seconds
            How long.
        """
        time.sleep(seconds)

    def _unwired(self, signal: str, key: str) -> ValueError:
        return ValueError(
            f"{self.name} has no input for {signal}. Wire one, and name it in the set-up file as "
            f"{key}_terminal, or as {key}_channel on a Time Tagger."
        )

    def _differences(
        self, source: str, read: Callable[[int, float], NDArray[np.uint32]], count: int
    ) -> NDArray[np.uint32]:
        last = self._last_totals.get(source)
        wanted = count + (last is None)
        with errors_named(self.name):
            totals = read(wanted, count * self._dwell + _TIMEOUT_MARGIN)
        if len(totals) != wanted:
            raise InstrumentError(
                f"{self.name}: short read, {len(totals)} of {wanted} samples. "
                "Check the bin clock and the sweep marker."
            )
        if last is not None:
            totals = np.concatenate([last, totals])
        self._last_totals[source] = totals[-1:].copy()
        # Subtracting in uint32 is right across a roll-over.
        return totals[1:] - totals[:-1]

    def _start(self, dwell: float) -> None:
        """Arm for the next sweep, with the inputs that `_fork` and `_pixel_clock` ask for."""
        raise NotImplementedError

    def _read_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        raise NotImplementedError

    def _read_fork_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        raise NotImplementedError

    def _read_pixel_clock_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        raise NotImplementedError

    def _elapsed_bins(self) -> int:
        raise NotImplementedError

    def _finish(self) -> None:
        raise NotImplementedError
