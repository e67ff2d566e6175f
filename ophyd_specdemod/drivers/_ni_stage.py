"""A piezo scanner on two analog outputs of an NI X Series board."""

import math
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import finite, positive
from ..devices import InstrumentError, Stage
from ._ni import FULL_SCALE, Board

Floats = NDArray[np.float64]

_READBACK_SAMPLES, _READBACK_RATE = 200, 10e3
# Within the board's own accuracy, the voltage that was written is the better figure.
_READBACK_TOLERANCE = 5e-3
# After this long at rest, another program may have written to the outputs.
_TRUSTED_SECONDS = 1.0
_POLL_SECONDS = 1e-3


@dataclass(frozen=True)
class PiezoAxis:
    """One axis of a piezo scanner, whose output is at 0 V for 0 µm.

    Parameters
    ----------
    channel : str
        The analog output, such as "ao0".
    scale : float
        In V/µm at the board. Negative for a reversed axis.
    travel : tuple of float
        The least and the most position, in µm.
    voltage_range : tuple of float
        What the piezo's amplifier may be given, in volts.
    """

    channel: str
    scale: float
    travel: tuple[float, float]
    voltage_range: tuple[float, float] = (-FULL_SCALE, FULL_SCALE)

    def __post_init__(self) -> None:
        if not finite("scale", self.scale) or not self.travel[0] < self.travel[1]:
            raise ValueError(f"{self.channel} needs a scale other than 0 and a rising travel.")
        least = max(self.voltage_range[0], -FULL_SCALE)
        most = min(self.voltage_range[1], FULL_SCALE)
        low, high = self.volts
        if not least - 1e-9 <= low < high <= most + 1e-9:
            raise ValueError(
                f"The travel of {self.channel} needs {low:g} to {high:g} V, and only {least:g} to "
                f"{most:g} V is allowed. Check scale and travel."
            )

    @property
    def volts(self) -> tuple[float, float]:
        """The least and the most voltage that the travel needs."""
        low, high = sorted(end * self.scale for end in self.travel)
        return low, high


