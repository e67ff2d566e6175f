from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ophyd_specdemod.demod._line import PROFILES
from ophyd_specdemod.demod.dips import DipFit, Windows
from tests.support import SWEEP, rms

CENTERS = 2.75e9 + 15e6 * np.arange(12)
FREQUENCY = CENTERS[:, None, None] + ((np.arange(400) - 199.5) * 75e3).reshape(50, 8)


def lorentzian(center, width, depth):
    return depth / (1 + (2 * (FREQUENCY - center) / width) ** 2)


def dips_in(darkening, counts, seed=0):
    """With a laser that changes by up to 30 % between windows."""
    random = np.random.default_rng(seed)
    mean = counts * random.uniform(0.7, 1.3, (12, 1)) * (1 - darkening).mean(-1)
    return DipFit(Windows(random.poisson(mean), CENTERS, SWEEP)).dips()


@settings(max_examples=20)
@given(st.floats(2.77e9, 2.9e9), st.floats(1e6, 25e6), st.floats(0.1, 0.4))
def test_one_dip_is_measured_wherever_it_lies(center, width, depth):
    (dip,) = dips_in(lorentzian(center, width, depth), 1e6)
    assert dip.frequency == pytest.approx(center, abs=5 * dip.frequency_error)
    assert (dip.linewidth, dip.contrast) == pytest.approx((width, depth), rel=0.05)


def test_the_error_bar_matches_the_scatter():
    dips = [dips_in(lorentzian(2.8e9, 11e6, 0.2), 8000, seed)[0] for seed in range(40)]
    scatter = rms([(dip.frequency - 2.8e9) / dip.frequency_error for dip in dips])
    assert scatter == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("counts", [0, 2, 8000])
def test_flat_light_has_no_dips(counts):
    assert [dips_in(0 * FREQUENCY, counts, seed) for seed in range(10)] == [[]] * 10


def test_a_bright_gaussian_is_one_dip_and_hides_no_faint_one():
    gaussian = 0.2 * np.exp(-(((FREQUENCY - 2.8e9) / 6e6) ** 2))
    bright, faint = dips_in(gaussian + lorentzian(2.89e9, 10e6, 0.01), 1e6)
    assert (bright.frequency, bright.linewidth) == pytest.approx((2.8e9, 10e6), abs=0.5e6)
    assert faint.frequency == pytest.approx(2.89e9, abs=0.6e6)


def test_a_triplet_is_resolved():
    lines = 2.8e9 + 2.16e6 * np.arange(3)
    dips = dips_in(sum(lorentzian(center, 1.2e6, 0.03) for center in lines), 1e6)
    assert [dip.frequency for dip in dips] == pytest.approx(lines, abs=0.1e6)


def test_measured_sweeps(measured):
    def dips(stamp):
        rates = np.loadtxt(measured / "qudi-single-nv" / f"20220428-{stamp}_ODMR_data_ch0_raw.dat")
        sweep = replace(SWEEP, span=58 * 0.7e6, dwell=1e-3 / 58)
        windows = Windows(rates.sum(0)[None] / 50, np.array([2869.95e6]), sweep)
        return [dip.frequency / 1e6 for dip in DipFit(windows).dips()]

    assert dips("1016-34") == pytest.approx([2869.51], abs=0.3)
    assert dips("1213-01") == pytest.approx([2856.30, 2883.67], abs=0.3)
    assert dips("1118-01") == pytest.approx([2864.87, 2874.29], abs=0.5)
    assert dips("1205-41") == []


@pytest.mark.parametrize("profile", PROFILES.values(), ids=PROFILES)
def test_a_profile_is_the_slope_of_its_area(profile):
    detuning = np.linspace(-9e6, 9e6, 37)
    slope = (profile.area(detuning + 50, 2e6) - profile.area(detuning - 50, 2e6)) / 100
    assert profile.depth(detuning, 2e6) == pytest.approx(slope, abs=1e-8)
