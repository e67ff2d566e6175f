"""What the counter and the stage on an NI board share."""

import copy
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

from ..devices import InstrumentError
from ._vendor import vendor_library
from .options import full_terminal

REFERENCE_RATE = 10e6
FULL_SCALE = 10.0
TIMED_OUT = -200284
# Longer than a stage takes to read its voltages back.
_INPUT_TIMEOUT = 2.0
# A board runs one analog input task at a time.
_INPUT_LOCKS: dict[str, threading.Lock] = {}

_TOO_FAST = "The board could not pass the bins on in time. Use a longer dwell."
_IN_USE = "Another task holds this part of the board. Close the program that uses it."
_STARVED = (
    "The sweep stopped, since the board ran out of samples. Close other programs, or use a longer "
    "dwell."
)
_ADVICE = {
    **dict.fromkeys((-200016, -200018, -200290, -200621), _STARVED),
    -200279: "Overrun: bins were not read in time, and some are lost.",
    -200303: "The task was given no source for its sample clock. Check clock_counter.",
    -200141: _TOO_FAST,
    -200361: _TOO_FAST,
    -201314: _TOO_FAST,
    -200245: "The board did not lock. Check the 10 MHz signal at reference_terminal.",
    -50103: _IN_USE,
    -89137: _IN_USE,
}


class Board:
    """One X Series device, by its name in NI MAX, and the reference that all its tasks use."""

    def __init__(self, device: str, reference_terminal: str | None, owner: str) -> None:
        self.daqmx = vendor_library("nidaqmx", "ni", owner)
        for part in ("stream_readers", "stream_writers", "system"):
            vendor_library(f"nidaqmx.{part}", "ni", owner)
        self.device, self.reference, self.owner = device, reference_terminal, owner
        with self.explaining():
            info = self.daqmx.system.Device(device)
            self.identity = f"NI {info.product_type}, serial {info.serial_num:X}"
            self.on_usb = info.bus_type == self.daqmx.constants.BusType.USB
            if info.product_category != self.daqmx.constants.ProductCategory.X_SERIES_DAQ:
                raise InstrumentError(
                    f"{owner}: {device} is an {info.product_type}. This driver needs an X Series "
                    "(63xx) board."
                )
            self.samples_simultaneously = info.ai_simultaneous_sampling_supported

    def for_owner(self, owner: str) -> Self:
        """The same board, with errors in another instrument's name."""
        board = copy.copy(self)
        board.owner = owner
        return board

    def require_outputs(self, *channels: str) -> None:
        with self.explaining():
            names = self.daqmx.system.Device(self.device).ao_physical_chans.channel_names
        present = [name.rpartition("/")[2].lower() for name in names]
        if missing := [channel for channel in channels if channel.lower() not in present]:
            raise ValueError(
                f"{self.owner}: {self.device} has no {missing[0]}, only {len(present)} analog "
                "outputs. The ramp, x and y need a board with four."
            )

    def add_output(self, task: Any, name: str, low: float, high: float) -> None:
        channel = task.ao_channels.add_ao_voltage_chan(
            self.channel(name), min_val=max(low, -FULL_SCALE), max_val=min(high, FULL_SCALE)
        )
        # Narrow limits would select the ±5 V range, and the held voltage would change with it.
        channel.ao_dac_rng_low, channel.ao_dac_rng_high = -FULL_SCALE, FULL_SCALE

    @property
    def input_is_busy(self) -> bool:
        return self._input_lock.locked()

    @property
    def _input_lock(self) -> threading.Lock:
        return _INPUT_LOCKS.setdefault(self.device.lower(), threading.Lock())

    @contextmanager
    def analog_input(self) -> Iterator[None]:
        if not self._input_lock.acquire(timeout=_INPUT_TIMEOUT):
            raise InstrumentError(f"{self.owner}: the analog input is busy. Stop counting first.")
        try:
            yield
        finally:
            self._input_lock.release()

    def channel(self, name: str) -> str:
        return f"{self.device}/{name}"

    def terminal(self, name: str) -> str:
        return full_terminal(self.device, name)

    def lock(self, task: Any) -> None:
        if self.reference:
            task.timing.ref_clk_src = self.terminal(self.reference)
            task.timing.ref_clk_rate = REFERENCE_RATE

    @contextmanager
    def explaining(self, advice: Mapping[int, str] | None = None) -> Iterator[None]:
        """Turn DAQmx's pages of error text into a line, with the likely remedy."""
        try:
            yield
        except self.daqmx.errors.Error as error:
            code = getattr(error, "error_code", None)
            known = {**_ADVICE, **(advice or {})}
            text = known.get(code or 0) or " ".join(str(error).split())
            suffix = f" (DAQmx {code})" if code in known else ""
            raise InstrumentError(f"{self.owner}: {text}{suffix}") from error
