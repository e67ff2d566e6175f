import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod.devices import Chirp, InstrumentError
from ophyd_specdemod.drivers import NICounter, PiezoAxis
from tests.fakes.rack import SHARED_REFERENCE

# The fake's readback is 1 mV off, which is 4 nm.
READBACK, MAX_SPEED = 0.005, 50
LINE = np.column_stack([np.linspace(1, 3, 400), np.full(400, 2.0)])


def playing(rack, changes=None):
    scope = rack.load(changes)
    scope.awg.load(Chirp(30e6, 1e3))
    scope.awg.output.put(True)
    return scope


def assert_smooth(rack, jump=READBACK):
    assert rack.bench.piezo.largest_jump <= jump
    assert 0 < rack.bench.piezo.top_speed <= MAX_SPEED * 1.001


def test_counts_survive_the_roll_over(rack):
    rack.board.first_total = 2**32 - 1000
    counter = playing(rack).counter
    counter.start(20e-6)
    counts = np.concatenate([counter.read_bins(100) for _ in range(10)])
    assert counts.max() < 30
    assert int(counts.sum()) == pytest.approx(8000, abs=400)


def test_fork_edges_fall_in_the_photons_bins(rack):
    counter = playing(rack).counter
    counter.start(2e-6, fork=True)
    edges = []
    for count in (3, 4997, 5000):
        assert len(counter.read_bins(count)) == count
        edges += counter.read_fork(count).tolist()
    assert len(edges) == 10_000
    assert sum(edges) == pytest.approx(32_768 * 0.02, abs=1)
    assert set(np.diff(np.flatnonzero(edges))) == {15, 16}
    counter.start(2e-6)
    with pytest.raises(ValueError, match="fork=True"):
        counter.read_fork(1)


@pytest.mark.parametrize("signal", ["fork", "pixel_clock"])
def test_further_input_needs_a_terminal(rack, signal):
    counter = rack.load({f"{signal}_terminal": "#"}).counter
    with pytest.raises(ValueError, match=f"{signal}_terminal"):
        counter.start(20e-6, **{signal: True})


def test_dwell_off_the_timebase_is_refused(rack):
    with pytest.raises(ValueError, match="multiple of 100 ns"):
        rack.load({'"20 us"': '"6.25 us"'})
    rack.load({'"20 us"': '"6.25 us"'} | SHARED_REFERENCE)


def test_coerced_bin_clock_is_refused(rack, monkeypatch):
    counter = playing(rack).counter
    monkeypatch.setattr(rack.board, "get_chan_attribute_uint32", lambda *_: 101)
    with pytest.raises(InstrumentError, match="202 ticks instead of 200"):
        counter.start(20e-6)
    assert rack.board.tasks == []


def test_free_running_counter_is_refused():
    with pytest.raises(ValueError, match="not tied to the AWG"):
        NICounter("Dev1", photon_terminal="PFI0", marker_terminal="PFI1")


def test_missing_marker_is_named(rack):
    del rack.bench.cables["/Dev1/PFI1"]
    counter = playing(rack).counter
    counter.start(20e-6)
    with pytest.raises(InstrumentError, match=r"^counter: No bins.*marker_terminal.*-200284"):
        counter.read_bins(50)


def test_missing_timebase_is_not_blamed_on_the_marker(rack):
    counter = playing(rack).counter
    counter.start(20e-6)
    counter.read_bins(50)
    del rack.bench.cables["/Dev1/PFI2"]
    with pytest.raises(InstrumentError, match=r"^counter: The bins stopped.*10 MHz cable"):
        counter.read_bins(50)
    counter.start(20e-6)
    with pytest.raises(InstrumentError, match=r"^counter: No bins.*timebase_terminal"):
        counter.read_bins(50)


def test_unnamed_sample_clock_is_not_blamed_on_a_cable(rack):
    counter = playing(rack).counter
    counter.bin_clock_terminal = ""
    with pytest.raises(InstrumentError, match=r"no source for its sample clock.*-200303"):
        counter.start(20e-6)


def leave_route(number):
    """As another program does when it makes pulses with that counter."""
    import nidaqmx

    with nidaqmx.Task() as task:
        task.co_channels.add_co_pulse_chan_ticks(f"Dev1/ctr{number}", "PFI9", initial_delay=2)
        task.start()


@pytest.mark.parametrize("left_routed", [False, True])
@pytest.mark.parametrize("number", [0, 3])
def test_bin_clock_comes_out_of_no_pin(rack, number, left_routed):
    if left_routed:
        leave_route(number)
        assert rack.board.clocked_pins == set(rack.board.routes) == {f"/Dev1/PFI{12 + number}"}
        rack.board.clocked_pins.clear()
    counter = playing(
        rack, {'pixel_clock_terminal = "PFI5"': f'clock_counter = "ctr{number}"'}
    ).counter
    counter.start(20e-6)
    assert counter.read_bins(50).any()
    assert (rack.board.clocked_pins, rack.board.routes) == (set(), {})


def test_pin_that_another_program_is_using_is_left_to_it(rack):
    rack.board.pins_in_use.add("/Dev1/PFI12")
    counter = playing(rack).counter
    counter.start(20e-6)
    assert counter.read_bins(50).any()


