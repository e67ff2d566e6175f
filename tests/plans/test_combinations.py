"""Features that meet: staging and power, clipping and calibration, lag, resuming and binning."""

import contextlib
from copy import deepcopy
from dataclasses import replace

import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest

from ophyd_specdemod import load_image, reprocess
from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.plans import (
    calibrate,
    calibrate_delay,
    odmr_spectrum,
    raster_scan,
    resume_raster,
    tune_power,
)
from ophyd_specdemod.sim import Flaws, Probe, Sample, simulated_microscope
from tests.support import FLAT, Documents, microwaves_on, rms

BRIGHT = Probe(count_rate=40e6)


def again(run, **options):
    documents = Documents()
    reprocess(run, documents, progress=False, **options)
    return documents.image()


def unfinished(RE, scope, store):
    """A raster of 8 rows that fails after a few."""

    def fail(name, doc):
        if name == "event":
            scope.inject_fault("overrun", times=None)

    plan = raster_scan(scope.detector, scope.stage, (0, 1, 20), (0, 1, 8), progress=False)
    with contextlib.suppress(InstrumentError):
        RE(plan, [store, fail])
    scope.clear_faults()


def test_a_raised_power_is_not_left_on_in_a_detector_that_stays_staged(RE, docs, scope):
    scope.detector.stage()
    RE(odmr_spectrum(scope.detector, 2.77e9, 2.82e9, 0.02, power=8))
    assert not microwaves_on(scope)
    RE(bpp.run_wrapper(bpp.stub_wrapper(bp.count([scope.detector]))))
    assert (microwaves_on(scope), scope.lo.power.get()) == (True, 0)
    scope.detector.unstage()


@pytest.mark.parametrize(
    "plan",
    [
        lambda detector: calibrate(detector, 20, tolerance=1e-3),
        lambda detector: calibrate_delay(detector, 2, tolerance=1e-3),
        lambda detector: tune_power(detector, power_time=0.2),
    ],
)
def test_light_that_clips_calibrates_nothing(RE, plan):
    scope = simulated_microscope(sample=FLAT, probe=BRIGHT, sensor="photodiode")
    before = scope.detector.settings()

    def brighten(name, doc):
        scope.world.laser.change(scope.counter.now(), 21)

    with pytest.raises(InstrumentError, match="clipped"):
        RE(plan(scope.detector), {"start": brighten})
    assert scope.detector.settings() == before
    assert not microwaves_on(scope)


def test_mending_the_lag_leaves_out_where_the_second_transitions_pass_had_not_settled(RE, store):
    ramp = Sample(lambda x, y: 100e-6 * (x - 1.5))
    scope = simulated_microscope(sample=ramp, probe=BRIGHT, flaws=Flaws(piezo_lag=0.015))
    scope.detector.transition.put("both")
    plan = raster_scan(scope.detector, scope.stage, (0, 3, 61), (0, 0.1, 3), progress=False)
    (uid,) = RE(plan, store)
    image = again(store.db[uid], lag=0.015)
    error = (image.field - scope.true_field(image.x, image.y)).where(image.valid)
    assert image.valid.mean() > 0.6
    assert abs(error).max() < 15e-6


@pytest.mark.slow
def test_each_part_of_a_resumed_scan_is_binned_with_its_own_sweep_tables(RE, store):
    scope = simulated_microscope(sample=Sample(lambda x, y: 0 * x + 20e-6), probe=BRIGHT)
    scope.detector.sweep_shape.put("adaptive")
    unfinished(RE, scope, store)
    scope.world.probe = replace(BRIGHT, linewidth=7e6)
    RE(resume_raster(scope.detector, scope.stage, store.db[-1], progress=False), store)
    live, binned = load_image(store.db[-1]), again(store.db[-1], binning=2)
    assert binned.valid[-1].all()
    assert rms(binned.field[-1] - 20e-6) < rms(live.field[-2:] - 20e-6)
    np.testing.assert_allclose(binned.linewidth[-1], 7e6, rtol=0.1)


@pytest.mark.slow
def test_a_scan_from_before_sweep_shapes_is_resumed_with_a_sawtooth(RE, scope, store):
    def as_released(name, doc):
        if name == "descriptor":
            doc = deepcopy(doc)
            for part in doc["configuration"]["nv"].values():
                del part["nv_sweep_shape"], part["nv_calibration"]
        store(name, doc)

    unfinished(RE, scope, as_released)
    scope.detector.sweep_shape.put("triangle")
    RE(resume_raster(scope.detector, scope.stage, store.db[-1], progress=False), store)
    assert store.db[-1].config_data("nv")["primary"][0]["nv_sweep_shape"] == "sawtooth"
    assert scope.detector.sweep_shape.get() == "triangle"
