"""Plan steps that survive a pause.

A rewind would store a row twice, so our plans forbid it. Each step here notices instead that a
pause cut it short, and repeats itself. In a dry run, such as `summarize_plan`, nothing answers
the messages, and each step gives None.
"""

import asyncio
import inspect
import logging
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
from bluesky.utils import FailedStatus, Msg, short_uid

from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import Flight, InstrumentError, SpectrumDemodDetector, Stage
from ophyd_specdemod.devices.requests import Request, ScanSettings

T = TypeVar("T")
Plan = Generator[Msg, Any, T]
Step = Callable[[], Plan[Any]]

ATTEMPTS = 3
_log = logging.getLogger("ophyd_specdemod")


class _CutShort(Exception):
    """A pause has spoilt this attempt."""


def check_detector(detector: SpectrumDemodDetector) -> SpectrumDemodDetector:
    if not isinstance(detector, SpectrumDemodDetector):
        raise TypeError(f"detector must be a SpectrumDemodDetector, not {detector!r}.")
    return detector


def scanning(detector: SpectrumDemodDetector, body: Plan[T], scan: ScanSettings) -> Plan[T]:
    """Run `body` with the detector staged, and with `scan` in force for that long."""
    check_detector(detector).acquisition(**scan.changes)
    failed = True
    try:
        yield from _done(bps.prepare, detector, scan)
        result = (
            yield from body
            if detector.staged or scan.replay
            else bpp.stage_wrapper(body, [detector])
        )
        failed = False
    finally:
        detector.end_scan(scan, failed)
    # Or a later pause would rewind into the scan.
    yield from bps.checkpoint()
    return result


def rewindable(detector: SpectrumDemodDetector, plan: Step) -> Plan[None]:
    """Run someone else's plan within a scan. A pause rewinds it as usual."""

    def body() -> Plan[None]:
        yield from bps.checkpoint()
        yield from plan()

    yield from scanning(detector, body(), ScanSettings(replay=True))


def measure(
    detector: SpectrumDemodDetector, request: Request[T], move: Step | None = None
) -> Plan[T | None]:
    """Run the plan `move`, and then have the detector carry out `request`."""

    def attempt(pauses: int) -> Plan[T | None]:
        yield from move() if move else ()
        yield from _done(bps.prepare, detector, request)
        _check_pauses(detector, pauses)
        return (yield from _done(bps.trigger, detector))

    return (yield from _persist(detector, attempt))


def measure_unclipped(
    detector: SpectrumDemodDetector, request: Request[Visits]
) -> Plan[Visits | None]:
    """For what is applied to later scans, where no flag could say that the light clipped."""
    visits = yield from measure(detector, request)
    if visits and visits.clipped.any():
        raise InstrumentError(
            f"{detector.counter.name}: the signal clipped, or a long record overflowed, so nothing "
            "was applied. Lower the amplifier's gain or the light, or count for less time."
        )
    return visits


def fly(
    detector: SpectrumDemodDetector,
    request: Request[T],
    meanwhile: Step,
    stage: Stage | None = None,
    flight: Flight | None = None,
) -> Plan[T | None]:
    """Within a run: count while `stage` flies, and run `meanwhile` once both are under way."""

    def attempt(pauses: int) -> Plan[T | None]:
        yield from _done(bps.prepare, detector, request)
        if stage and flight:
            path, _ = flight.path()
            yield from bps.mv(stage.x, path[0, 0], stage.y, path[0, 1])
            _check_pauses(detector, pauses)
            yield from _done(bps.prepare, stage, flight)
            yield from _done(bps.kickoff, stage)
        _check_pauses(detector, pauses)
        yield from _done(bps.kickoff, detector)
        yield from meanwhile()
        counted = yield from _done(bps.complete, detector)
        if stage:
            yield from _done(bps.complete, stage)
            # It is there already, but only a `set` tells `check_limits` where a flight ends.
            yield from bps.mv(stage.x, path[-1, 0], stage.y, path[-1, 1])
        return counted

    return (yield from _persist(detector, attempt, stage))


def _persist(
    detector: SpectrumDemodDetector, attempt: Callable[[int], Plan[T]], stage: Stage | None = None
) -> Plan[T]:
    """Repeat after a pause, and a few times after an instrument's error."""
    failures = 0
    while True:
        try:
            return (yield from attempt(detector.pauses))
        except _CutShort:
            continue
        except FailedStatus as failure:
            error = failure.__cause__ or failure
        if stage:
            yield from bps.stop(stage)
        failures += 1
        if not isinstance(error, InstrumentError) or failures == ATTEMPTS:
            raise error
        _log.warning("Trying again after: %s", error)


def _check_pauses(detector: SpectrumDemodDetector, pauses: int) -> None:
    if detector.pauses != pauses:
        raise _CutShort


def _done(stub: Callable[..., Plan[Any]], *arguments: Any) -> Plan[Any]:
    """Send one message, wait for its status, and give the value of that."""
    group = short_uid("specdemod")
    status = yield from stub(*arguments, group=group)
    if status is not None:
        ended: Future[None] = Future()
        status.add_callback(lambda _: ended.set_result(None))
        # Not `wait` yet: Bluesky logs a traceback if a pause cuts that short.
        yield from _wait_for(ended)
    yield from bps.wait(group)
    if status is not None and getattr(status, "value", True) is None:
        raise _CutShort
    return getattr(status, "value", None)


def aside(compute: Callable[[], T]) -> Plan[T]:
    """Do a long computation on a thread, so that the RunEngine can still pause."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(compute)
    pool.shutdown(wait=False)
    yield from _wait_for(future)
    return future.result()


def _wait_for(future: Future[Any]) -> Plan[None]:
    while not future.done():
        yield from bps.wait_for([lambda: asyncio.shield(asyncio.wrap_future(future))])


def awaited(result: Any) -> Plan[Any]:
    """The result of a device's method, which for an ophyd-async device is a coroutine."""
    if not inspect.isawaitable(result):
        return result
    futures = yield from bps.wait_for([lambda: result])
    return next(iter(futures)).result() if futures else None
