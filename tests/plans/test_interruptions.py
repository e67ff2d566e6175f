import contextlib
import threading

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal

from ophyd_specdemod import load_image
from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.plans import iso_b_scan, raster_scan, resume_raster, time_trace
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.support import microwaves_on

RAMP = Sample(lambda x, y: 200e-6 * x - 100e-6 * y)


@pytest.fixture
def scope():
    return simulated_microscope(sample=RAMP)


def scan(scope, stage=None, columns=5, rows=4, **options):
    extents = (-1, 1, columns), (-1, 1, rows)
    return raster_scan(
        scope.detector, stage or scope.stage, *extents, 10, progress=False, **options
    )


def assert_whole(docs, scope, rows=4):
    assert docs.column("nv_row").tolist() == list(range(rows))
    assert [event["seq_num"] for event in docs.events()] == list(range(1, rows + 1))
    image = docs.image()
    assert image.valid.all()
    np.testing.assert_allclose(image.field, scope.true_field(image.x, image.y), atol=70e-6)
    assert not microwaves_on(scope)


def pause_at(RE, docs, message):
    """Ask for a pause while the given message of the run is being carried out."""
    seen = []

    def hook(msg):
        if docs and docs[-1][0] != "stop":
            seen.append(msg)
            if len(seen) == message:
                RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = hook


def after_row(row, action):
    return lambda name, doc: name == "event" and doc["data"]["nv_row"] == row and action()


@pytest.mark.parametrize(
    ("stepping", "message"),
    [
        pytest.param(stepping, n, marks=[pytest.mark.slow] * (n % 3 > 0))
        for stepping, messages in [(False, range(1, 44)), (True, range(1, 14))]
        for n in messages
    ],
)
def test_a_pause_at_any_message_leaves_no_gap_and_no_duplicate(RE, docs, scope, stepping, message):
    pause_at(RE, docs, message)
    with pytest.raises(RunEngineInterrupted):
        RE(scan(scope, (scope.stage.x, scope.stage.y) if stepping else None))
    assert not microwaves_on(scope)
    scope.stage.move_to(7, 7)
    with pytest.raises(ValueError, match="cannot change during a scan"):
        scope.detector.span.put(60e6)
    RE.resume()
    assert_whole(docs, scope)
    scope.detector.span.put(60e6)


@pytest.mark.parametrize("ending", ["abort", "stop", "halt"])
# From the first row's end, through each message that stores it.
@pytest.mark.parametrize("message", [28, 31, 33, 35, 37, 39])
def test_every_ending_keeps_the_lines_and_switches_off(RE, docs, scope, ending, message):
    pause_at(RE, docs, message)
    with pytest.raises(RunEngineInterrupted):
        RE(scan(scope))
    getattr(RE, ending)()
    rows = docs.column("nv_row").tolist()
    assert rows == list(range(len(rows)))
    assert rows or ending == "halt"
    assert docs.of("stop")[0]["exit_status"] == ("success" if ending == "stop" else "abort")
    assert not microwaves_on(scope)
    assert scope.detector.integration_time.get() == 0.01
    RE.msg_hook = None
    RE(scan(scope))
    assert_whole(docs, scope)


def test_a_suspender_repeats_at_most_the_line_under_way(RE, docs, scope, monkeypatch, caplog):
    trouble, lines, arm = Signal(name="trouble", value=0), [], scope.stage.arm_line
    RE.install_suspender(SuspendBoolHigh(trouble))

    def arm_line(path, step_time):
        lines.append(path[0, 1])
        arm(path, step_time)
        if len(lines) == 2:
            trouble.put(1)
            assert scope.detector._worker.cancel.wait(30)
            threading.Timer(0.1, trouble.put, [0]).start()

    monkeypatch.setattr(scope.stage, "arm_line", arm_line)
    RE(scan(scope))
    np.testing.assert_allclose(lines, [-1, -1 / 3, -1 / 3, 1 / 3, 1])
    assert "asyncio" not in {record.name for record in caplog.records}
    assert_whole(docs, scope)


def test_a_paused_trace_goes_on_with_true_times(RE, docs, scope):
    def pause_after_the_first_block(name, doc):
        if doc["seq_num"] == 1:
            RE.loop.create_task(RE._request_pause_coro())

    with pytest.raises(RunEngineInterrupted):
        RE(time_trace(scope.detector, 3, progress=False), {"event": pause_after_the_first_block})
    scope.counter.sleep(100)
    RE.resume()
    steps = np.diff(docs.column("nv_elapsed").ravel())
    assert len(steps) == 299
    assert steps.max() > 100
    np.testing.assert_allclose(np.sort(steps)[:-1], 0.01)


FAULTS = {
    "overrun": "counter: overrun",
    "short_read": "counter: short read",
    "time_out": "counter: time-out",
    "silent_lo": "lo: no answer",
    "stalled_stage": "stage: stalled",
    "dark_laser": "counter: almost no light",
}


@pytest.mark.parametrize("tracking", ["off", "bayes"])
@pytest.mark.parametrize("fault", [*FAULTS, "roll_over"])
def test_a_passing_fault_costs_one_more_try(RE, docs, scope, fault, tracking, caplog):
    scope.detector.tracking.put(tracking)
    RE(scan(scope, rows=6), after_row(0, lambda: scope.inject_fault(fault)))
    assert_whole(docs, scope, rows=6)
    assert ("ophyd_specdemod" in {record.name for record in caplog.records}) == (
        fault != "roll_over"
    )


