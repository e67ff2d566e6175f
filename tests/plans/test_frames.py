"""Frames through the plans, the store, the live image and the exports."""

import bluesky.plan_stubs as bps
import numpy as np
import pytest
import xarray
from bluesky.simulators import RunEngineSimulator
from bluesky.utils import RunEngineInterrupted
from PIL import Image

from ophyd_specdemod import load_image, reprocess
from ophyd_specdemod.callbacks import LiveFieldImage
from ophyd_specdemod.cli import main
from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.devices.requests import Record
from ophyd_specdemod.files import export_image
from ophyd_specdemod.plans import raster_scan, resume_raster, zero_at
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope
from tests.support import FLAT, microwaves_on, rms

# Features in both directions, in pixels of 1 µm.
BUMPS = Sample(lambda x, y: 130e-6 * (np.sin(0.7 * x + 0.2 * y) + np.cos(0.6 * y - 0.1 * x)))
# Ten times as bright, so that a test needs a tenth of the bins.
BRIGHT = Probe(count_rate=4e6)


def scan(scope, shape=(4, 12), rate=500, **options):
    y, x = ((0, pixels - 1, pixels) for pixels in shape)
    return raster_scan(scope.detector, scope.stage, x, y, rate, progress=False, **options)


def error_of(image, scope, name="field"):
    return image[name].values - scope.true_field(image.x, image.y)


@pytest.mark.slow
def test_a_drifting_sample_comes_out_sharp_live_and_its_drift_is_reported(RE, docs):
    scope = simulated_microscope(1, sample=BUMPS, probe=BRIGHT)
    live, errors = LiveFieldImage(), []

    def watch(name, doc):
        if name == "start":
            scope.world.sample_drift, scope.world.drift_start = (0.4, -0.3), scope.counter.now()
        if name == "event" and doc["data"]["nv_row"] == 19:
            errors.append(live.figure.axes[0].images[0].get_array() / 1e6)

    RE(scan(scope, (20, 20), frames=6), [live, watch])
    docs.validate()
    image, times = docs.image(), docs.column("nv_row_time").reshape(6, 20).mean(1)
    np.testing.assert_allclose(image.drift_x, 0.4 * times, atol=0.1)
    np.testing.assert_allclose(image.drift_y, -0.3 * times, atol=0.1)
    truth = scope.true_field(image.x, image.y)
    assert rms(image.field - truth) < 1.35 * rms(image.field_error) < 20e-6
    assert rms(docs.image(register=False).field - truth) > 50e-6
    assert rms((errors[-1] - truth).compressed()) < 0.65 * rms((errors[0] - truth).compressed())
    np.testing.assert_allclose(errors[-1], image.field.where(image.valid), rtol=1e-5)
    assert "6 frames, drift +2." in live.figure.axes[0].get_title()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"tracking": "bayes"}, {"retrace": True}),
        ({"sweep_shape": "adaptive"}, {}),
        ({"transition": "both"}, {"retrace": True}),
        ({"gradiometry": True, "dwell": 5e-6, "fork_amplitude": 20e-9}, {}),
    ],
    ids=lambda value: next(iter(value), ""),
)
def test_frames_average_in_every_mode(RE, docs, settings, options):
    gentle = Sample(lambda x, y: 0.2 * BUMPS.field(x, y))
    scope = simulated_microscope(2, sample=gentle, probe=BRIGHT)
    scope.detector.configure(settings)
    RE(scan(scope, (3, 20), rate=250, frames=4, **options))
    image, frames = docs.image(), docs.builder().series({})
    assert (image.valid & (image.frames_used >= 3)).mean() > 0.95
    for name in {"field", "field_retrace"} & set(image):
        stated = name.replace("field", "field_error")
        assert rms(error_of(image, scope, name) / image[stated]) == pytest.approx(1, abs=0.25)
        assert rms(image[stated]) < 0.6 * rms(frames[stated].median())
    if "mean_shift" in image:
        assert rms(image.mean_shift) < 0.7 * rms(frames.mean_shift)
    if "gradient" in image:
        assert rms(image.gradient / image.gradient_error) == pytest.approx(1, abs=0.3)


