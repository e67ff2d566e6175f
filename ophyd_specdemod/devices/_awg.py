"""The arbitrary waveform generator that plays the chirp."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from ophyd import Component as Cpt

from ..checks import finite
from ..demod.model import DIRECTIONS, Direction
from ._instrument import Instrument
from .errors import errors_named
from .signals import InstrumentSetting, switch


@dataclass(frozen=True)
class Chirp:
    """A sawtooth, and perhaps other sweeps, each preloaded at several offsets.

    Parameters
    ----------
    span
        The sawtooth's width in Hz.
    rate
        Sweeps a second.
    direction
        "up" or "down".
    offsets
        Hz from the baseband, one of them 0. Each is a whole multiple of `rate`, which keeps the
        phase continuous.
    tables
        Other sweeps, numbered from 1, for a source that `plays_tables`. Each gives the Hz from
        its centre at evenly spaced instants, from the sweep's start to its end, with straight
        ramps between. Its mean is 0, and it stays within `span`.
    table_offsets
        As `offsets`, for each of `tables`.
    """

    span: float
    rate: float
    direction: Direction = "up"
    offsets: tuple[float, ...] = (0.0,)
    tables: tuple[tuple[float, ...], ...] = ()
    table_offsets: tuple[float, ...] = (0.0,)

    def table(self, index: int) -> tuple[float, ...]:
        """One of the sweeps, as `tables` gives them.

        Parameters
        ----------
        index
            0 for the sawtooth.
        """
        half = DIRECTIONS[self.direction] * self.span / 2
        return self.tables[index - 1] if index else (-half, half)

    @cached_property
    def segments(self) -> tuple[tuple[int, float], ...]:
        """Each (table, offset) that is to be preloaded."""
        others = product(range(1, len(self.tables) + 1), self.table_offsets)
        return (*product([0], self.offsets), *others)


class AWG(Instrument):
    """The microwaves sweep about ``lo.frequency + baseband + offset``.

    Writing `offset` hops to another preloaded sawtooth: at a sweep boundary, and no later than
    the first one `hop_latency` seconds after the write returns.

    Parameters
    ----------
    baseband
        Hz from the LO to the sweep's centre; negative on the lower sideband.
    max_offset
        How many Hz a sweep's edge may lie from the baseband.
    max_chirps
        How many sweeps it can hold; 1 if it cannot hop.
    hop_latency
        In seconds.
    **kwargs
        Those of an Ophyd `Device`, such as `name`.

    Attributes
    ----------
    plays_tables : bool
        Whether it loads a chirp's `tables` too, and implements `_write_table`.
    exact_span : bool
        False where the span comes from an analog voltage, so that `calibrate` must measure it.
    """

    plays_tables = False
    exact_span = True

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

    def room_for(self, rate: float) -> int:
        """How many sweeps it can hold: `max_chirps`, or fewer if long ones fill its memory.

        Parameters
        ----------
        rate
            Sweeps a second.
        """
        return self.max_chirps

    def check(self, chirp: Chirp) -> None:
        """Raise ValueError if the instrument cannot play this. Touches no hardware.

        Parameters
        ----------
        chirp
            The sweeps to be played.
        """
        if chirp.tables and not self.plays_tables:
            raise ValueError(
                f"{self.name} plays only sawtooths. Set sweep_shape to 'sawtooth' or 'adaptive'."
            )
        if max(abs(offset) for _, offset in chirp.segments) + chirp.span / 2 > self.max_offset:
            raise ValueError(
                f"{self.name}: a span of {chirp.span / 1e6:g} MHz does not fit about the "
                f"baseband. Use at most {2 * self.max_offset / 1e6:g} MHz."
            )

    def load(self, chirp: Chirp) -> None:
        """Upload the chirps and select offset 0. The output is left off.

        Parameters
        ----------
        chirp
            The sweeps to be played.
        """
        self.check(chirp)
        self.output.put(False)
        self.chirp = None
        with errors_named(self.name):
            self._load(chirp)
        self.chirp = chirp

    def select(self, table: int, offset: float) -> None:
        """Hop to any preloaded sweep, as writing `offset` does to a sawtooth.

        Parameters
        ----------
        table
            Its number in the chirp.
        offset
            In Hz.
        """
        if not table:
            self.offset.put(offset)
        elif self.chirp is None or (table, offset) not in self.chirp.segments:
            raise ValueError(f"{self.name}: table {table} is not loaded at {offset:g} Hz.")
        else:
            with errors_named(self.name):
                self._write_table(table, offset)

    def _check_offset(self, value: float) -> None:
        if self.chirp is None or value not in self.chirp.offsets:
            raise ValueError(f"{self.name}: no chirp is loaded at an offset of {value:g} Hz.")

    def _load(self, chirp: Chirp) -> None:
        raise NotImplementedError

    def _read_offset(self) -> float:
        raise NotImplementedError

    def _write_offset(self, value: float) -> None:
        raise NotImplementedError

    def _write_table(self, table: int, offset: float) -> None:
        raise NotImplementedError

    def _read_output(self) -> bool:
        raise NotImplementedError

    def _write_output(self, value: bool) -> None:
        raise NotImplementedError
