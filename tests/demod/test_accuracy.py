from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

from ophyd_specdemod.demod import METHODS, LineShape, demodulate
from ophyd_specdemod.demod._line import PROFILES
from ophyd_specdemod.demod._phase import harmonics
from ophyd_specdemod.demod.model import Model
from tests.demod.physics import bound, darkening, draw, means, sweep_of
from tests.support import HZ_PER_TESLA, LINE, SWEEP, mean_counts, rms

OFFSETS = np.linspace(-9e6, 9e6, 40)
PAPER = LineShape(10e6, 0.15)


def errors(counts, offsets, sweep=SWEEP, **options):
    return demodulate(counts, sweep, **options).frequency - sweep.center - offsets


@pytest.mark.parametrize("profile", PROFILES)
def test_profiles_match_numerical_integration(profile):
    line, sweep = LineShape(2e6, 0.5, profile), sweep_of(delay=32e-6, direction="down")
    dips = 1 - Model(sweep, line).light([-14e6, 3e6])
    np.testing.assert_allclose(dips, darkening([-14e6, 3e6], line, sweep), atol=1e-4)


@pytest.mark.parametrize("alpha", [1.5, 2, 3, 4, 6, 10])
@pytest.mark.parametrize("spread", [0, 0.3])
def test_likelihood_reaches_the_bound(alpha, spread):
    sweep = sweep_of(span=alpha * LINE.linewidth)
    offsets = np.linspace(-spread, spread, 40) * sweep.span
    counts = draw(means(offsets, 0.2, LINE, sweep), 150)
    noise = rms(errors(counts, offsets, sweep, line=LINE))
    assert noise == pytest.approx(bound(offsets, 0.2, LINE, sweep), rel=0.05)


@pytest.mark.parametrize(
    ("bins", "line", "seconds"),
    [
        (6, LINE, 1),
        (50, LineShape(30e6, 0.2), 10),
        (500, LineShape(0.3e6, 0.2), 2),
        (10_000, LineShape(0.3e6, 0.2), 2),
        (50, LineShape(10e6, 0.001), 1e5),
        (50, LineShape(10e6, 0.9), 1e5),
        (50, LineShape(6e6, 0.2, "gaussian"), 1),
        (100, LineShape(0.8e6, 0.2, "14N"), 2),
        (100, LineShape(0.8e6, 0.2, "15N"), 2),
    ],
)
@pytest.mark.parametrize("known", [True, False])
def test_unusual_lines_and_sweeps_reach_the_bound(bins, line, seconds, known):
    sweep, offsets = sweep_of(bins), np.linspace(-4e6, 4e6, 15)
    counts = draw(means(offsets, seconds, line, sweep), 20)
    found = demodulate(counts, sweep, line=line if known else None, profile=line.profile)
    limit = bound(offsets, seconds, line, sweep)
    assert rms(found.frequency - sweep.center - offsets) == pytest.approx(limit, rel=0.15)
    assert rms(found.frequency_error) == pytest.approx(limit, rel=0.1)
    assert found.valid.mean() > 0.99


@pytest.mark.parametrize("seconds", [0.01, 0.2, 1e5])
@pytest.mark.parametrize("line", [LINE, None])
def test_likelihood_has_no_bias_without_noise(line, seconds):
    offsets = np.linspace(-12e6, 12e6, 97)
    counts = mean_counts(offsets, seconds)
    found = demodulate(counts, SWEEP, line=line, sweeps=seconds * SWEEP.rate)
    assert np.abs(found.frequency - SWEEP.center - offsets).max() / HZ_PER_TESLA < 1e-6
    np.testing.assert_allclose(found.count_rate, 400e3, rtol=2e-3)
    np.testing.assert_allclose(found.linewidth, LINE.linewidth, rtol=0.02)
    np.testing.assert_allclose(found.contrast, LINE.contrast, rtol=0.01)


@pytest.mark.parametrize("line", [LINE, None])
@pytest.mark.parametrize("delay", [32e-6, -250e-6])
def test_a_delay_of_part_of_a_bin_leaves_no_bias(line, delay):
    sweep = sweep_of(delay=delay, direction="down")
    assert np.abs(errors(means(OFFSETS, 100, LINE, sweep), OFFSETS, sweep, line=line)).max() < 500


def test_the_free_fit_finds_what_a_general_optimiser_finds():
    counts = draw(mean_counts(4e6, 0.3))[0]

    def cost(x):
        mean = mean_counts(x[0] * 1e6, 0.3, x[1] * 1e5, LineShape(x[2] * 1e6, x[3]))
        return (mean - counts * np.log(mean)).sum()

    best = minimize(cost, [4, 4, 11, 0.2], method="Nelder-Mead").x * [1e6, 1e5, 1e6, 1]
    found = demodulate(counts, SWEEP, sweeps=300)
    ours = [found.frequency - SWEEP.center, found.count_rate, found.linewidth, found.contrast]
    np.testing.assert_allclose(ours, best, rtol=3e-3)


@pytest.mark.parametrize("seconds", [0.001, 0.002, 0.005, 0.01])
@pytest.mark.parametrize("line", [LINE, None])
def test_few_photons_do_no_more_harm_than_to_the_phase(seconds, line):
    counts = draw(mean_counts(OFFSETS, seconds), 200)
    phase = rms(errors(counts, OFFSETS, method="phase", line=LINE))
    assert rms(errors(counts, OFFSETS, line=line)) < 1.05 * phase


