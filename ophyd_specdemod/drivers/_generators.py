"""Signal generators that speak over VISA."""

import math
from contextlib import ExitStack
from typing import ClassVar

from ..checks import not_negative, one_of, positive
from ..devices import InstrumentError, LocalOscillator
from ._visa import VisaLink
from .options import MIXERS, REFERENCES, Backend, Mixer, Reference

Range = tuple[float, float]
_LONGEST_ERROR_QUEUE = 32
_MOST_FM_OCTAVES = 3
# Volts at a built-in mixer's inputs. More gives more power than the level that is set.
_FULL_SCALE = 0.5
# SCPI's "undefined header" and "hardware missing".
_NOT_FITTED = {-113, -241}
_SYNONYMS = {"CW": ("CW", "FIX")}


class _Refused(InstrumentError):
    """The generator put errors in its queue."""

    codes: set[float]


class _Generator(LocalOscillator):
    """Connects, makes sure of the model, and leaves it in plain CW with the output off."""

    _MODELS: ClassVar[tuple[str, ...]]
    _FREQUENCY: ClassVar[str]
    _POWER: ClassVar[str]
    _OUTPUT: ClassVar[str]
    _NEXT_ERROR: ClassVar[str]

    def __init__(
        self,
        address: str,
        *,
        mixer: Mixer,
        iq_band: float | None,
        settle_time: float,
        backend: Backend,
        baud_rate: int | None,
        fm_deviation: float | None = None,
        name: str,
    ) -> None:
        self._deviation = None if fm_deviation is None else positive("fm_deviation", fm_deviation)
        self._built_in_mixer = one_of("mixer", mixer, MIXERS) == "built-in" and not fm_deviation
        super().__init__(
            frequency_range=(0, 0),
            power_range=(0, 0),
            settle_time=not_negative("settle_time", settle_time),
            iq_band=iq_band,
            iq_full_scale=_FULL_SCALE if self._built_in_mixer else None,
            name=name,
        )
        self._link = VisaLink(address, backend, baud_rate, name)
        with ExitStack() as on_failure:
            on_failure.callback(self._link.close)
            self._identity = self._link.identify()
            if not any(model in self._identity for model in self._MODELS):
                raise InstrumentError(
                    f"{name}: {address} is '{self._identity[:80]}', not an "
                    f"{' or '.join(self._MODELS)}. Check the address and the driver."
                )
            self._link.ask("*CLS;*OPC?")
            self._require(self._OUTPUT, "0")
            self._set_modes()
            self.frequency_range, self.power_range = self._ranges()
            on_failure.pop_all()

    def _set_modes(self) -> None:
        """Undo whatever the last user left on, and select the mixer."""
        raise NotImplementedError

    def _ranges(self) -> tuple[Range, Range]:
        raise NotImplementedError

    def _within_fm_bands(self, frequencies: Range, most: float, above: float) -> Range:
        """It allows a deviation of `most` `above` some frequency, and half in each octave below."""
        if self._deviation is None:
            return frequencies
        if self._deviation > most:
            raise ValueError(
                f"{self.name}: its FM reaches {most / 1e6:g} MHz at most. Lower the deviation."
            )
        octaves = min(math.floor(math.log2(most / self._deviation)), _MOST_FM_OCTAVES)
        if (low := above / 2**octaves + 1) >= frequencies[1]:
            raise ValueError(f"{self.name}: it has no band with such FM. Halve the deviation.")
        return low, frequencies[1]

    def _tune_into_range(self) -> None:
        """It refuses a modulation while the frequency or the power is outside that one's range."""
        (low, high), (_, most) = self._ranges()
        if not low < self._read_frequency() <= high:
            self._write_frequency((low + high) / 2)
        if self._read_power() > most:
            self._write_power(most)

    def _start_fm(self, modes: dict[str, str], deviation: str, switch: str) -> None:
        assert self._deviation is not None
        self._tune_into_range()
        # The last user's deviation may be more than this band allows in the new modes.
        self._set(deviation, "1000")
        for header, value in modes.items():
            self._require(header, value)
        self._set(deviation, f"{self._deviation:.1f}")
        self._require(switch, "1")
        if not math.isclose(taken := self._get(f"{deviation}?"), self._deviation, rel_tol=1e-4):
            raise InstrumentError(
                f"{self.name}: it took a deviation of {taken / 1e6:g} MHz instead of "
                f"{self._deviation / 1e6:g} MHz. Set that one."
            )

    def _require(self, header: str, value: str) -> None:
        self._set(header, value)
        if not (taken := self._link.ask(f"{header}?")).startswith(_SYNONYMS.get(value, value)):
            raise InstrumentError(f"{self.name}: {header} is {taken} after asking for {value}.")

    def _require_if_fitted(self, header: str, value: str) -> bool:
        try:
            self._require(header, value)
        except _Refused as refusal:
            if not refusal.codes <= _NOT_FITTED:
                raise
            return False
        return True

    def _set(self, header: str, value: str) -> None:
        """One message sets the value, waits for it and fetches the first error."""
        errors: list[str] = []
        answer = self._link.ask(f"{header} {value};*WAI;{self._NEXT_ERROR}")
        while self._number(answer.split(",")[0]) and len(errors) < _LONGEST_ERROR_QUEUE:
            errors.append(answer)
            answer = self._link.ask(self._NEXT_ERROR)
        if errors:
            refusal = _Refused(
                f"{self.name}: after '{header} {value}' it reports error "
                f"{'; '.join(dict.fromkeys(errors))}. Look the code up in its manual."
            )
            refusal.codes = {float(error.split(",")[0]) for error in errors}
            raise refusal

    def _get(self, query: str) -> float:
        return self._number(self._link.ask(query))

    def _number(self, answer: str) -> float:
        try:
            return float(answer)
        except ValueError:
            raise InstrumentError(f"{self.name}: it answered '{answer}', not a number.") from None

    def _read_frequency(self) -> float:
        return self._get(f"{self._FREQUENCY}?")

    def _write_frequency(self, value: float) -> None:
        self._set(self._FREQUENCY, f"{value:.2f}")

    def _read_power(self) -> float:
        return self._get(f"{self._POWER}?")

    def _write_power(self, value: float) -> None:
        self._set(self._POWER, f"{value:.2f}")

    def _read_output(self) -> bool:
        return bool(self._get(f"{self._OUTPUT}?"))

    def _write_output(self, value: bool) -> None:
        self._set(self._OUTPUT, str(int(value)))

    def _identify(self) -> str:
        return self._identity

    def _close(self) -> None:
        self._link.close()


