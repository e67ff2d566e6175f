import time

import bluesky.plans as bp
import numpy as np
import pytest
from scipy.integrate import quad

from ophyd_specdemod.sim import Probe, field_map, hematite, simulated_microscope
from ophyd_specdemod.sim._hematite import stray_field
from tests.support import FLAT, HZ_PER_TESLA, mean_counts


def raw_bins(scope, count):
    scope.detector.stage()
    scope.counter.start(20e-6)
    bins = scope.counter.read_bins(count)
    scope.detector.unstage()
    return bins


def test_photons_are_poisson_about_the_line(scope):
    scope.coil.put(-150e-6)
    raw = raw_bins(scope, 500_000).reshape(-1, 50)
    expected = mean_counts(150e-6 * HZ_PER_TESLA, 1e-3)
    assert np.abs(raw.mean(0) - expected).max() < 4 * np.sqrt(8 / len(raw))
    assert np.mean(raw.var(0) / raw.mean(0)) == pytest.approx(1, abs=0.01)


def test_the_seed_decides_the_photons():
    first, again, other = (raw_bins(simulated_microscope(s, sample=FLAT), 99) for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_darkening_is_the_mean_of_both_transitions():
    def dark(f):
        return sum(0.2 / (1 + ((f - 2.87e9 - s * 2.8025e6) / 5.5e6) ** 2) for s in (-1, 1))

    expected = quad(dark, 2.86e9, 2.872e9)[0] / 12e6
    assert Probe().darkening(2.86e9, 2.872e9, 1e-4, 1.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("probe", "natural"), [(Probe(), 4e6), (Probe(natural_linewidth=1e6), 1e6)]
)
def test_less_power_trades_contrast_for_width(probe, natural):
    detuning, at_0_dbm = np.linspace(-15e6, 15e6, 7), (11e6 / natural) ** 2 - 1
    deepest, saturation = 0.2 * (1 + 1 / at_0_dbm), 0.1 * at_0_dbm
    expected = deepest * saturation / (1 + saturation + (2 * detuning / natural) ** 2)
    frequency = 2.87e9 - 0.05 * HZ_PER_TESLA + detuning
    lost = probe.darkening(frequency, frequency, 0.05, 0.1)
    np.testing.assert_allclose(lost, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("truth", "setting", "error"),
    [
        ({"delay": 20e-6}, {}, -21.4e-6),
        ({"delay": 30e-6}, {"delay": 30e-6}, 0),
        ({}, {"bias": 2.65e-3}, 1e-4),
    ],
)
def test_a_wrong_setting_gives_a_wrong_field(RE, docs, truth, setting, error):
    scope = simulated_microscope(sample=FLAT, **truth)
    scope.detector.configure({"integration_time": 20.0, **setting})
    RE(bp.count([scope.detector]))
    assert docs.column("nv_field")[0] == pytest.approx(error, abs=3e-6)


def test_the_real_clock_waits_for_the_photons():
    scope = simulated_microscope(sample=FLAT, realtime=True)
    began = time.perf_counter()
    raw_bins(scope, 5000)
    assert time.perf_counter() - began >= 0.1


def test_stray_field_is_that_of_a_dipole():
    moment, axis = np.zeros((512, 512)), np.array([0.48, 0.6, 0.64])
    moment[256, 256] = 1
    computed = stray_field(moment, 0 * moment, 1.0, 6.0, tuple(axis))[246:267, 246:267]
    x, y = np.meshgrid(np.arange(-10, 11.0), np.arange(-10, 11.0))
    r = np.stack([x, y, np.full_like(x, 6)], -1)
    distance = np.linalg.norm(r, axis=-1)
    dipole = (3 * x * (r @ axis) / distance**5 - axis[0] / distance**3) / (4 * np.pi)
    np.testing.assert_allclose(computed, dipole, atol=1e-3 * np.abs(dipole).max())


def test_hematite_spans_half_a_millitesla():
    x, y = np.meshgrid(*[np.arange(0, 27, 0.05)] * 2)
    assert np.ptp(hematite(0).field(x, y)) == pytest.approx(500e-6, rel=0.1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros(4), "2-D"),
        (np.full((2, 2), np.nan), "NaN"),
        (np.full((2, 2), 250.0), "Convert it to tesla"),
        (np.array([[{}]]), "Cannot read"),
    ],
)
def test_bad_maps_are_refused(tmp_path, values, message):
    np.save(tmp_path / "map.npy", values)
    with pytest.raises(ValueError, match=message):
        field_map(tmp_path / "map.npy")


@pytest.mark.parametrize("success", [False, True])
def test_a_move_that_is_stopped_says_so(success):
    stage = simulated_microscope(sample=FLAT, realtime=True).stage
    stage.max_speed = 5.0
    status = stage.x.set(200)
    stage.stop(success=success)
    assert (status.exception(30) is None) == success
    assert stage.x.position < 200
