"""Signal generators that speak over VISA."""

from contextlib import ExitStack
from typing import ClassVar

from ..checks import not_negative, one_of
from ..devices import InstrumentError, LocalOscillator
from ._spectrum import REFERENCES
from ._visa import VisaLink

MIXERS = ("built-in", "external")

Range = tuple[float, float]
_LONGEST_ERROR_QUEUE = 32


class _Generator(LocalOscillator):
    """Connects, makes sure of the model, and leaves the output off."""

    _MODELS: ClassVar[tuple[str, ...]]
    _FREQUENCY: ClassVar[str]
    _POWER: ClassVar[str]
    _OUTPUT: ClassVar[str]
    _NEXT_ERROR: ClassVar[str]

    def __init__(
        self, address: str, settings: dict[str, str], settle_time: float, backend: str, name: str
    ) -> None:
        super().__init__(
            frequency_range=(0, 0),
            power_range=(0, 0),
            settle_time=not_negative("settle_time", settle_time),
            name=name,
        )
        self._link = VisaLink(address, backend, name)
        with ExitStack() as on_failure:
            on_failure.callback(self._link.close)
            self._identity = self._link.ask("*IDN?")
            if not any(model in self._identity for model in self._MODELS):
                raise InstrumentError(
                    f"{name}: {address} is '{self._identity[:80]}', not an "
                    f"{' or '.join(self._MODELS)}. Check the address and the driver."
                )
            self._link.ask("*CLS;*OPC?")
            for header, value in {self._OUTPUT: "0", **settings}.items():
                self._set(header, value)
                if not (taken := self._link.ask(f"{header}?")).startswith(value):
                    raise InstrumentError(f"{name}: {header} is {taken} after asking for {value}.")
            self.frequency_range, self.power_range = self._ranges()
            on_failure.pop_all()

    def _ranges(self) -> tuple[Range, Range]:
        raise NotImplementedError

    def _set(self, header: str, value: str) -> None:
        """One message sets the value, waits for it and fetches the first error."""
        errors: list[str] = []
        answer = self._link.ask(f"{header} {value};*WAI;{self._NEXT_ERROR}")
        while self._number(answer.split(",")[0]) and len(errors) < _LONGEST_ERROR_QUEUE:
            errors.append(answer)
            answer = self._link.ask(self._NEXT_ERROR)
        if errors:
            raise InstrumentError(
                f"{self.name}: after '{header} {value}' it reports error "
                f"{'; '.join(dict.fromkeys(errors))}. Look the code up in its manual."
            )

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

    def _ranges(self) -> tuple[Range, Range]:
        # They depend on the options fitted.
        frequency, power = (
            (self._get(f"{header}? MIN"), self._get(f"{header}? MAX"))
            for header in (self._FREQUENCY, self._POWER)
        )
        return frequency, power

    @staticmethod
    def _reference(reference: str) -> dict[str, str]:
        return {":SOUR:ROSC:SOUR": one_of("reference", reference, REFERENCES)[:3].upper()}


class SGS100A(_RohdeSchwarz):
    """Rohde & Schwarz SGS100A. The "built-in" `mixer` needs its IQ option."""

    _MODELS = ("SGS100A",)

    def __init__(
        self,
        address: str,
        *,
        mixer: str = "built-in",
        reference: str = "internal",
        settle_time: float = 2e-3,
        backend: str = "auto",
        name: str = "lo",
    ) -> None:
        settings = self._reference(reference)
        if one_of("mixer", mixer, MIXERS) == "built-in":
            settings[":IQ:STAT"] = "1"
        super().__init__(address, settings, settle_time, backend, name)


class SMB100A(_RohdeSchwarz):
    """Rohde & Schwarz SMB100A, which drives an external IQ mixer."""

    _MODELS = ("SMB100A",)

    def __init__(
        self,
        address: str,
        *,
        reference: str = "internal",
        settle_time: float = 5e-3,
        backend: str = "auto",
        name: str = "lo",
    ) -> None:
        super().__init__(address, self._reference(reference), settle_time, backend, name)


class SG380(_Generator):
    """Stanford Research SG384 or SG386. The "built-in" `mixer` needs option 3."""

    _MODELS = ("SG384", "SG386")
    _FREQUENCY, _POWER, _OUTPUT, _NEXT_ERROR = "FREQ", "AMPR", "ENBR", "LERR?"

    def __init__(
        self,
        address: str,
        *,
        mixer: str = "built-in",
        settle_time: float = 10e-3,
        backend: str = "auto",
        name: str = "lo",
    ) -> None:
        built_in = one_of("mixer", mixer, MIXERS) == "built-in"
        settings = {"TYPE": "6", "QFNC": "5", "MODL": "1"} if built_in else {"MODL": "0"}
        super().__init__(address, settings, settle_time, backend, name)

    def _ranges(self) -> tuple[Range, Range]:
        return (950e3, 6.075e9 if "SG386" in self._identity else 4.05e9), (-110, 16.5)