@pytest.mark.parametrize(("fault", "message"), FAULTS.items())
def test_a_lasting_fault_fails_the_run_by_name(RE, docs, scope, fault, message):
    with pytest.raises(InstrumentError, match=f"^{message}"):
        RE(scan(scope, rows=6), after_row(0, lambda: scope.inject_fault(fault, times=None)))
    assert docs.of("stop")[0]["reason"].startswith(message)
    image = docs.image()
    error = np.abs(image.field - scope.true_field(image.x, image.y))
    assert image.valid[0].all()
    assert error.where(image.valid).max() < 70e-6
    assert not scope.world.awg_on.latest
    assert fault == "silent_lo" or not microwaves_on(scope)
    scope.clear_faults()
    RE(scan(scope))
    assert_whole(docs, scope)


@pytest.mark.slow
def test_a_failed_scan_is_resumed_with_its_own_settings(RE, scope, store):
    RE.subscribe(store)
    scope.detector.span.put(36e6)
    stall = after_row(0, lambda: scope.inject_fault("overrun", times=None))
    with contextlib.suppress(InstrumentError):
        RE(scan(scope, rows=8, md={"sample": "ramp"}), stall)
    first = store.db[-1]
    partial = load_image(first)
    done = int(partial.valid.all("x").sum())
    assert (partial.exit_status, 0 < done < 8) == ("fail", True)

    fresh = simulated_microscope(1, sample=RAMP)
    RE(resume_raster(fresh.detector, fresh.stage, first))
    assert store.db[-1].table()["nv_row"].tolist() == list(range(done, 8))
    assert store.db[-1].config_data("nv")["primary"][0]["nv_span"] == 36e6
    assert fresh.detector.span.get() == 30e6
    for image in (load_image(store.db[-1]), load_image(first)):
        assert (image.exit_status, image.sample, bool(image.valid.all())) == (
            "success",
            "ramp",
            True,
        )
        assert image.field[:done].equals(partial.field[:done])
        np.testing.assert_allclose(image.field, fresh.true_field(image.x, image.y), atol=70e-6)
    with pytest.raises(ValueError, match="nothing to resume"):
        RE(resume_raster(fresh.detector, fresh.stage, first))
    RE(bp.count([fresh.detector]))
    with pytest.raises(ValueError, match="not a raster_scan"):
        RE(resume_raster(fresh.detector, fresh.stage, store.db[-1]))


def test_a_deferred_pause_stores_the_line_that_it_waited_for(RE, docs, scope, monkeypatch):
    finish, lines, waiting = scope.stage.finish_line, [], threading.Event()
    RE.msg_hook = lambda msg: msg.command == "checkpoint" and docs and waiting.set()

    def finish_line():
        """Ask for the pause late in the first line, and make the second outlast it."""
        lines.append(1)
        if len(lines) == 1:
            assert waiting.wait(30)
            RE.request_pause(defer=True)
        elif len(lines) == 2:
            assert scope.detector._worker.cancel.wait(30)
        finish()

    monkeypatch.setattr(scope.stage, "finish_line", finish_line)
    with pytest.raises(RunEngineInterrupted):
        RE(scan(scope))
    assert docs.column("nv_row").tolist() == [0]
    RE.resume()
    assert_whole(docs, scope)


def test_a_detector_staged_by_hand_is_switched_off_too(RE, docs, scope):
    scope.detector.stage()
    pause_at(RE, docs, 3)
    with pytest.raises(RunEngineInterrupted):
        RE(scan(scope))
    assert not microwaves_on(scope)
    RE.abort()
    assert not microwaves_on(scope)
    scope.detector.unstage()


def test_a_pause_between_two_scans_of_one_staging(RE, docs, scope):
    def both():
        yield from scan(scope)
        yield from bps.pause()
        yield from scan(scope)

    with pytest.raises(RunEngineInterrupted):
        RE(bpp.stage_wrapper(both(), [scope.detector]))
    assert len(RE.resume()) == 2
    assert_whole(docs, scope)


def test_a_dark_strip_of_the_sample_is_no_fault(RE, docs):
    scope = simulated_microscope(
        sample=Sample(RAMP.field, brightness=lambda x, y: np.where(abs(y + 0.5) < 0.1, 0.01, 1))
    )
    RE(scan(scope, rows=5))
    assert docs.image().valid.mean("x").values.tolist() == [1, 0, 1, 1, 1]


def test_a_dark_laser_fails_an_iso_b_scan(RE, docs, scope):
    scope.inject_fault("dark_laser", after=1, times=None)
    with pytest.raises(InstrumentError, match="almost no light"):
        RE(iso_b_scan(scope.detector, scope.stage, (0, 1, 20), (0, 1, 20), [0, 1e-4]))
    image = docs.image()
    assert image.count_rate.where(image.valid).min() > 2e5


@pytest.mark.slow
def test_resuming_needs_no_plan_args_and_keeps_signals_joinable(RE, scope, store):
    RE.subscribe(store)
    height = Signal(name="height", value=1.5)
    stall = after_row(0, lambda: scope.inject_fault("overrun", times=None))
    with contextlib.suppress(InstrumentError):
        RE(scan(scope, rows=8, signals=[height], md={"plan_args": {}}), stall)
    scope.clear_faults()
    first, stage = store.db[-1], scope.stage
    with pytest.raises(ValueError, match="Give the stage itself"):
        RE(resume_raster(scope.detector, (stage.x, stage.y), first, signals=[height]))
    RE(resume_raster(scope.detector, stage, first, signals=[height]))
    assert load_image(first).height.values.tolist() == [1.5] * 8
