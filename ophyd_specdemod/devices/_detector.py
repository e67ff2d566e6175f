"""The detector that plans trigger and read."""

import atexit
import threading
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from ophyd import Component as Cpt
from ophyd import Device
from ophyd.status import Status

from ..checks import finite, not_negative, one_of, positive, whole
from ..demod import METHODS, ZERO_FIELD_SPLITTING, LineShape, Reason
from ..demod._line import PROFILES
from ..demod._spin import TRANSITIONS
from ..demod._sweep import DIRECTIONS
from ..documents import EVERY_QUANTITY, FORMAT_VERSION, GRADIOMETRY, Quantity
from ._acquisition import TRACKERS, Acquisition
from ._awg import AWG
from ._counter import Counter
from ._errors import Interrupted
from ._lo import LocalOscillator
from ._microwaves import switch_off
from ._search import LONG_LOOK, learn, look, search
from ._settings import Settings
from ._signals import Reading, Setting, in_background, switch

_STOP_TIMEOUT = 15.0


def _reading(name: str, kind: str = "normal") -> Cpt:
    return Cpt(Reading, quantity=EVERY_QUANTITY[name], kind=kind)


def _number(value: float, check: Callable[[str, Any], float], units: str, precision: int) -> Cpt:
    return Cpt(Setting, value=value, check=check, units=units, precision=precision, kind="config")


def _choice(value: str, choices: Collection[str]) -> Cpt:
    return Cpt(Setting, value=value, check=partial(one_of, choices=choices), kind="config")


