"""Bins on an NI X Series board, and photon counting in them."""

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import not_negative, one_of
from ..devices import Counter, InstrumentError
from ._iq import TIMEBASE_RATE
from ._ni import TIMED_OUT, Board
from ._ni_output import FEED_SECONDS, TimedOutput
from .options import require_locked_clocks

_ONBOARD_RATE = 100e6
_SHORTEST_DWELL = 1e-6
_BUFFER_SECONDS = 10.0
_BUFFER_STEP = 4096
_FIRST_EDGE_TICKS = 2
# Unless told otherwise, counter 0 drives this PFI, and the others the next three.
_FIRST_OUTPUT_PIN = 12
_PCI_LATENCY, _USB_LATENCY = 0.5e-3, 20e-3


class NIBins(Counter):
    """The bin clock and the inputs that are counted by it. Subclasses add the light."""

    def __init__(
        self,
        *,
        device: str,
        marker_terminal: str | None,
        timebase_terminal: str | None,
        reference_terminal: str | None,
        inputs: Mapping[str, tuple[str, str | None]],
        clock_counter: str,
        transfer_latency: float | None,
        name: str,
    ) -> None:
        if marker_terminal:
            require_locked_clocks(timebase_terminal, reference_terminal)
        one_of("clock_counter", clock_counter.lower(), [f"ctr{number}" for number in range(4)])
        super().__init__(name=name)
        self.board = board = Board(device, reference_terminal, name)
        self._inputs = {source: (counter, pin) for source, (counter, pin) in inputs.items() if pin}
        self.has_fork_reference = "fork" in self._inputs
        self.has_pixel_clock = "pixel_clock" in self._inputs
        self.has_marker = bool(marker_terminal)
        self.timed_output: TimedOutput | None = None
        """What plays the sweep, if the board itself does."""
        if transfer_latency is None:
            transfer_latency = _USB_LATENCY if board.on_usb else _PCI_LATENCY
        self.transfer_latency = not_negative("transfer_latency", transfer_latency)
        self.bin_clock_terminal = self._output_of(clock_counter)
        self._clock_counter, self._marker = clock_counter, marker_terminal
        self._timebase = timebase_terminal or "100MHzTimebase"
        self._tick_rate = TIMEBASE_RATE if timebase_terminal else _ONBOARD_RATE
        self._tasks = ExitStack()
        self._counting: dict[str, Any] = {}
        self._no_bins = "No bins arrived. Check that the AWG's sweep marker reaches marker_terminal"
        if timebase_terminal:
            self._no_bins += (
                ", and its 10 MHz timebase_terminal: either one missing looks like this"
            )
        self._free_output_pin(clock_counter)

    def _output_of(self, counter: str) -> str:
        return self.board.terminal(f"{counter.capitalize()}InternalOutput")

    def _free_output_pin(self, counter: str) -> None:
        """A route from the counter to its pin outlasts the program that made it."""
        board, pin = self.board, _FIRST_OUTPUT_PIN + int(counter[-1])
        # DAQmx refuses if a running task has the pin, and then it is not ours to free.
        with suppress(board.daqmx.errors.DaqError):
            board.daqmx.system.System.local().tristate_output_term(board.terminal(f"PFI{pin}"))

    def check(self, dwell: float) -> None:
        ticks = dwell * self._tick_rate
        if dwell < _SHORTEST_DWELL * (1 - 1e-9) or abs(ticks - round(ticks)) > 1e-6:
            raise ValueError(
                f"{self.name}: it cannot make bins of {dwell * 1e6:.9g} µs exactly. Use a dwell "
                f"of {_SHORTEST_DWELL * 1e6:g} µs or more that is a whole multiple of "
                f"{1e9 / self._tick_rate:g} ns."
            )

    def _start(self, dwell: float) -> None:
        if not (self._marker or self.timed_output):
            raise ValueError(
                f"{self.name}: nothing ties its bins to a sweep. Give it the AWG's "
                "marker_terminal, or give it to an NIFM."
            )
        self._finish()
        wanted = {"fork": self._fork, "pixel_clock": self._pixel_clock}
        with self.board.explaining(), ExitStack() as tasks:
            if self.timed_output:
                # First, so that it is the last to close.
                self.timed_output.start(dwell, self.bin_clock_terminal)
                tasks.callback(self.timed_output.stop)
            light, *helpers = self._open_light(tasks, dwell)
            counting = {"light": light} | {
                source: self._open_input(tasks, source, dwell)
                for source in wanted
                if wanted[source]
            }
            clock = tasks.enter_context(self.board.daqmx.Task())
            ticks = round(dwell * self._tick_rate)
            self._configure_clock(clock, self._clock_counter, ticks, 0, self._marker)
            # The clock goes last, so that every input sees its first edge.
            for task in (*counting.values(), *helpers, clock):
                task.start()
            self._tasks, self._counting = tasks.pop_all(), counting

    def _open_light(self, tasks: ExitStack, dwell: float) -> list[Any]:
        """The task that takes the light, and any others that it needs."""
        raise NotImplementedError

    def _configure_clock(
        self, task: Any, counter: str, ticks: int, delay: int, trigger: str | None
    ) -> None:
        board = self.board
        channel = task.co_channels.add_co_pulse_chan_ticks(
            board.channel(counter),
            board.terminal(self._timebase),
            initial_delay=max(delay, _FIRST_EDGE_TICKS),
            low_ticks=ticks - ticks // 2,
            high_ticks=ticks // 2,
        )
        # The clock stays inside the board: its pin may be wired to anything.
        channel.co_pulse_term = ""
        task.timing.cfg_implicit_timing(board.daqmx.constants.AcquisitionType.CONTINUOUS)
        if trigger:
            task.triggers.start_trigger.cfg_dig_edge_start_trig(board.terminal(trigger))
        board.lock(task)
        if (taken := channel.co_pulse_low_ticks + channel.co_pulse_high_ticks) != ticks:
            raise InstrumentError(
                f"{self.name}: the board made bins of {taken} ticks instead of {ticks}, which "
                "would drift against the chirp. Choose another dwell."
            )

    def _open_input(self, tasks: ExitStack, source: str, dwell: float) -> Any:
        board, (counter, terminal) = self.board, self._inputs[source]
        task = tasks.enter_context(board.daqmx.Task())
        channel = task.ci_channels.add_ci_count_edges_chan(board.channel(counter))
        channel.ci_count_edges_term = board.terminal(terminal)
        self._sample_by(task, self.bin_clock_terminal, dwell)
        return task

    def _sample_by(self, task: Any, clock: str, step: float) -> None:
        buffer = math.ceil(_BUFFER_SECONDS / step / _BUFFER_STEP) * _BUFFER_STEP
        task.timing.cfg_samp_clk_timing(
            1 / step,
            source=clock,
            sample_mode=self.board.daqmx.constants.AcquisitionType.CONTINUOUS,
            samps_per_chan=buffer,
        )
        task.in_stream.input_buf_size = buffer
        self.board.lock(task)

    def _read_fork_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("fork", count, timeout)

    def _read_pixel_clock_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("pixel_clock", count, timeout)

    def _read(self, source: str, count: int, timeout: float) -> NDArray[np.uint32]:
        totals = np.empty(count, np.uint32)
        for part in self._parts(count):
            with self._reading():
                reader = self.board.daqmx.stream_readers.CounterReader(self._stream(source))
                taken = reader.read_many_sample_uint32(totals[part], len(totals[part]), timeout)
            if taken < len(totals[part]):
                return totals[: part.start + taken]
        return totals

    def _parts(self, count: int) -> Iterator[slice]:
        """Cuts a read up where the board also sweeps. Bins count only if that went on meanwhile."""
        output = self.timed_output if self._counting else None
        size = math.ceil(FEED_SECONDS / self._dwell) if output else count
        for first in range(0, count, size):
            yield slice(first, first + size)
            if output:
                output.feed()

    def _reading(self) -> AbstractContextManager[None]:
        # The marker only starts the clock, so it is not to blame once bins have come.
        if not self._marker:
            why = "No bins arrived from the board's own clock. Reset the board in NI MAX."
        elif self._last_totals:
            why = "The bins stopped. Check that the AWG still plays, and the 10 MHz cable."
        else:
            why = f"{self._no_bins}."
        return self.board.explaining({TIMED_OUT: why})

    def _acquired(self) -> int:
        with self.board.explaining():
            return int(self._stream("light").total_samp_per_chan_acquired)

    def _stream(self, source: str) -> Any:
        if (task := self._counting.get(source)) is None:
            raise InstrumentError(f"{self.name}: it is not counting. Start it first.")
        return task.in_stream

    def _finish(self) -> None:
        self._counting = {}
        with self.board.explaining():
            self._tasks.pop_all().close()

    def _identify(self) -> str:
        return self.board.identity

    def _close(self) -> None:
        self._finish()


