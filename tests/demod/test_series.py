from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from ophyd_specdemod.demod import LineShape, Reason, demodulate, demodulate_series
from ophyd_specdemod.demod._smoother import smooth
from ophyd_specdemod.demod.model import Model
from ophyd_specdemod.demod.series import SeriesEstimator, learn_line
from ophyd_specdemod.demod.visits import Visits
from tests.demod.physics import bound
from tests.support import LINE, SWEEP, mean_counts, rms


def spectra_of(means, seed=0, centers=SWEEP.center):
    spectra = Visits.empty(len(means), 50)
    spectra.spectrum[:] = np.random.default_rng(seed).poisson(means)
    spectra.center[:], spectra.sweeps[:] = centers, 10
    return spectra


def estimate(spectra):
    return SeriesEstimator(Model(SWEEP, LINE)).estimate(spectra).result


WAVE = 7e6 * np.sin(np.arange(4000) / 6)


def test_neighbours_fill_the_holes_and_leave_the_values_alone():
    spectra = spectra_of(mean_counts(WAVE))
    together, alone = estimate(spectra), demodulate(spectra.spectrum, SWEEP, line=LINE)
    assert alone.valid.mean() < 0.97 < 0.99 < together.valid.mean()
    assert rms(together.frequency - alone.frequency) < 0.5 * rms(alone.frequency_error)
    residual = together.frequency - SWEEP.center - WAVE
    assert abs(np.corrcoef(residual[1:], residual[:-1])[0, 1]) < 0.05


@pytest.mark.parametrize(("size", "linewidth", "tolerance"), [(40, 2, 1e-5), (80, 8, 2e-2)])
def test_the_smoother_matches_a_dense_hidden_markov_model(size, linewidth, tolerance):
    random, samples = np.random.default_rng(2), 12
    log_ratio, centers = random.normal(0, 2, (samples, size)), random.integers(-3, 4, samples) * 1.0
    pinned, window = np.zeros(samples, bool), np.ones(size, bool)
    found = smooth(log_ratio, centers, linewidth, pinned, None, 8, window)[0].posterior

    usual = np.array([0.5, 0.3, 0.15, 0.05])
    widths = np.maximum(np.array([0.05, 0.2, 0.6, 2.0]) * linewidth, 0.4)

    def bell(z):
        return np.exp(-0.5 * z**2) * (np.abs(z) <= 4)

    norms = bell(np.arange(-99, 100)[:, None] / widths).sum(0) / (1 - 1e-4)
    anywhere = np.repeat(usual, size) / size

    def transition(shift):
        step = np.arange(size) + shift - np.arange(size)[:, None]
        steps = bell(step[:, None, :] / widths[:, None]) / norms[:, None]
        within = np.einsum("ab,ibj->aibj", 0.9 * np.eye(4) + 0.1 * usual, steps)
        within = within.reshape(4 * size, -1)
        return np.block([[within, 1 - within.sum(1)[:, None]], [0.02 * anywhere, 0.98]])

    moves = [transition(shift) for shift in np.diff(centers, prepend=centers[0])]
    steps = [m * np.r_[np.tile(np.exp(row), 4), 1] for m, row in zip(moves, log_ratio, strict=True)]
    for n in range(samples):
        joint = reduce(np.matmul, steps[: n + 1], np.r_[anywhere / 2, 0.5])
        joint = joint * reduce(np.matmul, steps[n + 1 :], np.eye(4 * size + 1)).sum(1)
        np.testing.assert_allclose(
            found[n], joint[:-1].reshape(4, size).sum(0) / joint.sum(), atol=tolerance
        )


def test_a_moving_window_changes_nothing():
    hops = np.random.default_rng(1).uniform(-8e6, 8e6, len(WAVE))
    found = estimate(spectra_of(mean_counts(hops), centers=SWEEP.center + 5 * WAVE - hops))
    assert found.valid.mean() > 0.98
    assert np.median(np.abs(found.frequency - SWEEP.center - 5 * WAVE)) < 1e6


def test_a_stretch_with_no_dip_is_not_valid():
    means = mean_counts(WAVE)
    means[1000:3000] = 80
    assert estimate(spectra_of(means)).valid[1002:2998].mean() < 0.005


def test_a_dip_beyond_the_edge_is_not_valid():
    offsets = 30e6 * np.sin(np.arange(4000) / 30)
    found = estimate(spectra_of(mean_counts(offsets)))
    assert found.valid[np.abs(offsets) > 18e6].mean() < 0.02
    assert found.valid[np.abs(offsets) < 11e6].mean() > 0.97


def test_one_dark_sample_is_not_vouched_for():
    means = mean_counts(np.zeros(21))
    means[10] = 0.05
    found = estimate(spectra_of(means))
    assert found.reason[10] == Reason.NO_PHOTONS
    assert found.valid[:9].all()


