"""The local oscillator that lifts the AWG's chirp to the spin resonance."""

from typing import Any

from ophyd import Component as Cpt

from ..checks import finite, positive
from ._instrument import Instrument
from .signals import InstrumentSetting, switch

_POWER_ROUNDING = 0.05


class LocalOscillator(Instrument):
    """Subclasses implement the `_read_*` and `_write_*` methods.

    Parameters
    ----------
    frequency_range : tuple of float
        The least and the most frequency, in Hz.
    power_range : tuple of float
        The least and the most power, in dBm.
    settle_time : float
        The longest that the output takes to reach a frequency after `_write_frequency` returns,
        in seconds.
    iq_band : float, optional
        How far to either side of the LO its mixer passes a signal, in Hz.
    iq_full_scale : float, optional
        The peak of I and Q, in volts, at which the mixer gives out the power that is set.
    **kwargs
        Those of an Ophyd `Device`, such as `name`.
    """

    frequency = Cpt(InstrumentSetting, check=finite, units="Hz", precision=0, kind="config")
    power = Cpt(InstrumentSetting, check=finite, units="dBm", precision=2, kind="config")
    output = Cpt(InstrumentSetting, check=switch, kind="omitted")

    def __init__(
        self,
        *,
        frequency_range: tuple[float, float],
        power_range: tuple[float, float],
        settle_time: float = 0.0,
        iq_band: float | None = None,
        iq_full_scale: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.frequency_range = frequency_range
        self.power_range = power_range
        self.power_limited = False
        """Whether somebody has said what the antenna can take, by `limit_power`."""
        self.settle_time = settle_time
        self.iq_band = None if iq_band is None else positive("iq_band", iq_band)
        self.iq_full_scale = (
            None if iq_full_scale is None else positive("iq_full_scale", iq_full_scale)
        )

    def limit_power(self, most: float) -> None:
        """Allow no higher power from now on. The limit can only ever come down.

        Parameters
        ----------
        most
            The limit, in dBm.
        """
        low, high = self.power_range
        if finite("max_power", most) < low:
            raise ValueError(
                f"{self.name}: a max_power of {most:g} dBm is below the LO's least, {low:g} dBm."
            )
        self.power_range, self.power_limited = (low, min(high, most)), True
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
