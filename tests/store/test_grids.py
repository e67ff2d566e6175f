"""A stock grid's readings go where the motors were, live and from storage."""

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest
import xarray
from ophyd.sim import SynAxis

from ophyd_specdemod import load_image, load_trace, reprocess


def visiting(times):
    """A `per_step` that reads the n-th point `times[n]` times, and any other once."""
    points = iter(range(1000))

    def per_step(detectors, step, pos_cache):
        for _ in range(times.get(next(points), 1)):
            yield from bps.one_nd_step(detectors, step, pos_cache)

    return per_step


def latest_readings(docs, x, y, keys=("stage_x", "stage_y")):
    expected = np.full((len(y), len(x)), np.nan)
    for at_x, at_y, field in zip(*map(docs.column, (*keys, "nv_field")), strict=True):
        expected[np.abs(np.subtract(y, at_y)).argmin(), np.abs(np.subtract(x, at_x)).argmin()] = (
            field
        )
    return expected


@pytest.mark.parametrize("times", [{1: 0}, {0: 0}, {2: 3}, {0: 0, 1: 0, 4: 2}], ids=str)
@pytest.mark.parametrize("plan", [bp.grid_scan, bp.rel_grid_scan])
def test_skipped_and_repeated_points_misplace_nothing(RE, docs, scope, plan, times):
    stage = scope.stage
    stage.move_to(0.7, 5)
    axes = stage.y, 0, 1, 2, stage.x, 2, 0, 3
    RE(plan([scope.detector], *axes, snake_axes=True, per_step=visiting(times)))
    x0, y0 = (0.7, 5) if plan is bp.rel_grid_scan else (0, 0)
    expected = latest_readings(docs, x0 + np.array([2, 1, 0]), y0 + np.array([0, 1]))
    assert np.isnan(expected).sum() == list(times.values()).count(0)
    np.testing.assert_array_equal(docs.image().field, expected)


def test_a_noisy_readback_does_not_scatter_the_pixels(RE, docs, scope):
    random = np.random.default_rng(0)
    x, y = (SynAxis(name=n, readback_func=lambda at: at + random.normal()) for n in "xy")
    RE(bp.grid_scan([scope.detector], x, 0, 1, 3, y, 0, 1, 2))
    np.testing.assert_array_equal(docs.image().field.T.values.ravel(), docs.column("nv_field"))


def test_a_reading_off_the_grid_is_left_out_with_a_warning(RE, docs, scope, caplog):
    stage = scope.stage

    def per_step(detectors, step, pos_cache):
        yield from bps.one_nd_step(detectors, step, pos_cache)
        yield from bps.one_nd_step(detectors, step | {stage.x: 9}, pos_cache)

    RE(bp.grid_scan([scope.detector], stage.y, 0, 1, 2, stage.x, 0, 1, 2, per_step=per_step))
    np.testing.assert_array_equal(docs.image().field.values.ravel(), docs.column("nv_field")[::2])
    assert "off the grid" in caplog.text


def test_stored_and_reprocessed_grids_are_placed_alike(RE, docs, scope, store):
    stage = scope.stage
    plan = bp.grid_scan(
        [scope.detector], stage.y, 0, 1, 2, stage.x, 0, 2, 3, per_step=visiting({1: 0, 3: 2})
    )
    (uid,) = RE(plan, store)
    image = load_image(store.db[uid])
    np.testing.assert_array_equal(image.field, latest_readings(docs, [0, 1, 2], [0, 1]))
    again = load_image(store.db[reprocess(store.db[uid], store, progress=False)])
    xarray.testing.assert_equal(again.center, image.center)
    xarray.testing.assert_equal(again.field.isnull(), image.field.isnull())


@pytest.mark.slow
def test_a_grid_that_a_wrapper_made_relative_loads_whole(RE, docs, scope, store):
    stage = scope.stage
    stage.move_to(1, 0)
    plan = bp.grid_scan([scope.detector], stage.y, 0, 1, 2, stage.x, 0, 2, 3)
    (uid,) = RE(bpp.relative_set_wrapper(plan), store)
    np.testing.assert_array_equal(
        load_image(store.db[uid]).field.values.ravel(), docs.column("nv_field")
    )


def test_a_trace_keeps_the_scanned_motors(RE, scope, store):
    (uid,) = RE(
        bp.scan([scope.detector], scope.stage.x, 0, 1, SynAxis(name="field"), 4, 6, 3), store
    )
    trace = load_trace(store.db[uid])
    assert (trace.stage_x.values.tolist(), trace.stage_x.units) == ([0, 0.5, 1], "µm")
    assert (trace.field_motor.values.tolist(), trace.field.units) == ([4, 5, 6], "T")
