import bluesky.plans as bp
import numpy as np
import pytest

from ophyd_specdemod.plans import find_resonance, raster_scan, time_trace
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope
from tests.support import FLAT, HZ_PER_TESLA, python, rms

WRONG = 15e6 / HZ_PER_TESLA
COIL_PROBE = Probe(count_rate=950e3, contrast=0.18, linewidth=12e6)


def tones(amplitude):
    return lambda t: amplitude * (np.sin(2 * np.pi * 0.8 * t) + np.sin(2 * np.pi * 4 * t))


@pytest.fixture
def trace(RE, docs):
    def record(waveform, rate, duration, settings, during=None, **microscope):
        scope = simulated_microscope(sample=FLAT, **microscope)
        RE(find_resonance(scope.detector))
        scope.detector.configure(settings)
        origin = scope.counter.now()
        scope.coil.play(waveform)
        if during:
            during(scope)
        RE(time_trace(scope.detector, duration, rate, progress=False))
        values = {key[3:]: docs.column(key).ravel() for key in docs.events()[0]["data"]}
        values["time"] = values["elapsed"] + scope.counter.started_at - origin
        values["truth"] = waveform(values["time"])
        values["error"] = np.abs(values["field"] - values["truth"])
        return values

    return record


def test_a_small_signal_needs_no_tracking_and_has_no_gaps(trace):
    values = trace(tones(0.2e-3), 50, 3, {}, probe=COIL_PROBE)
    assert values["valid"].all()
    assert values["error"].max() < 100e-6
    np.testing.assert_allclose(values["elapsed"], (np.arange(150) + 0.5) / 50)


def test_without_tracking_what_is_out_of_range_is_flagged(trace):
    values = trace(tones(0.8e-3), 50, 3, {}, probe=COIL_PROBE)
    assert not values["valid"][np.abs(values["truth"]) > 0.62e-3].any()
    assert values["valid"][np.abs(values["truth"]) < 0.4e-3].mean() > 0.95


@pytest.mark.parametrize("tracking", ["last", "bayes"])
def test_the_papers_coil_test(trace, tracking):
    settings = {"tracking": tracking, "actuator": "lo"}
    values = trace(tones(0.8e-3), 50, 3, settings, probe=COIL_PROBE)
    assert values["error"].max() < WRONG
    assert values["valid"].mean() > 0.9


@pytest.mark.parametrize("rate", [200, 1000])
def test_bayes_holds_the_coil_at_high_rates(trace, rate):
    values = trace(tones(0.8e-3), rate, 4, {"tracking": "bayes"})
    assert np.mean(values["error"] > WRONG) < 1e-3
    assert values["locked"].mean() > 0.95


@pytest.mark.parametrize(("actuator", "lost"), [("lo", 10), ("hop", 3)])
def test_no_sweep_of_a_retune_is_kept(trace, actuator, lost):
    """With so bright a probe, one sweep counted in the wrong window would show."""
    values = trace(
        lambda t: 2e-3 * np.sin(t),
        250,
        2,
        {"tracking": "bayes", "actuator": actuator},
        probe=Probe(count_rate=4e9),
        hop_latency=3e-3,
    )
    retunes = np.count_nonzero(np.diff(values["center"]))
    assert 3 <= retunes <= 10
    assert (4 - values["sweeps"]).sum() >= (lost - 1) * retunes
    assert values["error"][values["sweeps"] > 0].max() < 6e-6
    assert not values["valid"][values["sweeps"] == 0].any()


@pytest.mark.parametrize(
    ("transition", "jump"), [("lower", 3e-3), ("upper", 3e-3), ("lower", -3e-3)]
)
def test_it_locks_again_on_its_own_transition_after_a_jump(trace, transition, jump):
    def choose(scope):
        scope.detector.configure({"transition": transition, "start_center": 0})

    bias = 2.75e-3 if jump > 0 else 4.5e-3
    values = trace(lambda t: jump * (t > 0.5), 100, 2, {"tracking": "bayes"}, choose, bias=bias)
    assert not values["locked"][(values["time"] > 0.5) & (values["time"] < 0.6)].all()
    assert values["error"][values["time"] > 1.5].max() < WRONG
    assert not (values["valid"] & (values["error"] > WRONG)).any()


def test_it_locks_again_after_darkness(trace):
    def darken(scope):
        scope.inject_fault("dark_laser", after=0.5)

    values = trace(
        lambda t: np.interp(t, [0.5, 1], [0, 2e-3]), 100, 2.5, {"tracking": "bayes"}, darken
    )
    dark = (values["time"] > 0.5) & (values["time"] < 1)
    assert not values["valid"][dark].any()
    assert not values["locked"][dark][10:].any()
    assert values["valid"][values["time"] > 2].mean() > 0.9
    assert values["error"][values["time"] > 2].max() < WRONG


def test_overlapping_transitions_are_not_valid(trace):
    values = trace(lambda t: -3e-3 * (t > 0.3), 100, 1.5, {"tracking": "bayes"})
    assert values["valid"][values["time"] > 0.3].mean() < 0.05


@pytest.mark.parametrize("tracking", ["last", "bayes"])
def test_the_window_stays_within_the_limits(trace, tracking):
    settings = {"tracking": tracking, "min_frequency": 2.76e9, "max_frequency": 2.82e9}
    values = trace(lambda t: 2e-3 * np.sin(3 * t), 100, 2.5, settings)
    assert values["center"].min() == pytest.approx(2.775e9, abs=4e6)
    assert 2.775e9 <= values["center"].min() <= values["center"].max() <= 2.805e9


