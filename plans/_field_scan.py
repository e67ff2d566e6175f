"""A raster's lines of field: track, check the light, repair, estimate."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ophyd_specdemod.demod._line import Floats
from ophyd_specdemod.demod._series import Series, SeriesEstimator
from ophyd_specdemod.demod._spectra import Spectra
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices._acquisition import Acquisition, published
from ophyd_specdemod.documents import RETRACE, sample_bytes

from ._grid import Grid
from ._repair import Repairer
from ._resonance import survey
from ._scan import Line, Scan
from ._scanners import Points
from ._steps import Plan

# The share of the span, either side of the centre, where the estimate is at its best.
_COMFORTABLE = 0.3
# Expected log-likelihood ratios of a pixel's dip: for sparser repairs, and for a warning.
_FAINT, _UNPROVEN = 3.0, 5.0
_log = logging.getLogger("ophyd_specdemod")


class _Pass(NamedTuple):
    spectra: Spectra
    others: dict[str, Any]
    series: Series | None = None
    repair_time: float = 0.0


class FieldScan(Scan):
    def __init__(
        self,
        detector: SpectrumDemodDetector,
        stage: Any,
        grid: Grid,
        rate: float | None,
        signals: Sequence[Any] | None,
        changes: Mapping[str, Any],
        retrace: bool,
    ) -> None:
        super().__init__(detector, stage, grid, rate, signals, changes)
        self._retrace = retrace
        self._above: Floats | None = None
        self._estimator: SeriesEstimator

    @property
    def pixel_bytes(self) -> int:
        spectra = self.settings.sweep.bins * (2 if self.settings.fork else 1)
        return sample_bytes(spectra) * (2 if self._retrace else 1)

    def prepare(self) -> Plan[None]:
        """Learn the line, and place the window so that it covers the area."""
        steps, settings = self.steps, self.settings
        visits = [self.scanner.visit(point) for point in self.grid.landmarks()]
        sightings = yield from survey(steps, visits)
        seen = np.array([sighting.frequency for sighting in sightings])
        center = settings.sweep.center
        if np.abs(seen - center).max() > _COMFORTABLE * settings.sweep.span:
            center = (seen.min() + seen.max()) / 2
        yield from steps.measure(lambda acquisition: acquisition.move_window(center))
        if settings.tracking == "off" and len(seen) < len(visits):
            _log.warning(
                "The window misses the resonance in parts of the area. Those pixels will not be "
                "valid; set the detector's tracking to 'bayes' to follow it."
            )
        self.count_rate = float(np.median([sighting.count_rate for sighting in sightings]))
        self._center = center
        # Ours alone, so that a plan run between lines cannot change what the image gives.
        self._estimator = steps.acquisition.settings.estimator()
        evidence = self.count_rate * settings.sample_time * self._estimator.evidence_per_photon
        self._faint = evidence < _FAINT
        if evidence < _UNPROVEN:
            _log.warning(
                "At this rate a pixel cannot prove its own dip. A feature a few pixels wide that "
                "leaves the window may be missed, with its pixels still valid."
            )

    def take(self, row: int) -> Plan[Line]:
        points = self.grid.points(row)
        take = self._fixed_pass if self.settings.tracking == "off" else self._tracked_pass
        passes = {"": (yield from take(points, self.grid.order(row)))}
        if self._retrace:
            passes[RETRACE] = yield from take(points, slice(None, None, -1))

        def values() -> dict[str, Any]:
            found = {
                name: one.series or self._estimate(one.spectra) for name, one in passes.items()
            }
            self._estimator.absorb(found[""])
            return {
                name + suffix: value
                for suffix, one in passes.items()
                for name, value in (
                    published(one.spectra, found[suffix], self.settings.spin)
                    | {"repair_time": one.repair_time}
                ).items()
            }

        return values, passes[""].others

    def _fixed_pass(self, points: Points, order: slice) -> Plan[_Pass]:
        """Nothing depends on the estimate here, so it can wait until the next line is under way."""
        prepare = partial(Acquisition.move_window, center=self._center)
        return _Pass(*(yield from self.lit_line(points, order, prepare)))

    def _tracked_pass(self, points: Points, order: slice) -> Plan[_Pass]:
        counter = self.steps.detector.counter
        self.publisher.resolve()
        repairer = Repairer(self.scanner, self.count_rate, self._faint, points, self._above)
        guide = None if self._above is None else self._above[order]
        start = None if guide is None else guide[0]
        if start is None and (found := (yield from repairer.search(min(order.step, 0), []))):
            start = found.center[0]

        def prepare(acquisition: Acquisition) -> None:
            acquisition.expected_line = self._estimator.line
            if acquisition.tracker and start is not None:
                acquisition.tracker.restart(start, guide)

        spectra, others = yield from self.lit_line(points, order, prepare)
        series, spent = self._estimate(spectra), 0.0
        if self.settings.tracking == "bayes":
            began = counter.now()
            series = yield from repairer.repair(spectra, series, self._estimate, order)
            spent = counter.now() - began
        if (known := np.flatnonzero(series.result.valid)).size:
            self._above = np.interp(np.arange(len(points)), known, series.guide[known])
        return _Pass(spectra, others, series, spent)

    def _estimate(self, spectra: Spectra) -> Series:
        return self._estimator.estimate(spectra, continues=len(spectra) == 1)
