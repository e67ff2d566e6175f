"""What plans rely on, held alike by the simulated instruments and by the drivers over fakes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from ophyd import Signal
from ophyd.utils import LimitError

from ophyd_specdemod.demod import Sweep, demodulate
from ophyd_specdemod.devices import Chirp, InstrumentError
from ophyd_specdemod.drivers import SignalLO
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.fakes.rack import FM_WITH_PHOTODIODE, PHOTODIODE, SHARED_REFERENCE, TIME_TAGGER
from tests.support import HZ_PER_TESLA, microwaves_on

RESONANCE = 2.87e9 - 2.75e-3 * HZ_PER_TESLA
CHIRP = Chirp(30e6, 1e3, offsets=(-6e6, 0.0, 6e6))
DWELL, BINS = 20e-6, 50
TESLA_PER_UM = 100e-6


def slope(x, y):
    return TESLA_PER_UM * x


@dataclass
class Rig:
    scope: Any
    emitting: Any
    bench: Any = None
    tagger: Any = None

    def __getattr__(self, name):
        return getattr(self.scope, name)

    def switch_on(self, chirp=CHIRP):
        self.awg.load(chirp)
        self.lo.frequency.put(RESONANCE - self.awg.baseband)
        self.lo.power.put(0)
        self.awg.output.put(True)
        self.lo.output.put(True)
        self.counter.sleep(self.lo.settle_time)

    def start(self, **inputs):
        """Gives the moment at which the first bin truly begins."""
        bench, counter = self.bench, self.counter
        counter.start(DWELL, **inputs)
        if bench is None:
            return counter.started_at
        if bench.fm.hertz_a_volt:
            return bench.fm.tape.began
        # A Time Tagger has dropped the tags that were delivered by now.
        return bench.boundary_after(self.tagger.delivered() if self.tagger.is_open else bench.now)

    def sweeps(self, count):
        return self.counter.read_bins(count * BINS).reshape(count, BINS)

    def dip_now(self, direction="up"):
        self.counter.start(DWELL)
        counts = self.sweeps(1000)
        self.counter.finish()
        return dip(counts, direction)

    def first_dips(self, move, latency, rounds):
        """Where the dip is in the first sweep that `latency` vouches for, after moving ∓6 MHz."""
        self.switch_on()
        self.counter.start(DWELL)
        firsts, read = {-6e6: [], 6e6: []}, 0
        for shift in list(firsts) * rounds:
            move(shift)
            first = int(np.ceil(self.counter.elapsed_bins() / BINS + latency * 1e3 - 1e-6))
            firsts[shift].append(self.sweeps(first + 1 - read)[-1])
            read = first + 1
        return [dip(counts) for counts in firsts.values()]


def dip(counts, direction="up"):
    """Hz from the window's centre."""
    sweep = Sweep(center=0, span=30e6, rate=1e3, dwell=DWELL, direction=direction)
    return demodulate(np.sum(counts, 0), sweep).frequency


def soft_lo(bench, make):
    """A source on the bench with nothing but three signals."""
    state = {"frequency": 1e3, "power": -30.0, "output": 0}

    def write(role, value):
        state[role] = value
        bench.lo_frequency.change(bench.now + 1e-3, state["frequency"] * 1e6)
        bench.lo_milliwatts.change(bench.now, state["output"] * 10 ** (state["power"] / 10))

    bench.lo_is_mixed, bench.iq_band = True, np.inf
    signals = {role: make(role, value, write) for role, value in state.items()}
    return SignalLO(
        **signals,
        frequency_unit=1e6,
        frequency_range=(1e9, 4e9),
        power_range=(-40, 10),
        settle_time=1e-3,
    )


def ophyd_signal(role, value, write):
    signal = Signal(name=role, value=value)
    signal.subscribe(lambda value, **_: write(role, value), run=False)
    return signal


def qcodes_parameter(role, value, write):
    parameters = pytest.importorskip("qcodes.parameters", reason="QCoDeS comes with the dev extra")
    return parameters.Parameter(role, set_cmd=lambda v: write(role, v), initial_cache_value=value)


@pytest.fixture
def rig(request):
    if request.param.startswith("simulated"):
        parts = {"source": "fm", "sensor": "photodiode"} if "analog" in request.param else {}
        scope = simulated_microscope(sample=Sample(slope), **parts)
        return Rig(scope, lambda: microwaves_on(scope))
    rack = request.getfixturevalue("rack")
    rack.bench.field = slope
    if "FM" in request.param or "photodiode" in request.param:
        if request.param == "photodiode":
            scope = rack.load(None, PHOTODIODE)
        else:
            scope = rack.load_fm(FM_WITH_PHOTODIODE if "photodiode" in request.param else None)
        return Rig(scope, lambda: rack.bench.microwaves_on, rack.bench, rack.tagger)
    changes = {
        "shared reference": SHARED_REFERENCE,
        "Time Tagger": TIME_TAGGER,
        "lower sideband": {'"upper"': '"lower"'},
    }.get(request.param)
    make = {"Ophyd": ophyd_signal, "QCoDeS": qcodes_parameter}.get(request.param)
    if request.param.startswith("S") and request.param != "SGS100A":
        rack.use_generator(request.param)
    scope = rack.load(changes, lo=make and soft_lo(rack.bench, make))
    return Rig(scope, lambda: rack.bench.microwaves_on, rack.bench, rack.tagger)


