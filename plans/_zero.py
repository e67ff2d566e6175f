"""Going back to a reference spot between rows, to remove drift of the zero."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from bluesky.protocols import Movable

from ophyd_specdemod.checks import finite, positive
from ophyd_specdemod.devices import ResonanceNotFound, SpectrumDemodDetector, Stage
from ophyd_specdemod.devices.requests import Record, Recover
from ophyd_specdemod.documents import StoredRun
from ophyd_specdemod.imaging import Reducer, ZeroFilter, zeroed

from ._measuring import Plan, Step, check_detector, measure
from ._scanners import SteppingScanner, scanner_for
from ._stream import EventStream, Values

Row = tuple[Callable[[], Values], Values]

# A reading is taken in parts, so that each is checked against its neighbours as pixels are.
_PARTS = 8
# By default a reading takes this share of the rows since the last, and at least so many pixels'
# time and seconds. Its noise, once smoothed, is then well under that of a row's mean.
_SHARE, _LEAST_PIXELS, _LEAST_SECONDS = 0.1, 16, 0.2
# The first reading sets the zero of the whole image, so it is longer, as are those after a break.
_LONGER = 8
_MOST_SECONDS = 60.0
# Standard errors. Chance passes this once in 16,000 readings.
_SURPRISE = 4.0
# Tesla a second by which the zero may move during a pause: 2 K a minute.
_UNWATCHED_DRIFT = 1e-7
_log = logging.getLogger("ophyd_specdemod")


@dataclass(frozen=True)
class ZeroAt:
    """What `zero_at` gives. The scan does the work, since only it knows its model and its rows."""

    detector: SpectrumDemodDetector
    stage: Any
    spot: tuple[float, float]
    seconds: float | None = None
    before: Step | None = None
    reference: float | None = None
    """The spot's field in the run that this one resumes."""

    def __call__(self) -> NoReturn:
        raise TypeError(_MISUSED)

    def __iter__(self) -> NoReturn:
        raise TypeError(_MISUSED)


_MISUSED = (
    "Give zero_at(...) itself as the between_lines of a raster_scan. To run another plan between "
    "rows too, give that as zero_at's 'before'."
)


def zero_at(
    detector: SpectrumDemodDetector,
    stage: Stage | tuple[Movable, Movable],
    x: float,
    y: float,
    *,
    seconds: float | None = None,
    before: Callable[[], Plan[Any]] | None = None,
) -> Callable[[], Plan[Any]]:
    """A `between_lines` that reads the field at one spot, and removes its drift from the image.

    The spot is read before the first row, then as `every` says, and after a pause. Each row
    stores what was subtracted from its `field` as `zero_offset`. `frequency` stays as measured.

    Parameters
    ----------
    detector
        That of the scan.
    stage
        That of the scan.
    x, y
        The spot, in the stage's units. Its field need not be zero, but should be even around it.
    seconds
        How long each reading takes. By default a tenth of the rows between readings, and at
        least 0.2 s and 16 pixels' time. At most 60.
    before
        A function that returns a plan, such as a `refocus`, to run between rows before a reading.
    """
    if before is not None and not callable(before):
        raise TypeError("before must be a function that returns a plan, not a plan.")
    if seconds is not None and positive("seconds", seconds) > _MOST_SECONDS:
        raise ValueError(f"seconds must be at most {_MOST_SECONDS:g}, not {seconds:g}.")
    spot = finite("x", x), finite("y", y)
    return ZeroAt(check_detector(detector), stage, spot, seconds, before)


class _Reading(NamedTuple):
    time: float
    field: float
    error: float


class _Lost(Exception):
    """The spot shows no resonance."""


