"""Triangles, adaptive sweeps and both transitions, through each kind of plan."""

import bluesky.plans as bp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod import load_image, load_trace, reprocess
from ophyd_specdemod.demod import LineShape
from ophyd_specdemod.plans import raster_scan, time_trace
from ophyd_specdemod.sim import Flaws, Probe, Sample, simulated_microscope
from ophyd_specdemod.tracking import sweep_tables
from ophyd_specdemod.tracking._adaptive import AdaptiveTracker
from tests.support import FLAT, HZ_PER_TESLA, SWEEP, microwaves_on, rms

ADAPTIVE, BOTH = {"sweep_shape": "adaptive"}, {"transition": "both"}
WAVE = Sample(lambda x, y: 250e-6 * np.sin(2 * x + y))


def microscope(settings, seed=0, sample=WAVE, **options):
    scope = simulated_microscope(seed, sample=sample, **options)
    scope.detector.configure(settings)
    return scope


def raster(scope, rows=8, rate=100, **options):
    extents = (0, 3.95, 80), (0, 0.05 * (rows - 1), rows)
    return raster_scan(scope.detector, scope.stage, *extents, rate, progress=False, **options)


def error_of(image, scope):
    return (image.field - scope.true_field(image.x, image.y)).values


@given(st.floats(0.5e6, 25e6), st.sampled_from(["lorentzian", "gaussian", "14N"]))
def test_flank_tables_cross_the_window_once_with_no_mean(linewidth, profile):
    tables = np.array(sweep_tables("adaptive", SWEEP, LineShape(linewidth, 0.1, profile), True))
    assert (np.diff(tables) >= 0).all()
    assert (tables[:, -1] == 15e6).all()
    assert (tables == -tables[:, ::-1]).all()


@pytest.mark.parametrize(
    ("settings", "tables", "most"),
    [
        ({"sweep_shape": "triangle"}, True, 44e-6),
        ({"sweep_shape": "triangle", "tracking": "bayes", "direction": "down"}, True, 44e-6),
        (ADAPTIVE, True, 32e-6),
        (ADAPTIVE, False, 34e-6),
        (BOTH, True, 44e-6),
        (BOTH | ADAPTIVE, True, 37e-6),
    ],
)
def test_noise_and_error_bars(RE, docs, settings, tables, most):
    scope = microscope(settings | {"delay": 130e-6}, delay=130e-6)
    scope.awg.plays_tables = tables
    RE(raster(scope))
    image = docs.image()
    error, valid = error_of(image, scope), image.valid.values
    assert valid.mean() > 0.97
    assert rms(error[valid]) < most
    assert np.mean((np.abs(error) < image.field_error.values)[valid]) == pytest.approx(
        0.68, abs=0.06
    )
    assert not microwaves_on(scope)


def test_a_prediction_only_places_the_sweep(RE, docs):
    """No neighbour foretells a checkerboard, so a value that leant on them would lose it."""

    def squares(x, y):
        return 25e-6 * (-1.0) ** np.rint(np.rint(x / 0.05) + np.rint(y / 0.05))

    scope = microscope(ADAPTIVE, sample=Sample(lambda x, y: squares(x, y) + 0 * x))
    RE(raster(scope, rows=16))
    image = docs.image()
    assert (image.sweep_table > 0).mean() > 0.8
    gain = image.field / scope.true_field(image.x, image.y)
    assert float(gain.where(image.valid).mean()) == pytest.approx(1, abs=0.1)


def test_slow_scans_of_a_smooth_field_come_near_the_limit_of_7_microtesla(RE, docs):
    RE(raster(microscope(ADAPTIVE), rows=3, rate=10))
    assert rms(docs.image().field_error[1:]) < 7.9e-6


def test_hills_of_brightness_are_not_taken_for_a_lost_dip(RE, docs):
    RE(raster(microscope(ADAPTIVE, flaws=Flaws(topography=0.15))))
    # Judged by its row alone, over a fifth of the pixels would be.
    assert docs.image().repaired[1:].mean() < 0.06


def test_a_computer_that_is_slow_to_decide_loses_few_sweeps_to_hops(RE, docs, monkeypatch):
    scope, aim = microscope(ADAPTIVE), AdaptiveTracker.aim

    def slowly(*arguments):
        scope.counter.sleep(0.7e-3)
        return aim(*arguments)

    monkeypatch.setattr(AdaptiveTracker, "aim", slowly)
    RE(raster(scope, rows=3, rate=200))
    image = docs.image()
    assert (image.center.diff("x") != 0).mean() > 0.5
    assert image.sweeps.where(~image.repaired).mean() > 4.9
    assert rms(error_of(image, scope)) < 48e-6


