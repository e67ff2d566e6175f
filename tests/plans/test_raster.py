from dataclasses import replace

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.callbacks.best_effort import BestEffortCallback
from bluesky.simulators import summarize_plan
from ophyd.utils import LimitError

from ophyd_specdemod.devices import ResonanceNotFound
from ophyd_specdemod.plans import find_resonance, raster_scan
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope
from tests.support import FLAT, microwaves_on, rms

RAMP = Sample(lambda x, y: 150e-6 * x - 70e-6 * y)


def test_an_asymmetric_map_comes_back_the_right_way_up(RE, docs):
    row, column = np.mgrid[:60, :90]
    truth = np.sin(column / 9) * np.cos(row / 17) + (column > 60) * (row < 15) + row / 60
    truth = 260e-6 * (2 * (truth - truth.min()) / np.ptp(truth) - 1)
    scope = simulated_microscope(seed=0, sample=truth)
    RE(raster_scan(scope.detector, scope.stage, (0, 4.45, 90), (0, 2.95, 60), rate=100))
    docs.validate()
    image = docs.image()
    slope, offset = np.polyfit(truth.ravel(), image.field.values.ravel(), 1)
    assert slope == pytest.approx(1, abs=0.03)
    assert abs(offset) < 4e-6
    assert rms(image.field - truth) < 46e-6
    assert image.valid.mean() > 0.99


def test_a_patch_with_no_contrast_is_not_valid(RE, docs):
    def patch(x, y, half=1.0):
        return (np.abs(x - 2) < half) & (np.abs(y - 1.5) < half)

    scope = simulated_microscope(sample=replace(FLAT, contrast=lambda x, y: 1.0 - patch(x, y)))
    RE(raster_scan(scope.detector, scope.stage, (0, 4, 80), (0, 3, 60)))
    image = docs.image()
    x, y = np.meshgrid(image.x, image.y)
    assert image.valid.values[patch(x, y, 0.9)].mean() < 0.02
    assert image.valid.values[~patch(x, y, 1.1)].mean() > 0.99


@pytest.mark.parametrize("stepping", [False, True])
@pytest.mark.parametrize(
    ("x", "y", "snake"),
    [
        ((-1, 1, 5), (0, 1, 3), True),
        ((1, -1, 5), (1, 0, 3), False),
        ((-1, 1, 4), (0.5, 0.5, 1), True),
        ((1, 1, 1), (0, 2, 4), True),
        ((1, 9, 1), (1, 9, 1), True),
    ],
)
def test_grids_of_every_shape(RE, docs, x, y, snake, stepping):
    scope = simulated_microscope(sample=RAMP)
    stage = (scope.stage.x, scope.stage.y) if stepping else scope.stage
    RE(raster_scan(scope.detector, stage, x, y, rate=2, snake=snake))
    image = docs.image()
    assert image.field.shape == (y[2], x[2])
    assert (image.x[0], image.y[0], image.x.units) == (x[0], y[0], "µm")
    np.testing.assert_allclose(image.field, scope.true_field(image.x, image.y), atol=30e-6)
    assert image.valid.all()


def test_it_finds_a_resonance_far_from_the_expected_one(RE, docs, scope):
    scope.coil.put(4e-3)
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 20), (0, 1, 10)))
    assert float(docs.image().field.mean()) == pytest.approx(4e-3, abs=15e-6)
    assert scope.detector.learned_linewidth.get() == pytest.approx(11e6, rel=0.2)


def test_find_resonance_centres_the_detector(RE, docs, scope):
    scope.coil.put(-1e-3)
    RE(find_resonance(scope.detector))
    RE(bp.count([scope.detector], 20))
    assert docs.column("nv_field").mean() == pytest.approx(-1e-3, abs=30e-6)


