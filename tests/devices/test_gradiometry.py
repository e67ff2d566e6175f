import re
from dataclasses import replace

import bluesky.plans as bp
import numpy as np
import pytest

from ophyd_specdemod.demod.gradient import Fork
from ophyd_specdemod.demod.model import Model
from ophyd_specdemod.demod.series import SeriesEstimator
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.plans import raster_scan, time_trace
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.support import HZ_PER_TESLA, LINE, SWEEP, rms

AMPLITUDE = 20e-9
RAMP = Sample(lambda x, y: 1e-4 * x)


def fold_synthetic(b1, offset, samples, rate, dwell=2e-6, frequency=32768.0, seed=0):
    """10 ms samples built from first principles, eight points a bin, with B1 in tesla."""
    random, sweep = np.random.default_rng(seed), replace(SWEEP, dwell=dwell)
    fork, bins = Fork(32768.0, AMPLITUDE), sweep.bins
    fine = (np.arange(10 * bins * 8) + 0.5) * dwell / 8
    spectra = Visits.empty(samples, bins, gradiometry=True)
    spectra.sweeps[:] = 10
    for index, start in enumerate(random.uniform(size=samples)):
        resonance = offset + b1 * HZ_PER_TESLA * np.sin(2 * np.pi * (frequency * fine + start))
        light = 1 - 0.2 / (1 + (((fine * 1e3 % 1 - 0.5) * 30e6 - resonance) / 5.5e6) ** 2)
        raw = random.poisson(light.reshape(1, 10, bins, 8).mean(-1) * rate * dwell)
        edges = np.diff(np.floor(frequency * dwell * np.arange(10 * bins + 1) + start))
        spectra.spectrum[index] = raw.sum(1)
        (spectra.sidebands[index],), (spectra.fork_weight[index],) = fork.fold(
            raw, edges.reshape(raw.shape), dwell
        )
    gradient, error = SeriesEstimator(Model(sweep, LINE), fork=fork).estimate(spectra).gradient
    return gradient * AMPLITUDE / HZ_PER_TESLA, error * AMPLITUDE / HZ_PER_TESLA


def test_noise_is_at_the_bound_and_the_error_bar_says_so():
    found, error = fold_synthetic(0, 0, 800, 400e3)
    assert found.std() == pytest.approx(55e-6, rel=0.1)
    assert error.mean() == pytest.approx(found.std(), rel=0.08)


@pytest.mark.parametrize(
    ("b1", "dwell", "frequency"),
    [(25e-6, 2e-6, 32768), (-25e-6, 10e-6, 32768), (5e-6, 5e-6, 32700)],
)
def test_the_gain_is_one(b1, dwell, frequency):
    found, _ = fold_synthetic(b1, 3e6, 20, 4e10, dwell, frequency)
    assert found.mean() == pytest.approx(b1, rel=0.03)


@pytest.mark.parametrize("offset", [-13e6, -5e6, 0, 9e6])
def test_no_gradient_reads_zero_anywhere_in_the_window(offset):
    assert np.abs(fold_synthetic(0, offset, 10, 4e12)[0]).max() < 0.1e-6


def swinging(sample, **settings):
    scope = simulated_microscope(sample=sample, fork_amplitude=AMPLITUDE)
    scope.detector.configure({"gradiometry": True, "dwell": 5e-6, **settings})
    return scope


@pytest.mark.parametrize("transition", ["lower", "upper"])
def test_triggers_give_a_signed_gradient(RE, docs, transition):
    scope = swinging(Sample(lambda x, y: -2e-3 * x), integration_time=0.5, transition=transition)
    RE(bp.count([scope.detector], 6))
    docs.validate()
    assert docs.column("nv_gradient").mean() == pytest.approx(-2000, abs=500)
    assert docs.of("descriptor")[0]["data_keys"]["nv_gradient"]["units"] == "T/m"


@pytest.mark.exhaustive
@pytest.mark.parametrize("tracking", ["off", "bayes"])
def test_hematite_gives_the_derivative_of_its_field(RE, docs, tracking):
    scope = swinging("hematite", tracking=tracking)
    RE(raster_scan(scope.detector, scope.stage, (1, 3.5, 126), (3.4, 3.8, 2), rate=0.5))
    image = docs.image()
    truth = (
        scope.true_field(image.x + 1e-3, image.y) - scope.true_field(image.x - 1e-3, image.y)
    ) / 2e-9
    assert np.polyfit(truth.ravel(), image.gradient.values.ravel(), 1)[0] == pytest.approx(
        1, abs=0.1
    )
    assert rms((image.gradient - truth) / image.gradient_error) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"dwell": 20e-6}, "dwell"),
        ({"fork_frequency": 32e3}, "sweep_rate"),
        ({"fork_frequency": 3.5e3}, "sweep_rate"),
    ],
)
def test_aliasing_is_refused_with_a_setting_that_works(settings, remedy):
    detector = swinging(RAMP, **settings).detector
    with pytest.raises(ValueError, match=f"Use a {remedy} of") as refusal:
        detector.stage()
    getattr(detector, remedy).put(float(re.findall(r"of (\S+) \w+\.$", str(refusal.value))[0]))
    detector.stage()
    detector.unstage()


def test_a_missing_reference_is_an_error(RE):
    scope = swinging(RAMP)
    scope.world.fork_frequency = 20e3
    with pytest.raises(InstrumentError, match="counter: the fork's reference runs at 20000 Hz"):
        RE(time_trace(scope.detector, 1))
