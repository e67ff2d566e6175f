"""An LO made of three signals that a lab has already."""

import time
from collections.abc import Callable
from typing import Any

from ophyd.signal import EpicsSignalBase

from ..checks import not_negative, positive
from ..devices import InstrumentError, LocalOscillator

TIMEOUT = 3.0
_POLL_SECONDS = 2e-3
_FREQUENCY_TOLERANCE, _POWER_TOLERANCE = 1e3, 0.5


class SignalLO(LocalOscillator):
    """`frequency`, `power` (dBm) and `output` are Ophyd signals or QCoDeS parameters.

    `frequency_unit` is the hertz in one unit of that signal, and `output_values` are what means
    off and on. A write returns once the value reads back, and `settle_time` counts from then.
    """

    def __init__(
        self,
        *,
        frequency: Any,
        power: Any,
        output: Any,
        frequency_range: tuple[float, float],
        power_range: tuple[float, float],
        settle_time: float,
        frequency_unit: float = 1.0,
        output_values: tuple[Any, Any] = (0, 1),
        name: str = "lo",
    ) -> None:
        self._sources = {"frequency": frequency, "power": power, "output": output}
        for role, source in self._sources.items():
            if not (hasattr(source, "get") and hasattr(source, "set")):
                raise TypeError(
                    f"{role} must be an Ophyd signal or a QCoDeS parameter, not {source!r}."
                )
        super().__init__(
            frequency_range=frequency_range,
            power_range=power_range,
            settle_time=not_negative("settle_time", settle_time),
            name=name,
        )
        self._unit = positive("frequency_unit", frequency_unit)
        self._output_values = output_values

    def _write(self, role: str, value: Any, arrived: Callable[[], bool]) -> None:
        source = self._sources[role]
        if isinstance(source, EpicsSignalBase):
            source.put(value, wait=True, timeout=TIMEOUT)
        else:
            # An Ophyd signal's `set` returns before the write; a QCoDeS parameter has no `put`.
            getattr(source, "put", source.set)(value)
        deadline = time.monotonic() + TIMEOUT
        while not arrived():
            if time.monotonic() > deadline:
                raise InstrumentError(
                    f"{self.name}: its {role} reads {source.get()!r} after writing {value!r}. "
                    "Check the source's limits and the signal's unit."
                )
            time.sleep(_POLL_SECONDS)

    def _read_frequency(self) -> float:
        return float(self._sources["frequency"].get()) * self._unit

    def _write_frequency(self, value: float) -> None:
        self._write(
            "frequency",
            value / self._unit,
            lambda: abs(self._read_frequency() - value) <= _FREQUENCY_TOLERANCE,
        )

    def _read_power(self) -> float:
        return float(self._sources["power"].get())

    def _write_power(self, value: float) -> None:
        self._write("power", value, lambda: abs(self._read_power() - value) <= _POWER_TOLERANCE)

    def _read_output(self) -> bool:
        # Anything unexpected counts as on, so that switching off is never taken on trust.
        return bool(self._sources["output"].get() != self._output_values[0])

    def _write_output(self, value: bool) -> None:
        self._write("output", self._output_values[value], lambda: self._read_output() == value)

    def _identify(self) -> str:
        names = (getattr(source, "pvname", source.name) for source in self._sources.values())
        return f"Signals {', '.join(names)}"
