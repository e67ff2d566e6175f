"""The numerics behind `calibrate_lag` and the zigzag warning, on fields with Gaussian noise."""

import numpy as np
import pytest

from ophyd_specdemod.imaging import ZigzagWatch, shift_between
from ophyd_specdemod.sim import hematite


def slanted(x, y):
    return 300e-6 * np.tanh(np.sin(3 * x + 7 * y) / 0.2)


def rows_of(field, random, shape, shifts, noise, row_step=0.05):
    x0, y0 = random.uniform(0, 30, 2)
    y, x = np.indices(shape)
    return field(x0 + 0.05 * (x - shifts), y0 + row_step * y) + random.normal(0, noise, shape)


def watched(field, random, shape, shift, noise=40e-6):
    steps = 1 - 2 * (np.arange(shape[0]) % 2)
    watch, errors = ZigzagWatch(shape), np.full(shape[1], noise)
    for row, values in enumerate(rows_of(field, random, shape, shift * steps[:, None], noise)):
        valid, repaired = random.random(shape[1]) > 0.02, np.zeros(shape[1], bool)
        event = {"field": values, "field_error": errors, "valid": valid, "repaired": repaired}
        if found := watch.add(row, steps[row], event):
            return found.pixels
    return None


@pytest.mark.parametrize("shift", [1.25, pytest.param(6.1, marks=pytest.mark.slow)])
def test_a_shift_is_unbiased_and_its_error_honest(shift):
    misses = []
    for seed in range(40):
        forth, back = (
            rows_of(hematite(2).field, np.random.default_rng(seed), (4, 100), way * shift, 0, 0.3)
            for way in (1, -1)
        )
        noise = np.random.default_rng([seed, 1]).normal(0, 20e-6, (2, 4, 100))
        found = shift_between(forth + noise[0], back + noise[1], -0.3, 25)
        misses.append((found.pixels - shift) / found.error)
    assert abs(np.mean(misses)) < 0.5
    assert 0.6 < np.std(misses) < 1.3


def test_noise_alone_has_no_shift():
    random = np.random.default_rng(5)
    assert not any(shift_between(*random.normal(size=(2, 4, 100)), 0, 25) for _ in range(50))


def test_of_the_shifts_that_fit_stripes_the_least_wins():
    x = np.tile(np.arange(100.0), (4, 1))
    noise = np.random.default_rng(0).normal(0, 0.1, (2, 4, 100))
    forth, back = np.sin(0.5 * np.array([x - 2.3, x + 2.3])) + noise
    assert shift_between(forth, back, -0.3, 25).pixels == pytest.approx(2.3, abs=0.05)


@pytest.mark.parametrize(("shift", "noise"), [(0.5, 12e-6), (-1.5, 40e-6), (15, 122e-6)])
def test_a_zigzag_is_seen_and_measured(shift, noise):
    found = watched(hematite(2).field, np.random.default_rng(7), (100, 100), shift, noise)
    assert found == pytest.approx(shift, rel=0.15)


def test_rows_in_register_pass_however_slanted():
    random = np.random.default_rng(11)
    for field in (hematite(2).field, slanted):
        assert not any(watched(field, random, (20, 60), 0) for _ in range(25))


@pytest.mark.parametrize("name", ["cri3_20180204", "cri3_20180622"])
def test_rough_maps_pass(measured, name):
    (path,) = measured.rglob(f"{name}.npy")
    field = np.load(path).astype(float)
    assert watched(lambda x, y: field, np.random.default_rng(0), field.shape, 0) is None
