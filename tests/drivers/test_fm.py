import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod.devices import Chirp, InstrumentError
from ophyd_specdemod.drivers import NIFM, NICounter
from ophyd_specdemod.plans import time_trace
from tests.fakes.rack import FM

DWELL, BINS = 20e-6, 50
TRIANGLE = (-15e6, 15e6, -15e6)
CHIRP = Chirp(30e6, 1e3, offsets=(-8e6, 0.0, 8e6), tables=(TRIANGLE,), table_offsets=(0.0, 4e6))
RAMP = (np.arange(BINS) + 0.5) / BINS * 30e6 - 15e6
LINE = np.column_stack([np.linspace(1, 3, 400), np.full(400, 2.0)])
NO_STAGE = {FM[FM.index("[stage]") :]: ""}
SLOWER = {"SG386": ('"16 MHz"', '"30 MHz"'), "SMB100A": ('"8 MHz"', '"14 MHz"')}


def playing(rack, changes=None, chirp=CHIRP):
    scope = rack.load_fm(changes)
    scope.awg.load(chirp)
    scope.awg.output.put(True)
    return scope


def sweeps_played(rack, count):
    """(sweeps, bins): Hz from the carrier, by the volts that left the board."""
    volts = rack.bench.fm.tape.volts("Dev1/ao2", 1 + np.arange(count * BINS))
    return volts.reshape(count, BINS) * rack.bench.fm.hertz_a_volt


def assert_smooth(rack, jump=0.005):
    assert rack.bench.piezo.largest_jump <= jump
    assert 0 < rack.bench.piezo.top_speed <= 50.05


@pytest.mark.parametrize("model", ["SG384", "SG386", "SMB100A"])
def test_generator_is_put_into_external_dc_fm_from_any_state(rack, model):
    rack.use_generator(model)
    deviation, span = SLOWER.get(model, ('"32 MHz"', '"30 MHz"'))
    scope = rack.load_fm({'"32 MHz"': deviation, '"30 MHz"': span})
    assert rack.bench.fm.hertz_a_volt == scope.awg.max_offset == float(deviation[1:3]) * 1e6
    assert not rack.bench.microwaves_on
    # No frequency that the LO takes makes the generator cut the deviation.
    for frequency in scope.lo.frequency_range:
        scope.lo.frequency.put(frequency)
        assert rack.bench.fm.hertz_a_volt == scope.awg.max_offset


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("SG386", {}, r"only above 3.0375 GHz.*Halve the deviation"),
        ("SMB100A", {}, "reaches 16 MHz at most"),
        ("SMB100A", {'"32 MHz"': '"8 MHz"'}, "reaches 15 MHz.*deviation is 8 MHz"),
        ("SG384", {'"ao2"': '"ao4"'}, "has no ao4, only 4"),
        ("SG384", {'"ao2"': '"AO1"'}, "awg.channel and stage.y.channel are both"),
        ("SG384", {"[awg]": 'marker_terminal = "PFI1"\n[awg]'}, "marker_terminal is for an AWG"),
        ("SG384", {"[lo]": '[lo]\nmixer = "external"'}, "lo.mixer is for a mixer"),
        ("SG384", {'"sg380"': '"sgs100a"'}, "has no FM input"),
        ("SG384", {"[awg]": '[awg]\nfull_scale = "12 V"'}, "within ±10 V"),
    ],
)
def test_what_fm_cannot_do_is_refused(rack, model, changes, message):
    rack.use_generator(model)
    with pytest.raises(ValueError, match=message):
        rack.load_fm(changes)
    assert (rack.board.tasks, rack.bench.piezo.top_speed) == ([], 0)


def test_counter_and_ramp_must_belong_together(rack):
    with pytest.raises(ValueError, match="no marker_terminal"):
        NIFM(rack.load().counter, channel="ao2", deviation=32e6)
    with pytest.raises(ValueError, match="nothing ties its bins to a sweep"):
        NICounter("Dev1", photon_terminal="PFI0").start(DWELL)


@pytest.mark.parametrize("fetched", [16, 3000], ids=["as asked", "board fetches far ahead"])
def test_hops_land_between_sweeps_and_in_time(rack, fetched):
    rack.board.fetched_ahead = fetched
    scope = playing(rack)
    scope.counter.start(DWELL)
    marks = []
    for table, offset in [(0, 8e6), (1, 4e6), (0, -8e6)]:
        scope.counter.read_bins(333)
        asked = rack.bench.fm.tape.clocked(rack.bench.now) // BINS
        scope.awg.select(table, offset)
        due = rack.bench.now + 1e-3 - rack.bench.fm.tape.began
        marks.append((asked, int(np.ceil(due * 1e3))))
        scope.counter.sleep(3e-3)
    sweeps = sweeps_played(rack, marks[-1][1] + 1)
    triangle = np.r_[RAMP[::2] + 0.3e6, RAMP[::-2] - 0.3e6]
    kinds = np.array([RAMP, RAMP + 8e6, triangle + 4e6, RAMP - 8e6])
    misses = np.abs(sweeps[:, None] - kinds).max(2)
    assert misses.min(1).max() < 1
    assert misses.argmin(1)[np.array(marks)].tolist() == [[0, 1], [1, 2], [2, 3]]


