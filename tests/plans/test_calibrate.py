"""`calibrate`, and scans that say when their model does not fit."""

import json
from dataclasses import replace
from functools import cache

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import RunEngine

from ophyd_specdemod import load_image, load_microscope, load_trace, reprocess
from ophyd_specdemod.callbacks import LiveCalibration
from ophyd_specdemod.plans import calibrate, odmr_spectrum, raster_scan, time_trace
from ophyd_specdemod.sim import Flaws, Probe, Sample, simulated_microscope
from tests.support import FLAT, Documents, microwaves_on, rms

SKEWED = Flaws(ripple=2, ripple_period=55e6, ripple_phase=200, baseline_tilt=0.01, spin_time=10e-6)
RAMP = Sample(lambda x, y: 100e-6 * x + 0 * y)


def skewed(seed=0, flaws=SKEWED, **options):
    return simulated_microscope(seed, sample=RAMP, bias=5e-3, flaws=flaws, **options)


def error_left(RE, docs, scope, reach=2.5):
    """The systematic error of a row with a great deal of light: its RMS error, less the noise."""
    scope.world.probe = replace(scope.world.probe, count_rate=4e8)
    RE(raster_scan(scope.detector, scope.stage, (-reach, reach, 60), (0, 0, 1), progress=False))
    image = docs.image()
    assert image.valid.mean() > 0.95
    error, noise = (
        rms(values.values[image.valid.values])
        for values in (image.field - 100e-6 * image.x, image.field_error)
    )
    return np.sqrt(max(error**2 - noise**2, 0))


@cache
def calibrated():
    """The documents, report and detector of one calibration."""
    scope, documents, lines = skewed(), Documents(), []
    live = LiveCalibration(out=lines.append)
    RunEngine(context_managers=[])(calibrate(scope.detector), [documents, live])
    return scope, documents, live


@pytest.fixture
def text():
    return calibrated()[0].detector.calibration.get()


def test_it_measures_each_flaw_within_two_minutes():
    scope, documents, live = calibrated()
    assert scope.counter.now() < 120
    assert not microwaves_on(scope)
    assert scope.detector.delay.get() == pytest.approx(10e-6, abs=2e-6)
    assert (scope.detector.power.get(), scope.detector.direction.get()) == (0, "up")
    response = json.loads(scope.detector.calibration.get())["response"]
    frequency = np.array(response["frequencies"])
    near = np.abs(frequency - 2.73e9) < 25e6
    truth = 2 * np.sin(2 * np.pi * (frequency - 2.87e9) / 55e6 + np.radians(200))
    assert np.std((10 * np.log10(response["drive"]) - truth)[near]) < 0.25
    tilt = np.polyfit(frequency[near], np.array(response["baseline"])[near], 1)[0] * 30e6
    assert tilt == pytest.approx(0.01, abs=0.003)
    documents.validate()
    assert "varies by" in live.table
    assert all(axes.lines for axes in live.figure.axes)


def test_it_removes_the_skew(RE, docs, text):
    scope = skewed(1)
    assert error_left(RE, docs, scope) > 10e-6
    scope.detector.calibration.put(text)
    assert error_left(RE, docs, scope) < 3e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("settings", "period", "probe"),
    [
        ({"tracking": "bayes"}, 40e6, Probe()),
        ({"tracking": "bayes", "transition": "upper"}, 110e6, Probe(natural_linewidth=0.8e6)),
        ({"sweep_shape": "adaptive", "direction": "down"}, 65e6, Probe(1e6, 0.12, 8e6)),
        ({"tracking": "bayes", "transition": "both"}, 90e6, Probe()),
    ],
)
def test_with_tracking_it_covers_the_range(RE, docs, settings, period, probe):
    scope = skewed(7, replace(SKEWED, ripple_period=period), probe=probe)
    scope.detector.configure(settings)
    RE(calibrate(scope.detector))
    assert error_left(RE, docs, scope, reach=20) < 3e-6


def test_it_keeps_below_max_power_and_changes_nothing_if_it_fails(RE, docs, scope):
    scope.lo.limit_power(3)
    before = scope.detector.settings()
    with pytest.raises(RuntimeError, match="not applied"):
        RE(calibrate(scope.detector, 20, tolerance=1e-8))
    assert docs.column("nv_record_power").max() == 3
    assert scope.detector.settings() == before
    assert not microwaves_on(scope)


