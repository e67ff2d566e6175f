import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest

from ophyd_specdemod import load_image, load_microscope, reprocess
from ophyd_specdemod.callbacks import LiveLag
from ophyd_specdemod.cli import main
from ophyd_specdemod.demod import Reason
from ophyd_specdemod.devices import Flight
from ophyd_specdemod.plans import calibrate_lag, raster_scan
from ophyd_specdemod.sim import Flaws, Probe, Sample, simulated_microscope
from tests.released.lab_instruments import LabStage
from tests.support import Documents, microwaves_on, rms

WAVES = Sample(lambda x, y: 250e-6 * np.sin(np.pi * x + 0.5 * np.sin(3 * y)))
AREA = (0, 3, 61), (0, 0.55, 12)
BRIGHT = Probe(count_rate=40e6)


def lagging(lag=0.015, flaw="piezo_lag", sample=WAVES, seed=0, **options):
    return simulated_microscope(seed, sample=sample, flaws=Flaws(**{flaw: lag}), **options)


def raster(scope, stage=None, area=AREA, **options):
    return raster_scan(scope.detector, stage or scope.stage, *area, progress=False, **options)


def error_of(scope, image, suffix=""):
    error = image["field" + suffix].values - scope.true_field(image.x, image.y)
    return rms(error[image["valid" + suffix].values])


def played(stage):
    paths, play = [], stage._play
    stage._play = lambda path, *a, **k: (paths.append((path, *a)), play(path, *a, **k))
    return paths


@pytest.mark.parametrize(
    ("flaw", "lag", "before"),
    [
        ("piezo_lag", 0.03, 0.0),
        pytest.param("piezo_delay", 0.005, 0.0, marks=pytest.mark.slow),
        pytest.param("piezo_lag", 0.0, 0.02, marks=pytest.mark.slow),
    ],
)
def test_the_lag_is_measured_and_applied(RE, docs, flaw, lag, before):
    scope, live = lagging(lag, flaw), LiveLag(out=None)
    scope.stage.measured_lag.put(before)
    RE(calibrate_lag(scope.detector, scope.stage, (0, 5, 100), (0, 1, 4), tolerance=2e-3), live)
    docs.validate()
    (error,) = docs.column("nv_measured_lag_error", "result")
    assert scope.stage.measured_lag.get() == pytest.approx(lag, abs=3 * error)
    assert error < 1e-3
    assert f"allows for {scope.stage.measured_lag.get() * 1e3:.2f} ms" in live.table
    assert not microwaves_on(scope)


def test_an_area_with_no_structure_is_refused(RE, scope):
    scope.stage.measured_lag.put(0.01)
    with pytest.raises(RuntimeError, match="too little structure"):
        RE(calibrate_lag(scope.detector, scope.stage, (0, 2, 40), (0, 1, 2)))
    assert scope.stage.measured_lag.get() == 0.01
    assert not microwaves_on(scope)


def test_mistakes_are_refused_before_anything_moves(RE, scope):
    detector, stage = scope.detector, scope.stage
    with pytest.raises(TypeError, match="must be a Stage"):
        RE(calibrate_lag(detector, (stage.x, stage.y), *AREA))
    with pytest.raises(ValueError, match="16 pixels"):
        RE(calibrate_lag(detector, stage, (0, 1, 5), (0, 1, 2)))
    with pytest.raises(ValueError, match="travel"):
        RE(calibrate_lag(detector, stage, (0, 300, 50), (0, 1, 2)))
    with pytest.raises(ValueError, match="in seconds"):
        stage.measured_lag.put(15)
    assert scope.counter.now() == 0


@pytest.mark.parametrize("flaw", ["piezo_lag", "piezo_delay"])
@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        pytest.param({}, {"snake": False}, marks=pytest.mark.slow),
        pytest.param(
            {"transition": "both", "tracking": "bayes"}, {"retrace": True}, marks=pytest.mark.slow
        ),
    ],
)
def test_rows_are_in_place_once_the_lag_is_known(RE, docs, flaw, settings, options):
    scope = lagging(0.03, flaw, probe=BRIGHT)
    scope.detector.configure(settings)
    scope.stage.measured_lag.put(0.03)
    RE(raster(scope, area=((0, 2, 41), (0, 0.15, 4)), **options))
    image = docs.image()
    assert image.valid.all()
    # Uncorrected, it is 80 µT or more.
    assert error_of(scope, image) < 1.3 * rms(image.field_error) < 7e-6
    assert docs.of("start")[0]["specdemod"]["lag"] == 0.03


@pytest.mark.parametrize("relative", [False, True])
def test_run_in_and_run_out_keep_to_the_travel_and_the_speed(RE, docs, relative):
    scope = lagging()
    stage = scope.stage
    stage.travel, stage.max_speed = ((0, 3.02), (0, 1)), 5.0
    stage.measured_lag.put(0.015)
    RE(bps.mv(stage.x, 1.0 * relative))
    paths, plan = played(stage), raster(scope, area=((0, 2, 41), (0, 0.1, 3)))
    RE(bpp.relative_set_wrapper(plan) if relative else plan)
    x = np.concatenate([path[:, 0] for path, _ in paths])
    assert (x.min(), x.max()) == pytest.approx((0.753, 3.02) if relative else (0, 2.247), abs=0.01)
    for path, step_time in paths:
        stage.check_path(path, step_time)


