import threading

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.utils import FailedStatus, RunEngineInterrupted
from ophyd.sim import SynSignal

from ophyd_specdemod.sim import Probe, simulated_microscope
from tests.support import FLAT, microwaves_on


def test_count_publishes_every_quantity_with_units(RE, docs, scope):
    scope.coil.put(100e-6)
    RE(bp.count([scope.detector], 100))
    docs.validate()
    assert docs.column("nv_field").mean() == pytest.approx(100e-6, abs=12e-6)
    assert docs.column("nv_field_error").mean() == pytest.approx(39e-6, rel=0.15)
    assert docs.column("nv_linewidth").mean() == pytest.approx(11e6, rel=0.2)
    assert docs.column("nv_contrast").mean() == pytest.approx(0.2, rel=0.15)
    assert docs.column("nv_count_rate").mean() == pytest.approx(400e3, rel=0.03)
    assert docs.column("nv_valid").mean() > 0.95
    (descriptor,) = docs.of("descriptor")
    assert all(key["units"] and "precision" in key for key in descriptor["data_keys"].values())
    assert descriptor["hints"]["nv"]["fields"] == ["nv_field"]
    recorded = descriptor["configuration"]["nv"]["data"]
    assert recorded["nv_format_version"] == 2
    assert recorded["lo_frequency"] == pytest.approx(2.87e9 - 2.75e-3 * 28.025e9 - 100e6)


@pytest.mark.parametrize("transition", ["lower", "upper"])
@pytest.mark.parametrize("direction", ["up", "down"])
def test_scan_of_the_coil_has_unit_slope(RE, docs, scope, transition, direction):
    scope.detector.configure(
        {"transition": transition, "direction": direction, "integration_time": 0.5}
    )
    RE(bp.scan([scope.detector], scope.coil, -300e-6, 300e-6, 7))
    np.testing.assert_allclose(docs.column("nv_field"), docs.column("coil"), atol=25e-6)


def test_stock_plans_work_with_best_effort_callback_and_another_detector(RE, docs, scope, capsys):
    other, stage = SynSignal(lambda: 7.0, name="other"), scope.stage
    RE.subscribe(BestEffortCallback())
    RE(bp.count([scope.detector, other], 2))
    RE(bp.scan([scope.detector, other], stage.x, 0, 1, 3))
    RE(bp.grid_scan([scope.detector, other], stage.y, 0, 1, 2, stage.x, 0, 1, 3))
    assert docs.column("stage_x").tolist() == [0, 0.5, 1] * 2
    assert docs.column("other").tolist() == [7] * 6
    assert "nv_field" in capsys.readouterr().out


def test_a_setting_can_be_scanned(RE, docs, scope):
    scope.detector.integration_time.put(1.0)
    RE(bp.list_scan([scope.detector], scope.detector.power, [0, -6]))
    # Power broadening, from a natural width of 4 MHz.
    np.testing.assert_allclose(docs.column("nv_linewidth"), [11e6, 6.5e6], rtol=0.2)


def test_trigger_returns_before_the_photons_are_in(scope, monkeypatch):
    release, read = threading.Event(), scope.counter.read_bins
    monkeypatch.setattr(scope.counter, "read_bins", lambda n: release.wait(10) and read(n))
    scope.detector.stage()
    status = scope.detector.trigger()
    assert not status.done
    release.set()
    status.wait(60)
    scope.detector.unstage()


def test_microwaves_are_on_only_while_staged(scope):
    assert not microwaves_on(scope)
    scope.detector.stage()
    assert microwaves_on(scope)
    scope.detector.unstage()
    assert not microwaves_on(scope)
    with pytest.raises(RuntimeError, match="Stage nv first"):
        scope.detector.trigger()


@pytest.mark.parametrize("ending", ["abort", "halt", "stop", "resume"])
def test_microwaves_are_off_after_every_ending(RE, scope, ending):
    def per_shot(detectors):
        yield from bps.one_shot(detectors)
        yield from bps.checkpoint()
        yield from bps.deferred_pause()

    with pytest.raises(RunEngineInterrupted):
        RE(bp.count([scope.detector], 2, per_shot=per_shot))
    assert not microwaves_on(scope)
    getattr(RE, ending)()
    assert not microwaves_on(scope)


def test_microwaves_go_off_when_an_instrument_fails(RE, scope, monkeypatch):
    monkeypatch.setattr(scope.counter, "_read_totals", lambda *_: 1 / 0)
    with pytest.raises(FailedStatus) as failure:
        RE(bp.count([scope.detector]))
    assert str(failure.value.__cause__).startswith("counter: ")
    assert not microwaves_on(scope)


def test_a_probe_with_no_contrast_gives_no_valid_field(RE, docs):
    scope = simulated_microscope(sample=FLAT, probe=Probe(contrast=0))
    RE(bp.count([scope.detector], 30))
    assert not docs.column("nv_valid").any()


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("dwell", 30e-6, "does not divide the sweep"),
        ("integration_time", 0.5e-3, "shorter than one sweep"),
        ("start_center", 5e9, "outside the LO's range"),
        ("bias", 2.75, "outside the LO's range"),
        ("power", 40, "40 dBm is not allowed"),
        ("span", 500e6, "does not fit"),
        ("min_frequency", 2.79e9, "min_frequency"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_emitted(RE, scope, setting, value, message):
    getattr(scope.detector, setting).put(value)
    with pytest.raises(ValueError, match=message):
        RE(bp.count([scope.detector]))
    assert scope.awg.chirp is None
    assert not microwaves_on(scope)


@pytest.mark.parametrize(
    ("setting", "value"), [("span", -1), ("span", "wide"), ("bias", np.nan), ("method", "fit")]
)
def test_a_meaningless_value_is_refused_at_once(scope, setting, value):
    with pytest.raises(ValueError, match=f"^{setting} must be"):
        getattr(scope.detector, setting).put(value)


def test_a_failed_measurement_switches_off_with_no_plan_to_clean_up(scope, monkeypatch):
    monkeypatch.setattr(scope.counter, "_read_totals", lambda *_: 1 / 0)
    scope.detector.stage()
    assert str(scope.detector.trigger().exception(60)).startswith("counter: ")
    assert not microwaves_on(scope)
    scope.detector.unstage()
