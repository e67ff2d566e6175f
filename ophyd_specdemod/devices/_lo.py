"""The local oscillator that lifts the AWG's chirp to the spin resonance."""

from typing import Any

from ophyd import Component as Cpt

from ..checks import finite
from ._instrument import Instrument
from ._signals import Knob, switch

_POWER_ROUNDING = 0.05


class LocalOscillator(Instrument):
    """Subclasses implement the `_read_*` and `_write_*` methods.

    The output must have reached a new frequency at most `settle_time` seconds after
    `_write_frequency` returns.
    """

    frequency = Cpt(Knob, check=finite, units="Hz", precision=0, kind="config")
    power = Cpt(Knob, check=finite, units="dBm", precision=2, kind="config")
    output = Cpt(Knob, check=switch, kind="omitted")

    def __init__(
        self,
        *,
        frequency_range: tuple[float, float],
        power_range: tuple[float, float],
        settle_time: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.frequency_range = frequency_range
        self.power_range = power_range
        self.settle_time = settle_time

    def limit_power(self, most: float) -> None:
        """Allow no more than `most` dBm from now on. The limit can only ever come down."""
        low, high = self.power_range
        if finite("max_power", most) < low:
            raise ValueError(
                f"{self.name}: a max_power of {most:g} dBm is below the LO's least, {low:g} dBm."
            )
        self.power_range = (low, min(high, most))
        if self.power.get() > most:
            self.power.put(self.power_range[1])

    def _check_output(self, value: bool) -> None:
        # Somebody may have turned the knob on the front panel.
        if value and (power := self.power.get()) > self.power_range[1] + _POWER_ROUNDING:
            raise ValueError(
                f"{self.name}: it is set to {power:g} dBm, over the limit of "
                f"{self.power_range[1]:g} dBm. Lower the power before switching on."
            )

    def _check_frequency(self, value: float) -> None:
        low, high = self.frequency_range
        if not low <= value <= high:
            raise ValueError(
                f"{self.name}: {value / 1e9:.6g} GHz is outside the LO's range. "
                f"Choose {low / 1e9:g} to {high / 1e9:g} GHz, given in Hz."
            )

    def _check_power(self, value: float) -> None:
        low, high = self.power_range
        if not low <= value <= high:
            raise ValueError(
                f"{self.name}: a power of {value:g} dBm is not allowed. "
                f"Choose {low:g} to {high:g} dBm."
            )

    def _read_frequency(self) -> float:
        raise NotImplementedError

    def _write_frequency(self, value: float) -> None:
        raise NotImplementedError

    def _read_power(self) -> float:
        raise NotImplementedError

    def _write_power(self, value: float) -> None:
        raise NotImplementedError

    def _read_output(self) -> bool:
        raise NotImplementedError

    def _write_output(self, value: bool) -> None:
        raise NotImplementedError