class ZeroKeeper:
    """Reads the spot for one scan, whose rows have `pixels` each, once in `every` rows."""

    def __init__(self, zero: ZeroAt, scanner: SteppingScanner, pixels: int, every: int) -> None:
        if zero.detector is not scanner.detector:
            raise ValueError("zero_at has another detector than the scan. Give both the same.")
        self._detector, self._spot, self._every = zero.detector, zero.spot, every
        self._scanner = scanner_for(zero.detector, scanner.settings, zero.stage, scanner.signals)
        shortest = max(_SHARE * pixels * every, _LEAST_PIXELS) * scanner.settings.sample_time
        self._seconds = min(zero.seconds or max(shortest, _LEAST_SECONDS), _MOST_SECONDS)
        self._drift = ZeroFilter(zero.reference)
        self._centers: dict[str, float] = {}
        """By transition: where the window is for a reading."""
        self._rows = self._pauses = 0
        self._read_at, self._lost = 0.0, False

    def check(self) -> Plan[None]:
        yield from self._scanner.check(np.array([self._spot]))

    def begin(self, reducer: Reducer, centers: dict[str, float], count_rate: float) -> Plan[None]:
        self._reducer, self._centers, self._count_rate = reducer, dict(centers), count_rate
        try:
            # The short reading only places the window.
            yield from self._read(1)
            self._take((yield from self._read(_LONGER)))
        except _Lost:
            raise ResonanceNotFound(
                f"No resonance at the reference spot {self._spot}. Give zero_at a bright spot "
                "where the field is weak and even, or raise its seconds."
            ) from None

    def around(self, take: Callable[[], Plan[Row]], stream: EventStream) -> Plan[Row]:
        """Take a row, after a reading if one is due, and remove the drift from it."""
        clock, due = self._detector.counter.now, self._rows and self._rows % self._every == 0
        self._rows += 1
        # A row with a pause in it may have had one zero before and another after.
        while True:
            if due or self._paused:
                yield from stream.catch_up()
                yield from self._visit()
            began = clock()
            compute, others = yield from take()
            if not self._paused:
                break
        time = (began + clock()) / 2
        expected, error = self._drift.at(time)
        offset = self._drift.at(self._read_at)[0] if self._lost else expected
        zero = {
            "zero_offset": offset,
            "zero_error": float(np.hypot(error, expected - offset)),
            "reference_field": self._drift.reference,
        }
        return lambda: (values := compute()) and zeroed({**values, **zero}), others

    @property
    def _paused(self) -> bool:
        return self._detector.pauses != self._pauses

    def _visit(self) -> Plan[None]:
        drift, reading = self._drift, None
        try:
            reading = yield from self._read(_LONGER if self._paused else 1)
            if reading and (self._paused or self._lost):
                drift.allow_step(_UNWATCHED_DRIFT * (reading.time - self._read_at))
            if reading and drift.surprise(*reading) > _SURPRISE:
                # One stray reading must not make a stripe, nor a true step be smoothed over.
                reading = yield from self._read(_LONGER)
                if reading and (surprise := drift.surprise(*reading)) > _SURPRISE - 1:
                    drift.allow_step(10 * surprise * reading.error)
        except _Lost:
            if not self._lost:
                _log.warning(
                    "No resonance at the reference spot %s. Until it is back, the zero stays as "
                    "it was last read, and zero_error grows. Check the laser and the focus.",
                    self._spot,
                )
            self._lost, reading = True, None
        self._take(reading)

    def _take(self, reading: _Reading | None) -> None:
        self._pauses = self._detector.pauses
        if reading:
            self._drift.observe(*reading)
            self._read_at, self._lost = reading.time, False

    def _read(self, length: int) -> Plan[_Reading | None]:
        clock, sides, times = self._detector.counter.now, {}, []
        seconds = length * self._seconds / len(self._centers)
        for side in self._centers:
            sides[side] = yield from self._read_side(side, seconds)
            times.append(clock() - seconds / 2)
        if not all(sides.values()):
            return None
        values = self._reducer.joined(sides)
        if not (valid := values["valid"]).any():
            raise _Lost
        error = np.linalg.norm(values["field_error"][valid]) / valid.sum()
        return _Reading(float(np.mean(times)), float(values["field"][valid].mean()), float(error))

    def _read_side(self, side: str, seconds: float) -> Plan[dict[str, Any]]:
        settings, reducer = self._scanner.settings, self._reducer.sides[side]
        move, sweeps = self._scanner.move(self._spot), settings.sweeps_in(seconds / _PARTS)
        # Gradiometry needs a few sweeps in each part.
        sweeps = max(sweeps, min(settings.visit_sweeps, 4))
        for may_search in (True, False):
            center = self._centers[side]
            request = Record(_PARTS, sweeps, center, model=reducer.model, side=side)
            if (visits := (yield from measure(self._detector, request, move))) is None:
                return {}
            values = reducer.preview(visits)
            if values["valid"].mean() > 0.5:
                # Otherwise the window stays, so that any skew of the line stays the same too.
                found = float(values["frequency"][values["valid"]].mean())
                if abs(found - center) > reducer.model.window / 8:
                    self._centers[side] = found
                return values
            search = Recover([center], self._count_rate, reducer.model, side=side)
            if not (may_search and (seen := (yield from measure(self._detector, search, move)))):
                break
            self._centers[side] = float(seen.center[0])
        raise _Lost


def resumed_zero(
    parts: Sequence[StoredRun], detector: SpectrumDemodDetector, stage: Any, hook: Step | None
) -> Step | None:
    """The `between_lines` that keeps the zero of the runs so far, and does what `hook` does."""
    first, key = parts[0], f"{detector.name}_reference_field"
    spot = tuple(first.ours.get("zero_at", ()))
    if isinstance(hook, ZeroAt) and hook.spot != spot:
        was = f"its zero at {spot}" if spot else "no reference spot"
        raise ValueError(f"{first} had {was}, so the new rows would not match. Leave out zero_at.")
    if not spot:
        return hook
    zero = hook if isinstance(hook, ZeroAt) else ZeroAt(detector, stage, spot, before=hook)
    known = [value for part in parts for value in part.columns([key]).get(key, ())]
    return replace(zero, reference=float(known[-1]) if known else None)
