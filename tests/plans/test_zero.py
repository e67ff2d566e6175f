import bluesky.plan_stubs as bps
import numpy as np
import pytest
import xarray
from bluesky.simulators import RunEngineSimulator, check_limits
from bluesky.utils import RunEngineInterrupted

from ophyd_specdemod import load_image, reprocess
from ophyd_specdemod.devices import ResonanceNotFound
from ophyd_specdemod.plans import raster_scan, resume_raster, zero_at
from ophyd_specdemod.sim import Flaws, Probe, Sample, simulated_microscope
from tests.support import HZ_PER_TESLA, Documents, microwaves_on, rms

# The spot's own field is far outside the window of the scan.
SAMPLE = Sample(lambda x, y: np.where(x < -1, 1.2e-3, 50e-6 * x))
SPOT = -2.0, 0.0
BRIGHT = Probe(count_rate=10e6)


def microscope(warming=0.0, **settings):
    scope = simulated_microscope(sample=SAMPLE, probe=BRIGHT, flaws=Flaws(warming=warming))
    scope.detector.configure(settings)
    return scope


def raster(scope, rows=10, stage=None, hook=None, **options):
    detector, stage = scope.detector, stage or scope.stage
    options["between_lines"] = zero_at(detector, stage, *SPOT, before=hook)
    return raster_scan(detector, stage, (0, 1, 20), (0, 1, rows), progress=False, **options)


def row_errors(scope, image, name="field"):
    return (image[name].values - scope.true_field(image.x, image.y)).mean(1)


def at_row(number, action):
    """A plan for between rows that runs `action` once, before that row."""
    calls = []

    def hook():
        calls.append(None)
        yield from action() if len(calls) == number else bps.null()

    return hook


@pytest.mark.parametrize(
    "settings",
    [
        {"tracking": "bayes"},
        *(pytest.param(s, marks=pytest.mark.slow) for s in ({}, {"sweep_shape": "adaptive"})),
    ],
)
def test_drift_leaves_the_field_and_stays_in_the_frequency(RE, docs, settings):
    scope = microscope(**settings)
    # 2 µT a second, from about when the first reading is taken.
    scope.coil.play(lambda t: 2e-6 * np.maximum(t - begun[0], 0))
    begun = [np.inf]
    RE.subscribe(lambda *_: begun.insert(0, scope.counter.now()), "start")
    RE(raster(scope, 30))
    docs.validate()
    image = docs.image()
    assert image.valid.all()
    assert image.zero_offset[-1] > 20e-6
    assert rms(row_errors(scope, image)) < 3.5e-6
    raw = (2.87e9 - image.frequency) / HZ_PER_TESLA - 2.75e-3
    np.testing.assert_allclose(image.field + image.zero_offset, raw, atol=1e-12)
    np.testing.assert_allclose(docs.column("nv_mean_field"), image.field.mean("x"))
    assert not microwaves_on(scope)


@pytest.mark.slow
def test_readings_add_no_stripes(RE, docs):
    scope = simulated_microscope(3, sample=SAMPLE)
    RE(raster(scope, 40))
    image = docs.image()
    steps = rms(np.diff(image.zero_offset)), rms(np.diff(row_errors(scope, image)))
    assert steps[0] < steps[1] / 5


def test_a_step_is_followed_at_once_with_both_transitions(RE, docs):
    scope = microscope(transition="both")
    RE(raster(scope, 6, hook=at_row(3, lambda: bps.mv(scope.coil, 60e-6)), retrace=True))
    for name in ("field", "field_retrace"):
        assert np.abs(row_errors(scope, docs.image(), name)).max() < 7e-6


def test_frames_share_one_zero(RE, docs):
    scope = microscope()
    RE(raster(scope, 4, hook=at_row(4, lambda: bps.mv(scope.coil, 60e-6)), frames=2))
    image = docs.image()
    assert np.abs(row_errors(scope, image)).max() < 6e-6
    np.testing.assert_allclose(image.zero_offset, 30e-6, atol=6e-6)


def test_the_zero_is_read_again_after_a_pause(RE, docs):
    scope, kickoffs = microscope(), []

    def pause_in_the_third_row(message):
        if message.command == "kickoff" and message.obj is scope.detector:
            kickoffs.append(message)
            if len(kickoffs) == 3:
                RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = pause_in_the_third_row
    with pytest.raises(RunEngineInterrupted):
        RE(raster(scope, 6, every=100))
    scope.counter.sleep(3600)
    scope.coil.put(40e-6)
    RE.resume()
    assert np.abs(row_errors(scope, docs.image())).max() < 6e-6


@pytest.mark.slow
def test_reprocessing_and_resuming_keep_the_zero(RE, store):
    scope, uids = microscope(warming=0.2), []

    def fail():
        raise OSError("power cut")

    RE.subscribe(lambda _, doc: uids.append(doc["uid"]), "start")
    with pytest.raises(OSError, match="power cut"):
        RE(raster(scope, 8, hook=at_row(4, fail)), store)
    run, detector, stage = store.db[uids[0]], scope.detector, scope.stage
    scope.counter.sleep(100)
    with pytest.raises(ValueError, match="would not match"):
        RE(resume_raster(detector, stage, run, between_lines=zero_at(detector, stage, 0, 0)))
    RE(resume_raster(detector, stage, run, progress=False), store)
    image = load_image(store.db[uids[0]])
    assert image.zero_offset[-1] > 50e-6
    assert np.ptp(row_errors(scope, image)) < 8e-6
    again, binned = Documents(), Documents()
    reprocess(run, again, progress=False)
    xarray.testing.assert_equal(again.image(), image)
    reprocess(run, binned, binning=2, progress=False)
    expected = image.field.coarsen(x=2, y=2).mean()
    np.testing.assert_allclose(binned.image().field, expected, atol=2e-6)


@pytest.mark.slow
def test_a_spot_that_goes_dark_costs_no_rows(RE, docs, caplog):
    scope = microscope()

    def quench():
        scope.world.sample = Sample(SAMPLE.field, contrast=lambda x, y: 1.0 * (x > -1))
        yield from bps.null()

    RE(raster(scope, 4, (scope.stage.x, scope.stage.y), at_row(2, quench)))
    assert docs.image().valid.all()
    assert np.abs(row_errors(scope, docs.image())).max() < 6e-6
    assert sum("reference spot" in message for message in caplog.messages) == 1
    with pytest.raises(ResonanceNotFound, match="reference spot"):
        RE(raster(scope))
    assert not microwaves_on(scope)


def test_a_dry_run_shows_the_visits_and_mistakes_move_nothing(RE):
    scope = microscope()
    detector, stage = scope.detector, scope.stage
    check_limits(raster(scope))
    messages = RunEngineSimulator().simulate_plan(raster(scope, 7, every=3))
    assert sum(m.command == "set" and m.args == SPOT[:1] for m in messages) == 2 + 2
    area = (0, 1, 4), (0, 1, 4)
    with pytest.raises(ValueError, match="travel"):
        RE(raster_scan(detector, stage, *area, between_lines=zero_at(detector, stage, 999, 0)))
    with pytest.raises(TypeError, match="itself"):
        RE(zero_at(detector, stage, 0, 0)())
    assert scope.counter.now() == 0