def test_no_resonance_is_an_error_and_no_run(RE, docs):
    scope = simulated_microscope(sample=FLAT, probe=Probe(contrast=0))
    scope.detector.search_range.put(2e-3)
    with pytest.raises(ResonanceNotFound, match="Check the laser"):
        RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 5)))
    assert not docs
    assert not microwaves_on(scope)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x": (0, 1, 0)}, ValueError, "pixels along x"),
        ({"y": (0, 1)}, ValueError, r"\(start, stop, pixels\)"),
        ({"y": (0, np.nan, 3)}, ValueError, "finite"),
        ({"y": (0, 500, 3)}, LimitError, "outside the stage's travel"),
        ({"x": (0, 100, 3)}, ValueError, "Lower the pixel rate"),
        ({"x": (0, 1, 10**8)}, ValueError, "over the limit"),
        ({"rate": 2000}, ValueError, "shorter than one sweep"),
        ({"rate": 0}, ValueError, "rate must be greater"),
        ({"stage": "stage"}, TypeError, "pair of positioners"),
    ],
)
def test_bad_arguments_are_refused_before_anything_moves(RE, docs, scope, change, error, message):
    arguments = {"stage": scope.stage, "x": (1, 2, 3), "y": (1, 2, 3)} | change
    with pytest.raises(error, match=message):
        RE(raster_scan(scope.detector, **arguments))
    assert not docs
    assert scope.world.clock.now() == 0


def test_rate_is_recorded_and_then_given_back(RE, docs, scope, capsys):
    RE(
        raster_scan(scope.detector, scope.stage, (0, 1, 3), (0, 1, 2), 50, md={"sample": "s"}),
        BestEffortCallback(),
    )
    assert docs.of("descriptor")[0]["configuration"]["nv"]["data"]["nv_integration_time"] == 0.02
    assert docs.of("start")[0]["sample"] == "s"
    assert scope.detector.integration_time.get() == 0.01
    assert "6/6" in capsys.readouterr().err


def test_a_dry_run_touches_nothing(scope):
    summarize_plan(raster_scan(scope.detector, scope.stage, (1, 2, 3), (1, 2, 2)))
    assert scope.world.clock.now() == 0


def test_a_centre_found_for_one_transition_is_refused_for_the_other(RE, scope):
    RE(find_resonance(scope.detector))
    scope.detector.transition.put("upper")
    with pytest.raises(ValueError, match="other side of the zero-field splitting"):
        RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 5)))


def test_a_window_that_holds_both_transitions_reports_ours(RE, docs):
    scope = simulated_microscope(sample=RAMP, bias=1.6e-3)
    scope.detector.span.put(150e6)
    RE(raster_scan(scope.detector, scope.stage, (-3, 3, 80), (0, 1, 5)))
    image = docs.image()
    assert (
        np.abs(image.field - scope.true_field(image.x, image.y)).where(image.valid).max() < 0.6e-3
    )
    assert image.valid.mean() > 0.5


@pytest.mark.parametrize("tracking", ["off", "bayes"])
def test_a_sudden_loss_of_most_contrast_is_learned(RE, docs, tracking):
    scope = simulated_microscope(
        sample=replace(FLAT, contrast=lambda x, y: np.where(y > 0.6, 0.3, 1))
    )
    scope.detector.tracking.put(tracking)
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 20), (0, 1, 30), rate=10))
    late = docs.image().isel(y=slice(20, None))
    assert late.valid.mean() > 0.85
    assert rms((late.field / late.field_error).values[late.valid]) < 1.6


@pytest.mark.parametrize("seed", range(4))
def test_mains_hum_is_not_learned_as_a_wide_line(RE, seed):
    scope = simulated_microscope(seed, sample=FLAT)
    scope.coil.play(lambda t: 300e-6 * np.sin(2 * np.pi * 50 * t))
    RE(find_resonance(scope.detector))
    assert 8e6 < scope.detector.learned_linewidth.get() < 18e6


def test_a_line_wider_than_the_window_gets_a_warning(RE, caplog):
    scope = simulated_microscope(sample=FLAT, probe=Probe(count_rate=4e6, linewidth=45e6))
    RE(find_resonance(scope.detector))
    assert "more than the span" in caplog.text


@pytest.mark.parametrize(("rate", "warned"), [(100, False), (200, True)])
def test_pixels_too_faint_to_prove_their_dip_get_a_warning(RE, scope, caplog, rate, warned):
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 2), rate, progress=False))
    assert ("cannot prove" in caplog.text) == warned


def test_a_stock_grid_over_a_setting_is_an_image(RE, docs, scope):
    RE(bp.grid_scan([scope.detector], scope.detector.power, -3, 0, 2, scope.stage.x, 0, 1, 3))
    assert docs.image().y.values.tolist() == [-3, 0]


def test_the_stored_error_bar_is_the_scatter(RE, docs, scope):
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 500), (0, 1, 16)))
    image = docs.image()
    assert rms(image.field / image.field_error) == pytest.approx(1, abs=0.035)
