"""Our plans and devices under Bluesky's own wrappers, simulators and callbacks."""

import re
from functools import partial

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest
from bluesky import SupplementalData
from bluesky.callbacks import LiveTable
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import RunEngineSimulator, check_limits
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.status import Status
from ophyd.utils import LimitError

from ophyd_specdemod import load_trace, plans, reprocess
from ophyd_specdemod.devices import Flight, Measurements
from ophyd_specdemod.sim import Sample, SimulatedAFM, simulated_microscope
from tests.support import ROOT, Documents, microwaves_on, rms

RAMP = Sample(lambda x, y: 100e-6 * (x - np.round(x, -1)) + 0 * y)
AXES = (0, 1, 4), (0, 1, 3)


@pytest.fixture
def scope():
    return simulated_microscope(sample=RAMP)


def raster(scope, stage=None, **options):
    return plans.raster_scan(scope.detector, stage or scope.stage, *AXES, progress=False, **options)


@pytest.mark.parametrize("named", [True, False])
def test_a_relative_raster_stays_where_the_tip_is(RE, docs, scope, named):
    RE(bps.mv(scope.stage.x, 20, scope.stage.y, 30))
    paths, play = [], scope.stage._play
    scope.stage._play = lambda path, *a, **k: (paths.append(path), play(path, *a, **k))
    axes = [scope.stage.x, scope.stage.y] if named else None
    RE(bpp.relative_set_wrapper(raster(scope, rate=2), axes))
    np.testing.assert_allclose(np.concatenate(paths).min(0), (20, 30))
    np.testing.assert_allclose(scope.stage.position, (21, 31))
    assert rms(docs.image().field - 100e-6 * docs.image().x) < 12e-6


DRY_RUNS = {
    "raster_scan": (lambda s: (s.stage, *AXES), 3),
    "photoluminescence_scan": (lambda s: ((s.stage.x, s.stage.y), *AXES), 3),
    "iso_b_scan": (lambda s: (s.stage, *AXES, [0, 1e-4]), 3),
    "follow_scan": (lambda s: (SimulatedAFM(s), (0, 1, 8), AXES[1]), 3),
    "time_trace": (lambda s: (2,), 4),
    "odmr_spectrum": (lambda s: (2.78e9, 2.84e9), 3),
    "calibrate": (lambda s: (), 88),
    "calibrate_delay": (lambda s: (), 16),
    "calibrate_lag": (lambda s: (s.stage, (0, 1, 20), (0, 1, 3)), 3),
    "sensitivity_benchmark": (lambda s: (), 20),
    "tune_power": (lambda s: (), 15),
    "find_resonance": (lambda s: (), 0),
    "refocus": (lambda s: (s.focus, 1.0), 0),
}


@pytest.mark.parametrize("name", sorted(set(plans.__all__) - {"resume_raster", "zero_at"}))
def test_a_dry_run_shows_the_whole_run_and_touches_nothing(RE, scope, name):
    arguments, events = DRY_RUNS[name]
    scope.detector.tracking.put("bayes")
    before = scope.detector.settings()
    plan = partial(getattr(plans, name), scope.detector, *arguments(scope))
    check_limits(plan())
    commands = [message.command for message in RunEngineSimulator().simulate_plan(plan())]
    assert (commands.count("save"), commands.count("close_run")) == (events, events > 0)
    assert (scope.detector.settings(), scope.counter.now()) == (before, 0)


def test_a_dry_run_has_the_moves_of_the_real_one(RE, scope):
    def moves(messages):
        return [(m.obj.name, m.args) for m in messages if m.command == "set"]

    dry, real = moves(raster(scope)), []
    RE.msg_hook = real.append
    RE(raster(scope))
    assert dry[-12:] == moves(real)[-12:]
    with pytest.raises(LimitError):
        check_limits(raster(scope, between_lines=lambda: bps.mv(scope.stage.x, 9999)))


def test_a_raster_inside_another_run(RE, docs, scope):
    RE(bpp.run_wrapper(bpp.stub_wrapper(raster(scope))))
    assert docs.column("nv_valid").shape == (3, 4)
    assert not microwaves_on(scope)