def test_moves_wait_to_settle(RE, docs):
    scope = lagging(0.03, probe=BRIGHT)
    scope.stage.measured_lag.put(0.03)
    RE(bp.list_scan([scope.detector], scope.stage.x, [0.5, 100.0, 1.5]))
    np.testing.assert_allclose(docs.column("nv_field"), [250e-6, 0, -250e-6], atol=12e-6)
    assert docs.of("descriptor")[0]["configuration"]["stage_x"]["data"] == {
        "stage_measured_lag": 0.03
    }


def test_a_labs_own_stage_is_commanded_ahead(RE):
    class Bench:
        position, line = (0.0, 0.0), None

    stage = LabStage(Bench())
    stage.lag = stage.run_in = stage.settle_time = "the lab's own"
    stage.measured_lag.put(0.02)
    RE(bps.prepare(stage, Flight(np.linspace((0, 1), (1, 1), 11), 0.01, run_in=0.06), wait=True))
    path, step_time = stage.bench.line
    # The first point's middle comes 65 ms after the start, and the stage covers 10 µm/s.
    times = (np.arange(170) + 0.5) * step_time
    np.testing.assert_allclose(path[:, 0], 10 * (times + 0.02 - 0.065), atol=1e-9)


def test_the_set_up_file_gives_the_lag(tmp_path):
    text = '[limits]\nmax_power = "0 dBm"\n[detector]\nbias = "2 mT"\n[simulation]\n[stage]\n'
    (file := tmp_path / "setup.toml").write_text(text + 'lag = "15 ms"')
    with load_microscope(file) as scope:
        assert scope.stage.measured_lag.get() == 0.015
    file.write_text(text + 'lag = "15 s"')
    with pytest.raises(ValueError, match=r"stage\.lag is in seconds"):
        load_microscope(file)


@pytest.mark.parametrize(
    ("lag", "allowed", "options"),
    [
        (0.015, 0, {}),
        pytest.param(0.015, 0, {"retrace": True}, marks=pytest.mark.slow),
        pytest.param(0, 0.015, {}, marks=pytest.mark.slow),
        pytest.param(0.015, 0.015, {}, marks=pytest.mark.slow),
    ],
)
def test_a_zigzag_draws_one_warning_with_the_lag(RE, caplog, lag, allowed, options):
    scope = lagging(lag)
    scope.stage.measured_lag.put(allowed)
    RE(raster(scope, area=((0, 3, 61), (0, 0.95, 20)), **options))
    warnings = [message for message in caplog.messages if "zigzag" in message]
    assert len(warnings) == (lag != allowed)
    for warning in warnings:
        assert "calibrate_lag" in warning
        assert float(warning.split("lag=")[1].rstrip(").")) == pytest.approx(lag, abs=2.5e-3)


def again(run, **options):
    documents = Documents()
    reprocess(run, documents, progress=False, **options)
    documents.validate()
    return documents.image()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("allowed", "transition", "options"),
    [
        (0, "lower", {}),
        (0, "lower", {"snake": False}),
        pytest.param(0.01, "both", {"retrace": True}, marks=pytest.mark.exhaustive),
    ],
)
def test_reprocessing_puts_the_rows_back(RE, store, allowed, transition, options):
    scope = lagging(0.024, "piezo_delay", probe=BRIGHT)
    scope.detector.transition.put(transition)
    scope.stage.measured_lag.put(allowed)
    (uid,) = RE(raster(scope, area=((0, 3, 61), (0, 0.15, 4)), **options), store)
    run = store.db[uid]
    assert error_of(scope, load_image(run)) > 50e-6
    image = again(run, lag=0.024)
    for suffix in ("", "_retrace") if "retrace" in options else ("",):
        assert error_of(scope, image, suffix) < 6e-6
    # The stage never got to the end of a row.
    assert (image.reason[2, -2:] == Reason.NOT_SCANNED).all()
    assert image.valid.mean() > 0.75
    assert error_of(scope, again(run, lag=0.024, binning=2)) < 16e-6
    np.testing.assert_array_equal(again(run, lag=allowed).field, load_image(run).field)


@pytest.mark.slow
def test_a_stepped_scan_has_no_lag_to_correct(RE, scope, store):
    (uid,) = RE(raster(scope, (scope.stage.x, scope.stage.y), ((0, 1, 3), (0, 1, 2))), store)
    with pytest.raises(ValueError, match="Leave out lag"):
        again(store.db[uid], lag=0.01)


@pytest.mark.exhaustive
def test_the_commands_correct_a_scan_and_draw_a_calibration(RE, store, capsys, tmp_path):
    scope, data = lagging(), ["--data", str(store.location)]
    (uid,) = RE(raster(scope), store)
    assert store.db[uid].stop
    assert main(["reprocess", *data, "--run", uid[:8], "--lag", "0.015"]) == 0
    image = load_image(store.db[capsys.readouterr().out.split()[1].strip(",")])
    assert (image.lag, error_of(scope, image) < 40e-6) == (0.015, True)
    (uid,) = RE(calibrate_lag(scope.detector, scope.stage, (0, 5, 100), (0, 1, 4)), store)
    assert store.db[uid].stop
    assert main(["replay", *data, "--run", uid[:8], "--figure", str(tmp_path / "lag.png")]) == 0
    assert "The stage lags by 1" in capsys.readouterr().out
