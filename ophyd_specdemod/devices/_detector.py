"""The detector that plans trigger and read."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from bluesky.run_engine import in_bluesky_event_loop
from bluesky.utils import NoReplayAllowed
from ophyd.status import Status

from ..demod import Reason
from ..demod.calibration import parse
from ..documents import GRADIOMETRY
from ..imaging import only_visit
from ._awg import AWG
from ._counter import Counter
from ._lo import LocalOscillator
from ._panel import Panel
from ._worker import Worker
from .acquisition import Acquisition
from .requests import Measurements, Request, ScanSettings
from .results import Results
from .search import ensure_line
from .settings import Settings
from .signals import Outcome, Setting, finished, in_background

# What finding the resonance again changes, and a scan therefore does not hold.
_FREE = ("start_center", "learned_linewidth", "learned_contrast")


class SpectrumDemodDetector(Panel):
    """An AWG, an LO and a counter as one magnetometer. Microwaves are on only while staged.

    Trigger and read it in any stock plan, or fly it. Each setting is a signal, as in
    ``detector.span.put(20e6)``, and is recorded with every run. ``help(detector.span)``
    explains one setting, and all are listed below.

    Parameters
    ----------
    awg
        Plays the sweep.
    lo
        Lifts the sweep to the resonance.
    counter
        Bins the photons in step with the sweep.
    name
        The start of each data key, as in ``nv_field``.
    **kwargs
        Those of an Ophyd `Device`.
    """

    def __init__(
        self, *, awg: AWG, lo: LocalOscillator, counter: Counter, name: str = "nv", **kwargs: Any
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.awg, self.lo, self.counter = awg, lo, counter
        self.pauses = 0
        self._restoring = False
        self._published_layout: list[Any] = []
        self.setting_names = [
            n for n in self.component_names if isinstance(getattr(self, n), Setting)
        ]
        self._worker: Worker | None = None
        self._staged_for: ScanSettings | None = None
        self._scans: dict[ScanSettings, dict[str, Any]] = {}
        """Those that are open, outermost first, each with the values to put back."""
        self._request: Request[Any] | None = None
        self._flight: Outcome | None = None
        self._uncollected: list[dict[str, Any]] = []
        self._to_collect: Measurements | None = None
        self._first_count: float | None = None
        self._further = self._results({})
        """What only some settings give, and has no signal of its own."""
        self.calibration.subscribe(self._apply_calibration, run=False)
        for cause in (self.power, self.line_profile):
            cause.subscribe(self._forget_line, run=False)
        for cause in (self.gradiometry, self.transition):
            cause.subscribe(self._show_readings, run=False)

    @property
    def staged(self) -> bool:
        return self._worker is not None

    @property
    def window_center(self) -> float:
        """In Hz. Until the detector is staged, where the window will start."""
        if self._worker is None:
            return self.settings().sweep.center
        return self._worker.acquisition.center

    @property
    def plain(self) -> dict[str, Any]:
        """The changes of settings for one uncalibrated sawtooth, which stays on one transition."""
        transition = "upper" if self.transition.get() == "upper" else "lower"
        plain = {"tracking": "off", "sweep_shape": "sawtooth", "calibration": ""}
        return plain | {"transition": transition}

    def settings(self, **changes: Any) -> Settings:
        """A snapshot of the settings, with `changes` made. Raises ValueError if they clash.

        Parameters
        ----------
        **changes
            Settings by name, each in that setting's unit. The detector keeps its own.
        """
        values = {name: getattr(self, name).get() for name in self.setting_names}
        values["can_clip"] = self.counter.can_clip
        return Settings.of(values | changes, self.awg.plays_tables)

    def acquisition(self, **changes: Any) -> Acquisition:
        """As `settings`, but also checked against the instruments, which it does not touch.

        Parameters
        ----------
        **changes
            Settings by name, each in that setting's unit. The detector keeps its own.
        """
        return Acquisition(self.awg, self.lo, self.counter, self.settings(**changes))

    def stage(self) -> list[Any]:
        acquisition = self.acquisition()
        staged = super().stage()
        try:
            self.counter.expect(acquisition.settings.sweep.bins, acquisition.settings.sample_time)
            self._worker = Worker(self.awg, self.lo, acquisition)
            self._publish(only_visit(_blank(acquisition.settings, 1)))
            self.setting_changes.publish(0)
            self._worker.switch_on()
        except BaseException:
            self.unstage()
            raise
        return staged

    def unstage(self) -> list[Any]:
        worker, self._worker, self._staged_for = self._worker, None, None
        try:
            if worker is not None:
                worker.close()
        finally:
            unstaged = super().unstage()
        return unstaged

    def pause(self) -> None:
        """Cut any measurement short and switch the microwaves off until the next one."""
        self.pauses += 1
        self.stop()
        if self._scans and not list(self._scans)[-1].replay and in_bluesky_event_loop():
            raise NoReplayAllowed

    def stop(self, *, success: bool = False) -> None:
        """Cut any measurement short and switch the microwaves off until the next one.

        Parameters
        ----------
        success
            Bluesky gives it. It makes no difference.
        """
        if worker := self._worker:
            worker.stop()

    def trigger(self) -> Status:
        if self._request and not self._request.collected:
            request, self._request = self._request, None
            return self._submit(request.carry_out)
        self.valid.publish(False)
        self.reason.publish(Reason.NOT_SCANNED.value)
        return self._submit(self._measure)

    def prepare(self, value: Measurements | int | Request[Any] | ScanSettings) -> Status:
        """Say what each `kickoff` is to count, and learn the resonance's shape if need be.

        Parameters
        ----------
        value
            `Measurements`, or just how many.
        """
        if isinstance(value, ScanSettings):
            self._begin_scan(value)
            return finished(self)
        self._request = request = value if isinstance(value, Request) else Measurements(value)
        if not isinstance(request, Measurements):
            return finished(self)
        self._request = None
        request.check(self.settings())
        self._request, self._uncollected = request, []
        return self._submit(request.ready)

    def kickoff(self) -> Status:
        """Begin to count. The status finishes once the counter runs."""
        request, counting = self._request or Measurements(), Status(self)
        self._to_collect = request if isinstance(request, Measurements) else None
        self._request = self._to_collect

        def begun(*_: object) -> None:
            if not once:
                once.append(counting.set_finished())

        def fly(acquisition: Acquisition) -> Any:
            acquisition.on_counting = begun
            value = request.carry_out(acquisition)
            if request.collected:
                self._uncollected.append(value)
            return value

        once: list[None] = []
        self._flight = self._submit(fly)
        # Only `complete` reports a failure, so that a plan can first store what it has.
        self._flight.add_callback(begun)
        return counting

    def complete(self) -> Status:
        """The status finishes once all that `kickoff` began has been counted."""
        if self._flight is None:
            raise RuntimeError(f"Kick {self.name} off before completing it.")
        return self._flight

    def describe_collect(self) -> dict[str, Any]:
        if self._to_collect is None:
            return {}
        values, self._first_count = _blank(self.settings(), self._to_collect.count), None
        return {"primary": self._results(values | {"elapsed": values["center"]}).describe()}

    def collect(self) -> Iterator[dict[str, Any]]:
        """One event of arrays for each `kickoff`."""
        while self._uncollected:
            values = self._uncollected.pop(0)
            if self._first_count is None:
                self._first_count = values["elapsed"][0] - self.settings().sample_time / 2
            data = self._results(values | {"elapsed": values["elapsed"] - self._first_count}).values
            yield {
                "time": (now := time.time()),
                "data": data,
                "timestamps": dict.fromkeys(data, now),
            }

    def end_scan(self, scan: ScanSettings, failed: bool = False) -> None:
        """Put back the settings that a scan changed, and unstage if the scan staged the detector.

        This is no message, since a plan that is halted can send none.

        Parameters
        ----------
        scan
            What the detector was prepared with.
        failed
            Switch the microwaves off, even if the detector stays staged.
        """
        if scan not in self._scans:
            return
        before, self._request = self._scans.pop(scan), None
        try:
            if self._staged_for is scan:
                self.unstage()
            elif failed or self._above(before.get("power")):
                self.stop()
            elif self._worker:
                self._worker.acquisition.stop_counting()
        finally:
            self._hold()
            self._put(before)

    def read(self) -> dict[str, Any]:
        self._shape_readings()
        return super().read() | self._further.read()

    def describe(self) -> dict[str, Any]:
        self._shape_readings()
        return super().describe() | self._further.describe()

    def read_configuration(self) -> dict[str, Any]:
        with suppress(ValueError):
            # Settings may clash while they are being changed one by one.
            self.sweep_tables.publish(json.dumps(self.settings().tables))
        return self._with_instruments("read_configuration", super().read_configuration())

    def describe_configuration(self) -> dict[str, Any]:
        return self._with_instruments("describe_configuration", super().describe_configuration())

    def _with_instruments(self, method: str, own: dict[str, Any]) -> dict[str, Any]:
        for instrument in (self.awg, self.lo, self.counter):
            own.update(getattr(instrument, method)())
        return own

    def _begin_scan(self, scan: ScanSettings) -> None:
        self.acquisition(**scan.changes)
        self._scans[scan] = {name: getattr(self, name).get() for name in scan.changes}
        self._put(scan.changes)
        self._hold()

    def _above(self, power: float | None) -> bool:
        """Whether the LO was left higher. A setting reaches it only with the next measurement."""
        worker = self._worker
        return bool(worker and power is not None and worker.acquisition.settings.power > power)

    def _hold(self) -> None:
        held = any(scan.hold for scan in self._scans)
        for name in self.setting_names:
            getattr(self, name).held = held and name not in _FREE

    def _put(self, values: Mapping[str, Any]) -> None:
        self._restoring = True
        try:
            for name, value in values.items():
                getattr(self, name).put(value)
        finally:
            self._restoring = False

    def _submit(self, job: Callable[[Acquisition], Any]) -> Outcome:
        # A baseline, `fly` and `stub_wrapper` use a detector without staging it.
        for_this_job = not (self.staged or self._scans)
        if not self.staged:
            if not in_bluesky_event_loop():
                raise RuntimeError(f"Stage {self.name} first: its microwaves are off until then.")
            self.stage()
            self._staged_for = next(iter(self._scans), None)
        worker = self._worker
        assert worker is not None
        if not worker.claim():
            raise RuntimeError(f"{self.name} is still measuring. Wait for it to finish.")

        def work() -> Any:
            # Renewed if a setting changed, so that plans can scan settings.
            if self.settings() != worker.acquisition.settings:
                worker.renew(self.acquisition())
                self.setting_changes.publish(self.setting_changes.get() + 1)
            worker.switch_on()
            acquisition, known = worker.acquisition, worker.acquisition.settings.line
            try:
                return job(acquisition)
            finally:
                if (line := acquisition.settings.line) and line != known:
                    self.learned_linewidth.put(line.linewidth)
                    self.learned_contrast.put(line.contrast)

        def run() -> Any:
            try:
                return worker.run(work)
            finally:
                if for_this_job:
                    self.unstage()

        return in_background(run, self)

    def _measure(self, acquisition: Acquisition) -> None:
        if acquisition.settings.sweep.bins != len(self.spectrum.get()):
            raise ValueError(
                "The number of bins a sweep cannot change within a run. Unstage first."
            )
        ensure_line(acquisition)
        reducer = acquisition.reducer
        self._publish(only_visit(reducer.reduce(acquisition.measure(1, reducer)[0])))

    def _shape_readings(self) -> None:
        """A baseline describes the detector before it is ever staged."""
        if not self.staged and self._layout() != self._published_layout:
            with suppress(ValueError):
                self._publish(only_visit(_blank(self.settings(), 1)))

    def _layout(self) -> list[Any]:
        """The settings that decide which keys a reading has, and their shapes."""
        names = ("sweep_rate", "dwell", "transition", "sweep_shape", "gradiometry")
        return [getattr(self, name).get() for name in names]

    def _publish(self, values: dict[str, Any]) -> None:
        for name in values.keys() & set(self.component_names):
            getattr(self, name).publish(values.pop(name))
        self._further, self._published_layout = self._results(values), self._layout()

    def _results(self, values: dict[str, Any]) -> Results:
        results = Results(self, {})
        results.values = {f"{self.name}_{name}": value for name, value in values.items()}
        return results

    def _show_readings(self, **_: Any) -> None:
        for name in GRADIOMETRY:
            shown = "hinted" if name == "gradient" else "normal"
            getattr(self, name).kind = shown if self.gradiometry.get() else "omitted"
        self.mean_shift.kind = "normal" if self.transition.get() == "both" else "omitted"

    def _apply_calibration(self, *, value: str, **_: Any) -> None:
        # What a scan changes and puts back comes with its own delay and line.
        if value and not self._restoring:
            self._put(parse(value).detector_settings)

    def _forget_line(self, *, value: Any, old_value: Any, **_: Any) -> None:
        if value != old_value:
            self.learned_linewidth.put(0.0)
            self.learned_contrast.put(0.0)


def _blank(settings: Settings, count: int) -> dict[str, Any]:
    return settings.reducer().blank(count, settings.fork is not None)