def test_missing_reference_is_named_and_everything_is_let_go(rack):
    del rack.bench.cables["/Dev1/PFI4"]
    with pytest.raises(InstrumentError, match="reference_terminal"):
        rack.load(SHARED_REFERENCE)
    assert (rack.board.tasks, rack.card.is_open) == ([], False)


def test_other_families_are_refused(rack):
    rack.board.category = type(rack.board.category).M_SERIES_DAQ
    with pytest.raises(InstrumentError, match="X Series"):
        rack.load()


def test_usb_latency_is_added_to_both_retune_times(rack):
    rack.board.bus = type(rack.board.bus).USB
    scope = rack.load()
    assert scope.lo.settle_time == pytest.approx(22e-3)
    assert scope.awg.hop_latency == pytest.approx(21.2e-3)


@pytest.mark.parametrize("found", [(3.0, 5.0), (-0.5, 9.0)], ids=["inside", "outside the travel"])
@pytest.mark.parametrize("simultaneous", [False, True], ids=["multiplexed", "simultaneous"])
def test_stage_starts_from_the_voltage_that_it_finds(rack, found, simultaneous):
    rack.board.simultaneous = simultaneous
    rack.bench.piezo.rest_at(found)
    stage = rack.load().stage
    assert rack.bench.piezo.top_speed == 0
    assert stage.position == pytest.approx(np.array(found) * 4, abs=READBACK)
    stage.x.move(10)
    stage.y.move(29)
    assert rack.bench.position == pytest.approx([10, 29])
    assert_smooth(rack)


def test_narrow_limits_do_not_switch_the_output_range(rack):
    rack.bench.piezo.rest_at((2, 2))
    rack.load({'"30 um"': '"10 um"'}).stage.move_to(7, 7)
    assert_smooth(rack)


def test_stage_notices_another_program_after_a_rest(rack, monkeypatch):
    stage = rack.load().stage
    stage.move_to(1, 1)
    monkeypatch.setattr("ophyd_specdemod.drivers._ni_stage._TRUSTED_SECONDS", -1)
    assert stage.position.tolist() == [1, 1]
    rack.bench.piezo.rest_at((2, 2))
    stage.move_to(1, 1)
    assert_smooth(rack)


def test_no_sequence_of_moves_lines_and_stops_jumps(rack):
    scope = playing(rack)
    stage, counter, board = scope.stage, scope.counter, rack.board

    @given(
        st.lists(st.tuples(st.sampled_from(["move", "ramp", "arm", "line"]), st.integers(1, 399)))
    )
    def run(actions):
        for action, number in actions[:6]:
            if action == "move":
                stage.move_to(number / 100, 1)
            elif action == "ramp":
                # Left playing, as by a thread that died.
                stage._halt()
                path = stage.position + np.outer(np.arange(400), [1e-3, 0])
                stage._play(path, 2e-4, with_counter=False)
                rack.bench.wait(number * 2e-4)
                stage.stop()
            else:
                stage.arm_line(LINE, 1e-3)
                if action == "line":
                    counter.start(20e-6)
                    rack.bench.wait(number * 1e-3)
                    counter.finish()
        stage.move_to(2, 2)
        assert rack.bench.position == pytest.approx([2, 2])
        # A stop leaves the position unsure by what is travelled while it takes effect.
        assert_smooth(rack, jump=0.021)
        assert board.tasks == []

    run()


def test_stop_from_another_thread_ends_a_ramp(rack):
    stage, under_way = rack.load().stage, threading.Event()
    rack.board.poll_step = 1e-4
    rack.board.on_poll = lambda: rack.bench.position[0] > 0.1 and under_way.set()
    status = stage.x.set(30)
    assert under_way.wait(60)
    stage.stop()
    assert "stopped before it arrived" in str(status.exception(60))
    held = rack.bench.position
    rack.bench.wait(5)
    assert rack.bench.position.tolist() == held.tolist()
    assert 0.1 < held[0] < 29
    assert stage.position == pytest.approx(held, abs=0.021)


def test_failed_output_task_is_read_back(rack, monkeypatch):
    from nidaqmx.errors import DaqError

    def starve():
        if rack.bench.position[0] > 2:
            raise DaqError("The generation has stopped.", -200290)

    stage = rack.load().stage
    rack.board.on_poll = starve
    with pytest.raises(InstrumentError, match=r"^stage: .*-200290"):
        stage.move_to(20, 0)
    rack.board.on_poll = lambda: None
    stage.move_to(0, 0)
    assert_smooth(rack)


def test_line_that_is_never_triggered_times_out(rack, monkeypatch):
    monkeypatch.setattr("ophyd_specdemod.devices._stage._TIMEOUT_MARGIN", 0.02)
    stage = rack.load().stage
    stage.arm_line(np.array([stage.position]), 1e-3)
    with pytest.raises(InstrumentError, match="did not finish"):
        stage.finish_line()
    assert rack.board.tasks == []


def test_negative_scale_mirrors_the_voltage():
    assert PiezoAxis("ao0", -0.5, (0, 10)).volts == (-5, 0)
    with pytest.raises(ValueError, match=r"needs -5 to -?0 V"):
        PiezoAxis("ao0", -0.5, (0, 10), voltage_range=(0, 10))
