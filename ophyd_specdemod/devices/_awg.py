"""The arbitrary waveform generator that plays the chirp."""

from dataclasses import dataclass
from typing import Any

from ophyd import Component as Cpt

from ..checks import finite
from ._instrument import Instrument
from .errors import errors_named
from .signals import InstrumentSetting, switch


@dataclass(frozen=True)
class Chirp:
    """A sawtooth of `span` Hz, `rate` times a second, preloaded once for each of `offsets`.

    Each offset is a whole multiple of `rate`, which keeps the phase continuous, and one is 0.
    """

    span: float
    rate: float
    direction: str = "up"
    offsets: tuple[float, ...] = (0.0,)


class AWG(Instrument):
    """The microwaves sweep about ``lo.frequency + baseband + offset``.

    `baseband` is negative on the lower sideband. Writing `offset` hops to another preloaded
    chirp: at a sweep boundary, and no later than the first one `hop_latency` seconds after the
    write returns. `max_offset` is how far a chirp's edge may lie from the baseband.
    `max_chirps` is how many it can hold; 1 if it cannot hop.
    """

    offset = Cpt(InstrumentSetting, check=finite, units="Hz", precision=0, kind="config")
    output = Cpt(InstrumentSetting, check=switch, kind="omitted")

    def __init__(
        self,
        *,
        baseband: float = 100e6,
        max_offset: float = 90e6,
        max_chirps: int = 1,
        hop_latency: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.baseband = baseband
        self.max_offset = max_offset
        self.max_chirps = max_chirps
        self.hop_latency = hop_latency
        self.chirp: Chirp | None = None

    def check(self, chirp: Chirp) -> None:
        """Raise ValueError if the instrument cannot play this. Touches no hardware."""
        if max(map(abs, chirp.offsets)) + chirp.span / 2 > self.max_offset:
            raise ValueError(
                f"{self.name}: a span of {chirp.span / 1e6:g} MHz does not fit about the "
                f"baseband. Use at most {2 * self.max_offset / 1e6:g} MHz."
            )

    def load(self, chirp: Chirp) -> None:
        """Upload the chirps and select offset 0. The output is left off."""
        self.check(chirp)
        self.output.put(False)
        self.chirp = None
        with errors_named(self.name):
            self._load(chirp)
        self.chirp = chirp

    def _check_offset(self, value: float) -> None:
        if self.chirp is None or value not in self.chirp.offsets:
            raise ValueError(f"{self.name}: no chirp is loaded at an offset of {value:g} Hz.")

    def _load(self, chirp: Chirp) -> None:
        raise NotImplementedError

    def _read_offset(self) -> float:
        raise NotImplementedError

    def _write_offset(self, value: float) -> None:
        raise NotImplementedError

    def _read_output(self) -> bool:
        raise NotImplementedError

    def _write_output(self, value: bool) -> None:
        raise NotImplementedError
