"""Registration and merging, on frames of Gaussian noise whose truth is known."""

import numpy as np
import pytest

from ophyd_specdemod.demod import Reason
from ophyd_specdemod.documents import Layout
from ophyd_specdemod.imaging import FrameStack
from tests.support import rms

NOISE = 80e-6


def blobs(seed, size=2.5, amplitude=100e-6):
    """A random field with features of about `size` pixels, defined between the pixels too."""
    random = np.random.default_rng(seed)
    (kx, ky), phase = random.normal(0, 1 / size, (2, 30)), random.uniform(0, 7, 30)
    return lambda x, y: (
        amplitude / 15**0.5 * np.cos(x[..., None] * kx + y[..., None] * ky + phase).sum(-1)
    )


def combine(field, drift=(0, 0), frames=10, shape=(40, 40), noise=NOISE, change=None, seed=0):
    """`drift` is (x, y) in all, or a function of the share of the scan. Gives image and error."""
    random, (y, x) = np.random.default_rng(seed), np.indices(shape, float)
    path = drift if callable(drift) else lambda share: np.multiply.outer(drift, share)
    stack = None
    for frame in range(frames):
        times = frame + (np.arange(shape[0]) + 0.5) / shape[0]
        along, down = path(times[:, None] / frames)
        values = {
            "field": field(x - along, y - down) + random.normal(0, noise, shape),
            "field_error": np.full(shape, noise),
            "reason": np.zeros(shape, np.uint8),
            "contrast": random.normal(0.2, 0.1, shape),
            "linewidth": np.full(shape, 11e6),
            "sweeps": np.full(shape, 2),
            "row": np.arange(shape[0]),
            "frame": np.full(shape[0], frame),
            "row_time": times,
        }
        if change:
            change(frame, values)
        layout = Layout(x[0], y[:, 0], "px", "px", by_line=True, snake=True)
        stack = stack or FrameStack.for_names(layout, "nv", values)
        stack.place({f"nv_{name}": value for name, value in values.items()})
    image = stack.dataset({})
    return image, np.where(image.reason == 0, image.field - field(x, y), np.nan)


def coverage(image, error):
    return np.mean((np.abs(error) < image.field_error.values)[~np.isnan(error)])


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
def test_steady_drift_costs_no_noise_and_no_detail(seed):
    smooth, grating = blobs(seed), lambda x: 40e-6 * np.sin(2 * np.pi * x / 3)
    image, error = combine(
        lambda x, y: smooth(x, y) + grating(x), (2.4, -1.8), 20, (60, 60), seed=seed
    )
    share = (np.arange(20) + 0.5) / 20
    np.testing.assert_allclose(
        [image.drift_x, image.drift_y], np.outer([2.4, -1.8], share), atol=0.1
    )
    assert 0.64 < coverage(image, error) < 0.73
    assert rms(error[3:, :-3]) == pytest.approx(NOISE / 20**0.5, rel=0.06)
    wave = grating(image.x.values[4:-4])
    assert abs(error[3:, 4:-4].mean(0) @ wave / (wave @ wave)) < 0.05


@pytest.mark.parametrize(
    ("drift", "frames"),
    [
        ((9, 6), 3),
        ((1.5, 0.7), 2),
        (lambda share: np.multiply.outer((5, -4), 1 - np.exp(-3 * share)), 10),
        (lambda share: np.multiply.outer((-11.4, 7.5), share > 0.5), 10),
    ],
    ids=["within a frame", "two frames", "creep", "jump"],
)
def test_drift_of_every_kind(drift, frames):
    image, error = combine(blobs(5), drift, frames, (48, 48), noise=25e-6)
    assert np.isfinite(error).mean() > 0.9
    assert np.sqrt(np.nanmean((error / image.field_error.values) ** 2)) < 1.25


