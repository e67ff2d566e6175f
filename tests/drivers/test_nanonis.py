"""The Nanonis driver, through the vendor's package, over a fake controller."""

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from ophyd_specdemod.devices import Frame, InstrumentError
from ophyd_specdemod.drivers import NanonisScanner
from ophyd_specdemod.plans import follow_scan
from ophyd_specdemod.rack import check_microscope
from tests.fakes.nanonis import FakeNanonis, heights
from tests.fakes.rack import EXAMPLE, TIME_TAGGER
from tests.support import rms

pytest.importorskip("nanonis_spm", reason="it comes with the dev extra")
SLOW = pytest.mark.slow
X, UP, DOWN = (-1, 1.35, 48), (0.5, 0.7, 5), (0.7, 0.5, 5)


@pytest.fixture
def nanonis(rack):
    fake = FakeNanonis(rack.bench)
    yield fake
    fake.close()


def load(rack, nanonis, changes=None, more=""):
    table = f'[scanner]\ndriver = "nanonis"\nhost = "127.0.0.1"\nport = {nanonis.port}\n{more}'
    return rack.load({**(changes or {}), EXAMPLE[EXAMPLE.index("[stage]") :]: table})


def waves(peak):
    return lambda x, y: peak * np.sin(2 * np.pi * x / 4) * np.cos(2 * np.pi * y / 5)


@pytest.mark.parametrize(
    ("peak", "tracking", "y", "top_first", "clock", "changes"),
    [
        pytest.param(0.25e-3, "off", UP, True, "pixel", None, id="fixed"),
        pytest.param(1.2e-3, "bayes", DOWN, False, "pixel", None, id="tracked", marks=SLOW),
        pytest.param(0.25e-3, "off", DOWN, True, "row", None, id="row pulses", marks=SLOW),
        pytest.param(1.2e-3, "bayes", UP, False, "pixel", TIME_TAGGER, id="tagger", marks=SLOW),
    ],
)
def test_it_recovers_a_known_map(
    RE, docs, rack, nanonis, peak, tracking, y, top_first, clock, changes
):
    rack.bench.field = field = waves(peak)
    nanonis.top_first, nanonis.by_row = top_first, clock == "row"
    scope = load(rack, nanonis, changes, f'clock = "{clock}"')
    scope.detector.tracking.put(tracking)
    RE(follow_scan(scope.detector, scope.scanner, X, y, 97, progress=False))
    image = docs.image()
    grid = np.meshgrid(image.x, image.y)
    for suffix in ("", "_retrace"):
        valid = image[f"valid{suffix}"].values
        assert valid.mean() > 0.97
        assert rms((image[f"field{suffix}"].values - field(*grid))[valid]) < 54e-6
    np.testing.assert_allclose(image.topography, heights(*grid), atol=1e-14)
    np.testing.assert_allclose(nanonis.frame, [0.175e-6, 0.6e-6, 2.4e-6, 0.25e-6, 0], rtol=1e-6)
    assert docs.of("start")[0]["plan_args"]["rate"] == pytest.approx(1 / 10.3e-3)
    assert nanonis.channels == [0, 14]
    assert not (rack.bench.microwaves_on)
    assert not (nanonis.running)


@pytest.mark.parametrize("then", ["resume", pytest.param("halt", marks=SLOW)])
def test_a_pause_stops_the_scan(RE, docs, rack, nanonis, then):
    scope = load(rack, nanonis)

    def hook(message):
        if message.command == "checkpoint" and docs.events():
            RE.msg_hook = None
            RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = lambda message: len(docs) and hook(message)
    with pytest.raises(RunEngineInterrupted):
        RE(follow_scan(scope.detector, scope.scanner, (0, 1.5, 16), (0, 1, 11), progress=False))
    assert not (rack.bench.microwaves_on)
    assert not (nanonis.running)
    getattr(RE, then)()
    assert not (rack.bench.microwaves_on)
    assert not (nanonis.running)
    if then == "resume":
        image = docs.image()
        assert nanonis.shape[1] < 11
        assert image.valid.mean() > 0.97
        truth = heights(*np.meshgrid(image.x, image.y))
        np.testing.assert_allclose(image.topography, truth, atol=1e-14)


@SLOW
def test_the_field_is_kept_when_there_is_no_topography(RE, docs, rack, nanonis, caplog):
    nanonis.channels = [0]
    scope = load(rack, nanonis)
    RE(follow_scan(scope.detector, scope.scanner, (0, 1.5, 16), UP, progress=False))
    assert docs.image().valid.mean() > 0.97
    assert np.isnan(docs.image().topography).all()
    assert caplog.text.count("does not record 'Z (m)'") == 1


@SLOW
def test_a_clock_that_is_not_wired_is_named(RE, rack, nanonis):
    rack.bench.cables["/Dev1/PFI5"] = "nothing"
    scope = load(rack, nanonis)
    with pytest.raises(InstrumentError, match="pixel clock is switched on"):
        RE(follow_scan(scope.detector, scope.scanner, (0, 1.5, 16), UP, progress=False))
    assert not rack.bench.microwaves_on


@SLOW
def test_check_starts_no_scan(rack, nanonis):
    findings = {finding.name: finding for finding in check_microscope(load(rack, nanonis))}
    assert "Nanonis, with a range of 30 by 30 µm; no pulses" in findings["scanner"].detail
    assert all(finding.passed for finding in findings.values())
    assert not [name for name in nanonis.commands if not name.endswith("Get")]


@pytest.fixture
def scanner(nanonis):
    scanner = NanonisScanner("127.0.0.1", nanonis.port)
    yield scanner
    scanner.close()


@pytest.mark.parametrize(
    ("x", "message"),
    [((0, 1, 100), "Use 96"), ((1, 0, 16), "greater x"), ((0, 15, 16), "piezo's range")],
)
def test_a_frame_that_it_cannot_scan_changes_nothing(scanner, nanonis, x, message):
    with pytest.raises(ValueError, match=message):
        scanner.prepare(Frame(x, UP, 0.01)).wait()
    assert not [name for name in nanonis.commands if not name.endswith("Get")]


def test_someone_elses_scan_is_left_alone(scanner, nanonis):
    nanonis.ends = np.inf
    with pytest.raises(InstrumentError, match="Stop it first"):
        scanner.prepare(Frame(X, UP, 0.01)).wait()
    scanner.stop()
    assert nanonis.running


def test_what_it_takes_is_read_back(scanner, nanonis):
    nanonis.square = True
    with pytest.raises(InstrumentError, match="took 48 by 48 pixels"):
        scanner.prepare(Frame(X, UP, 0.01)).wait()
    nanonis.errors["Scan.FrameSet"] = "Scan module not running"
    with pytest.raises(InstrumentError, match="afm: Scan_FrameSet failed: Scan module not"):
        scanner.prepare(Frame(X, UP, 0.01)).wait()


def test_a_lost_connection_is_an_error_and_is_made_again(scanner, nanonis):
    nanonis.hang_up()
    with pytest.raises(InstrumentError, match="no proper answer"):
        scanner.running()
    assert scanner.running() is False


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        ({'pixel_clock_terminal = "PFI5"': ""}, "", "needs its pulses counted"),
        (None, 'clock = "line"', "scanner.clock must be one of"),
        (None, "jitter = 0.1", "unknown key 'scanner.jitter'"),
    ],
)
def test_mistakes_in_the_file_come_before_connecting(rack, nanonis, changes, more, message):
    with pytest.raises(ValueError, match=message):
        load(rack, nanonis, changes, more)
    assert nanonis.commands == []