def test_the_tracker_expects_what_earlier_frames_saw(RE):
    # Rows differ from their neighbours by more than a window.
    scope = simulated_microscope(sample=Sample(lambda x, y: 7e-4 * (-1) ** np.rint(y) + 0 * x))
    scope.detector.tracking.put("bayes")
    messages = []
    RE.msg_hook = messages.append
    RE(scan(scope, (3, 6), rate=50, frames=2))
    requests = [m.args[0] for m in messages if m.command == "prepare"]
    rows = [r for r in requests if isinstance(r, Record) and r.count == 6]
    fields = [scope.detector.settings().spin.field(row.expected) for row in rows[3:]]
    np.testing.assert_allclose(fields, np.outer([1, -1, 1], np.full(6, 7e-4)), atol=1e-4)


def test_a_target_spends_frames_on_the_dim_rows_and_then_stops(RE, docs, caplog):
    dim = Sample(FLAT.field, brightness=lambda x, y: np.where(y > 2.5, 0.3, 1.0))
    scope, between = simulated_microscope(sample=dim, probe=BRIGHT), []

    def hook():
        between.append(1)
        yield from bps.null()

    RE(scan(scope, (5, 30), noise=17e-6, between_lines=hook))
    image, visits = docs.image(), np.bincount(docs.column("nv_row"))
    noise = np.sqrt((image.field_error**2).mean("x"))
    assert 0.8 * 17e-6 < noise.min() <= noise.max() <= 17e-6
    assert visits[3:].min() >= 2.5 * visits[:3].max()
    assert rms(image.field) == pytest.approx(16e-6, rel=0.2)
    assert len(between) == visits.sum() - 1
    assert "still noisier" not in caplog.text
    RE(scan(scope, frames=2, noise=1e-6))
    assert "4 rows are still noisier than 1 µT" in caplog.text


@pytest.mark.slow
def test_frames_of_a_few_rows_still_show_the_drift(RE, docs):
    dim = Sample(BUMPS.field, brightness=lambda x, y: np.where(np.abs(y - 12) < 1.2, 0.2, 1.0))
    scope = simulated_microscope(3, sample=dim, probe=BRIGHT)

    def release(name, doc):
        if name == "start":
            scope.world.sample_drift, scope.world.drift_start = (0.3, 0), scope.counter.now()

    RE(scan(scope, (24, 24), noise=22e-6, frames=12), release)
    image, frames = docs.image(), docs.builder().series({})
    assert np.isnan(frames.row_time[-1, [0, -1]]).all()
    assert np.isfinite(image.drift_x_error).all()
    np.testing.assert_allclose(image.drift_x, 0.3 * frames.row_time.mean("y"), atol=0.15)


def test_frames_keep_a_zero(RE, docs):
    scope = simulated_microscope(sample=FLAT, probe=BRIGHT)
    zero = zero_at(scope.detector, scope.stage, 0, 0, seconds=0.02)
    RE(scan(scope, frames=3, noise=1e-6, between_lines=zero, every=4))
    assert rms(docs.image().field) < 22e-6
    assert np.isfinite(docs.image().zero_offset).all()


def test_one_frame_is_an_ordinary_run(RE, docs, scope):
    RE(scan(scope, frames=1))
    assert "frames" not in docs.of("start")[0]["specdemod"]
    assert not {"nv_frame", "nv_row_time"} & set(docs.events()[0]["data"])
    assert set(docs.image().dims) == {"y", "x"}


@pytest.mark.parametrize("options", [{"frames": 3}, {"frames": 3, "noise": 1e-5}])
def test_a_dry_run_shows_every_frame(scope, options):
    messages = RunEngineSimulator().simulate_plan(scan(scope, **options))
    assert [message.command for message in messages].count("save") == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frames": 0}, "whole number"),
        ({"frames": 2.5}, "whole number"),
        ({"frames": 5000}, "fewer frames"),
        ({"noise": 20}, "in tesla"),
        ({"noise": -1e-6}, "greater than zero"),
        ({"noise": 1e-5, "frames": 1}, "Raise frames"),
    ],
)
def test_bad_arguments_move_nothing(RE, scope, options, message):
    with pytest.raises(ValueError, match=message):
        RE(scan(scope, **options))
    assert scope.counter.now() == 0


