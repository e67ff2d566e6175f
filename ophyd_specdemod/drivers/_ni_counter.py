"""Photon counting on an NI X Series board."""

import math
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import not_negative, one_of
from ..devices import Counter, InstrumentError
from ._iq import TIMEBASE_RATE
from ._ni import TIMED_OUT, Board
from .options import require_locked_clocks

_ONBOARD_RATE = 100e6
_SHORTEST_DWELL = 1e-6
_BUFFER_SECONDS = 10.0
_BUFFER_STEP = 4096
_FIRST_EDGE_TICKS = 2
# Unless told otherwise, counter 0 drives this PFI, and the others the next three.
_FIRST_OUTPUT_PIN = 12
_PCI_LATENCY, _USB_LATENCY = 0.5e-3, 20e-3


class NICounter(Counter):
    """One counter divides a timebase into bins from a sweep marker on; others sample by it.

    Terminals are given as "PFI0" or "/Dev1/PFI0". Not run on hardware.

    Parameters
    ----------
    device : str
        The X Series board's name in NI MAX.
    photon_terminal, marker_terminal : str
        Where the photon detector's pulses and the AWG's sweep marker arrive.
    timebase_terminal : str, optional
        Where the AWG's 10 MHz arrives, to be the timebase.
    reference_terminal : str, optional
        Where a 10 MHz reference arrives. Without `timebase_terminal` it is required, and the
        timebase is the board's 100 MHz, locked to it.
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
        marker_terminal: str,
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
        require_locked_clocks(timebase_terminal, reference_terminal)
        one_of("clock_counter", clock_counter.lower(), [f"ctr{number}" for number in range(4)])
        super().__init__(name=name)
        self._board = board = Board(device, reference_terminal, name)
        self.has_fork_reference = fork_terminal is not None
        self.has_pixel_clock = pixel_clock_terminal is not None
        if transfer_latency is None:
            transfer_latency = _USB_LATENCY if board.on_usb else _PCI_LATENCY
        self.transfer_latency = not_negative("transfer_latency", transfer_latency)
        self.bin_clock_terminal = board.terminal(f"{clock_counter.capitalize()}InternalOutput")
        self._clock_counter, self._marker = clock_counter, marker_terminal
        self._timebase = timebase_terminal or "100MHzTimebase"
        self._tick_rate = TIMEBASE_RATE if timebase_terminal else _ONBOARD_RATE
        self._inputs = {"photons": (photon_counter, photon_terminal)}
        if fork_terminal is not None:
            self._inputs["fork"] = (fork_counter, fork_terminal)
        if pixel_clock_terminal is not None:
            self._inputs["pixel_clock"] = (pixel_clock_counter, pixel_clock_terminal)
        self._tasks = ExitStack()
        self._counting: dict[str, Any] = {}
        self._no_bins = "No bins arrived. Check that the AWG's sweep marker reaches marker_terminal"
        if timebase_terminal:
            self._no_bins += (
                ", and its 10 MHz timebase_terminal: either one missing looks like this"
            )
        self._free_output_pin()

    def _free_output_pin(self) -> None:
        """A route from the counter to its pin outlasts the program that made it."""
        board, pin = self._board, _FIRST_OUTPUT_PIN + int(self._clock_counter[-1])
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
        self._finish()
        wanted = {"photons": True, "fork": self._fork, "pixel_clock": self._pixel_clock}
        with self._board.explaining(), ExitStack() as tasks:
            counting = {
                source: tasks.enter_context(self._board.daqmx.Task())
                for source in self._inputs
                if wanted[source]
            }
            clock = tasks.enter_context(self._board.daqmx.Task())
            self._configure_clock(clock, dwell)
            for source, task in counting.items():
                self._configure_input(task, *self._inputs[source], dwell)
            # The clock goes last, so that every input sees its first edge.
            for task in (*counting.values(), clock):
                task.start()
            self._tasks, self._counting = tasks.pop_all(), counting

    def _configure_clock(self, task: Any, dwell: float) -> None:
        board, ticks = self._board, round(dwell * self._tick_rate)
        channel = task.co_channels.add_co_pulse_chan_ticks(
            board.channel(self._clock_counter),
            board.terminal(self._timebase),
            initial_delay=_FIRST_EDGE_TICKS,
            low_ticks=ticks - ticks // 2,
            high_ticks=ticks // 2,
        )
        # The bin clock stays inside the board: its pin may be wired to anything.
        channel.co_pulse_term = ""
        task.timing.cfg_implicit_timing(board.daqmx.constants.AcquisitionType.CONTINUOUS)
        task.triggers.start_trigger.cfg_dig_edge_start_trig(board.terminal(self._marker))
        board.lock(task)
        if (taken := channel.co_pulse_low_ticks + channel.co_pulse_high_ticks) != ticks:
            raise InstrumentError(
                f"{self.name}: the board made bins of {taken} ticks instead of {ticks}, which "
                "would drift against the chirp. Choose another dwell."
            )

    def _configure_input(self, task: Any, counter: str, terminal: str, dwell: float) -> None:
        board = self._board
        channel = task.ci_channels.add_ci_count_edges_chan(board.channel(counter))
        channel.ci_count_edges_term = board.terminal(terminal)
        buffer = math.ceil(_BUFFER_SECONDS / dwell / _BUFFER_STEP) * _BUFFER_STEP
        task.timing.cfg_samp_clk_timing(
            1 / dwell,
            source=self.bin_clock_terminal,
            sample_mode=board.daqmx.constants.AcquisitionType.CONTINUOUS,
            samps_per_chan=buffer,
        )
        task.in_stream.input_buf_size = buffer
        board.lock(task)

    def _read_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("photons", count, timeout)

    def _read_fork_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("fork", count, timeout)

    def _read_pixel_clock_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("pixel_clock", count, timeout)

    def _read(self, source: str, count: int, timeout: float) -> NDArray[np.uint32]:
        totals = np.empty(count, np.uint32)
        with self._board.explaining({TIMED_OUT: self._why_no_bins()}):
            reader = self._board.daqmx.stream_readers.CounterReader(self._stream(source))
            return totals[: reader.read_many_sample_uint32(totals, count, timeout)]

    def _why_no_bins(self) -> str:
        # The marker only starts the clock, so it is not to blame once bins have come.
        if self._last_totals:
            return "The bins stopped. Check that the AWG still plays, and the 10 MHz cable."
        return f"{self._no_bins}."

    def _elapsed_bins(self) -> int:
        with self._board.explaining():
            return max(int(self._stream("photons").total_samp_per_chan_acquired) - 1, 0)

    def _stream(self, source: str) -> Any:
        if (task := self._counting.get(source)) is None:
            raise InstrumentError(f"{self.name}: it is not counting. Start it first.")
        return task.in_stream

    def _finish(self) -> None:
        self._counting = {}
        with self._board.explaining():
            self._tasks.pop_all().close()

    def _identify(self) -> str:
        return self._board.identity

    def _close(self) -> None:
        self._finish()
