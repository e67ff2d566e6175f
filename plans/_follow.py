"""Imaging the field while an AFM controller does the scanning."""

import logging
from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.utils import FailedStatus
from tqdm.auto import tqdm

from ophyd_specdemod.checks import positive
from ophyd_specdemod.devices import AFMScanner, Frame, InstrumentError, SpectrumDemodDetector
from ophyd_specdemod.devices.following import Follow, FollowedRow, Follower
from ophyd_specdemod.devices.requests import MoveWindow, Record, ScanSettings
from ophyd_specdemod.documents import Quantity, sample_bytes
from ophyd_specdemod.imaging import LEAST_PIXELS, Pattern, Placement, with_placement

from ._grid import MAX_ROW_BINS, Raster
from ._measuring import ATTEMPTS, Plan, _done, aside, check_detector, fly, measure, scanning
from ._resonance import survey
from ._stream import EventStream, Values

_TOPOGRAPHY = {"topography": Quantity("<f8", "m", 10, "Topography")}
# Seconds: between looks at the controller, and the most to listen for a frame that is under way.
_POLL, _LISTEN = 1.0, 5.0
# The share of the span, either side of the centre, where the estimate is at its best.
_COMFORTABLE = 0.3
# A row's single sweeps stay in memory until its pulses are understood, at about a byte a bin.
_MOST_ROW_BINS = 200_000_000
_log = logging.getLogger("ophyd_specdemod")