def broken_off(RE, store, scope, rows, **options):
    """The run of a scan whose counter fails after so many rows."""
    uids = []

    def fail(name, doc):
        uids.extend([doc["uid"]] if name == "start" else [])
        if name == "event" and doc["seq_num"] == rows:
            scope.inject_fault("overrun", times=None)

    RE.subscribe(store)
    with pytest.raises(InstrumentError):
        RE(scan(scope, **options), fail)
    assert not microwaves_on(scope)
    scope.clear_faults()
    return store.db[uids[0]]


@pytest.mark.exhaustive
def test_a_stopped_scan_loads_resumes_reprocesses_and_exports(RE, store, tmp_path):
    scope = simulated_microscope(sample=BUMPS, probe=BRIGHT)
    run = broken_off(RE, store, scope, 15, shape=(12, 12), frames=3, angle=0, retrace=True)
    part = load_image(run)
    assert (part.frames, *part.frames_used.max("x").values[[0, -1]]) == (2, 2, 1)
    assert np.isnan(load_image(run, frames=True).field[1, -1]).all()

    (uid,) = RE(resume_raster(scope.detector, scope.stage, run, progress=False))
    image, frames = load_image(run), load_image(store.db[uid], frames=True)
    assert frames.field.dims == ("frame", "y", "x")
    assert np.isfinite(frames.field).all()
    assert (np.diff(frames.row_time.values.ravel()) > 0).all()
    assert rms(error_of(image, scope)) < 22e-6
    with pytest.raises(ValueError, match="nothing to resume"):
        RE(resume_raster(scope.detector, scope.stage, run))

    again = load_image(store.db[reprocess(run, store, progress=False)])
    np.testing.assert_allclose(again.field, image.field, atol=1e-9)
    binned = load_image(store.db[reprocess(run, store, binning=2, progress=False)])
    assert (binned.frames, binned.field.shape) == (3, (6, 6))
    assert rms(binned.field - image.field.coarsen(x=2, y=2).mean()) < 10e-6
    with pytest.raises(ValueError, match="has frames"):
        reprocess(run, store, denoise=True)

    for name, dataset in (("frames.nc", frames), ("image.nc", image)):
        with xarray.open_dataset(export_image(dataset, tmp_path / name)) as read:
            xarray.testing.assert_equal(read, dataset)
    for name in ("image.png", "image.gwy", "image.csv"):
        assert export_image(image, tmp_path / name).stat().st_size
    with pytest.raises(ValueError, match="holds one image"):
        export_image(frames, tmp_path / "frames.csv")
    with pytest.raises(ValueError, match="frames=True"):
        export_image(image, tmp_path / "image.gif")


@pytest.mark.exhaustive
def test_a_resumed_scan_goes_on_to_its_target(RE, store):
    scope = simulated_microscope(sample=FLAT, probe=BRIGHT)
    RE.subscribe(store)
    with pytest.raises(RunEngineInterrupted):
        RE(scan(scope, noise=13e-6, between_lines=bps.pause, every=9))
    run = store.db[RE.stop()[0]]
    assert rms(load_image(run).field_error) > 13e-6
    RE(resume_raster(scope.detector, scope.stage, run, progress=False))
    assert 11e-6 < rms(load_image(run).field_error) <= 13e-6
    with pytest.raises(ValueError, match="nothing to resume"):
        RE(resume_raster(scope.detector, scope.stage, run))


@pytest.mark.exhaustive
def test_the_demo_and_its_exports(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert not main(["demo", "--frames", "3", "--shape", "16x16", "--rate", "250"])
    assert "Drift at the last of 3 frames" in capsys.readouterr().out
    assert not main(["export", "film.gif"])
    assert not main(["export", "film.nc", "--frames"])
    with Image.open("film.gif") as film, xarray.open_dataset("film.nc") as frames:
        assert (film.n_frames, frames.field.shape) == (3, (3, 16, 16))
    assert main(["export", "film.csv", "--frames"])