def on(*names, slow=()):
    cases = [pytest.param(name, marks=pytest.mark.slow) for name in slow]
    return pytest.mark.parametrize("rig", ["simulated", *names, *cases], indirect=True)


@on("SGS100A", "SMB100A", "SG384", "Ophyd", slow=["QCoDeS", "Time Tagger", "FM"])
class TestLO:
    def test_values_read_back_and_limits_hold(self, rig):
        lo = rig.lo
        lo.frequency.put(2.8123e9)
        lo.power.set(-7.5).wait(10)
        for signal, value in [(lo.frequency, 7e9), (lo.power, 30), (lo.power, np.nan)]:
            with pytest.raises(ValueError, match=r"range|not allowed|finite"):
                signal.put(value)
        assert lo.frequency.get() == pytest.approx(2.8123e9, abs=1)
        assert (lo.power.get(), lo.output.get()) == (-7.5, False)
        assert set(lo.read_configuration()) == {"lo_frequency", "lo_power"}

    def test_power_limit_only_comes_down(self, rig):
        rig.lo.power.put(0)
        rig.lo.limit_power(-5)
        rig.lo.limit_power(10)
        assert rig.lo.power.get() == -5
        with pytest.raises(ValueError, match="to -5 dBm"):
            rig.lo.power.put(-4)

    def test_retune_has_landed_after_settle_time(self, rig):
        dips = rig.first_dips(
            lambda shift: rig.lo.frequency.put(RESONANCE + shift - rig.awg.baseband),
            rig.lo.settle_time,
            80,
        )
        assert dips == pytest.approx([6e6, -6e6], abs=1.5e6)

    def test_closing_switches_off(self, rig):
        rig.switch_on()
        assert rig.emitting()
        rig.close()
        rig.close()
        assert not rig.emitting()


@on("drivers", "lower sideband", "FM", slow=["Time Tagger", "simulated analog", "FM, photodiode"])
class TestAWG:
    @pytest.mark.parametrize("direction", ["up", "down"])
    def test_sweep_is_about_lo_plus_baseband_plus_offset(self, rig, direction):
        rig.switch_on(Chirp(30e6, 1e3, direction, CHIRP.offsets))
        assert rig.dip_now(direction) == pytest.approx(0, abs=0.4e6)
        rig.awg.offset.put(6e6)
        rig.counter.sleep(rig.awg.hop_latency)
        assert rig.awg.offset.get() == 6e6
        assert rig.dip_now(direction) == pytest.approx(-6e6, abs=0.4e6)

    def test_hop_has_landed_after_hop_latency(self, rig):
        dips = rig.first_dips(lambda shift: rig.awg.offset.put(shift), rig.awg.hop_latency, 150)
        assert dips == pytest.approx([6e6, -6e6], abs=1.1e6)

    def test_table_is_played_about_its_own_offset(self, rig):
        table = (-15e6, 15e6, -15e6)
        rig.switch_on(Chirp(30e6, 1e3, tables=(table,), table_offsets=(0.0, 6e6)))
        rig.awg.select(1, 6e6)
        rig.counter.sleep(rig.awg.hop_latency)
        assert rig.awg.offset.get() == 6e6
        rig.counter.start(DWELL)
        up, down = rig.sweeps(2000).sum(0).reshape(2, -1)
        half = Sweep(center=0, span=30e6, rate=2e3, dwell=DWELL)
        assert demodulate([up, down[::-1]], half).frequency == pytest.approx(-6e6, abs=0.4e6)

    def test_loading_switches_off_and_selects_offset_zero(self, rig):
        rig.switch_on()
        rig.awg.offset.put(6e6)
        assert rig.awg.output.get()
        rig.awg.load(CHIRP)
        assert (rig.awg.output.get(), rig.awg.offset.get()) == (False, 0)
        with pytest.raises(ValueError, match="no chirp"):
            rig.awg.offset.put(1e6)
        with pytest.raises(ValueError, match="does not fit"):
            rig.awg.load(Chirp(400e6, 1e3))


