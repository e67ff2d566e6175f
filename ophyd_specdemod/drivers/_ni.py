"""What the counter and the stage on an NI board share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..devices import InstrumentError
from ._vendor import vendor_library
from .options import full_terminal

REFERENCE_RATE = 10e6
TIMED_OUT = -200284

_TOO_FAST = "The board could not pass the bins on in time. Use a longer dwell."
_IN_USE = "Another task holds this part of the board. Close the program that uses it."
_ADVICE = {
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
        self.device, self._reference, self._owner = device, reference_terminal, owner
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

    def channel(self, name: str) -> str:
        return f"{self.device}/{name}"

    def terminal(self, name: str) -> str:
        return full_terminal(self.device, name)

    def lock(self, task: Any) -> None:
        if self._reference:
            task.timing.ref_clk_src = self.terminal(self._reference)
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
            raise InstrumentError(f"{self._owner}: {text}{suffix}") from error