@pytest.mark.parametrize(
    "arguments", [{"duration": 1}, {"field_range": 2}, {"max_power": -5}, {"tolerance": 0}]
)
def test_bad_arguments_move_nothing(RE, scope, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        RE(calibrate(scope.detector, **arguments))
    assert scope.counter.now() == 0


@pytest.mark.parametrize(("name", "value"), [("power", -3), ("span", 20e6), ("sweep_rate", 500)])
def test_one_that_no_longer_fits_is_refused(RE, text, name, value):
    scope = skewed()
    scope.detector.calibration.put(text)
    getattr(scope.detector, name).put(value)
    with pytest.raises(ValueError, match=f"calibration was made with {name}"):
        RE(bp.count([scope.detector]))
    assert scope.counter.now() == 0


def test_plans_that_go_without_it_put_it_back(RE, text):
    detector = skewed().detector
    detector.calibration.put(text)
    detector.delay.put(3e-6)
    RE(odmr_spectrum(detector, 2.70e9, 2.76e9))
    assert (detector.calibration.get(), detector.delay.get()) == (text, 3e-6)


def test_a_scan_beyond_its_range_says_so(RE, text, caplog):
    scope = skewed()
    scope.detector.calibration.put(text)
    scope.coil.put(2e-3)
    RE(time_trace(scope.detector, 1, progress=False))
    assert "left the range" in caplog.text


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:200],
        lambda text: "[1]",
        lambda text: text.replace('"saturation":', '"saturation":-'),
        lambda text: text.replace('"drive":[', '"drive":[NaN,'),
        lambda text: text + " " * 200_000,
    ],
)
def test_spoilt_text_is_refused(scope, text, spoil):
    with pytest.raises(ValueError, match="is not a calibration"):
        scope.detector.calibration.put(spoil(text))


@pytest.mark.slow
def test_a_stored_calibration_is_loaded_recorded_and_applied_afterwards(RE, store, tmp_path):
    scope = skewed(2)
    RE.subscribe(store)
    (measured,) = RE(calibrate(scope.detector))
    other = skewed(3, probe=Probe(count_rate=4e7))

    def scan():
        plan = raster_scan(other.detector, other.stage, (-2, 2, 40), (0, 1, 2), progress=False)
        return RE(plan)[0]

    def error(uid):
        image = load_image(store.db[uid])
        return rms(image.field - 100e-6 * image.x), image.attrs.get("calibration")

    raw = scan()
    with pytest.raises(ValueError, match="has no calibration"):
        other.detector.calibration.put(store.db[raw])
    other.detector.calibration.put(store.db[measured])
    again = reprocess(store.db[raw], store, calibration=store.db[measured], progress=False)
    assert error(raw)[0] > 10e-6
    for uid in (again, scan()):
        assert error(uid) == (pytest.approx(0, abs=5e-6), measured)

    setup = tmp_path / "setup.toml"
    setup.write_text(
        '[simulation]\n[limits]\nmax_power = "10 dBm"\n[detector]\nbias = "5 mT"\n'
        f"[calibration]\ndata = '{store.location}'\nrun = '{measured[:8]}'\n"
    )
    loaded = load_microscope(setup).detector
    assert loaded.calibration.get() == scope.detector.calibration.get()
    assert loaded.delay.get() == scope.detector.delay.get()


@pytest.mark.parametrize(
    ("flaws", "said"),
    [
        (Flaws(), None),
        (Flaws(ripple=2, ripple_period=40e6, ripple_phase=180), "skew"),
        (Flaws(baseline_tilt=0.02), "tilts"),
        (Flaws(spin_time=25e-6), "slow spin"),
        (Flaws(laser_noise=0.2), "Excess noise"),
    ],
)
def test_a_scan_names_the_flaw_that_it_sees(RE, docs, caplog, flaws, said):
    scope = skewed(flaws=flaws, probe=Probe(count_rate=4e6))
    RE(raster_scan(scope.detector, scope.stage, (-2.5, 2.5, 100), (0, 1, 6), progress=False))
    warnings = [r.getMessage() for r in caplog.records if r.name == "ophyd_specdemod"]
    assert [said in text for text in warnings] == [True] * bool(said)
    goodness, excess = (docs.column(f"nv_{key}")[-1] for key in ("goodness_of_fit", "excess_noise"))
    assert goodness > 4 if said == "skew" else goodness < 3 or said != "Excess noise"
    assert excess == pytest.approx(1 + 80 * flaws.laser_noise**2 * 0.9, rel=0.15)


@pytest.mark.parametrize(("turned", "said"), [(0, []), (120, [True])])
def test_a_calibrated_scan_warns_only_once_the_cable_has_moved(RE, text, caplog, turned, said):
    flaws = replace(SKEWED, ripple_phase=SKEWED.ripple_phase + turned)
    scope = skewed(1, flaws, probe=Probe(count_rate=4e7))
    scope.detector.calibration.put(text)
    RE(raster_scan(scope.detector, scope.stage, (-2.5, 2.5, 100), (0, 1, 2), progress=False))
    warnings = [r.getMessage() for r in caplog.records if r.name == "ophyd_specdemod"]
    assert ["calibrate again" in warning for warning in warnings] == said


@pytest.mark.slow
def test_images_and_traces_report_their_fit(RE, store):
    scope = simulated_microscope(sample=FLAT, probe=Probe(4e6, 0.3, 2e6, isotope="14N"))
    (uid,) = RE(time_trace(scope.detector, 4, progress=False), store)
    assert load_trace(store.db[uid]).goodness_of_fit > 6
    scope.detector.line_profile.put("14N")
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 50), (0, 1, 8)), store)
    assert load_image(store.db[uid]).goodness_of_fit < 3