def test_adaptive_sweeps_notice_jumps(RE, docs):
    truth = np.zeros((8, 80))
    truth[:, 30:50], truth[3, 66], truth[5, 10:12] = 1.5e-3, 2e-3, -1e-3
    scope = microscope(ADAPTIVE, sample=truth)
    RE(raster(scope))
    assert np.abs(docs.image().field - truth).max() < 250e-6


@pytest.mark.parametrize(
    "settings", [ADAPTIVE, BOTH, BOTH | {"actuator": "lo", "tracking": "bayes"}]
)
def test_traces_and_triggers(RE, docs, settings):
    scope = microscope(settings, sample=FLAT)
    scope.coil.put(150e-6)
    most = 30e-6 if settings is ADAPTIVE else 48e-6
    RE(time_trace(scope.detector, 2, progress=False))
    assert rms(docs.column("nv_field") - 150e-6) < most
    assert (np.diff(docs.column("nv_elapsed").ravel()) > 0).all()
    RE(bp.count([scope.detector], 40))
    docs.validate()
    assert rms(docs.column("nv_field")[5:] - 150e-6) < 1.3 * most


@pytest.mark.parametrize(("bias", "seconds"), [(2e-3, 0.012), (5e-3, 0.022)])
def test_hops_change_transition_faster_than_the_lo(RE, docs, bias, seconds):
    RE(time_trace(microscope(BOTH, sample=FLAT, bias=bias).detector, 0.5, progress=False))
    assert np.diff(docs.column("nv_elapsed").ravel()).mean() == pytest.approx(seconds, abs=0.002)


@pytest.mark.parametrize("tracking", ["off", "bayes"])
def test_both_transitions_tell_the_field_from_what_moves_them_alike(RE, docs, tracking):
    flaws = Flaws(transverse_field=4e-3, warming=1.0)
    scope = microscope(BOTH | {"tracking": tracking}, bias=5e-3, probe=Probe(4e7), flaws=flaws)
    RE(raster(scope, rows=6))
    image, across = docs.image(), 4e-3 * HZ_PER_TESLA
    assert abs(error_of(image, scope).mean()) < 5e-6
    shift = image.mean_shift.mean("x").values
    assert shift[-1] == pytest.approx(
        1.5 * across**2 / 2.87e9 - 74e3 * scope.counter.now(), rel=0.03
    )
    assert shift[-1] - shift[0] == pytest.approx(-74e3 * 5 * 0.82, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (ADAPTIVE | {"method": "phase"}, "needs a sawtooth"),
        ({"sweep_shape": "triangle", "tracking": "last"}, "needs a sawtooth"),
        ({"sweep_shape": "triangle"}, "plays only sawtooths"),
        (BOTH | {"max_frequency": 2.9e9}, "upper transition"),
    ],
)
def test_what_cannot_work_is_refused_before_anything_moves(RE, settings, said):
    scope = microscope(settings)
    scope.awg.plays_tables = False
    with pytest.raises(ValueError, match=said):
        RE(raster(scope))
    assert scope.counter.now() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(ADAPTIVE, marks=pytest.mark.exhaustive),
        BOTH | ADAPTIVE,
        pytest.param({"sweep_shape": "triangle"}, marks=pytest.mark.exhaustive),
    ],
)
def test_stored_runs_reprocess_exactly(RE, store, settings):
    scope = microscope(settings)
    plans = raster(scope, rows=4, retrace=True), time_trace(scope.detector, 1, progress=False)
    for plan, load in zip(
        (*plans, bp.count([scope.detector], 5)), (load_image, *[load_trace] * 2), strict=True
    ):
        (uid,) = RE(plan, store)
        live, again = (
            load(store.db[u]) for u in (uid, reprocess(store.db[uid], store, progress=False))
        )
        for name in live.data_vars:
            np.testing.assert_allclose(again[name], live[name], rtol=1e-9, err_msg=name)
        if load is load_image:
            binned = load_image(
                store.db[reprocess(store.db[uid], store, binning=2, progress=False)]
            )
            assert rms(error_of(binned, scope)) < 0.65 * rms(error_of(live, scope))
