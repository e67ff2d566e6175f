"""A raster's rows of field: track, check the light, repair, estimate."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ophyd_specdemod.demod.model import Floats
from ophyd_specdemod.demod.series import Series, evidence_per_photon
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import ResonanceNotFound, SpectrumDemodDetector
from ophyd_specdemod.devices.requests import MoveWindow, Record, Recover
from ophyd_specdemod.documents import RETRACE, UPPER, sample_bytes
from ophyd_specdemod.imaging import ZigzagWatch

from ._grid import Raster
from ._measuring import Plan, Step, measure
from ._repair import Repairer, light_along
from ._resonance import survey
from ._scan import Row, Scan
from ._scanners import Points
from ._stream import Values

# The share of the span, either side of the centre, where the estimate is at its best.
_COMFORTABLE = 0.3
# Expected log-likelihood ratios of a pixel's dip: for sparser repairs, and for a warning.
_FAINT, _UNPROVEN = 3.0, 5.0
_log = logging.getLogger("ophyd_specdemod")


class _Pass(NamedTuple):
    visits: Visits | None
    others: dict[str, Any]
    series: Series | None = None
    repair_time: float = 0.0


class FieldScan(Scan):
    def __init__(
        self,
        detector: SpectrumDemodDetector,
        stage: Any,
        grid: Raster,
        rate: float | None,
        signals: Sequence[Any] | None,
        changes: Mapping[str, Any],
        retrace: bool,
    ) -> None:
        super().__init__(detector, stage, grid, rate, signals, changes)
        self._retrace = retrace
        self.zigzag: ZigzagWatch | None = ZigzagWatch(grid.shape)
        self._above: dict[str, Floats] = {}
        """By transition: the resonance along the row before."""
        self._light: dict[str, Floats | None] = {}

    @property
    def pixel_bytes(self) -> int:
        spectra = self.settings.sweep.bins * (2 if self.settings.fork else 1)
        return sample_bytes(spectra) * (1 + self._retrace) * (1 + self.settings.both)

    def prepare(self) -> Plan[None]:
        """Learn the line, and place the window so that it covers the area."""
        detector, settings = self.detector, self.settings
        places = [self.scanner.move(point) for point in self.grid.landmarks()]
        sightings = yield from survey(detector, places)
        seen = np.array([sighting.frequency for sighting in sightings])
        self._centers = {"": self._covering(seen, settings.sweep.center)}
        yield from measure(detector, MoveWindow(self._centers[""]))
        if settings.tracking != "off":
            # Tables take seconds to upload and kernels to load, which must not fall within a row.
            yield from measure(detector, Record(tracked=True))
        if settings.tracking == "off" and len(seen) < len(places):
            _log.warning(
                "The window misses the resonance in parts of the area. Those pixels will not be "
                "valid; set the detector's tracking to 'bayes' to follow it."
            )
        self.count_rate = float(np.median([sighting.count_rate for sighting in sightings]))
        # Ours alone, so that a plan run between rows cannot change what the image gives.
        self._reducer = detector.settings(**self.changes).reducer(in_rows=True)
        if settings.both:
            yield from self._find_upper(places, 2 * settings.spin.splitting - self._centers[""])
        if self.zero:
            yield from self.zero.begin(self._reducer, self._centers, self.count_rate)
        evidence = self.count_rate * settings.visit_time * evidence_per_photon(self._reducer.model)
        self._faint = evidence < _FAINT
        if evidence < _UNPROVEN:
            _log.warning(
                "At this rate a pixel cannot prove its own dip. A feature a few pixels wide that "
                "leaves the window may be missed, with its pixels still valid."
            )

    def _covering(self, seen: Floats, center: float) -> float:
        far = np.abs(seen - center).max() > _COMFORTABLE * self.settings.sweep.span
        return float(seen.min() + seen.max()) / 2 if far else center

    def _find_upper(self, places: Sequence[Step], mirror: float) -> Plan[None]:
        """A field across the axis moves it away from the lower transition's mirror image."""
        request, seen = Recover([mirror], self.count_rate, self._reducer.model, side=UPPER), []
        for place in places:
            if (found := (yield from measure(self.detector, request, place))) is None:
                seen.append(mirror)
            elif found:
                seen.append(self._reducer.sides[UPPER].estimate(found).result.frequency[0])
        if not seen:
            raise ResonanceNotFound(
                f"No upper transition near {mirror / 1e9:.4f} GHz. Check that the antenna and the "
                "amplifier reach it, or set transition to 'lower'."
            )
        self._centers[UPPER] = self._covering(np.array(seen), mirror)

    def take(self, row: int) -> Plan[Row]:
        points, order, passes = self.grid.points(row), self.grid.order(row), {}
        take = self._fixed_pass if self.settings.tracking == "off" else self._tracked_pass
        # Each row begins on the transition that the last one ended on.
        for side in list(self._centers)[:: -1 if row % 2 else 1]:
            if self._retrace:
                passes[side] = yield from take(points, slice(None, None, 1), side)
                passes[side + RETRACE] = yield from take(points, slice(None, None, -1), side)
            else:
                passes[side] = yield from take(points, order, side)

        def values() -> Values:
            visits = {suffix: one.visits for suffix, one in passes.items() if one.visits}
            known = {suffix: one.series for suffix, one in passes.items() if one.series}
            times = {f"repair_time{suffix}": one.repair_time for suffix, one in passes.items()}
            reduced = self._reducer.reduce(visits, known) | times if visits else {}
            if self.zigzag and (shift := self.zigzag.add(row, order.step, reduced)):
                _log.warning(self.scanner.zigzag_warning(shift.pixels))
            return reduced

        return values, passes[""].others

    def predicted(self, side: str) -> Floats | None:
        """The resonance along the next row, as far as earlier ones tell."""
        return self._above.get(side)

    def remember(self, side: str, series: Series) -> None:
        if (known := np.flatnonzero(series.result.valid)).size:
            self._above[side] = np.interp(np.arange(len(series.guide)), known, series.guide[known])

    def _request(self, side: str, **options: Any) -> Record:
        model, sweeps = self._reducer.sides[side].model, self.settings.visit_sweeps
        return Record(sweeps=sweeps, tracked=True, model=model, side=side, **options)

    def _fixed_pass(self, points: Points, order: slice, side: str) -> Plan[_Pass]:
        """Nothing depends on the estimate here, so it can wait until the next row is under way."""
        request = self._request(side, center=self._centers[side])
        return _Pass(*(yield from self.lit_row(points, order, request)))

    def _tracked_pass(self, points: Points, order: slice, side: str) -> Plan[_Pass]:
        self.stream.resolve()
        reducer, clock = self._reducer.sides[side], self.detector.counter.now
        above, light = self.predicted(side), self._light.get(side)
        repairer = Repairer(
            self.scanner, reducer, side, self.count_rate, self._faint, points, above, light
        )
        expected = None if above is None else above[order]
        if expected is None and (found := (yield from repairer.search(min(order.step, 0), []))):
            expected = found.center
        request = self._request(side, expected=expected)
        visits, others = yield from self.lit_row(points, order, request)
        if visits is None:
            return _Pass(None, others)
        series, spent = reducer.estimate(visits), 0.0
        if self.settings.tracking == "bayes":
            began = clock()
            series = yield from repairer.repair(series, order)
            spent, self._light[side] = clock() - began, light_along(series)
        self.remember(side, series)
        return _Pass(visits, others, series, spent)