def test_a_pixel_of_an_image_is_neither_shrunk_nor_overconfident():
    offsets = np.linspace(-7.3e6, 7.3e6, 40)
    found = demodulate(draw(mean_counts(offsets), 300), SWEEP, line=LINE)
    error = found.frequency - SWEEP.center - offsets
    assert abs(np.polyfit(offsets, error.mean(0), 1)[0]) < 0.03
    assert 0.64 < np.mean(np.abs(error) < found.frequency_error) < 0.73
    assert rms(error) < 1.15 * bound(offsets, 0.01, LINE, SWEEP)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("line", [LINE, replace(LINE, profile="gaussian"), None])
@pytest.mark.parametrize(
    "truth",
    [
        LineShape(11e6, 0.2, "gaussian"),
        LineShape(4e6, 0.2, "14N"),
        LineShape(6e6, 0.2, "15N"),
        LineShape(3e6, 0.05),
    ],
)
def test_a_wrong_symmetric_shape_leaves_a_centred_line_alone(method, line, truth):
    found = demodulate(means(0, 10, truth, SWEEP), SWEEP, method, line)
    assert found.valid
    assert found.frequency == pytest.approx(SWEEP.center, abs=3e3)


def test_a_shape_that_the_photons_refute_is_overruled():
    found = demodulate(means(8e6, 10, LineShape(2e6, 0.05), SWEEP), SWEEP, line=LINE)
    assert found.valid
    assert found.frequency == pytest.approx(SWEEP.center + 8e6, abs=3e3)
    assert found.linewidth == pytest.approx(2e6, rel=0.01)


def test_the_phase_has_its_known_bias():
    offsets = np.array([0, 3, 6, 9, 12, 13.5]) * 1e6
    found = demodulate(mean_counts(offsets, 1, 500e3, PAPER), SWEEP, "phase", sweeps=1000)
    expected = [0, 2.964, 5.727, 8.124, 9.963, 10.576]
    np.testing.assert_allclose((found.frequency - SWEEP.center) / 1e6, expected, atol=1e-3)
    shape = [found.linewidth[0] / 10e6, found.contrast[0] / 0.15, found.count_rate[0] / 500e3]
    np.testing.assert_allclose(shape, [1.12, 1.15, 0.94], atol=0.006)
    assert found.linewidth[4] / 10e6 == pytest.approx(0.56, abs=0.006)


@pytest.mark.parametrize(
    ("alpha", "expected"),
    [(1, 0.93), (1.5, 0.99), (2, 1.17), (3, 1.69), (4, 2.37), (6, 4.24), (10, 9.71)],
)
def test_the_phase_has_its_known_noise(alpha, expected):
    sweep = sweep_of(span=alpha * PAPER.linewidth)
    counts = draw(means(0, 1, PAPER, sweep, 500e3), 20_000)
    noise = rms(errors(counts, 0, sweep, method="phase", line=PAPER))
    assert noise * 0.15 * np.sqrt(500e3) / 10e6 == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("line", [LINE, None])
def test_one_harmonic_is_the_phase(line):
    counts = draw(mean_counts(OFFSETS, 0.1))
    phase = demodulate(counts, SWEEP, "phase", line)
    found = demodulate(counts, SWEEP, "harmonics", line, harmonics=1)
    np.testing.assert_allclose(found.frequency, phase.frequency, atol=1, rtol=0)
    np.testing.assert_allclose(found.frequency_error, phase.frequency_error)


def test_harmonics_minimises_the_squares():
    sweep, orders = sweep_of(span=80e6), np.arange(1, 6)
    counts = draw(means(7e6, 0.5, LINE, sweep))[0]
    measured = harmonics(counts, sweep, 5)[1:]

    def residual(x):
        shift = np.exp(2j * np.pi * orders * (x[0] / 80 + 0.5) - np.pi * orders * x[1] / 80)
        return (measured + x[2] * shift * np.sinc(orders / 50)).view(float)

    best = least_squares(residual, [7, 11, 100]).x
    found = demodulate(counts, sweep, "harmonics", harmonics=5)
    ours = np.array([found.frequency - sweep.center, found.linewidth]) / 1e6
    np.testing.assert_allclose(ours, best[:2], rtol=1e-4)


@pytest.mark.parametrize("profile", PROFILES)
def test_more_harmonics_approach_the_bound_in_a_wide_window(profile):
    line, sweep = LineShape(3e6, 0.2, profile), sweep_of()
    counts = draw(means(0, 1, line, sweep), 1500)
    noise = [
        rms(errors(counts, 0, method="harmonics", line=line, harmonics=count))
        for count in (1, 3, 15)
    ]
    assert noise[0] > 1.4 * noise[1] > 1.4 * noise[2]
    assert noise[2] == pytest.approx(bound(0, 1, line, sweep), rel=0.08)
    free = demodulate(counts, sweep, "harmonics", harmonics=15, profile=profile)
    assert free.linewidth.mean() == pytest.approx(3e6, rel=0.05)
    assert free.contrast.mean() == pytest.approx(0.2, rel=0.05)