def follow_scan(
    detector: SpectrumDemodDetector,
    scanner: AFMScanner,
    x: tuple[float, float, int],
    y: tuple[float, float, int],
    rate: float | None = None,
    *,
    timeout: float = 300.0,
    progress: bool = True,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Image the field while the AFM scans one frame, by counting its pixel or row pulses.

    It first finds the resonance where the tip stands. A scanner that can is then started;
    otherwise you are asked to start the AFM. Stopping the AFM ends the run with what it has.

    Parameters
    ----------
    detector
        Its settings apply, tracking and gradiometry among them. Its counter needs the pulses.
    scanner
        The AFM controller.
    x
        (start, stop, pixels) in the scanner's units: the middles of a trace's first and last pixel.
    y
        (start, stop, rows), in the order of scanning. For a down frame, start is the greater.
    rate
        Pixels a second, which need not be whole sweeps. By default, one for each of the
        detector's integration times. With row pulses it must be the AFM's exact rate.
    timeout
        Seconds to wait for the frame's first pulse, with the microwaves on.
    progress
        Show a progress bar with the time left.
    md
        Metadata for the run.
    """
    grid = Raster.of(x, y, False, 0.0)
    integration_time = check_detector(detector).integration_time.get()
    frame = Frame(grid.x, grid.y, integration_time if rate is None else 1 / positive("rate", rate))
    scan = _FollowScan(detector, scanner, frame, positive("timeout", timeout))
    body = bpp.stage_wrapper(scan.run(grid, progress, md or {}), [scanner])
    return (yield from scanning(detector, body, ScanSettings(scan.changes, hold=True)))


class _FollowScan:
    def __init__(
        self, detector: SpectrumDemodDetector, scanner: AFMScanner, frame: Frame, timeout: float
    ) -> None:
        if not isinstance(scanner, AFMScanner):
            raise TypeError(
                f"scanner must be an AFMScanner, not {scanner!r:.80}. Add a [scanner] table to the "
                "set-up file, or use raster_scan with a stage."
            )
        self._detector, self._scanner, self._frame = detector, scanner, frame
        self._timeout, self.changes = timeout, {"integration_time": frame.pixel_time}
        self._settings = detector.acquisition(**self.changes).settings
        self._check()
        self._stream = EventStream(detector, others=_TOPOGRAPHY if scanner.remote else {})
        self._follower = Follower(self._pattern())
        self._ready: deque[FollowedRow] = deque()
        self._unfinished: tuple[FollowedRow, Values] | None = None
        """A row that was cut short, kept until it has been scanned again."""
        self._next_row, self._heights = 0, scanner.remote
        self._placed = np.zeros(len(Placement), int)

    def _check(self) -> None:
        counter, settings, pixels = self._detector.counter, self._settings, self._frame.x[2]
        if not counter.has_pixel_clock:
            raise ValueError(
                f"{counter.name} has no input for the AFM's pulses. Wire one, and name it in the "
                "set-up file as pixel_clock_terminal, or as pixel_clock_channel on a Time Tagger."
            )
        if settings.both:
            raise ValueError(
                "An AFM that scans by itself leaves no time to change between transitions. Set "
                "transition to 'lower' or 'upper', or use raster_scan."
            )
        if pixels < LEAST_PIXELS:
            raise ValueError(f"A row needs at least {LEAST_PIXELS} pixels to follow, not {pixels}.")
        bins = pixels * settings.sweep.bins
        if bins > MAX_ROW_BINS or bins * settings.sweeps > _MOST_ROW_BINS:
            raise ValueError("A row has too many bins to hold. Use shorter rows or a higher rate.")
        self._scanner.check(self._frame)

    def _pattern(self) -> Pattern:
        frame, scanner, rate = self._frame, self._scanner, self._settings.sweep.rate
        times = frame.pixel_time * rate, scanner.max_turnaround * rate
        return Pattern(frame.x[2], len(frame.rows), scanner.retrace, scanner.clock == "row", *times)

    def run(self, grid: Raster, progress: bool, md: Values) -> Plan[str | None]:
        scanner, settings = self._scanner, self._settings
        yield from self._set_frame()
        yield from self._find_resonance()
        rate = 1 / self._frame.pixel_time
        arguments = {**grid.metadata, "retrace": scanner.retrace, "rate": rate}
        pixel = sample_bytes(settings.sweep.bins * (2 if settings.fork else 1))
        about = {
            "kind": "raster",
            **arguments,
            **dict.fromkeys(("x_units", "y_units"), scanner.units),
            "signals": list(_TOPOGRAPHY) if scanner.remote else [],
            "bytes": grid.x[2] * grid.y[2] * pixel * (1 + scanner.retrace),
            "flown": False,
            "scanner": scanner.name,
            "clock": scanner.clock,
        }
        hints = {"dimensions": [([f"{self._detector.name}_row"], "primary")]}
        metadata = {"shape": list(grid.shape), "hints": hints, **md}
        total = grid.x[2] * grid.y[2]
        with tqdm(
            total=total, unit="px", desc="Follow", disable=not progress, mininterval=0.5
        ) as self._bar:
            body = bpp.finalize_wrapper(self._follow(), self._wind_up)
            return (yield from self._stream.run(body, "follow_scan", arguments, about, metadata))

    def _set_frame(self) -> Plan[None]:
        frame = replace(self._frame, first_row=self._next_row)
        taken = yield from _ask(bps.prepare, self._scanner, frame)
        self._frame = (taken and self._scanner.frame) or frame

    def _find_resonance(self) -> Plan[None]:
        detector, sweep = self._detector, self._settings.sweep
        (seen,) = yield from survey(detector)
        far = abs(seen.frequency - sweep.center) > _COMFORTABLE * sweep.span
        yield from measure(detector, MoveWindow(seen.frequency if far else sweep.center))
        if self._settings.tracking != "off":
            # Tables take seconds to upload and kernels to load, which must not fall within a row.
            yield from measure(detector, Record(tracked=True))
        self._reducer = detector.settings(**self.changes).reducer(in_rows=True)

    def _follow(self) -> Plan[None]:
        """Follow the frame. If counting is cut short, begin again where that is possible."""
        scanner, failures = self._scanner, 0
        while True:
            self._follower = follower = Follower(self._pattern(), self._next_row)
            if not (yield from self._count(follower)):
                for _ in self._frame.rows:
                    self._stream.add({})
                return
            if not follower.cut:
                break
            yield from bps.stop(scanner)
            follower.close()
            if follower.finder.ending in ("complete", "overran"):
                break
            failures += follower.error is not None
            again = scanner.remote or not follower.finder.begun
            if follower.error and (failures == ATTEMPTS or not again):
                raise follower.error
            if not again:
                _log.warning("The AFM went on during the pause, so the image ends where it began.")
                return
            last = follower.rows.pop() if follower.rows and not follower.rows[-1].whole else None
            done = self._next_row
            yield from self._publish()
            failures *= self._next_row == done
            if last:
                self._unfinished = last, self._others(last)
            if self._next_row == self._frame.y[2]:
                return
            yield from self._set_frame()
        yield from self._publish()
        self._explain(follower)

    def _count(self, follower: Follower) -> Plan[bool]:
        """Until the frame ends or the counter is stopped. False in a dry run."""
        scanner, finder, rate = self._scanner, follower.finder, self._settings.sweep.rate

        def count(seconds: float, early: bool = False, last: bool = False) -> Plan[bool | None]:
            self._take_rows()
            request = Follow(follower, self._reducer.model, seconds, early, last)
            return (yield from fly(self._detector, request, self._catch_up))

        listen = 0.0 if scanner.remote else min(finder.pattern.patience / rate, _LISTEN)
        real = yield from count(listen, early=True)
        if follower.early_pulses > (0 if finder.pattern.by_row else 2):
            raise InstrumentError(
                f"{scanner.name}: pulses are coming already, so the frame's start was missed. Stop "
                "the AFM and run the scan again. If it is still, look for noise on the cable."
            )
        if not follower.cut:
            yield from _ask(bps.trigger, scanner)
        started, last = follower.read, False
        while real and not (follower.cut or finder.ending):
            yield from count(_POLL, last=last)
            waited = (follower.read - started) / rate
            if scanner.remote and (finder.begun or waited > _LISTEN):
                last = (yield from aside(scanner.running)) is False
            if not (finder.begun or follower.cut) and (last or waited > self._timeout):
                raise InstrumentError(
                    f"{scanner.name}: no frame of pulses in {waited:.0f} s. Check that the AFM "
                    f"scans, and that its {scanner.clock} clock is switched on and reaches "
                    f"{self._detector.counter.name}."
                )
        return bool(real)

    def _catch_up(self) -> Plan[None]:
        """While the next row is counted."""
        self._add_ready()
        yield from self._stream.catch_up()

    def _publish(self) -> Plan[None]:
        """While the detector is idle."""
        self._take_rows()
        self._add_ready()
        yield from self._stream.flush()

    def _take_rows(self) -> None:
        self._ready.extend(self._follower.rows)
        self._follower.rows.clear()

    def _add_ready(self) -> None:
        while self._ready:
            row = self._ready.popleft()
            self._add(row, self._others(row))

    def _wind_up(self) -> Plan[None]:
        """However the run ends, keep what was counted."""

        def keep() -> Plan[None]:
            # What made the scan fail may make this fail too, and has been reported.
            with suppress(InstrumentError):
                self._follower.close()
            yield from self._publish()
            if self._unfinished:
                self._add(*self._unfinished)
            self._report()

        def stop() -> Plan[None]:
            yield from bps.stop(self._detector)
            yield from bps.stop(self._scanner)

        yield from bpp.finalize_wrapper(stop(), keep)

    def _add(self, row: FollowedRow, others: Values) -> None:
        placement = {f"placement{suffix}": one for suffix, one in row.placement.items()}
        values = with_placement(self._reducer.reduce(row.visits) | placement)
        self._stream.add(values | {"row": row.number}, others)
        self._next_row, self._unfinished = row.number + 1, None
        for one in placement.values():
            self._placed += np.bincount(one, minlength=len(Placement))
        self._bar.update(self._frame.x[2])

    def _others(self, row: FollowedRow) -> Values:
        heights = np.full(self._frame.x[2], np.nan)
        try:
            heights = self._scanner.topography(row.number) if self._heights else heights
        except (InstrumentError, ValueError) as error:
            self._heights = False
            _log.warning("The scan goes on without topography. %s", error)
        return dict.fromkeys(_TOPOGRAPHY, heights) if self._scanner.remote else {}

    def _explain(self, follower: Follower) -> None:
        finder, scanner, rows = follower.finder, self._scanner, self._frame.y[2]
        advice = (
            f"Check that the AFM's pixels, rows and rate are those given, that its pulses suit "
            f"clock={scanner.clock!r} and retrace={scanner.retrace}, and the cable."
        )
        if finder.ending == "lost":
            raise InstrumentError(
                f"{scanner.name}: {finder.problem}, so the image ends after {self._next_row} of "
                f"{rows} rows. Do not pause the AFM or change its speed within a frame. {advice}"
            )
        if finder.ending == "stopped":
            _log.warning(
                "The AFM's pulses stopped after %d of %d rows. If nobody stopped it, the image may "
                "be misplaced. %s",
                *(self._next_row, rows, advice),
            )
        if finder.ending == "overran":
            _log.warning(
                "The AFM's pulses go on after the last row. Unless it has begun another frame, "
                "the image is misplaced. %s",
                advice,
            )

    def _report(self) -> None:
        mended, unsure = self._placed[[Placement.MENDED, Placement.UNSURE]]
        if (ignored := self._follower.ignored_pulses) or mended or unsure:
            _log.warning(
                "The AFM's clock: %d extra pulses were ignored, %d pixels were placed from the "
                "timing, and %d could not be placed and are not valid.",
                *(ignored, mended, unsure),
            )


def _ask(stub: Any, *arguments: Any) -> Plan[bool | None]:
    """Send the scanner one message, and wait. An error is its own, not Bluesky's."""
    try:
        return (yield from _done(stub, *arguments))
    except FailedStatus as failure:
        raise (failure.__cause__ or failure) from None
