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
    """An LO of three signals. A write returns once the value reads back. Not run on hardware.

    Parameters
    ----------
    frequency, power, output : Ophyd signal or QCoDeS parameter
        The source's frequency, its power in dBm, and its switch.
    frequency_range : tuple of float
        The least and the most frequency, in Hz.
    power_range : tuple of float
        The least and the most power, in dBm.
    settle_time : float
        The longest that a retune takes after the frequency reads back, in seconds.
    frequency_unit : float
        The hertz in one unit of the `frequency` signal.
    output_values : tuple
        What `output` holds for off and for on.
    iq_band : float, optional
        How far to either side of the LO the mixer passes a signal, in Hz.
    iq_full_scale : float, optional
        The peak of I and Q, in volts, at which a built-in mixer gives out `power`.
    name : str
        The Ophyd device's name.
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
        iq_band: float | None = None,
        iq_full_scale: float | None = None,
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
            iq_band=iq_band,
            iq_full_scale=iq_full_scale,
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