class _RohdeSchwarz(_Generator):
    _FREQUENCY, _POWER, _OUTPUT = ":SOUR:FREQ", ":SOUR:POW", ":OUTP:STAT"
    _NEXT_ERROR = ":SYST:ERR?"
    _PLAIN_CW: ClassVar[dict[str, str]]
    _reference: str

    def _set_modes(self) -> None:
        for header, value in self._PLAIN_CW.items():
            self._require_if_fitted(header, value)
        self._require(":SOUR:ROSC:SOUR", self._reference[:3].upper())

    def _ranges(self) -> tuple[Range, Range]:
        # They depend on the options fitted.
        frequency, power = (
            (self._get(f"{header}? MIN"), self._get(f"{header}? MAX"))
            for header in (self._FREQUENCY, self._POWER)
        )
        return frequency, power


class SGS100A(_RohdeSchwarz):
    """Rohde & Schwarz SGS100A. Not run on hardware.

    Parameters
    ----------
    address : str
        A VISA resource name.
    mixer : {"built-in", "external"}
        The built-in one needs the IQ option.
    reference : {"internal", "external"}
        The source of its 10 MHz.
    settle_time : float
        The longest that a retune takes after the generator has answered, in seconds.
    backend : {"auto", "ivi", "py"}
        A vendor's VISA library, or pyvisa-py.
    iq_band : float, optional
        How far to either side of the LO the mixer passes a signal, in Hz. By default 500 MHz for
        the built-in one, or 50 MHz if it has no wideband mode.
    name : str
        The Ophyd device's name.
    """

    _MODELS = ("SGS100A",)
    _PLAIN_CW: ClassVar = {
        ":SOUR:OPM": "NORM",
        ":SOUR:LOSC:SOUR": "INT",
        ":SOUR:FREQ:MODE": "CW",
        ":SOUR:PULM:STAT": "0",
    }
    _NARROW_BAND, _WIDE_BAND = 50e6, 500e6

    def __init__(
        self,
        address: str,
        *,
        mixer: Mixer = "built-in",
        reference: Reference = "internal",
        settle_time: float = 2e-3,
        backend: Backend = "auto",
        iq_band: float | None = None,
        name: str = "lo",
    ) -> None:
        self._reference = one_of("reference", reference, REFERENCES)
        super().__init__(
            address,
            mixer=mixer,
            iq_band=iq_band,
            settle_time=settle_time,
            backend=backend,
            baud_rate=None,
            name=name,
        )

    def _set_modes(self) -> None:
        super()._set_modes()
        if not self._built_in_mixer:
            self._require_if_fitted(":IQ:STAT", "0")
            return
        self._require(":IQ:STAT", "1")
        wide = self._require_if_fitted(":IQ:WBST", "1")
        self.iq_band = self.iq_band or (self._WIDE_BAND if wide else self._NARROW_BAND)