def test_triggers_track(RE, docs, scope):
    scope.detector.tracking.put("bayes")
    RE(bp.scan([scope.detector], scope.coil, 0, 4e-3, 40))
    assert np.abs(docs.column("nv_field") - docs.column("coil")).max() < 0.3e-3


@pytest.mark.parametrize("stepping", [False, True])
def test_a_raster_repairs_cliffs_and_spikes(RE, docs, stepping):
    truth = np.zeros((6, 40))
    truth[:, 15:28], truth[3, 33], truth[4, 5] = 2e-3, 3e-3, -1e-3
    scope = simulated_microscope(sample=truth)
    scope.detector.tracking.put("bayes")
    stage = (scope.stage.x, scope.stage.y) if stepping else scope.stage
    RE(raster_scan(scope.detector, stage, (0, 1.95, 40), (0, 0.25, 6)))
    image = docs.image()
    assert image.valid.all()
    assert np.abs(image.field - truth).max() < WRONG
    assert rms(image.field - truth) < 55e-6
    assert image.repaired[3, 33]
    assert image.repaired.mean() < 0.2
    assert image.repair_time[3] > 0.01


def test_what_stays_lost_is_not_valid_and_costs_little(RE, docs):
    sample = Sample(FLAT.field, contrast=lambda x, y: 1.0 * ((x < 2) | (x > 4)))
    scope = simulated_microscope(sample=sample)
    scope.detector.tracking.put("bayes")
    RE(raster_scan(scope.detector, scope.stage, (0, 9.95, 200), (0, 0.25, 6)))
    image = docs.image()
    assert image.valid.sel(x=slice(2.1, 3.9)).mean() < 0.02
    assert image.valid.sel(x=slice(4.1, None)).mean() > 0.99
    assert image.repair_time.mean() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["cri3_20180204", pytest.param("cri3_20180622", marks=pytest.mark.exhaustive)]
)
@pytest.mark.parametrize("rate", [100, pytest.param(500, marks=pytest.mark.exhaustive)])
def test_measured_maps(RE, docs, measured, name, rate):
    truth = np.load(measured / "cri3" / f"{name}.npy")
    scope = simulated_microscope(sample=truth, bias=3.5e-3)
    scope.detector.tracking.put("bayes")
    RE(
        raster_scan(
            scope.detector, scope.stage, *((0, 0.05 * (n - 1), n) for n in truth.shape[::-1]), rate
        )
    )
    image = docs.image()
    error = np.abs(image.field - truth)
    assert (error > WRONG).mean() <= (0.005 if rate == 100 else 0.02)
    assert ((error > WRONG) & image.valid).mean() <= 0.001
    if rate == 100:
        assert error.median() <= 32e-6
        assert image.repair_time.sum() <= 0.25 * truth.size / rate


def test_every_trace_finds_a_resonance_that_is_outside_the_first_window(RE, docs, scope):
    scope.coil.put(1e-3)
    for _ in range(2):
        RE(time_trace(scope.detector, 0.5))
        assert docs.column("nv_valid").mean() > 0.95


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("amplitude", "tracking"), [(0.2e-3, "off"), (0.8e-3, "bayes")])
def test_a_trace_may_begin_with_the_field_in_full_swing(RE, docs, seed, amplitude, tracking):
    scope, waveform = simulated_microscope(seed, sample=FLAT, probe=COIL_PROBE), tones(amplitude)
    scope.coil.play(waveform)
    scope.detector.tracking.put(tracking)
    RE(time_trace(scope.detector, 2, 50))
    truth = waveform(docs.column("nv_elapsed") + scope.counter.started_at)
    assert rms(docs.column("nv_field") - truth) < 60e-6
    assert docs.column("nv_valid").mean() > 0.9


COMPILED_DURING_LINES = """
import gc
import numba
from bluesky import RunEngine
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import simulated_microscope

def compiled():
    kernels = [k for k in gc.get_objects() if type(k) is numba.core.registry.CPUDispatcher]
    return {(kernel.__name__, types) for kernel in kernels for types in kernel.signatures}

scope, at_each_line = simulated_microscope(), []
arm = scope.stage.arm_line
scope.stage.arm_line = lambda *path: (at_each_line.append(compiled()), arm(*path))
scope.detector.tracking.put("bayes")
RunEngine()(raster_scan(scope.detector, scope.stage, (0, 1, 20), (0, 0.05, 2), progress=False))
print(len(at_each_line[0]) > 0, [name for name, _ in compiled() - at_each_line[0]])
"""


def test_nothing_is_compiled_while_the_stage_flies(tmp_path):
    done = python("-c", COMPILED_DURING_LINES, cwd=tmp_path)
    assert done.stdout.strip() == "True []", done.stderr


def test_a_retune_is_not_trusted_until_the_delay_has_passed(trace):
    settings = {"tracking": "last", "actuator": "lo", "delay": 0.45e-3}
    options = {"probe": Probe(count_rate=4e9), "lo_latency": 0.8e-3, "delay": 0.45e-3}
    values = trace(lambda t: 0.4e-3 * np.sin(60 * t), 250, 1, settings, **options)
    assert values["sweeps"][1:].max() == 2
