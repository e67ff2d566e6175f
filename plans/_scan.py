"""What every raster does: check, prepare, then take and publish a row at a time."""

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import bluesky.preprocessors as bpp
import numpy as np
from numpy.typing import NDArray
from tqdm.auto import tqdm

from ophyd_specdemod.checks import positive, whole
from ophyd_specdemod.demod.series import DARK
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import InstrumentError, SpectrumDemodDetector
from ophyd_specdemod.devices.requests import Record, ScanSettings
from ophyd_specdemod.documents import sample_bytes

from ._grid import MAX_ROW_BINS, Raster
from ._measuring import ATTEMPTS, Plan, Step, check_detector, measure, rewindable, scanning
from ._scanners import Points, Taken, scanner_for
from ._signals import Signals
from ._stream import EventStream, Values
from ._zero import ZeroAt, ZeroKeeper

_log = logging.getLogger("ophyd_specdemod")

Row = tuple[Callable[[], Values], Values]
"""What computes the detector's values by name, and other signals' values by data key."""


class Scan:
    """Subclasses say how to prepare and how to take a row."""

    frames = 1

    def __init__(
        self,
        detector: SpectrumDemodDetector,
        stage: Any,
        grid: Raster,
        rate: float | None,
        signals: Sequence[Any] | None,
        changes: Mapping[str, Any],
    ) -> None:
        self.detector, self.grid, self.changes = check_detector(detector), grid, dict(changes)
        if rate is not None:
            self.changes["integration_time"] = 1 / positive("rate", rate)
        self.settings = detector.acquisition(**self.changes).settings
        self.scanner = scanner_for(detector, self.settings, stage, Signals(detector, signals or []))
        if grid.shape[1] * self.settings.sweep.bins > MAX_ROW_BINS:
            raise ValueError(f"A row's spectra exceed {MAX_ROW_BINS:,} bins. Use shorter rows.")
        self.stream: EventStream
        self.count_rate = 0.0
        """The usual brightness, once it is known."""
        self._was_dark = False
        self.zero: ZeroKeeper | None = None

    def prepare(self) -> Plan[None]:
        yield from ()

    def wanted(self, row: int) -> Plan[bool]:
        yield from ()
        return True

    def event(self, row: int, values: Callable[[], Values]) -> Values:
        return {**values(), "row": row}

    def finish(self) -> Plan[None]:
        yield from ()

    def take(self, row: int) -> Plan[Row]:
        raise NotImplementedError

    def lit_row(self, points: Points, order: slice, request: Record) -> Plan[Taken]:
        """A row, taken again if the light failed. Darkness that stays in place is the sample's."""
        for _ in range(ATTEMPTS):
            visits, others = yield from self.scanner.row(
                points, order, request, self.stream.catch_up
            )
            if visits is None:
                return None, others
            dark = self.dark(visits)[visits.sweeps > 0]
            if not dark.any() or (self._was_dark and not dark.all()):
                break
            _log.warning("%d pixels of a row were dark.", dark.sum())
        if dark.size and dark.all():
            yield from self._require_light()
        self._was_dark = bool(dark.any())
        return visits, others

    def dark(self, visits: Visits) -> NDArray[np.bool_]:
        expected = self.count_rate * visits.sweeps / self.settings.sweep.rate
        return visits.spectrum.sum(1) < DARK * expected

    def _require_light(self) -> Plan[None]:
        for point in self.grid.landmarks():
            seen = yield from measure(self.detector, Record(), self.scanner.move(point))
            if seen and not self.dark(seen).any():
                return
        raise InstrumentError(
            f"{self.detector.counter.name}: almost no light in {ATTEMPTS} tries at a row, "
            "nor elsewhere in the area. Check the laser and the focus."
        )

    @property
    def pixel_bytes(self) -> int:
        return sample_bytes(0)

    def run(
        self,
        plan_name: str,
        details: Mapping[str, Any],
        progress: bool,
        md: Mapping[str, Any] | None,
        rows: Sequence[int] | None = None,
        between_lines: Step | None = None,
        every: int = 1,
    ) -> Plan[str | None]:
        grid, scanner, signals = self.grid, self.scanner, self.scanner.signals
        every, rows = whole("every", every), rows or range(self.frames * grid.shape[0])
        if between_lines is not None and not callable(between_lines):
            raise TypeError("between_lines must be a function that returns a plan, not a plan.")
        if isinstance(between_lines, ZeroAt):
            self.zero = ZeroKeeper(between_lines, scanner, grid.shape[1], every)
            yield from self.zero.check()
            details = {**details, "zero_at": list(between_lines.spot)}
            between_lines = between_lines.before
        units = yield from scanner.units()
        if grid.angle and len(set(units)) > 1:
            raise ValueError(f"To turn a scan, x and y need one unit, not {units}.")
        for row in {0, grid.shape[0] - 1}:
            yield from scanner.check(grid.points(row))
        yield from signals.describe()
        self.stream = EventStream(self.detector, others=signals.quantities)

        arguments = {**grid.metadata, **details, "rate": 1 / self.settings.sample_time}
        about = {
            "kind": "raster",
            **arguments,
            **dict(zip(("x_units", "y_units"), units, strict=True)),
            **scanner.metadata,
            "signals": list(signals.quantities),
            "bytes": len(rows) * grid.shape[1] * self.pixel_bytes,
        }
        standard = {
            "shape": list(grid.shape),
            "motors": [scanner.y.name, scanner.x.name],
            "hints": {"dimensions": [([f"{self.detector.name}_row"], "primary")]},
        }

        def body() -> Plan[str | None]:
            yield from self.prepare()
            scan = self._rows(rows, progress, between_lines, every)
            metadata = standard | dict(md or {})
            return (yield from self.stream.run(scan, plan_name, arguments, about, metadata))

        plan = bpp.stage_wrapper(body(), signals.devices) if signals.devices else body()
        return (yield from scanning(self.detector, plan, ScanSettings(self.changes, hold=True)))

    def _rows(
        self, rows: Sequence[int], progress: bool, hook: Step | None, every: int
    ) -> Plan[None]:
        height, width, done = self.frames * self.grid.shape[0], self.grid.shape[1], 0
        with tqdm(
            total=height * width,
            initial=(height - len(rows)) * width,
            unit="px",
            desc="Raster",
            disable=not progress,
            mininterval=0.5,
        ) as bar:
            for row in rows:
                if not (yield from self.wanted(row)):
                    bar.total -= width
                    continue
                if hook is not None and done and done % every == 0:
                    yield from self.stream.flush()
                    yield from rewindable(self.detector, hook)
                take = partial(self.take, row)
                values, others = (
                    yield from self.zero.around(take, self.stream) if self.zero else take()
                )
                self.stream.add(partial(self.event, row, values), others)
                bar.update(width)
                done += 1
        yield from self.finish()