@pytest.mark.parametrize("transition", ["lower", "both"])
def test_the_detector_in_a_baseline(RE, docs, scope, transition):
    scope.detector.transition.put(transition)
    scope.detector.integration_time.put(0.05)
    RE.preprocessors.append(SupplementalData(baseline=[scope.detector]))
    on = []
    RE(bp.count([Signal(name="T", value=4.2)]), lambda *_: on.append(microwaves_on(scope)))
    assert np.abs(docs.column("nv_field", "baseline")).max() < 80e-6
    assert not any(on)
    RE(raster(scope))
    assert (len(docs.events("baseline")), len(docs.events())) == (2, 3)


def test_the_axes_can_be_monitored(RE, docs, scope):
    axis = scope.stage.x
    RE(bpp.monitor_during_wrapper(bp.scan([scope.detector], axis, 1, 4, 4), [axis]))
    assert docs.column("stage_x", "stage_x_monitor").tolist() == [1, 2, 3, 4]


def test_units_come_from_describe(RE, docs, scope):
    class Motor(Signal):
        def set(self, value):
            self.put(value)
            status = Status()
            status.set_finished()
            return status

        def describe(self):
            return {self.name: super().describe()[self.name] | {"units": "mm"}}

    RE(raster(scope, (Motor(name="a", value=0.0), Motor(name="b", value=0.0))))
    assert docs.image().x.units == "mm"


@pytest.mark.filterwarnings("ignore:The key")
@pytest.mark.parametrize("table", [lambda nv: LiveTable([nv]), lambda _: BestEffortCallback()])
def test_tables_show_each_row(RE, docs, scope, capsys, table):
    RE(raster(scope), table(scope.detector))
    shown = re.findall(r"\| +(-?0\.000\d+) \| +1\.000 \|", capsys.readouterr().out)
    np.testing.assert_allclose(np.array(shown, float), docs.column("nv_field").mean(1), atol=1e-7)


def test_fly(RE, docs, scope):
    RE(bp.fly([scope.detector]))
    assert docs.column("nv_field").shape == (1, 100)
    assert not microwaves_on(scope)
    RE(bps.prepare(scope.detector, Measurements(30), wait=True))
    RE(bps.prepare(scope.stage, Flight(np.linspace((-2, 0), (2, 0), 30), 0.01), wait=True))
    RE(bp.fly([scope.detector, scope.stage]))
    docs.validate()
    assert rms(docs.column("nv_field") - 100e-6 * docs.column("stage_x", "stage")) < 55e-6


@pytest.mark.parametrize("pause_at", ["prepare", "kickoff", "complete"])
@pytest.mark.slow
def test_the_manuals_spiral_runs_pauses_and_replays(RE, docs, scope, store, pause_at):
    page = (ROOT / "docs" / "new-plan.md").read_text("utf-8")
    code, namespace, seen = page.split("```python\n")[1].split("```")[0], {}, []
    assert len(code.splitlines()) < 40
    exec(code, namespace)

    def hook(message):
        seen.extend([message] * (message.command == pause_at and message.obj is scope.stage))
        if len(seen) == 2 and seen[-1] is message:
            RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = hook
    RE.subscribe(store)
    with pytest.raises(RunEngineInterrupted):
        RE(namespace["spiral"](scope.detector, scope.stage, 2.0, 3))
    assert not microwaves_on(scope)
    (uid,) = RE.resume()
    field = docs.column("nv_field")
    assert [event["seq_num"] for event in docs.events()] == [1, 2, 3]
    assert rms(field - 100e-6 * docs.column("stage_x", "stage")) < 46e-6
    replayed = Documents()
    for name, doc in store.db[uid].documents():
        replayed(name, doc)
    np.testing.assert_array_equal(replayed.column("nv_field"), field)
    np.testing.assert_array_equal(load_trace(store.db[uid]).field, field.ravel())
    reprocess(store.db[uid], replayed, progress=False)
    assert rms(replayed.column("nv_field") - field) < 5e-6