@on(
    "drivers",
    "shared reference",
    "Time Tagger",
    "FM",
    "photodiode",
    slow=["simulated analog", "FM, photodiode"],
)
class TestCounter:
    def test_bins_are_gapless_and_stay_locked_to_the_chirp(self, rig):
        rig.switch_on()
        rig.counter.start(DWELL)
        # Reads that cut across sweeps would shift the dip if one bin went missing.
        counts = np.concatenate([rig.counter.read_bins(n) for n in [1, 7, 4992] * 40])
        assert counts.dtype == np.uint32
        # A photodiode's counts are only as good as its measure of the noise.
        tolerance = 0.15 if rig.counter.can_clip else 0.02
        assert counts.mean() / DWELL == pytest.approx(400e3 * 0.91, rel=tolerance)
        early, _, _, late = counts.reshape(4, -1, BINS)
        assert [dip(early), dip(late)] == pytest.approx([0, 0], abs=0.4e6)

    def test_elapsed_bins_lags_by_no_more_than_it_says(self, rig):
        rig.switch_on()
        began = rig.start()
        rig.sweeps(3)
        for pause in (0, 0.1):
            rig.counter.sleep(pause)
            asked, elapsed = rig.counter.now(), rig.counter.elapsed_bins() * DWELL
            assert elapsed >= asked - began - rig.counter.transfer_latency - 1.1 * DWELL
            assert elapsed <= rig.counter.now() - began + DWELL / 10

    def test_overrun_is_an_error_and_a_restart_clears_it(self, rig):
        rig.switch_on()
        rig.counter.start(DWELL)
        rig.counter.sleep(60)
        with pytest.raises(InstrumentError, match=r"counter: [Oo]verrun"):
            rig.sweeps(1)
        rig.counter.finish()
        rig.counter.finish()
        assert rig.dip_now() == pytest.approx(0, abs=0.4e6)


@pytest.mark.parametrize("rig", ["drivers", "Time Tagger", "FM", "photodiode"], indirect=True)
class TestFurtherInputs:
    def test_edges_fall_in_the_photons_bins(self, rig):
        rig.switch_on()
        began = rig.start(fork=True, pixel_clock=True)
        rig.bench.pixel_pulses = began + DWELL * np.array([-0.5, 49.5, 365.2, 365.8, 4999.5])
        reads = rig.counter.read_bins, rig.counter.read_fork, rig.counter.read_pixel_clock
        _, fork, pixels = np.hstack([[read(n) for read in reads] for n in (3, 997, 4000)])
        assert np.repeat(np.arange(5000), pixels).tolist() == [49, 365, 365, 4999]
        # Without an AWG, the board's clock runs free.
        dwell = rig.bench.fm.tape.step if rig.bench.fm.tape else DWELL
        cycles = np.ceil((began + dwell * np.arange(5001)) * rig.bench.fork_frequency)
        # The NI board's bins begin 0.2 µs after the marker.
        assert np.mean(fork == np.diff(cycles)) > 0.98

    @pytest.mark.parametrize("signal", ["fork", "pixel_clock"])
    def test_input_must_be_asked_for(self, rig, signal):
        rig.switch_on()
        rig.start()
        with pytest.raises(ValueError, match=f"{signal}=True"):
            getattr(rig.counter, f"read_{signal}")(1)


@on("drivers", "shared reference", "FM", slow=["photodiode", "FM, photodiode"])
class TestStage:
    def line(self):
        return np.column_stack([np.linspace(0, 2, 2000), np.full(2000, 1.0)])

    def test_moves_within_travel_only(self, rig):
        rig.stage.move_to(1, 2)
        rig.stage.y.set(0.5).wait(20)
        with pytest.raises(LimitError):
            rig.stage.x.set(1e4)
        with pytest.raises(ValueError, match="limit"):
            rig.stage.arm_line(np.array([[0.0, 0], [20, 0]]), 1e-3)
        assert rig.stage.position == pytest.approx([1, 0.5])

    def test_line_waits_for_the_counter_and_keeps_step(self, rig):
        rig.switch_on()
        rig.stage.arm_line(self.line(), 1e-3)
        rig.counter.sleep(0.5)
        assert rig.stage.position == pytest.approx([0, 1])
        rig.counter.start(DWELL)
        halves = rig.sweeps(2000).reshape(2, -1, BINS)
        rig.stage.finish_line()
        expected = -np.array([0.5, 1.5]) * TESLA_PER_UM * HZ_PER_TESLA
        assert [dip(half) for half in halves] == pytest.approx(expected, abs=0.4e6)
        assert rig.stage.position == pytest.approx([2, 1])

    @pytest.mark.parametrize("how", ["stop", "move"])
    def test_line_that_is_cut_short_says_so(self, rig, how):
        rig.switch_on()
        rig.stage.arm_line(self.line(), 1e-3)
        rig.counter.start(DWELL)
        rig.sweeps(500)
        rig.stage.stop() if how == "stop" else rig.stage.y.move(1.5)
        rig.sweeps(1500)
        with pytest.raises(InstrumentError, match="cut short"):
            rig.stage.finish_line()
        assert rig.stage.x.position == pytest.approx(0.5, abs=0.01)
