import bluesky.plans as bp
import numpy as np
import pytest
import xarray
from ophyd.sim import SynSignal

from ophyd_specdemod import load_image, load_trace, reprocess
from ophyd_specdemod.cli import main
from ophyd_specdemod.demod import LineShape
from ophyd_specdemod.plans import raster_scan, time_trace
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.support import FLAT, Documents, rms

HILL = Sample(lambda x, y: 1.5e-3 * np.exp(-((x - 1) ** 2) - y**2))


def again(run, **options):
    documents = Documents()
    reprocess(run, documents, progress=False, **options)
    documents.validate()
    return documents


@pytest.mark.slow
def test_unchanged_settings_reproduce_the_image(RE, store):
    scope = simulated_microscope(sample=HILL, fork_amplitude=20e-9)
    scope.detector.configure({"tracking": "bayes", "gradiometry": True, "dwell": 10e-6})
    height = SynSignal(lambda: 3.0, name="height")
    plan = raster_scan(
        scope.detector, scope.stage, (-1, 3, 30), (0, 1, 5), retrace=True, signals=[height]
    )
    (uid,) = RE(plan, store)
    before = load_image(store.db[uid])
    made = reprocess(store.db[uid], store)
    image = load_image(store.db[made])
    xarray.testing.assert_equal(image, before)
    assert image.attrs["source"] == uid
    xarray.testing.assert_identical(load_image(store.db[uid]), before)
    assert again(store.db[made], method="phase").of("start")[0]["specdemod"]["source"] == uid


def test_delay_method_line_binning_and_denoising(RE, store):
    scope = simulated_microscope(sample=FLAT, delay=40e-6)
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 4, 41), (0, 2, 21)), store)
    run = store.db[uid]
    assert load_image(run).field.mean() == pytest.approx(-43e-6, abs=8e-6)
    mended = again(run, delay=40e-6, line=LineShape(11e6, 0.2), denoise=True).image()
    assert mended.field.mean() == pytest.approx(0, abs=5e-6)
    assert (mended.linewidth == 11e6).all()
    assert rms(mended.field_denoised) < rms(mended.field) / 2
    phase = again(run, method="phase")
    assert phase.of("descriptor")[0]["configuration"]["nv"]["data"]["nv_method"] == "phase"
    assert phase.image().linewidth.std() > 1e6
    binned = again(run, delay=40e-6, binning=2).image()
    np.testing.assert_allclose(binned.x, 0.05 + 0.2 * np.arange(20))
    assert (binned.field.shape, bool((binned.sweeps == 40).all())) == ((10, 20), True)
    assert rms(binned.field) == pytest.approx(38.5e-6 / 2, rel=0.15)
    with pytest.raises(ValueError, match="more than the image"):
        again(run, binning=22)


def test_binning_across_windows(RE, store):
    scope = simulated_microscope(sample=HILL)
    scope.detector.tracking.put("bayes")
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (-1, 3, 200), (0, 0.1, 6)), store)
    image = again(store.db[uid], binning=3).image()
    assert image.valid.all()
    error = image.field - scope.true_field(image.x, image.y)
    assert rms(error) < 18e-6
    assert rms(error / image.field_error) == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_traces_and_stock_runs(RE, docs, scope, store):
    for plan in (time_trace(scope.detector, 1.13), bp.count([scope.detector], 5)):
        (uid,) = RE(plan, store)
        fields, trace = docs.column("nv_field"), load_trace(store.db[uid])
        assert len(trace.time) in (113, 5)
        assert np.array_equal(trace.field, fields.ravel()[: len(trace.time)])
        assert np.array_equal(again(store.db[uid]).column("nv_field"), fields)
    (uid,) = RE(bp.scan([scope.detector], scope.detector.span, 20e6, 30e6, 2), store)
    with pytest.raises(ValueError, match="changed its settings"):
        again(store.db[uid])


@pytest.mark.slow
def test_command(RE, scope, store, capsys):
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 8), (0, 1, 4)), store)
    assert store.db[uid].stop
    options = ["--data", str(store.location), "--run", uid[:8], "--binning", "2"]
    assert main(["reprocess", *options, "--linewidth", "9e6"]) == 0
    image = load_image(store.db[capsys.readouterr().out.split()[1].strip(",")])
    assert (image.linewidth.values == np.full((2, 4), 9e6)).all()


@pytest.mark.slow
def test_binning_a_turned_scan_keeps_the_stage_positions(RE, scope, store):
    plan = raster_scan(scope.detector, scope.stage, (0, 1, 11), (0, 1, 7), angle=70, progress=False)
    (uid,) = RE(plan, store)
    source, binned = load_image(store.db[uid]), again(store.db[uid], binning=4).image()
    for name in ("stage_x", "stage_y"):
        expected = source[name].coarsen(x=4, y=4, boundary="trim").mean()
        np.testing.assert_allclose(binned[name], expected, atol=1e-12)
