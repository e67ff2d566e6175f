import ast
import importlib.metadata
import inspect

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod.devices import Chirp, InstrumentError
from ophyd_specdemod.drivers import TimeTaggerCounter
from ophyd_specdemod.drivers._tag_bins import TagBins
from tests.fakes import time_tagger as fake
from tests.fakes.rack import TIME_TAGGER

DWELL, BINS = 20e-6, 50
PHOTON, MARKER = 1, 2


def counting(rack, keys="", changes=None):
    scope = rack.load(TIME_TAGGER | {"[awg]": f"{keys}\n[awg]"} | (changes or {}))
    scope.awg.load(Chirp(30e6, 1e3))
    scope.awg.output.put(True)
    scope.counter.start(DWELL)
    return scope.counter


@pytest.fixture(scope="module")
def vendor():
    """The installed package's definitions by name. It is parsed, and none of it runs."""
    try:
        installed = importlib.metadata.distribution("Swabian-TimeTagger")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("Swabian-TimeTagger is not installed; it comes with the dev extra")
    source = installed.locate_file("Swabian/TimeTagger/__init__.py").read_text("utf-8")
    return members(ast.parse(source), {})


def members(node, classes):
    found = {}
    for base in getattr(node, "bases", []):
        found |= members(classes.get(ast.unparse(base)), classes)
    for item in getattr(node, "body", []):
        if isinstance(item, ast.FunctionDef | ast.ClassDef):
            found[item.name] = item
        elif isinstance(item, ast.AnnAssign):
            found[ast.unparse(item.target)] = item
    return found


def parameters(definition):
    for argument in definition.args.args:
        argument.annotation = None
    return f"({ast.unparse(definition.args)})"


@pytest.mark.parametrize("kind", [fake.TimeTagger, fake.TimeTagStream, fake.TimeTagStreamBuffer])
def test_fake_classes_have_the_vendors_signatures(vendor, kind):
    theirs = members(vendor[kind.__name__], vendor)
    # Only a stream is ever constructed by the driver.
    for_tests = {"package", "delivered"} | (set() if kind is fake.TimeTagStream else {"__init__"})
    ours = {
        name: member
        for name, member in vars(kind).items()
        if inspect.isfunction(member) or isinstance(member, property)
        if name not in for_tests and (name.endswith("__") or not name.startswith("_"))
    }
    assert len(ours) >= 3
    for name, member in ours.items():
        if isinstance(member, property):
            assert ast.unparse(theirs[name].value).startswith("property("), name
        else:
            assert str(inspect.signature(member)) == parameters(theirs[name]), name


def test_fake_functions_have_the_vendors_signatures(vendor):
    package = fake.TimeTagger(None).package()
    for name in ("createTimeTagger", "freeTimeTagger"):
        assert str(inspect.signature(getattr(package, name))) == parameters(vendor[name])


@given(st.integers(0, 2**32), st.integers(1, 40), st.integers(0, 60))
def test_every_tag_lands_in_its_bin_however_the_stream_is_cut(seed, bins, cuts):
    random = np.random.default_rng(seed)
    width = 1_000_000 + random.integers(-100, 101)
    expected = random.poisson(2, 6 * bins)
    inside = np.repeat(np.arange(6 * bins), expected) * width
    inside += random.choice([1, width // 2, width - 1], len(inside))
    photons = np.concatenate([[-5 * width, -1], inside, [6 * bins * width + 1]])
    times = fake.UPTIME + np.concatenate([photons, np.arange(7) * bins * width])
    channels = np.repeat([PHOTON, MARKER], [len(photons), 7])
    tag_bins = TagBins(1e-6, bins, MARKER, {"photon": PHOTON})
    totals = []
    for block in np.split(np.argsort(times), np.sort(random.integers(0, len(times), cuts))):
        tag_bins.add(times[block], channels[block])
        totals += tag_bins.take("photon", random.integers(tag_bins.ready("photon") + 1)).tolist()
    totals += tag_bins.take("photon", tag_bins.ready("photon")).tolist()
    assert np.diff(totals).tolist() == expected.tolist()


def test_totals_roll_over_as_a_cards_do(rack):
    counter = counting(rack)
    counter._bins._tallies["photon"]._counted = 2**32 - 1000
    counts = counter.read_bins(1000)
    assert counts.max() < 30
    assert int(counts.sum()) == pytest.approx(8000, abs=400)


def test_first_sweep_begins_after_start_though_older_tags_are_on_their_way(rack):
    counter, bench = counting(rack), rack.bench
    rack.tagger.latency = 30e-3
    bench.wait(0.1)
    bench.pixel_pulses = bench.now - np.arange(1, 500) * 1e-4
    counter.start(DWELL, pixel_clock=True)
    assert counter.read_bins(50 * BINS).any()
    assert not counter.read_pixel_clock(50 * BINS).any()


def test_position_is_not_behind_however_long_the_backlog(rack):
    counter, bench = counting(rack), rack.bench
    counter.read_bins(BINS)
    before = counter.elapsed_bins()
    rack.tagger.latency = 0.5
    bench.wait(0.1)
    assert counter.elapsed_bins() - before >= 100 * BINS


def overflow(times, channels, types):
    return times, channels, np.full_like(types, fake.OVERFLOW_BEGINS)


def invalid_time_base(times, channels, types):
    return times, channels, np.ones_like(types)


def drop_marker(times, channels, types):
    return times, np.where(np.cumsum(channels == MARKER) == 1, PHOTON, channels), types


def add_marker(times, channels, types):
    channels[np.flatnonzero(channels == PHOTON)[:1]] = MARKER
    return times, channels, types


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (overflow, "Overflow"),
        (invalid_time_base, "Overflow"),
        (drop_marker, r"Two sweep markers are 2000\.1 µs apart, not 1000 µs"),
        (add_marker, "Two sweep markers are .* apart, not 1000 µs"),
    ],
)
def test_spoilt_stream_is_an_error_until_a_restart(rack, spoil, message):
    counter, sound = counting(rack), rack.tagger.spoil
    counter.read_bins(5 * BINS)
    rack.bench.wait(0.01)
    rack.tagger.spoil = spoil
    with pytest.raises(InstrumentError, match=f"^counter: {message}"):
        counter.read_bins(20 * BINS)
    rack.tagger.spoil = sound
    for read in (lambda: counter.read_bins(BINS), counter.elapsed_bins):
        with pytest.raises(InstrumentError, match=message):
            read()
    counter.start(DWELL)
    assert counter.read_bins(BINS).any()