class NIStage(Stage):
    """Paths are hardware-timed. A row begins on the first edge at `start_terminal`.

    It never assumes a voltage: it measures its outputs through the board's internal channels on
    connecting, after a stop and after a rest. Not run on hardware.

    Parameters
    ----------
    device : str
        The X Series board's name in NI MAX.
    x, y : PiezoAxis
        The two outputs, with their scales and limits.
    max_speed : float
        The limit for every move, in µm/s.
    start_terminal : str
        The counter's `bin_clock_terminal`.
    reference_terminal : str, optional
        The counter's 10 MHz reference, since all tasks of a board must share it.
    name : str
        The Ophyd device's name.
    """

    def __init__(
        self,
        device: str,
        *,
        x: PiezoAxis,
        y: PiezoAxis,
        max_speed: float,
        start_terminal: str,
        reference_terminal: str | None = None,
        name: str = "stage",
    ) -> None:
        speed = positive("max_speed", max_speed)
        super().__init__(travel=(x.travel, y.travel), max_speed=speed, name=name)
        self._board = Board(device, reference_terminal, name)
        self._axes, self._start_terminal = (x, y), start_terminal
        self._scale = np.array([x.scale, y.scale])
        self._lock = threading.RLock()
        self._task: Any = None
        self._path = np.empty((0, 2))
        self._completed = False
        self._held = np.full(2, np.nan)
        self._held_since = -math.inf
        self._read_position()

    def _read_position(self) -> tuple[float, float]:
        with self._lock, self._board.explaining():
            if self._task is not None:
                x, y = self._reached()
                return x, y
            # While a photodiode has the analog input, the last known position has to do.
            deaf = self._board.input_is_busy and np.isfinite(self._held).all()
            if time.monotonic() - self._held_since > _TRUSTED_SECONDS and not deaf:
                volts = self._measure()
                agrees = np.abs(volts - self._held * self._scale) <= _READBACK_TOLERANCE
                self._hold(np.where(agrees, self._held, volts / self._scale))
            return self._held[0], self._held[1]

    def _play(self, path: Floats, step_time: float, *, with_counter: bool) -> None:
        board = self._board
        with self._lock, board.explaining(), ExitStack() as on_failure:
            self._require_start_at(path[0], self._held)
            # DAQmx wants at least two samples.
            path = np.repeat(path, 2, axis=0) if len(path) == 1 else path
            volts = np.clip(path * self._scale, -FULL_SCALE, FULL_SCALE).T.copy()
            task = on_failure.enter_context(board.daqmx.Task())
            self._configure(task, volts, step_time)
            if with_counter:
                terminal = board.terminal(self._start_terminal)
                task.triggers.start_trigger.cfg_dig_edge_start_trig(terminal)
            writer = board.daqmx.stream_writers.AnalogMultiChannelWriter(task.out_stream)
            writer.write_many_sample(volts)
            # A start that fails may still have played some of the path.
            self._held_since = -math.inf
            task.start()
            on_failure.pop_all()
            self._task, self._path, self._completed = task, path, False

    def _require_start_at(self, first: Floats, here: Floats) -> None:
        if self._task is not None or not np.allclose(first, here, rtol=0, atol=1e-9):
            raise InstrumentError(f"{self.name}: something else moved it, so it would jump.")

    def _add_outputs(self, task: Any, held: Floats) -> None:
        for axis, first in zip(self._axes, held, strict=True):
            low, high = axis.volts
            # Widened only to ramp back from a voltage that was found outside the travel.
            self._board.add_output(task, axis.channel, min(low, first), max(high, first))

    def _configure(self, task: Any, volts: Floats, step_time: float) -> None:
        board = self._board
        self._add_outputs(task, volts[:, 0])
        task.timing.cfg_samp_clk_timing(1 / step_time, samps_per_chan=volts.shape[1])
        board.lock(task)
        if not math.isclose(rate := task.timing.samp_clk_rate, 1 / step_time, rel_tol=1e-4):
            raise InstrumentError(
                f"{self.name}: the board steps at {rate:g} Hz instead of {1 / step_time:g} Hz, "
                "which would distort the image. Choose another sweep_rate."
            )

    def _wait(self, timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        try:
            # Polled, so that a stop from another thread never has to wait for a blocked call.
            while self._playing():
                if time.monotonic() > deadline:
                    raise InstrumentError(f"{self.name}: the path did not finish in time.")
                time.sleep(_POLL_SECONDS)
        except BaseException:
            self._halt()
            raise
        return self._completed

    def _playing(self) -> bool:
        with self._lock, self._board.explaining():
            if self._task is not None and self._task.is_task_done():
                self._halt()
            return self._task is not None

    def _halt(self) -> None:
        with self._lock, self._board.explaining():
            if self._task is None:
                return
            try:
                self._completed = self._task.is_task_done()
                self._held = self._path[-1] if self._completed else self._reached()
            except self._board.daqmx.errors.DaqError:
                # The task has failed. The readback will tell where it left the stage.
                self._held = np.full(2, np.nan)
            finally:
                task, self._task = self._task, None
                task.close()
            if self._completed:
                self._hold(self._held)

    def _reached(self) -> Floats:
        played = int(self._task.out_stream.total_samp_per_chan_generated)
        return self._path[min(max(played - 1, 0), len(self._path) - 1)]

    def _hold(self, position: Floats) -> None:
        self._held, self._held_since = position.copy(), time.monotonic()

    def _measure(self) -> Floats:
        sources = [f"_{axis.channel}_vs_aognd" for axis in self._axes]
        if self._board.samples_simultaneously:
            # Such a board switches all its converters to one internal source at a time.
            return np.concatenate([self._mean_volts([source]) for source in sources])
        return self._mean_volts(sources)

    def _mean_volts(self, sources: list[str]) -> Floats:
        board, samples = self._board, np.empty((len(sources), _READBACK_SAMPLES))
        with board.analog_input(), board.daqmx.Task() as task:
            for source in sources:
                channel = task.ai_channels.add_ai_voltage_chan(
                    board.channel("ai0" if board.samples_simultaneously else source),
                    min_val=-FULL_SCALE,
                    max_val=FULL_SCALE,
                )
                if board.samples_simultaneously:
                    channel.ai_input_src = source
            task.timing.cfg_samp_clk_timing(_READBACK_RATE, samps_per_chan=_READBACK_SAMPLES)
            board.lock(task)
            task.start()
            reader = board.daqmx.stream_readers.AnalogMultiChannelReader(task.in_stream)
            reader.read_many_sample(samples, _READBACK_SAMPLES)
        return samples.mean(axis=1)

    def _identify(self) -> str:
        return f"{self._board.identity}, {' and '.join(axis.channel for axis in self._axes)}"

    def _close(self) -> None:
        self._halt()
