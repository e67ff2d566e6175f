"""follow_scan behind a simulated AFM controller."""

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from ophyd_specdemod import load_image, reprocess
from ophyd_specdemod.callbacks import LiveFieldImage
from ophyd_specdemod.demod import Reason
from ophyd_specdemod.devices import AFMScanner, Frame, InstrumentError
from ophyd_specdemod.files import export_image
from ophyd_specdemod.plans import follow_scan
from ophyd_specdemod.sim import Probe, Sample, SimulatedAFM, simulated_microscope
from tests.support import microwaves_on, rms

X, Y, RATE = (0, 1.55, 32), (0, 0.35, 8), 1000 / 7.3
# Neighbours differ by twenty times the noise of this probe, so any shift shows.
BRIGHT = Probe(count_rate=40e6)
PATTERN = np.random.default_rng(0).uniform(-150e-6, 150e-6, (8, 32))


def waves(x, y):
    return 1.2e-3 * np.sin(2 * np.pi * x / 4) * np.cos(2 * np.pi * y / 5)


@pytest.fixture
def scope():
    return simulated_microscope(sample=PATTERN, probe=BRIGHT)


def follow(scope, afm, x=X, y=Y, rate=RATE, **options):
    return follow_scan(scope.detector, afm, x, y, rate, progress=False, **options)


def errors(scope, image, suffix=""):
    error = image[f"field{suffix}"].values - scope.true_field(image.x, image.y)
    return error[image[f"valid{suffix}"].values]


def assert_unsheared(scope, image):
    for suffix in ["", "_retrace"][: 1 + ("field_retrace" in image)]:
        error = errors(scope, image, suffix)
        assert rms(error) < 12e-6
        assert np.abs(error).max() < 45e-6
    assert not microwaves_on(scope)


def pause_at(RE, scope, afm, seconds):
    """Pause once the frame has run for this long."""

    def hook(message):
        if afm.edges.size and scope.counter.now() > afm.edges[0, 0, 0] + seconds:
            RE.msg_hook = None
            RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = hook


def test_jitter_a_dropped_pulse_a_doubled_pulse_and_a_stop(RE, docs, scope, caplog):
    stop = 5 * 2 * (32 / RATE + 0.05) + 20.5 / RATE
    afm = SimulatedAFM(scope, jitter=0.01, dropped=[70], doubled=[140], stop_after=stop)
    RE(follow(scope, afm))
    docs.validate()
    image = docs.image()
    assert_unsheared(scope, image)
    assert image.valid.sum("x").values.tolist() == [32] * 5 + [20, 0, 0]
    assert image.valid_retrace.sum("x").values.tolist() == [32] * 5 + [0, 0, 0]
    assert (image.reason.values[~image.valid.values] == Reason.NOT_SCANNED).all()
    assert np.isnan(image.field[5, 20:]).all()
    assert np.argwhere(image.placement.values == 1).tolist() == [[1, 6]]
    on_pixels = np.diff(afm.edges[:5]).sum()
    used = (image.sweeps[:5].sum() + image.sweeps_retrace[:5].sum()) * 1e-3 / on_pixels
    assert 0.99 < used < 1.01
    heights = afm.heights(*np.meshgrid(image.x, image.y))
    np.testing.assert_array_equal(image.topography[:5], heights[:5])
    assert "1 extra pulses were ignored, 1 pixels were placed" in caplog.text
    assert "stopped after 6 of 8 rows" in caplog.text


@pytest.mark.parametrize(
    ("options", "y"),
    [
        ({"clock": "row", "dropped": [5], "doubled": [8]}, Y),
        ({"clock": "row", "retrace": False, "remote": False}, (0.35, 0, 8)),
        ({"retrace": False, "retrace_speed": 10, "dropped": [0, 95]}, (0.35, 0, 8)),
        ({"turnaround": 0, "remote": False, "dropped": [32]}, Y),
        ({}, (0.1, 0.1, 1)),
    ],
    ids=["row pulses", "trace only, down", "flyback", "no turn-around", "one row"],
)
def test_kinds_of_frame(RE, docs, scope, capsys, options, y):
    afm = SimulatedAFM(scope, jitter=0.002, **options)
    RE(follow(scope, afm, y=y))
    image = docs.image()
    assert_unsheared(scope, image)
    assert image.valid.all()
    assert ("topography" in image, "field_retrace" in image) == (afm.remote, afm.retrace)
    assert ("Start the AFM now" in capsys.readouterr().out) != afm.remote


