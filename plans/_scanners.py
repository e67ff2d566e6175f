"""The two ways to take a row: flying a `Stage`, or stepping ordinary positioners."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.protocols import Movable
from numpy.typing import NDArray

from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import Flight, SpectrumDemodDetector, Stage
from ophyd_specdemod.devices.requests import Record
from ophyd_specdemod.devices.settings import Settings

from ._measuring import Plan, Step, awaited, fly, measure
from ._signals import Signals

Points = NDArray[np.float64]
Taken = tuple[Visits | None, dict[str, Any]]
"""Visits, or None in a dry run, and other signals' values by data key."""

# Lags. A first-order piezo is then within 2 % of the distance that it trails by at full speed.
_RUN_IN = 4


@dataclass
class SteppingScanner:
    detector: SpectrumDemodDetector
    settings: Settings
    signals: Signals
    x: Any
    y: Any

    @property
    def metadata(self) -> dict[str, Any]:
        return {"flown": False}

    def zigzag_warning(self, pixels: float) -> str:
        return (
            f"Rows zigzag: each is {abs(pixels):.2g} pixels out along its direction of travel. The "
            "x positioner has backlash or has not settled. Mend that, or scan with snake=False."
        )

    def units(self) -> Plan[tuple[str, ...]]:
        units = []
        for axis in (self.x, self.y):
            keys = (yield from awaited(axis.describe())) if hasattr(axis, "describe") else None
            about: Any = (keys or {}).get(axis.name) or next(iter((keys or {}).values()), {})
            units.append(str(getattr(axis, "egu", "") or about.get("units") or ""))
        return tuple(units)

    def check(self, points: Points) -> Plan[None]:
        """Raise if a row through `points` is not possible."""
        for point in points[[0, -1]].tolist():
            for positioner, position in zip((self.x, self.y), point, strict=True):
                if check := getattr(positioner, "check_value", None):
                    yield from awaited(check(position))

    def move(self, point: Sequence[float] | Points) -> Step:
        return partial(bps.mv, self.x, float(point[0]), self.y, float(point[1]))

    def row(self, points: Points, order: slice, request: Record, meanwhile: Step) -> Plan[Taken]:
        """Take `points` in `order`. What is returned is in the order of `points`."""
        pixels, readings = [], []
        for point in points[order]:
            yield from meanwhile()
            pixels.append((yield from measure(self.detector, request, self.move(point))))
            readings.append((yield from self.signals.read()))
            request = replace(request, center=None, expected=None)
        others = {key: np.array([r[key] for r in readings[order]]) for key in readings[0]}
        return pixels[0] and Visits.join([visit for visit in pixels[order] if visit]), others


@dataclass
class FlyingScanner(SteppingScanner):
    stage: Stage

    @property
    def metadata(self) -> dict[str, Any]:
        return {"flown": True, "lag": self.stage.measured_lag.get()}

    def zigzag_warning(self, pixels: float) -> str:
        allowed = self.stage.measured_lag.get()
        lag = max(allowed + pixels * self.settings.visit_time, 0)
        return (
            f"Rows zigzag: each is {abs(pixels):.2g} pixels out along its direction of travel. The "
            f"stage seems to lag by {lag * 1e3:.3g} ms, and allows for {allowed * 1e3:.3g} ms. Run "
            f"calibrate_lag before the next scan, and mend this one with reprocess(lag={lag:.2g})."
        )

    def check(self, points: Points) -> Plan[None]:
        yield from super().check(points)
        self.stage.check_path(*self._flight(points).path())

    def row(self, points: Points, order: slice, request: Record, meanwhile: Step) -> Plan[Taken]:
        flight = self._flight(points[order])
        request = replace(request, count=len(points), run_in=flight.run_in)
        visits = yield from fly(self.detector, request, meanwhile, self.stage, flight)
        return visits and visits[order], (yield from self.signals.read())

    def _flight(self, points: Points) -> Flight:
        rate = self.settings.sweep.rate
        run_in = math.ceil(_RUN_IN * self.stage.measured_lag.get() * rate) / rate
        times = self.settings.visit_time, 1 / rate
        return Flight(points, *times, relative=True, collected=False, run_in=run_in)


def scanner_for(
    detector: SpectrumDemodDetector, settings: Settings, stage: Any, signals: Signals
) -> SteppingScanner:
    if isinstance(stage, Stage):
        return FlyingScanner(detector, settings, signals, stage.x, stage.y, stage)
    pair = stage if isinstance(stage, tuple | list) else [getattr(stage, a, None) for a in "xy"]
    if len(pair) != 2 or not all(isinstance(axis, Movable) for axis in pair):
        raise TypeError(f"stage must be a Stage or a pair of positioners (x, y), not {stage!r}.")
    if pair[0] is pair[1]:
        raise ValueError("The x and y positioners are the same one. Give two.")
    return SteppingScanner(detector, settings, signals, *pair)
