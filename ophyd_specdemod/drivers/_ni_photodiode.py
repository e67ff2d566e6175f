"""A photodiode's amplifier on an analog input of an NI X Series board."""

from contextlib import ExitStack
from typing import Any, Literal

import numpy as np

from ..checks import finite, one_of
from ..demod.model import Floats
from ..devices import Photodiode
from ._ni import FULL_SCALE
from ._ni_counter import NIBins
from .options import INPUT_MODES

# More samples would only cost time, behind the filter that the input needs anyway.
_FASTEST_SAMPLING = 500e3
_LEAST_TICKS = 4


class NIPhotodiode(Photodiode, NIBins):
    """Averages several samples in each bin. A second counter times them from the first bin on.

    Terminals are given as "PFI0" or "/Dev1/PFI0". Not run on hardware.

    Parameters
    ----------
    device : str
        The X Series board's name in NI MAX.
    channel : str
        The analog input, such as "ai0".
    dark_voltage : float
        The volts with no light.
    clip_voltage : float
        The volts at which the amplifier runs out of range, within ±10 V. It lies below
        `dark_voltage` if light lowers the voltage. The input's range is chosen to hold it.
    input_mode : {"differential", "rse", "nrse"}
        What the input is measured against.
    marker_terminal, timebase_terminal, reference_terminal : str, optional
        As for `NICounter`.
    fork_terminal, pixel_clock_terminal : str, optional
        Where the tuning fork's reference and the AFM's pixel clock arrive.
    clock_counter, sample_counter, fork_counter, pixel_clock_counter : str
        Which of the board's counters makes the bins, times the samples, and counts each signal.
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
        channel: str,
        dark_voltage: float,
        clip_voltage: float,
        input_mode: Literal["differential", "rse", "nrse"] = "differential",
        marker_terminal: str | None = None,
        timebase_terminal: str | None = None,
        reference_terminal: str | None = None,
        fork_terminal: str | None = None,
        pixel_clock_terminal: str | None = None,
        clock_counter: str = "ctr0",
        sample_counter: str = "ctr1",
        fork_counter: str = "ctr2",
        pixel_clock_counter: str = "ctr3",
        transfer_latency: float | None = None,
        name: str = "counter",
    ) -> None:
        self._mode = INPUT_MODES[one_of("input_mode", input_mode, INPUT_MODES)]
        self._most = max(abs(finite("Each voltage", v)) for v in (dark_voltage, clip_voltage))
        if self._most > FULL_SCALE:
            raise ValueError(f"{name}: dark_voltage and clip_voltage must lie within ±10 V.")
        super().__init__(
            dark_voltage=dark_voltage,
            clip_voltage=clip_voltage,
            device=device,
            marker_terminal=marker_terminal,
            timebase_terminal=timebase_terminal,
            reference_terminal=reference_terminal,
            inputs={
                "fork": (fork_counter, fork_terminal),
                "pixel_clock": (pixel_clock_counter, pixel_clock_terminal),
            },
            clock_counter=clock_counter,
            transfer_latency=transfer_latency,
            name=name,
        )
        self._channel, self._sample_counter, self._samples = channel, sample_counter, 1
        self._free_output_pin(sample_counter)
        with self.board.explaining():
            fastest = self.board.daqmx.system.Device(device).ai_max_single_chan_rate
        self._fastest = min(fastest, _FASTEST_SAMPLING)

    def check(self, dwell: float) -> None:
        super().check(dwell)
        if dwell * self._fastest < 1 - 1e-9:
            raise ValueError(
                f"{self.name}: it takes at most {self._fastest / 1e3:g} kS/s. Use a dwell of "
                f"{1e6 / self._fastest:g} µs or more."
            )

    def _open_light(self, tasks: ExitStack, dwell: float) -> list[Any]:
        board, ticks = self.board, round(dwell * self._tick_rate)
        most = min(int(dwell * self._fastest + 1e-6), ticks // _LEAST_TICKS)
        self._samples = next(count for count in range(most, 0, -1) if ticks % count == 0)
        tasks.enter_context(board.analog_input())
        task, clock = (tasks.enter_context(board.daqmx.Task()) for _ in range(2))
        task.ai_channels.add_ai_voltage_chan(
            board.channel(self._channel),
            terminal_config=board.daqmx.constants.TerminalConfiguration[self._mode],
            min_val=-self._most,
            max_val=self._most,
        )
        self._sample_by(task, self._output_of(self._sample_counter), dwell / self._samples)
        # Half a step late, the samples' mean lies at the bin's middle.
        step = ticks // self._samples
        self._configure_clock(clock, self._sample_counter, step, step // 2, self.bin_clock_terminal)
        return [task, clock]

    def _read_volts(self, count: int, timeout: float) -> Floats:
        volts = np.empty((count, self._samples))
        for part in self._parts(count):
            with self._reading():
                readers = self.board.daqmx.stream_readers
                reader, samples = readers.AnalogSingleChannelReader, volts[part].reshape(-1)
                taken = reader(self._stream("light")).read_many_sample(
                    samples, len(samples), timeout
                )
            if taken < len(samples):
                return volts[: part.start]
        return volts

    def _elapsed_bins(self) -> int:
        # A bin ends half a step after its last sample.
        return max(self._acquired() - 1, 0) // self._samples

    def _identify(self) -> str:
        return f"{self.board.identity}, photodiode on {self._channel}"
