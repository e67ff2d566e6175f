"""What every raster does: check, prepare, then take and publish a line at a time."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import bluesky.preprocessors as bpp
import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ophyd_specdemod.checks import positive, whole
from ophyd_specdemod.demod._series import DARK
from ophyd_specdemod.demod._spectra import Spectra
from ophyd_specdemod.devices import InstrumentError, SpectrumDemodDetector
from ophyd_specdemod.devices._acquisition import Acquisition
from ophyd_specdemod.documents import sample_bytes

from ._grid import MAX_LINE_BINS, Grid
from ._publishing import Publisher, recorded
from ._scanners import Points, Prepare, Taken, scanner_for
from ._signals import Signals
from ._steps import ATTEMPTS, Plan, Steps

_log = logging.getLogger("ophyd_specdemod")

Hook = Callable[[], Plan[Any]]
Line = tuple[Callable[[], dict[str, Any]], dict[str, Any]]
"""What computes the detector's values by name, and other signals' values by data key."""


class Scan:
    """Subclasses say how to prepare and how to take a line."""

    def __init__(
        self,
        detector: SpectrumDemodDetector,
        stage: Any,
        grid: Grid,
        rate: float | None,
        signals: Sequence[Any] | None,
        changes: Mapping[str, Any],
    ) -> None:
        self.steps, self.grid = Steps(detector, hold=True), grid
        self.scanner = scanner_for(self.steps, stage, Signals(self.steps, signals or []))
        self.changes = dict(changes)
        if rate is not None:
            self.changes["integration_time"] = 1 / positive("rate", rate)
        self.settings = detector._checked_acquisition(**self.changes).settings
        if grid.shape[1] * self.settings.sweep.bins > MAX_LINE_BINS:
            raise ValueError(f"A line's spectra exceed {MAX_LINE_BINS:,} bins. Use shorter lines.")
        self.publisher = Publisher(detector)
        self.count_rate = 0.0
        """The usual brightness, once it is known."""
        self._was_dark = False

    def prepare(self) -> Plan[None]:
        yield from ()

    def take(self, row: int) -> Plan[Line]:
        raise NotImplementedError

    def lit_line(self, points: Points, order: slice, prepare: Prepare) -> Plan[Taken]:
        """A line, taken again if the light failed. Darkness that stays in place is the sample's."""
        for _ in range(ATTEMPTS):
            spectra, others = yield from self.scanner.line(
                points, order, prepare, self.publisher.catch_up
            )
            dark = self.dark(spectra)[spectra.sweeps > 0]
            if not dark.any() or (self._was_dark and not dark.all()):
                break
            _log.warning("%d pixels of a line were dark.", dark.sum())
        if dark.size and dark.all():
            yield from self._require_light()
        self._was_dark = bool(dark.any())
        return spectra, others

    def dark(self, spectra: Spectra) -> NDArray[np.bool_]:
        expected = self.count_rate * spectra.sweeps / self.settings.sweep.rate
        return spectra.spectrum.sum(1) < DARK * expected

    def _require_light(self) -> Plan[None]:
        for point in self.grid.landmarks():
            seen = yield from self.steps.measure(Acquisition.record, self.scanner.visit(point))
            if not self.dark(seen).any():
                return
        raise InstrumentError(
            f"{self.steps.detector.counter.name}: almost no light in {ATTEMPTS} tries at a line, "
            "nor elsewhere in the area. Check the laser and the focus."
        )

    @property
    def pixel_bytes(self) -> int:
        return sample_bytes(0)

    def run(
        self,
        plan_name: str,
        ours: Mapping[str, Any],
        progress: bool,
        md: Mapping[str, Any] | None,
        rows: Sequence[int] | None = None,
        between_lines: Hook | None = None,
        every: int = 1,
    ) -> Plan[str | None]:
        grid, scanner, signals = self.grid, self.scanner, self.scanner.signals
        every, rows = whole("every", every), rows or range(grid.shape[0])
        if between_lines is not None and not callable(between_lines):
            raise TypeError("between_lines must be a function that returns a plan, not a plan.")
        if grid.angle and len(set(scanner.units)) > 1:
            raise ValueError(f"To turn a scan, x and y need one unit, not {scanner.units}.")
        for row in {0, grid.shape[0] - 1}:
            yield from scanner.check(grid.points(row), self.settings)
        yield from signals.describe()
        self.publisher.others = signals.quantities

        arguments = {**grid.metadata, **ours, "rate": 1 / self.settings.sample_time}
        about = {
            **arguments,
            **dict(zip(("x_units", "y_units"), scanner.units, strict=True)),
            "signals": list(signals.quantities),
            "bytes": len(rows) * grid.shape[1] * self.pixel_bytes,
        }
        standard = {"shape": list(grid.shape), "motors": [scanner.y.name, scanner.x.name]}

        def body() -> Plan[str]:
            yield from self.prepare()
            lines = self._lines(rows, progress, between_lines, every)
            metadata = standard | dict(md or {})
            return (
                yield from recorded(lines, self.publisher, plan_name, arguments, about, metadata)
            )

        plan = bpp.stage_wrapper(body(), signals.devices) if signals.devices else body()
        return (yield from self.steps.staged(plan, **self.changes))

    def _lines(
        self, rows: Sequence[int], progress: bool, hook: Hook | None, every: int
    ) -> Plan[None]:
        height, width = self.grid.shape
        with tqdm(
            total=height * width,
            initial=(height - len(rows)) * width,
            unit="px",
            desc="Raster",
            disable=not progress,
            mininterval=0.5,
        ) as bar:
            for done, row in enumerate(rows, 1):
                values, others = yield from self.take(row)
                self.publisher.add({"row": row}, others, values)
                bar.update(width)
                if hook is not None and done % every == 0 and done < len(rows):
                    yield from self.publisher.flush()
                    yield from self.steps.foreign(hook())