def test_read_that_is_interrupted_leaves_no_gap_unnoticed(rack):
    counter, sound = counting(rack), rack.tagger.spoil
    rack.tagger.spoil = interrupt
    with pytest.raises(KeyboardInterrupt):
        counter.read_bins(BINS)
    rack.tagger.spoil = sound
    with pytest.raises(InstrumentError, match="cut short"):
        counter.read_bins(BINS)


def test_buffer_that_is_just_full_is_an_overrun(rack):
    counter = counting(rack, "buffer_tags = 30000")
    assert counter.read_bins(200 * BINS).sum() > 60_000
    rack.bench.wait(0.1)
    with pytest.raises(InstrumentError, match=r"Overrun.*buffer_tags"):
        counter.read_bins(200 * BINS)


@pytest.mark.parametrize(
    ("keys", "cable", "message"),
    [
        ("", None, "No sweeps arrived.*marker_channel"),
        ('trigger_levels = { marker = "1.5 V" }', "X0", "No sweeps arrived.*trigger_levels"),
        ("", "X1", r"0\.1000\d* µs apart, not 1000 µs.*X0"),
    ],
)
def test_marker_faults_are_named(rack, keys, cable, message):
    rack.bench.cables |= {MARKER: cable, PHOTON: None}
    with pytest.raises(InstrumentError, match=message):
        counting(rack, keys).read_bins(BINS)


def test_bins_that_do_not_fill_a_sweep_are_refused(rack):
    counter = counting(rack)
    with pytest.raises(ValueError, match="1 µs or more"):
        counter.start(0.5e-6)
    with pytest.raises(ValueError, match=r"holds 49\.95.*Choose a dwell"):
        counter.start(20.02e-6)


def test_counting_needs_a_chirp(rack):
    with pytest.raises(ValueError, match="load a chirp"):
        rack.load(TIME_TAGGER).counter.start(DWELL)


def test_marker_that_also_fires_as_it_falls_is_not_taken_for_shorter_sweeps(rack, monkeypatch):
    monkeypatch.setattr(rack.bench, "edges", lambda _: np.array([0, 0.5e-3]))
    with pytest.raises(InstrumentError, match=r"500\.025 µs apart, not 1000 µs"):
        counting(rack).read_bins(BINS)


def test_stuck_stream_is_named_and_let_go(rack):
    counter = counting(rack)
    rack.tagger.stuck = True
    with pytest.raises(InstrumentError, match="stuck"):
        counter.start(DWELL)
    assert rack.tagger.streams == []
    with pytest.raises(InstrumentError, match="not counting"):
        counter.read_bins(1)


@pytest.mark.parametrize(("keys", "each"), [("", 2), ('dead_time = "20 ns"', 1)])
def test_dead_time_removes_a_cables_echo(rack, keys, each):
    rack.tagger.ringing = True
    counter = counting(rack, keys, {"photon_channel = 1": "photon_channel = -1"})
    assert counter.read_bins(5000).mean() == pytest.approx(8 * each, rel=0.02)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({fake.SERIAL: "1"}, InstrumentError, "^counter: No Time Tagger"),
        ({"fork_channel = 3": "fork_channel = 9"}, ValueError, "fork_channel is 9.*1 to 8"),
        ({"[awg]": 'trigger_levels.photon = "3 V"\n[awg]'}, ValueError, "photon is 3 V"),
    ],
)
def test_what_the_tagger_lacks_is_refused_and_everything_is_let_go(rack, changes, error, message):
    with pytest.raises(error, match=message):
        rack.load(TIME_TAGGER | changes)
    assert not any([rack.tagger.is_open, rack.card.is_open, rack.bench.microwaves_on])


def test_closing_frees_the_tagger(rack):
    counter = counting(rack)
    assert counter.identify() == f"Swabian Time Tagger Ultra, serial {fake.SERIAL}"
    counter.close()
    assert (rack.tagger.is_open, rack.tagger.streams) == (False, [])


def test_no_serial_number_never_takes_the_first_tagger(rack):
    with pytest.raises(ValueError, match="serial number"):
        TimeTaggerCounter("", awg=None, photon_channel=1, marker_channel=2)