class SpectrumDemodDetector(Device):
    """An AWG, an LO and a counter as one magnetometer. Microwaves are on only while staged."""

    field = _reading("field", "hinted")
    field_error = _reading("field_error")
    frequency = _reading("frequency")
    linewidth = _reading("linewidth")
    contrast = _reading("contrast")
    count_rate = _reading("count_rate")
    valid = _reading("valid")
    reason = _reading("reason")
    spectrum = _reading("spectrum")
    center = _reading("center")
    sweeps = _reading("sweeps")
    locked = _reading("locked")
    repaired = _reading("repaired")
    setting_changes = _reading("setting_changes")
    gradient = _reading("gradient", "omitted")
    gradient_error = _reading("gradient_error", "omitted")
    sidebands = _reading("sidebands", "omitted")
    fork_weight = _reading("fork_weight", "omitted")

    span = _number(30e6, positive, "Hz", 0)
    sweep_rate = _number(1e3, positive, "Hz", 1)
    dwell = _number(20e-6, positive, "s", 7)
    direction = _choice("up", DIRECTIONS)
    delay = _number(0.0, finite, "s", 8)
    integration_time = _number(10e-3, positive, "s", 4)
    power = _number(0.0, finite, "dBm", 2)
    drive = Cpt(Setting, value=True, check=switch, kind="config")
    method = _choice("likelihood", METHODS)
    harmonics = _number(3, whole, "1", 0)
    bias = _number(0.0, finite, "T", 7)
    transition = _choice("lower", TRANSITIONS)
    zero_field_splitting = _number(ZERO_FIELD_SPLITTING, positive, "Hz", 0)
    start_center = _number(0.0, not_negative, "Hz", 0)
    search_range = _number(10e-3, not_negative, "T", 4)
    min_frequency = _number(0.0, not_negative, "Hz", 0)
    max_frequency = _number(0.0, not_negative, "Hz", 0)
    tracking = _choice("off", ("off", *TRACKERS))
    actuator = _choice("hop", ("hop", "lo"))
    gradiometry = Cpt(Setting, value=False, check=switch, kind="config")
    fork_frequency = _number(32768.0, positive, "Hz", 1)
    fork_amplitude = _number(0.0, not_negative, "m", 10)
    fork_phase = _number(0.0, finite, "rad", 3)
    line_profile = _choice("lorentzian", PROFILES)
    learned_linewidth = _number(0.0, not_negative, "Hz", 0)
    learned_contrast = _number(0.0, not_negative, "1", 4)
    format_version = Cpt(
        Reading, quantity=Quantity("<i4", "1", 0, "Format"), value=FORMAT_VERSION, kind="config"
    )

    def __init__(
        self, *, awg: AWG, lo: LocalOscillator, counter: Counter, name: str = "nv", **kwargs: Any
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.awg, self.lo, self.counter = awg, lo, counter
        self._acquisition: Acquisition | None = None
        self._microwaves_on = False
        self._looked_for_line = False
        self._cancel = threading.Event()
        self._busy = threading.Lock()
        self._setting_names = [
            name for name in self.component_names if isinstance(getattr(self, name), Setting)
        ]
        for cause in (self.power, self.line_profile):
            cause.subscribe(self._forget_line, run=False)
        self.gradiometry.subscribe(self._show_gradient, run=False)

    def stage(self) -> list[Any]:
        acquisition = self._checked_acquisition()
        staged = super().stage()
        try:
            self._acquisition, self._looked_for_line = acquisition, False
            for signal, dtype in ((self.spectrum, np.uint32), (self.sidebands, np.float32)):
                signal.publish(np.zeros(acquisition.settings.sweep.bins, dtype))
            self._cancel.clear()
            self.setting_changes.publish(0)
            atexit.register(self.unstage)
            self._switch_on()
        except BaseException:
            self.unstage()
            raise
        return staged

    def unstage(self) -> list[Any]:
        try:
            if self._acquisition is not None:
                self.pause()
        finally:
            self._acquisition = None
            atexit.unregister(self.unstage)
            unstaged = super().unstage()
        return unstaged

    def pause(self) -> None:
        """Cut any measurement short and switch the microwaves off until the next one."""
        if self._acquisition is None:
            return
        self._cancel.set()
        stopped = self._busy.acquire(timeout=_STOP_TIMEOUT)
        try:
            self._switch_off()
        finally:
            if stopped:
                self._busy.release()

    def trigger(self) -> Status:
        self.valid.publish(False)
        self.reason.publish(Reason.NOT_SCANNED.value)
        return self._submit(self._measure)

    def read_configuration(self) -> dict[str, Any]:
        return self._with_instruments("read_configuration", super().read_configuration())

    def describe_configuration(self) -> dict[str, Any]:
        return self._with_instruments("describe_configuration", super().describe_configuration())

    def _with_instruments(self, method: str, own: dict[str, Any]) -> dict[str, Any]:
        for instrument in (self.awg, self.lo, self.counter):
            own.update(getattr(instrument, method)())
        return own

    def _settings(self, **changes: Any) -> Settings:
        values = {name: getattr(self, name).get() for name in self._setting_names}
        return Settings.of(values | changes)

    def _checked_acquisition(self, **changes: Any) -> Acquisition:
        """Raises ValueError unless the settings suit each other and the instruments."""
        settings = self._settings(**changes)
        return Acquisition(self.awg, self.lo, self.counter, settings, self._cancel)

    def _submit(self, work: Callable[[Acquisition], object]) -> Status:
        """Run `work` in the background with the microwaves on. They go off if it fails."""
        if self._acquisition is None:
            raise RuntimeError(f"Stage {self.name} first: its microwaves are off until then.")
        if not self._busy.acquire(blocking=False):
            raise RuntimeError(f"{self.name} is still measuring. Wait for it to finish.")
        self._cancel.clear()

        def run() -> None:
            try:
                work(self._ready())
            except Interrupted:
                pass
            except BaseException:
                self._switch_off()
                raise
            finally:
                self._busy.release()

        return in_background(run, self)

    def _ready(self) -> Acquisition:
        """The acquisition, renewed if a setting changed, so that plans can scan settings."""
        assert self._acquisition is not None
        old, new = self._acquisition.settings, self._settings()
        if new != old:
            center = self._acquisition.microwaves.center
            self._acquisition = self._checked_acquisition()
            if new.sweep.center == old.sweep.center:
                self._acquisition.microwaves.center = center
            self.setting_changes.publish(self.setting_changes.get() + 1)
            self._microwaves_on = False
        if not self._microwaves_on:
            self._switch_on()
        return self._acquisition

    def _switch_on(self) -> None:
        assert self._acquisition is not None
        self._acquisition.switch_on()
        self._microwaves_on = True

    def _switch_off(self) -> None:
        self._microwaves_on = False
        try:
            switch_off(self.awg, self.lo)
        finally:
            self.counter.finish()

    def _measure(self, acquisition: Acquisition) -> None:
        if acquisition.settings.sweep.bins != len(self.spectrum.get()):
            raise ValueError(
                "The number of bins a sweep cannot change within a run. Unstage first."
            )
        settings = acquisition.settings
        if settings.line is None and settings.drive and not self._looked_for_line:
            first_try = look if settings.tracking == "off" else search
            if seen := first_try(acquisition) or look(acquisition, LONG_LOOK):
                self._adopt_line(learn(acquisition, seen))
            self._looked_for_line = True
        for name, values in acquisition.demodulate(acquisition.record(tracked=True)).items():
            getattr(self, name).publish(values[0] if values.ndim > 1 else values[0].item())

    def _adopt_line(self, line: LineShape) -> None:
        self.learned_linewidth.put(line.linewidth)
        self.learned_contrast.put(line.contrast)
        if self._acquisition is not None:
            self._acquisition.use_line(line)

    def _show_gradient(self, *, value: bool, **_: Any) -> None:
        for name in GRADIOMETRY:
            shown = "hinted" if name == "gradient" else "normal"
            getattr(self, name).kind = shown if value else "omitted"

    def _forget_line(self, *, value: Any, old_value: Any, **_: Any) -> None:
        if value != old_value:
            self.learned_linewidth.put(0.0)
            self.learned_contrast.put(0.0)
            self._looked_for_line = False
