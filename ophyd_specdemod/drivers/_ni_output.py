"""An X Series board's one timed output task: a sample a bin of the ramp, and of x and y."""

import math
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..demod.model import Floats
from ..devices import InstrumentError
from ._ni import FULL_SCALE, Board

# How long the computer may stall. Every hop has to write this much again.
_AHEAD_SECONDS, _AHEAD_SWEEPS = 0.5, 4
FEED_SECONDS = _AHEAD_SECONDS / 5
_ALREADY_SENT = -200289
_LATEST_STOP = 20e-3
_POLL_SECONDS = 2e-3


@dataclass(frozen=True)
class Leg:
    """From bin `first` on, the stage follows `path`, a point every `step` bins, and then rests."""

    first: int
    path: Floats
    step: float = 1.0

    def index(self, sample: int) -> int:
        return min(max(int((sample - self.first) / self.step + 1e-6), 0), len(self.path) - 1)


class Passenger(Protocol):
    """A stage whose outputs join the task."""

    scale: Floats

    def moving_alone(self) -> bool: ...
    def embark(self, task: Any, dwell: float) -> Leg: ...
    def disembark(self, rest: Floats | None) -> None: ...


class TimedOutput:
    """Runs while the counter does, on its bin clock.

    The board never repeats old samples, which would throw the piezo back. If it runs dry, it stops
    and holds its voltages. A change overwrites samples that it has not yet fetched.
    """

    def __init__(
        self,
        board: Board,
        channel: str,
        limit: float,
        sweep: Callable[[float], Floats],
        latency: float,
        sleep: Callable[[float], None],
    ) -> None:
        self.lock = threading.RLock()
        self.passenger: Passenger | None = None
        self.leg: Leg | None = None
        self.dwell, self.sleep = 0.0, sleep
        self._board, self._channel, self._limit = board, channel, limit
        self._sweep_for, self._latency = sweep, latency
        self._task: Any = None
        self._fault = ""
        self._ended = threading.Event()

    def start(self, dwell: float, clock: str) -> None:
        """Arm for the first edge of `clock`, once a move that has the task is over."""
        while True:
            with self.lock:
                if not (self.passenger and self.passenger.moving_alone()):
                    return self._start(dwell, clock)
            self.sleep(_POLL_SECONDS)

    def _start(self, dwell: float, clock: str) -> None:
        board, constants = self._board, self._board.daqmx.constants
        self._sweep, self.dwell, self._fault = self._sweep_for(dwell), dwell, ""
        bins = len(self._sweep)
        self._ahead = bins * max(math.ceil(_AHEAD_SECONDS / dwell / bins), _AHEAD_SWEEPS)
        self._written = self._changed_at = 0
        with board.explaining(), ExitStack() as on_failure:
            task = on_failure.enter_context(board.daqmx.Task())
            board.add_output(task, self._channel, -self._limit, self._limit)
            if self.passenger:
                self.leg = self.passenger.embark(task, dwell)
                on_failure.callback(self.passenger.disembark, None)
            task.timing.cfg_samp_clk_timing(
                1 / dwell,
                source=clock,
                sample_mode=constants.AcquisitionType.CONTINUOUS,
                samps_per_chan=2 * self._ahead,
            )
            task.out_stream.regen_mode = constants.RegenerationMode.DONT_ALLOW_REGENERATION
            task.out_stream.output_buf_size = 2 * self._ahead
            if not board.on_usb:
                # Otherwise it fetches 8191 samples ahead, which a hop would have to wait out.
                when_empty = constants.OutputDataTransferCondition.ON_BOARD_MEMORY_EMPTY
                task.ao_channels.all.ao_data_xfer_req_cond = when_empty
            board.lock(task)
            self._write(task, 0, 0, self._sweep, self.leg)
            task.start()
            on_failure.pop_all()
        self._task, self._ended = task, threading.Event()
        threading.Thread(target=self._keep_fed, args=[self._ended], daemon=True).start()

    def _keep_fed(self, ended: threading.Event) -> None:
        """For when nobody reads, as between the events of a time trace."""
        while not ended.wait(FEED_SECONDS):
            self.played()

    def played(self) -> int | None:
        """Top the buffer up, and give how many samples are out. None unless it runs."""
        with self.lock:
            if self._task is None:
                return None
            try:
                with self._board.explaining():
                    # This is what reports a task's failure.
                    self._task.is_task_done()
                    played = int(self._task.out_stream.total_samp_per_chan_generated)
                    if self._written - played < 0.8 * self._ahead:
                        self._write(self._task, self._written, played, self._sweep, self.leg)
            except InstrumentError as error:
                self._abandon(str(error))
                return None
            return played

    def feed(self) -> None:
        """Raises if the sweep has stopped, so that no bins since then are used."""
        if self.played() is None:
            raise InstrumentError(self._fault or f"{self._board.owner}: the sweep is not running.")

    def play(self, sweep: Callable[[float], Floats]) -> None:
        """Change sweeps, by the first boundary that lies `latency` after this returns."""
        with self.lock:
            if self.played() is None:
                return
            volts = sweep(self.dwell)
            first = self._rewrite(volts, lambda _: self.leg, len(volts), math.inf)
        if first is not None:
            self._wait_for(first - len(volts) - self._latency / self.dwell + 2)

    def move(self, path: Floats, step_time: float) -> None:
        self._rewrite(self._sweep, lambda at: Leg(at, path, step_time / self.dwell), 1, math.inf)

    def hold(self) -> None:
        """Bring the stage to rest, and wait for that. If it would take long, the sweep ends too."""
        leg = self.leg
        assert leg is not None
        first = self._rewrite(
            self._sweep, lambda at: Leg(at, leg.path[leg.index(at - 1)][None]), 1, _LATEST_STOP
        )
        if first is not None:
            self._wait_for(first)

    def stop(self) -> None:
        """Call once the clock has stopped, so that the stage's place is known exactly."""
        with self.lock:
            if (played := self.played()) is not None:
                self._close(self.leg.path[self.leg.index(played - 1) :] if self.leg else None)

    def _rewrite(
        self, sweep: Floats, leg_at: Callable[[int], Leg | None], grid: int, patience: float
    ) -> int | None:
        """Gives the sample at which the change comes, or None if the task has ended instead."""
        lead = max(int(self._latency / self.dwell) - 1, 1)
        while (played := self.played()) is not None:
            first = -(-max(played + lead, self._changed_at) // grid) * grid
            first, lead = min(first, self._written), 2 * lead
            try:
                with self._board.explaining():
                    self._write(self._task, first, played, sweep, leg := leg_at(first))
            except InstrumentError as error:
                if getattr(error.__cause__, "error_code", None) != _ALREADY_SENT:
                    self._abandon(str(error))
                elif lead * self.dwell > patience:
                    self._abandon(f"{self._board.owner}: the sweep was ended to stop the stage.")
                continue
            self._sweep, self.leg, self._changed_at = sweep, leg, first
            return first
        return None

    def _write(self, task: Any, first: int, played: int, sweep: Floats, leg: Leg | None) -> None:
        """From sample `first` to a whole number of sweeps, and never short of what was there."""
        end = max(played + self._ahead, first + len(sweep)) // len(sweep) * len(sweep)
        end = max(end, self._written)
        # This has to be quick, since the output is already on its way to `first`.
        volts = np.empty((1 if leg is None else 3, end - first))
        volts[0] = np.tile(sweep, (end - first) // len(sweep) + 1)[first - end :]
        if leg and self.passenger:
            low, high = leg.index(first), leg.index(end - 1)
            points = (leg.path[low : high + 1] * self.passenger.scale).clip(-FULL_SCALE, FULL_SCALE)
            begins = np.ceil(leg.first + (np.arange(low + 1, high + 1) - 1e-6) * leg.step)
            volts[1:] = points.T.repeat(np.diff(np.r_[first, begins, end]).astype(int), axis=1)
        task.out_stream.offset = first - self._written
        writer = self._board.daqmx.stream_writers.AnalogMultiChannelWriter(task.out_stream)
        writer.write_many_sample(volts)
        self._written = end

    def _wait_for(self, sample: float) -> None:
        polls = 2 * (self._ahead * self.dwell + _AHEAD_SECONDS) / _POLL_SECONDS
        for _ in range(math.ceil(polls)):
            if (played := self.played()) is None or played >= sample:
                return
            self.sleep(min(max((sample - played) * self.dwell, _POLL_SECONDS / 2), _POLL_SECONDS))
        with self.lock:
            self._abandon(f"{self._board.owner}: the bin clock has stopped.")

    def _abandon(self, fault: str) -> None:
        self._fault = fault
        with suppress(InstrumentError):
            self._close(None)

    def _close(self, rest: Floats | None) -> None:
        task, self._task = self._task, None
        if task is None:
            return
        self._ended.set()
        try:
            with self._board.explaining():
                task.close()
        finally:
            if self.passenger:
                self.passenger.disembark(rest)