class SMB100A(_RohdeSchwarz):
    """Rohde & Schwarz SMB100A, into an external IQ mixer or swept by FM. Not run on hardware.

    Parameters
    ----------
    address : str
        A VISA resource name.
    reference : {"internal", "external"}
        The source of its 10 MHz.
    settle_time : float
        The longest that a retune takes after the generator has answered, in seconds.
    backend : {"auto", "ivi", "py"}
        A vendor's VISA library, or pyvisa-py.
    iq_band : float, optional
        How far to either side of the LO the mixer passes a signal, in Hz.
    baud_rate : int, optional
        For a serial address, in bits a second. VISA's own setting by default.
    fm_deviation : float, optional
        Sets external, DC-coupled FM with this many Hz for a volt: at most 8e6 below 3 GHz.
    name : str
        The Ophyd device's name.
    """

    _MODELS = ("SMB100A",)
    _PLAIN_CW: ClassVar = {
        ":SOUR:FREQ:MODE": "CW",
        ":SOUR:POW:MODE": "CW",
        **{f":SOUR:{modulation}:STAT": "0" for modulation in ("PULM", "AM", "FM", "PM")},
    }

    def __init__(
        self,
        address: str,
        *,
        reference: Reference = "internal",
        settle_time: float = 5e-3,
        backend: Backend = "auto",
        iq_band: float | None = None,
        baud_rate: int | None = None,
        fm_deviation: float | None = None,
        name: str = "lo",
    ) -> None:
        self._reference = one_of("reference", reference, REFERENCES)
        super().__init__(
            address,
            mixer="external",
            iq_band=iq_band,
            settle_time=settle_time,
            backend=backend,
            baud_rate=baud_rate,
            fm_deviation=fm_deviation,
            name=name,
        )

    def _set_modes(self) -> None:
        super()._set_modes()
        if self._deviation:
            self._require_if_fitted(":SOUR:INP:MOD:IMP", "HIGH")
            modes = {":SOUR:FM:SOUR": "EXT", ":SOUR:FM:EXT:COUP": "DC", ":SOUR:FM:MODE": "HDEV"}
            self._start_fm(modes, ":SOUR:FM:DEV", ":SOUR:FM:STAT")

    def _ranges(self) -> tuple[Range, Range]:
        frequencies, powers = super()._ranges()
        return self._within_fm_bands(frequencies, 16e6, 3e9), powers


class SG380(_Generator):
    """Stanford Research SG384 or SG386. Not run on hardware.

    Parameters
    ----------
    address : str
        A VISA resource name.
    mixer : {"built-in", "external"}
        The built-in one needs option 3, and works from 400 MHz and up to 10 dBm.
    settle_time : float
        The longest that a retune takes after the generator has answered, in seconds.
    backend : {"auto", "ivi", "py"}
        A vendor's VISA library, or pyvisa-py.
    iq_band : float, optional
        How far to either side of the LO the mixer passes a signal, in Hz. By default 100 MHz for
        the built-in one.
    baud_rate : int
        For a serial address, in bits a second.
    fm_deviation : float, optional
        Sets external, DC-coupled FM in place of the mixer, with this many Hz for a volt: at most
        32e6, or 16e6 on an SG386 below 3.04 GHz.
    name : str
        The Ophyd device's name.
    """

    _MODELS = ("SG384", "SG386")
    _FREQUENCY, _POWER, _OUTPUT, _NEXT_ERROR = "FREQ", "AMPR", "ENBR", "LERR?"
    _BAND = 100e6

    def __init__(
        self,
        address: str,
        *,
        mixer: Mixer = "built-in",
        settle_time: float = 10e-3,
        backend: Backend = "auto",
        iq_band: float | None = None,
        baud_rate: int = 115_200,
        fm_deviation: float | None = None,
        name: str = "lo",
    ) -> None:
        super().__init__(
            address,
            mixer=mixer,
            iq_band=iq_band,
            settle_time=settle_time,
            backend=backend,
            baud_rate=baud_rate,
            fm_deviation=fm_deviation,
            name=name,
        )

    def _set_modes(self) -> None:
        self._require("MODL", "0")
        if self._deviation:
            self._start_fm({"TYPE": "1", "MFNC": "5", "COUP": "1"}, "FDEV", "MODL")
        if not self._built_in_mixer:
            return
        self._tune_into_range()
        for header, value in {"TYPE": "6", "QFNC": "5", "MODL": "1"}.items():
            self._require(header, value)
        self.iq_band = self.iq_band or self._BAND

    def _ranges(self) -> tuple[Range, Range]:
        top = 6.075e9 if "SG386" in self._identity else 4.05e9
        if self._built_in_mixer:
            return (400e6, top), (-110, 10)
        return self._within_fm_bands((950e3, top), 32e6, top / 2), (-110, 16.5)
