from dataclasses import replace

import bluesky.plans as bp
import numpy as np
import pytest

from ophyd_specdemod import load_image
from ophyd_specdemod.demod import Reason
from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.plans import photoluminescence_scan, raster_scan
from ophyd_specdemod.reprocessing import reprocess
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope
from tests.support import FLAT, microwaves_on, rms

X, Y = (0, 3.9, 40), (0, 0.3, 4)


def ramp(x, y):
    return 50e-6 * (x - 2)


def with_patch(brightness):
    """A ramp of field, with other light in the ten pixels about x = 2.95."""
    return Sample(ramp, brightness=lambda x, y: np.where(abs(x - 2.95) < 0.5, brightness, 1.0))


def microscope(sample=FLAT, count_rate=400e3, amplifier_noise=0.0):
    scope = simulated_microscope(sample=sample, probe=Probe(count_rate), sensor="photodiode")
    read, random = scope.counter._read_volts, np.random.default_rng(5)
    scope.counter._read_volts = lambda count, timeout: random.normal(
        read(count, timeout), amplifier_noise
    )
    return scope


def scanned(RE, docs, scope):
    RE(raster_scan(scope.detector, scope.stage, X, Y, rate=100, progress=False))
    image = docs.image()
    return image, (image.field - ramp(image.x, 0)) / image.field_error


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_scale_makes_the_variance_equal_the_mean_and_is_recorded(RE, docs, noise):
    scope = microscope(amplifier_noise=noise)
    scope.detector.integration_time.put(2e-3)
    RE(bp.count([scope.detector], 60))
    spectra = docs.column("nv_spectrum").astype(float)
    assert spectra.var(0, ddof=1).mean() / spectra.mean() == pytest.approx(1, abs=0.15)
    scale = docs.of("descriptor")[0]["configuration"]["nv"]["data"]["counter_scale"]
    assert docs.column("nv_count_rate").mean() / scale == pytest.approx(0.5, rel=0.03)
    RE(bp.count([scope.detector]))
    assert scope.counter.scale.get() == scale


@pytest.mark.parametrize(("count_rate", "noise"), [(1e8, 0.0), (1e10, 0.02), (1e12, 0.0)])
def test_bright_probe_has_honest_error_bars(RE, docs, count_rate, noise):
    image, pulls = scanned(RE, docs, microscope(Sample(ramp), count_rate, noise))
    # The stage stands still for half of each outer pixel.
    pulls = pulls.values[:, 1:-1] if count_rate < 1e12 else None
    assert image.valid.mean() > 0.98
    assert rms((image.field - ramp(image.x, 0))[:, 1:-1]) < 6e-6
    assert pulls is None or 0.7 < rms(pulls) < 1.4


@pytest.mark.exhaustive
def test_clipped_pixels_are_not_valid_live_or_reprocessed(RE, docs, store, caplog):
    scope = microscope(with_patch(21.0), 1e8)
    RE.subscribe(store)
    image, _ = scanned(RE, docs, scope)
    patch = (abs(image.x - 2.95) < 0.5).values
    assert (image.reason[:, patch] == Reason.CLIPPED).all()
    assert image.valid[:, ~patch].mean() > 0.9
    assert caplog.text.count("clips at -10 V") == 1
    run = store.db[docs.of("start")[0]["uid"]]
    again = load_image(store.db[reprocess(run, store, method="phase", progress=False)])
    assert ((again.reason == Reason.CLIPPED) == image.clipped).all()
    binned = load_image(store.db[reprocess(run, store, binning=2, progress=False)])
    assert ((binned.reason == Reason.CLIPPED) == patch.reshape(-1, 2).any(1)).all()


def test_clipped_brightness_is_not_valid(RE, docs):
    scope = microscope(with_patch(21.0), 1e8)
    RE(photoluminescence_scan(scope.detector, scope.stage, X, Y, rate=100, progress=False))
    assert (docs.image().reason == Reason.CLIPPED).sum() == (~docs.image().valid).sum() == 40


def test_signal_that_clips_from_the_start_is_named(RE):
    scope = microscope(count_rate=1e8)
    scope.world.probe = replace(scope.world.probe, count_rate=3e9)
    with pytest.raises(InstrumentError, match=r"clips at -10 V. Lower the amplifier's gain"):
        RE(raster_scan(scope.detector, scope.stage, X, Y, progress=False))
    assert not microwaves_on(scope)


@pytest.mark.parametrize(("brightness", "staged_at"), [(0.0, 0.0), (0.02, 0.0), (0.02, 3.0)])
def test_amplifiers_noise_in_the_dark_is_no_dip(RE, docs, brightness, staged_at):
    scope = microscope(with_patch(brightness), 1e10, 0.02)
    scope.stage.move_to(staged_at, 0)
    scope.detector.stage()
    scope.detector.acquisition().record()
    image, pulls = scanned(RE, docs, scope)
    scope.detector.unstage()
    assert staged_at or (image.reason[:, abs(image.x - 2.95) < 0.5] == Reason.NO_PHOTONS).all()
    assert image.valid[:, image.x < 2].mean() > 0.95
    assert abs(pulls.values[:, 1:-1][image.valid[:, 1:-1]]).max() < 5


@pytest.mark.slow
def test_long_integration_does_not_overflow(RE, docs):
    scope = microscope(count_rate=1e12)
    scope.detector.sweep_rate.put(100)
    scope.detector.dwell.put(500e-6)
    scope.detector.integration_time.put(1000)
    RE(bp.count([scope.detector]))
    assert docs.column("nv_valid").all()
    assert docs.column("nv_count_rate") / scope.counter.scale.get() == pytest.approx(0.5, rel=0.01)


@pytest.mark.slow
def test_overflow_after_a_change_of_settings_is_flagged(RE, docs):
    detector = microscope(count_rate=1e12).detector
    detector.sweep_rate.put(100)
    detector.dwell.put(500e-6)
    RE(bp.list_scan([detector], detector.integration_time, [1, 1000]))
    assert docs.column("nv_reason").tolist() == [Reason.VALID, Reason.CLIPPED]