def test_with_row_pulses_the_row_of_a_stop_is_marked(RE, docs, scope):
    afm = SimulatedAFM(scope, clock="row", retrace=False, remote=False, stop_after=1.8)
    RE(follow(scope, afm))
    image = docs.image()
    assert_unsheared(scope, image)
    assert image.reason[:, 0].values.tolist() == [0] * 3 + [Reason.UNPLACED] + [6] * 4


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"tracking": "bayes"}, 62e-6),
        pytest.param({"sweep_shape": "adaptive"}, 55e-6, marks=pytest.mark.slow),
        pytest.param({"tracking": "bayes", "actuator": "lo"}, 70e-6, marks=pytest.mark.slow),
        pytest.param(
            {"tracking": "bayes", "sweep_shape": "triangle"}, 62e-6, marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
@pytest.mark.parametrize("retrace", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_tracking(RE, docs, settings, most, retrace):
    scope = simulated_microscope(sample=Sample(waves))
    scope.detector.configure(settings)
    afm = SimulatedAFM(scope, jitter=0.01, retrace=retrace, retrace_speed=1 if retrace else 20)
    RE(follow(scope, afm, x=(0, 4.95, 100), y=(0, 0.25, 6)))
    image = docs.image()
    assert image.valid.mean() > (0.85 if "actuator" in settings else 0.98)
    assert rms(errors(scope, image)) < most
    assert np.abs(errors(scope, image)).max() < 400e-6
    if "sweep_shape" in settings:
        assert (image.sweep_table > 0).mean() > 0.5


@pytest.mark.slow
def test_adaptive_sweeps_go_on_after_the_computer_has_stalled(RE, docs):
    scope = simulated_microscope(sample=Sample(waves))
    scope.detector.sweep_shape.put("adaptive")
    afm, read, stalls = SimulatedAFM(scope), scope.counter.read_bins, [0.5]

    def stalling(count):
        if stalls and afm.edges.size and scope.counter.now() > afm.edges[0, 0, 50]:
            scope.counter.sleep(stalls.pop())
        return read(count)

    scope.counter.read_bins = stalling
    RE(follow(scope, afm, x=(0, 4.95, 100), y=(0, 0.15, 4)))
    later = docs.image().isel(y=slice(1, None))
    assert not stalls
    assert later.valid.mean() > 0.98
    assert (later.sweep_table > 0).mean() > 0.5


def test_pixels_where_the_resonance_is_lost_are_not_valid(RE, docs):
    scope = simulated_microscope(sample=Sample(lambda x, y: 1.5e-3 * (x > 1) + 0 * y))
    RE(follow(scope, SimulatedAFM(scope), y=(0, 1, 3)))
    valid = docs.image().valid
    assert valid[:, :18].mean() > 0.95
    assert valid[:, 23:].mean() < 0.05


def test_gradiometry(RE, docs):
    scope = simulated_microscope(
        sample=Sample(lambda x, y: 2e-3 * x + 0 * y), probe=BRIGHT, fork_amplitude=20e-9
    )
    scope.detector.configure({"gradiometry": True, "dwell": 5e-6})
    RE(
        follow(
            scope, SimulatedAFM(scope, max_turnaround=0.1), (-0.1, 0.1, 8), (0, 1, 2), 1 / 0.0203
        )
    )
    image = docs.image()
    assert image.gradient.mean() == pytest.approx(2000, rel=0.1)
    assert image.gradient_retrace.mean() == pytest.approx(2000, rel=0.1)


@pytest.mark.parametrize("clock", ["pixel", "row"])
def test_after_a_pause_a_remote_afm_scans_the_rows_that_are_left(RE, docs, scope, clock):
    afm = SimulatedAFM(scope, clock=clock)
    pause_at(RE, scope, afm, 1.0)
    with pytest.raises(RunEngineInterrupted):
        RE(follow(scope, afm))
    assert not (microwaves_on(scope))
    assert not (afm.running())
    RE.resume()
    assert 0 < afm.frame.first_row < 8
    assert docs.column("nv_row").tolist() == list(range(8))
    assert docs.image().valid.all()
    assert np.isfinite(docs.image().topography).all()
    assert_unsheared(scope, docs.image())


@pytest.mark.parametrize(("remote", "then"), [(False, "resume"), (False, "abort"), (True, "abort")])
def test_a_pause_keeps_every_pixel_that_was_counted(RE, docs, scope, remote, then):
    afm = SimulatedAFM(scope, remote=remote)
    pause_at(RE, scope, afm, 0.5)
    with pytest.raises(RunEngineInterrupted):
        RE(follow(scope, afm))
    counted = (afm.edges[:, :, 1:] < scope.counter.now() - 1e-3).sum()
    scope.counter.sleep(0.77)
    getattr(RE, then)()
    image = docs.image()
    assert 32 < counted < 8 * 64
    assert 0 <= counted - image.valid.sum() - image.valid_retrace.sum() + 1 <= 2
    assert_unsheared(scope, image)


@pytest.mark.parametrize("remote", [True, False])
def test_a_counter_that_fails_in_mid_frame(RE, docs, scope, remote):
    afm = SimulatedAFM(scope, remote=remote)
    start = afm._start

    def start_with_a_fault(frame):
        afm._start = start
        start(frame)
        scope.inject_fault("overrun", after=2.2)

    afm._start = start_with_a_fault
    if remote:
        RE(follow(scope, afm))
    else:
        with pytest.raises(InstrumentError, match="overrun"):
            RE(follow(scope, afm))
    assert docs.image().valid[: 8 if remote else 3].all()
    assert_unsheared(scope, docs.image())


def test_no_pulses(RE, scope):
    with pytest.raises(InstrumentError, match="no frame of pulses in 2 s"):
        RE(follow(scope, AFMScanner(max_turnaround=0.1), timeout=1.5))
    assert not microwaves_on(scope)


def test_a_frame_that_is_under_way_already_is_not_followed(RE, docs, scope):
    afm = SimulatedAFM(scope, remote=False)
    RE(bps.prepare(afm, Frame(X, (0, 0.35, 80), 1 / RATE), wait=True))
    RE(bps.trigger(afm, wait=True))
    with pytest.raises(InstrumentError, match="coming already"):
        RE(follow(scope, afm))
    assert docs.events() == []


def test_an_afm_that_scans_another_frame_gives_no_image(RE, docs, scope):
    afm = SimulatedAFM(scope, remote=False)
    start = afm._start
    afm._start = lambda frame: start(Frame((0, 1.55, 40), Y, frame.pixel_time))
    with pytest.raises(InstrumentError, match="groups of 40, and a row has 32"):
        RE(follow(scope, afm))
    assert docs.events() == []


def test_refusals_come_before_anything_happens(RE, scope):
    afm = SimulatedAFM(scope)
    for options, message in [
        ({"x": (0, 1, 4)}, "at least 8 pixels"),
        ({"x": (0, 900, 32)}, "must lie within"),
        ({"rate": 2000}, "shorter than one sweep"),
    ]:
        with pytest.raises(ValueError, match=message):
            RE(follow(scope, afm, **options))
    with pytest.raises(TypeError, match="AFMScanner"):
        RE(follow(scope, scope.stage))
    scope.detector.transition.put("both")
    with pytest.raises(ValueError, match="between transitions"):
        RE(follow(scope, afm))
    scope.counter.has_pixel_clock = False
    with pytest.raises(ValueError, match="pixel_clock_terminal"):
        RE(follow(scope, afm))
    assert scope.counter.now() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape", [pytest.param("sawtooth", marks=pytest.mark.exhaustive), "adaptive"]
)
def test_live_image_storage_reprocessing_and_export(RE, docs, store, tmp_path, shape):
    scope = simulated_microscope()
    scope.detector.sweep_shape.put(shape)
    RE.subscribe(store)
    live = LiveFieldImage()
    (uid,) = RE(follow(scope, SimulatedAFM(scope, stop_after=3.0, dropped=[5])), live)
    image = load_image(store.client[uid])
    assert image.equals(docs.image())
    assert live.figure.axes[0].images[0].get_array().count() == image.valid.sum()
    again = load_image(store.client[reprocess(store.client[uid], store, progress=False)])
    for name in ("field", "field_retrace", "reason", "reason_retrace", "placement", "topography"):
        np.testing.assert_array_equal(again[name], image[name])
    options = {"binning": 2, "denoise": True, "progress": False}
    binned = load_image(store.client[reprocess(store.client[uid], store, **options)])
    assert binned.valid[:2].all()
    assert not binned.valid[3].any()
    for suffix in ("nc", "gwy", "csv", "png"):
        export_image(image, path := tmp_path / f"image.{suffix}")
        assert path.stat().st_size