def test_the_shape_follows_a_slow_change():
    estimator = SeriesEstimator(Model(SWEEP, LINE))
    for step, share in enumerate(np.r_[np.linspace(0, 1, 80), np.ones(20)]):
        line = LineShape(11e6 - 3e6 * share, 0.2 - 0.06 * share)
        means = mean_counts(WAVE[:500], rate=400e3 - 100e3 * share, line=line)
        estimator.absorb(estimator.estimate(spectra_of(means, step)))
    assert estimator.model.line.linewidth == pytest.approx(8e6, rel=0.08)
    assert estimator.model.line.contrast == pytest.approx(0.14, rel=0.06)


def test_a_drifting_dip_is_not_learned_as_a_wide_one():
    spectra = spectra_of(mean_counts(np.linspace(-9e6, 9e6, 100), 0.05))
    line = learn_line(spectra, Model(SWEEP, LineShape(20e6, 0.12))).line
    assert line.linewidth == pytest.approx(11e6, rel=0.1)
    assert line.contrast == pytest.approx(0.2, rel=0.06)


def test_two_samples_with_no_dip_overrule_their_neighbours():
    gone = np.arange(4000) % 20 < 2
    found = estimate(spectra_of(mean_counts(np.where(gone, 42e6, 0))))
    assert found.valid[gone].mean() < 0.1
    assert found.valid[~gone].mean() > 0.97


def test_a_lone_sample_is_judged_as_demodulate_judges_it():
    spectra = spectra_of(mean_counts(np.r_[np.zeros(300), np.full(100, 1e9)]))
    valid = np.concatenate([estimate(spectra[i : i + 1]).valid for i in range(400)])
    assert valid[:300].mean() > 0.88
    assert valid[300:].mean() < 0.04


SLOW_WAVE = 7e6 * np.sin(np.arange(20_000) * np.pi / 20)


@pytest.mark.parametrize("seconds", [0.001, 0.003, 0.01, 1.0, 100.0])
def test_unit_gain_at_the_bound_with_honest_error_bars(seconds):
    counts = np.random.default_rng(3).poisson(mean_counts(SLOW_WAVE, seconds))
    found = demodulate_series(counts, SWEEP, LINE)
    truth, error = SLOW_WAVE[found.valid], found.frequency_error[found.valid]
    miss = found.frequency[found.valid] - SWEEP.center - truth
    assert found.valid.mean() > 0.97
    assert abs(np.polyfit(truth, miss, 1)[0]) < 0.03
    assert rms(miss) < 1.2 * bound(SLOW_WAVE[:40], seconds, LINE, SWEEP)
    assert np.mean(np.abs(miss) < error) == pytest.approx(0.683, abs=0.015)


def test_a_value_owes_nothing_to_its_neighbours():
    pattern = 0.6e6 * (-1) ** np.arange(len(SLOW_WAVE))
    counts = np.random.default_rng(4).poisson(mean_counts(SLOW_WAVE + pattern, 0.003))
    miss = demodulate_series(counts, SWEEP, LINE).frequency - SWEEP.center - SLOW_WAVE
    assert np.polyfit(pattern, miss, 1)[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("noise", "seconds"), [(0, 0), (0.25, 40e-6), (0.25, 2e-4), (0.35, 1e-3)])
def test_error_bars_and_validity_follow_the_noise_that_is_there(noise, seconds):
    random, truth = np.random.default_rng(5), SLOW_WAVE[:8000]
    means = np.tile(mean_counts(np.where(np.arange(8000) // 2000 == 2, 1e12, truth), 0.001), 10)
    if noise:
        memory = np.exp(-20e-6 / seconds)
        flicker = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=means.size))
        counts = random.poisson(means * np.maximum(1 + noise * flicker, 0).reshape(means.shape))
    else:
        counts = 4 * random.poisson(means / 4)
    found = demodulate_series(counts, SWEEP, LINE)
    covered = np.abs(found.frequency - SWEEP.center - truth) < found.frequency_error
    assert found.valid[4000:6000].mean() < 0.02
    assert found.valid[:4000].mean() > 0.97
    assert 0.64 < covered[found.valid].mean() < 0.73
    assert found.frequency_error[found.valid].mean() > 1.3 * bound(truth[:40], 0.01, LINE, SWEEP)


@given(st.integers(0, 30), st.integers(1, 3), st.sampled_from([0, 0.01, 5, 1e6]), st.integers(0, 9))
def test_any_counts_give_finite_numbers(length, sweeps, level, seed):
    counts = np.random.default_rng(seed).poisson(level, (length, 50 * sweeps))
    found = demodulate_series(counts, SWEEP, LINE)
    assert all(v.shape == (length,) and np.isfinite(v).all() for v in vars(found).values())
    assert (np.abs(found.frequency - SWEEP.center) < SWEEP.span).all()


def test_a_series_needs_two_axes():
    with pytest.raises(ValueError, match=r"\(measurements, bins\)"):
        demodulate_series(np.ones(50), SWEEP, LINE)