def test_board_that_runs_dry_is_an_error_and_the_piezo_holds(rack):
    scope = playing(rack)
    scope.stage.arm_line(np.column_stack([np.linspace(1, 3, 2000), np.ones(2000)]), 1e-3)
    with scope.awg.timed_output.lock:
        scope.counter.start(DWELL)
        rack.bench.wait(1.5)
    with pytest.raises(InstrumentError, match=r"^awg: The sweep stopped.*-200290"):
        scope.counter.read_bins(BINS)
    with pytest.raises(InstrumentError, match="cut short"):
        scope.stage.finish_line()
    scope.counter.finish()
    assert scope.stage.position == pytest.approx([1.5, 1], abs=0.01)
    scope.stage.move_to(0, 0)
    assert_smooth(rack)


def test_sweep_goes_on_while_nobody_reads(rack):
    scope, fed = playing(rack), threading.Event()
    scope.counter.start(DWELL)
    rack.board.on_write = fed.set
    for _ in range(3):
        with scope.awg.timed_output.lock:
            fed.clear()
            rack.bench.wait(0.3)
        assert fed.wait(60)
    scope.counter.read_bins(900 * BINS)
    assert np.abs(sweeps_played(rack, 900) - RAMP).max() < 1


def test_no_sequence_of_moves_lines_hops_and_stops_jumps(rack):
    scope = playing(rack)
    stage, counter = scope.stage, scope.counter
    actions = st.sampled_from(["move", "begin", "line", "count", "finish", "hop", "stop"])

    @given(st.lists(st.tuples(actions, st.integers(1, 399)), min_size=3, max_size=8))
    def run(steps):
        for action, number in steps:
            if action == "move":
                stage.move_to(number / 100, 1)
            elif action == "begin":
                stage._halt()
                path = stage.position + np.outer(np.arange(400), [1e-3, 0])
                stage._play(path, 2e-4, with_counter=False)
            elif action == "line":
                stage.arm_line(LINE, 1e-3)
            elif action == "hop":
                scope.awg.select(number % 2, 0.0)
            {
                "line": lambda: counter.start(DWELL),
                "count": lambda: counter.start(DWELL),
                "finish": counter.finish,
                "stop": stage.stop,
            }.get(action, lambda: None)()
            counter.sleep(number * 1e-4)
        stage.move_to(2, 2)
        counter.finish()
        assert rack.bench.position == pytest.approx([2, 2])
        # Only a stop of the stage's own task leaves its position unsure.
        assert_smooth(rack, jump=0.021)
        assert rack.board.tasks == []

    run()


def test_move_outlasts_the_counter(rack):
    scope = playing(rack)
    scope.counter.start(DWELL)
    scope.stage._play(
        scope.stage.position + np.outer(np.arange(400), [5e-3, 0]), 2e-4, with_counter=False
    )
    scope.counter.read_bins(30 * BINS)
    scope.counter.finish()
    assert scope.stage._wait(60)
    assert rack.bench.position == pytest.approx([2, 0], abs=0.01)
    assert_smooth(rack)


def test_usb_board_tracks_by_the_lo_and_still_stops_at_once(rack):
    rack.board.bus = type(rack.board.bus).USB
    scope = playing(rack, chirp=Chirp(30e6, 1e3))
    assert scope.detector.acquisition(tracking="bayes").microwaves.hop_step == 0
    with pytest.raises(ValueError, match="'sawtooth' or 'triangle'"):
        scope.awg.check(CHIRP)
    scope.counter.start(DWELL)
    scope.stage.move_to(0.5, 0.5)
    assert rack.bench.position == pytest.approx([0.5, 0.5])
    scope.stage.arm_line(LINE, 1e-3)
    scope.counter.start(DWELL)
    scope.counter.read_bins(100 * BINS)
    scope.stage.stop()
    rack.bench.wait(1)
    assert rack.bench.position[0] == pytest.approx(1.5, abs=0.02)
    with pytest.raises(InstrumentError, match="ended to stop the stage"):
        scope.counter.read_bins(BINS)


def test_time_trace_without_a_stage_follows_a_moving_field(RE, docs, rack):
    scope, bench = rack.load_fm(NO_STAGE), rack.bench
    scope.detector.tracking.put("bayes")
    bench.field = lambda x, y: 0 * x + 0.4e-3 * np.sin(2 * bench.now)
    RE(time_trace(scope.detector, 3, rate=100))
    field, valid = (docs.column(f"nv_{name}").ravel() for name in ("field", "valid"))
    assert valid.mean() > 0.97
    assert np.ptp(np.convolve(field, np.ones(20) / 20, "valid")) == pytest.approx(0.8e-3, rel=0.1)
    assert (bench.microwaves_on, rack.board.tasks) == (False, [])