class NICounter(NIBins):
    """One counter divides a timebase into bins from a sweep marker on; others sample by it.

    Terminals are given as "PFI0" or "/Dev1/PFI0". Not run on hardware.

    Parameters
    ----------
    device : str
        The X Series board's name in NI MAX.
    photon_terminal : str
        Where the photon detector's pulses arrive.
    marker_terminal : str, optional
        Where the AWG's sweep marker arrives. Leave it and the next two out for an `NIFM`.
    timebase_terminal : str, optional
        Where the AWG's 10 MHz arrives, to be the timebase.
    reference_terminal : str, optional
        Where a 10 MHz reference arrives. With an AWG and no `timebase_terminal` it is required,
        and the timebase is the board's 100 MHz, locked to it.
    fork_terminal, pixel_clock_terminal : str, optional
        Where the tuning fork's reference and the AFM's pixel clock arrive.
    clock_counter, photon_counter, fork_counter, pixel_clock_counter : str
        Which of the board's counters makes the bins, and which counts each signal.
    transfer_latency : float, optional
        The longest that a bin takes to reach the computer, in seconds. 0.5 ms by default, or
        20 ms on USB.
    name : str
        The Ophyd device's name.
    """

    def __init__(
        self,
        device: str,
        *,
        photon_terminal: str,
        marker_terminal: str | None = None,
        timebase_terminal: str | None = None,
        reference_terminal: str | None = None,
        fork_terminal: str | None = None,
        pixel_clock_terminal: str | None = None,
        clock_counter: str = "ctr0",
        photon_counter: str = "ctr1",
        fork_counter: str = "ctr2",
        pixel_clock_counter: str = "ctr3",
        transfer_latency: float | None = None,
        name: str = "counter",
    ) -> None:
        super().__init__(
            device=device,
            marker_terminal=marker_terminal,
            timebase_terminal=timebase_terminal,
            reference_terminal=reference_terminal,
            inputs={
                "light": (photon_counter, photon_terminal),
                "fork": (fork_counter, fork_terminal),
                "pixel_clock": (pixel_clock_counter, pixel_clock_terminal),
            },
            clock_counter=clock_counter,
            transfer_latency=transfer_latency,
            name=name,
        )

    def _open_light(self, tasks: ExitStack, dwell: float) -> list[Any]:
        return [self._open_input(tasks, "light", dwell)]

    def _read_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("light", count, timeout)

    def _elapsed_bins(self) -> int:
        return max(self._acquired() - 1, 0)
