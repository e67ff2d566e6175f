"""Measuring how far the stage lags its command."""

from typing import Any

import bluesky.plan_stubs as bps
import numpy as np

from ophyd_specdemod.checks import positive
from ophyd_specdemod.demod.model import Floats
from ophyd_specdemod.devices import SpectrumDemodDetector, Stage
from ophyd_specdemod.devices.requests import Record, ScanSettings
from ophyd_specdemod.documents import RETRACE, Quantity
from ophyd_specdemod.imaging import flown_field, shift_between

from ._field_scan import FieldScan
from ._grid import Raster
from ._measuring import Plan, measure, scanning
from ._stream import EventStream

_EXTRAS = {
    "measured_lag": Quantity("<f8", "s", 5, "Lag"),
    "measured_lag_error": Quantity("<f8", "s", 5, "Lag error"),
    "accepted": Quantity("|b1", "1", 0, "Accepted"),
    "applied_lag": Quantity("<f8", "s", 5, "The stage's lag from now on"),
}
_MOST_PASSES = 8
_LEAST_PIXELS = 16
# Seconds.
_LONGEST_LAG, _SETTLING = 0.25, 0.25
# Seconds. A stage cannot lead its command, but noise and the counter's delay can make it seem to.
_SEEMING_LEAD = 3e-3


def calibrate_lag(
    detector: SpectrumDemodDetector,
    stage: Stage,
    x: tuple[float, float, int],
    y: tuple[float, float, int],
    rate: float = 100.0,
    *,
    tolerance: float = 1e-3,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Measure the stage's lag from the trace and retrace of a few rows, and apply it.

    The area is scanned up to eight times, until the error is a third of `tolerance`. If the
    result is not good enough, the run fails and the stage keeps its lag.

    Parameters
    ----------
    detector
        Measures the field as a scan would. Its features mark where the stage really is.
    stage
        Its `measured_lag` is set, in seconds.
    x
        (start, stop, pixels) in the stage's units, across sharp features of the field.
    y
        (start, stop, rows). A few rows are enough.
    rate
        Pixels a second.
    tolerance
        The largest standard error to accept, in seconds.
    md
        Metadata for the run.
    """
    if not isinstance(stage, Stage):
        raise TypeError(
            f"stage must be a Stage, not {stage!r}. Positioners that step have no lag to measure."
        )
    grid, tolerance = Raster.of(x, y, False, 0.0), positive("tolerance", tolerance)
    if grid.shape[1] < _LEAST_PIXELS or grid.x[0] == grid.x[1]:
        raise ValueError(f"x must cross some features, in {_LEAST_PIXELS} pixels or more, not {x}.")
    changes = {"gradiometry": False}
    scan = FieldScan(detector, stage, grid, positive("rate", rate), None, changes, retrace=True)
    scan.zigzag = None
    for row in {0, grid.shape[0] - 1}:
        yield from scan.scanner.check(grid.points(row))
    previous, pixel_time = stage.measured_lag.get(), scan.settings.visit_time
    scan.stream = stream = EventStream(detector, _EXTRAS)
    verdict, accepted = EventStream(detector, _EXTRAS, "result"), {}
    # By pass, direction, row and pixel.
    passes: list[Floats] = []

    def estimate() -> tuple[float, float]:
        known = np.isfinite(passes).sum(0)
        forth, back = np.nansum(passes, 0) / np.where(known, known, np.nan)
        least, most = ((lag - previous) / pixel_time for lag in (-_SEEMING_LEAD, _LONGEST_LAG))
        if (shift := shift_between(forth, back, least, most)) is None:
            return np.nan, np.nan
        return previous + shift.pixels * pixel_time, shift.error * pixel_time

    def one_pass() -> Plan[tuple[float, float] | None]:
        passes.append(np.full((2, *grid.shape), np.nan))
        for row in range(grid.shape[0]):
            # The stage cannot know yet how long to wait for the row's start.
            wait = Record(sweeps=scan.settings.sweeps_in(_SETTLING))
            yield from measure(detector, wait, scan.scanner.move(grid.points(row)[0]))
            compute, _ = yield from scan.take(row)
            if not (values := dict(compute())):
                stream.add({})
                continue
            passes[-1][:, row] = flown_field(values), flown_field(values, RETRACE)
            lag, error = estimate()
            stream.add(values | {"row": row, "measured_lag": lag, "measured_lag_error": error})
        yield from stream.flush()
        return (lag, error) if values else None

    def records() -> Plan[None]:
        for done in range(1, _MOST_PASSES + 1):
            if (found := (yield from one_pass())) is None:
                return
            lag, error = found
            if error <= tolerance / 3 or (done >= _MOST_PASSES / 2 and np.isnan(error)):
                break
        good = bool(error <= tolerance)
        # A lag that may well be none is not worth a run-in.
        applied = (lag if lag > 2 * error else 0.0) if good else previous
        result = {"measured_lag": lag, "measured_lag_error": error}
        verdict.add(result | {"accepted": good, "applied_lag": applied})
        yield from verdict.flush()
        if not good:
            raise RuntimeError(_refusal(error, tolerance))
        accepted["measured_lag"] = applied

    def body() -> Plan[str | None]:
        yield from scan.prepare()
        grid_keys = {"x": list(grid.x), "y": list(grid.y), "rate": 1 / pixel_time}
        about = {"kind": "lag", **grid_keys, "x_units": stage.egu, "lag": previous}
        arguments = grid_keys | {"tolerance": tolerance}
        return (yield from stream.run(records(), "calibrate_lag", arguments, about, md))

    uid = yield from scanning(detector, body(), ScanSettings(scan.changes, hold=True))
    if accepted:
        yield from bps.mv(stage.measured_lag, accepted["measured_lag"])
    return uid


def _refusal(error: float, tolerance: float) -> str:
    cause = (
        "trace and retrace share no features that stand out from the noise"
        if np.isnan(error)
        else f"its error of {error * 1e3:.2g} ms is over the tolerance of {tolerance * 1e3:.2g} ms"
    )
    return (
        f"The lag was not applied: {cause}. The area has too little structure. Choose one where "
        "the field changes sharply along x, in rows that take over four times the lag."
    )