def test_the_sample_may_move_during_a_pause():
    def pause(frame, values):
        values["row_time"] += 100 * (values["row_time"] > 2.5)

    def jump(share):
        return np.multiply.outer((4.3, 2.6), share > 2.5 / 6)

    image, error = combine(blobs(6), jump, 6, (48, 48), 25e-6, pause)
    assert np.sqrt(np.nanmean(error**2)) < 1.25 * rms(image.field_error)


@pytest.mark.parametrize(("pixels", "frames"), [(12, 2), (12, 20), (30, 3), (100, 2)])
def test_noise_is_not_registered_to_noise(pixels, frames):
    for seed in range(3):
        image, error = combine(lambda x, y: 0 * x, (0, 0), frames, (pixels, pixels), seed=seed)
        assert np.abs([image.drift_x, image.drift_y]).max() < 1e-3
        assert np.isinf(image.drift_x_error).all()
        assert np.isfinite(error).mean() > 0.99
        assert np.nanstd(error) == pytest.approx(NOISE / frames**0.5, rel=0.2)


@pytest.mark.parametrize("shape", [(40, 40), (1, 400)])
def test_stripes_give_the_drift_across_them(shape):
    image, error = combine(lambda x, y: 200e-6 * np.sin(x / 1.5), (3, 0), shape=shape)
    assert image.drift_x[-1] == pytest.approx(2.85, abs=0.15)
    assert np.abs(image.drift_y).max() < 0.1
    assert np.sqrt(np.nanmean(error**2)) < 1.15 * rms(image.field_error)


def test_a_change_of_the_whole_field_is_no_drift():
    def warm(frame, values):
        values["field"] += 10e-6 * frame

    image, _ = combine(lambda x, y: blobs(7)(x, y) + 10e-6 * x, change=warm)
    assert np.abs(image.drift_x).max() < 0.1


def test_a_cliff_does_not_ring():
    def cliff(x, y):
        return 2e-3 * (np.hypot(x - 20, y - 20) < 11)

    image, error = combine(cliff, (2, 1.3), noise=30e-6)
    y, x = np.indices(error.shape)
    beside = np.abs(np.abs(np.hypot(x - 20, y - 20) - 11) - 2.5) < 1.2
    assert rms(error[beside]) < 1.5 * 30e-6 / 10**0.5
    assert np.nanmax(np.abs(error / image.field_error.values)[beside]) < 5


@pytest.mark.parametrize(
    ("frames", "wrong", "valid"), [(10, 2, True), (10, 5, False), (2, 1, False)]
)
def test_frames_that_found_another_dip_are_outvoted_or_spoil_the_pixel(frames, wrong, valid):
    def lose(frame, values):
        values["field"][10, 5:15] += 1e-3 * (frame < wrong)

    image, error = combine(blobs(8), frames=frames, change=lose)
    assert (image.reason[10, 5:15] == (Reason.VALID if valid else Reason.TWO_DIPS)).all()
    assert np.nanmax(np.abs(error / image.field_error.values)) < 5


def test_frames_that_differ_widen_the_error_bar():
    def flip(frame, values):
        values["field"][:5, :5] += 100e-6 * (frame % 2)

    image, _ = combine(blobs(8), noise=10e-6, change=flip)
    assert image.field_error[:5, :5].min() > 12e-6 > 3 * image.field_error[6:].median()


def test_a_pixel_with_no_dip_is_not_valid_whatever_some_frames_say():
    random = np.random.default_rng(1)

    def quench(frame, values):
        # Wide, where a few frames are fooled; narrow, where the neighbours fool them all.
        values["contrast"][:, 30] -= 0.2
        values["contrast"][:, :10] -= 0.2
        values["reason"][:, :10] = np.where(random.random((40, 10)) < 0.1, 0, Reason.NO_DIP)

    image, _ = combine(blobs(9), frames=20, change=quench)
    assert (image.reason[:, :10] == Reason.NO_DIP).all()
    assert (image.reason[:, 30] == Reason.NO_DIP).mean() > 0.9
    assert (image.reason[:, 10:30] == Reason.VALID).all()
