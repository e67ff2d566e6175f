from dataclasses import replace

import bluesky.plans as bp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod.callbacks import LiveDelay
from ophyd_specdemod.demod import LineShape
from ophyd_specdemod.demod.delay import possible_delays, refined_delay
from ophyd_specdemod.plans import calibrate_delay
from ophyd_specdemod.sim import Probe, simulated_microscope
from tests.support import FLAT, SWEEP, mean_counts, microwaves_on


@given(st.integers(-240, 240), st.floats(-11e6, 11e6), st.floats(1.5e6, 20e6))
def test_any_delay_is_found_wherever_the_line_lies(steps, offset, width):
    centers, line = np.array([0, -12e6, 12e6]), LineShape(width, 0.2)
    fine = mean_counts(offset - centers, seconds=10, line=line, bins=500)
    up, down = (np.roll(one, steps, 1).reshape(3, 50, 10).sum(2) for one in (fine, fine[:, ::-1]))
    (rough,) = possible_delays(up, down, centers, SWEEP, LineShape(0.7 * width, 0.15))
    assert rough == pytest.approx(steps * 2e-6, abs=3e-6)
    spectra, signs = np.array([up[0], down[0], down[0], up[0]]), np.array([1, -1, -1, 1])
    delay, _ = refined_delay(spectra, signs, replace(SWEEP, delay=rough), line)
    assert delay == pytest.approx(steps * 2e-6, abs=0.2e-6)


def test_one_window_cannot_place_a_narrow_line_and_says_so():
    line = LineShape(1e6, 0.2)
    up = mean_counts([7e6], seconds=10, line=line)
    delays = possible_delays(up, up[:, ::-1], np.zeros(1), SWEEP, line)
    assert sorted(np.abs(delays)) == pytest.approx([0, 500e-6], abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_resolved_doublet_is_not_half_a_sweep_off(RE, seed):
    detector = simulated_microscope(
        seed, sample=FLAT, delay=110e-6, probe=Probe(isotope="15N")
    ).detector
    detector.power.put(-20)
    RE(calibrate_delay(detector, 30, tolerance=10e-6))
    assert detector.delay.get() == pytest.approx(110e-6, abs=20e-6)


def test_30_microseconds_leave_under_2_microtesla(RE, docs):
    scope = simulated_microscope(sample=FLAT, delay=30e-6)
    scope.detector.integration_time.put(2.0)
    RE(bp.count([scope.detector]))
    assert docs.column("nv_field")[0] == pytest.approx(-32e-6, abs=10e-6)
    RE(calibrate_delay(scope.detector))
    docs.validate()
    assert docs.column("nv_measured_delay", "result") == [scope.detector.delay.get()]
    RE(bp.count([scope.detector], 40))
    assert abs(docs.column("nv_field").mean()) < 2e-6


@pytest.mark.parametrize(("delay", "previous"), [(130e-6, 0), (-470e-6, 0), (0, 300e-6)])
def test_large_delays_off_centre_with_drift(RE, docs, delay, previous):
    scope = simulated_microscope(sample=FLAT, delay=delay)
    scope.detector.delay.put(previous)
    scope.detector.direction.put("down")
    scope.coil.play(lambda seconds: 350e-6 + 3e-6 * seconds)
    RE(calibrate_delay(scope.detector, 20))
    assert scope.detector.delay.get() == pytest.approx(delay, abs=3.5e-6)
    assert scope.detector.direction.get() == "down"
    assert scope.detector.learned_linewidth.get() == pytest.approx(11e6, rel=0.2)


@pytest.mark.parametrize("trouble", ["restless field", "laser off"])
def test_a_poor_result_is_stored_but_not_applied(RE, docs, scope, trouble):
    def begin(name, doc):
        if trouble == "laser off":
            scope.world.laser.change(scope.world.clock.now(), 0.0)
        else:
            scope.coil.play(lambda seconds: 60e-6 * np.sin(1.3 * seconds))

    scope.detector.delay.put(7e-6)
    live = LiveDelay()
    RE.subscribe(begin, "start")
    with pytest.raises(RuntimeError, match="not applied"):
        RE(calibrate_delay(scope.detector, 16), live)
    assert (scope.detector.delay.get(), scope.detector.learned_linewidth.get()) == (7e-6, 0)
    assert docs.column("nv_accepted", "result").tolist() == [False]
    assert "stays 7.00 µs" in live.table
    assert len(live.figure.axes) == 3
    assert not microwaves_on(scope)


@pytest.mark.parametrize("arguments", [{"duration": 1e-3}, {"duration": 1e9}, {"tolerance": 0}])
def test_bad_arguments_are_refused_before_any_message(scope, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        next(calibrate_delay(scope.detector, **arguments))


@pytest.mark.slow
def test_a_stored_run_replays(RE, store):
    scope = simulated_microscope(sample=FLAT, delay=100e-6)
    live, again = LiveDelay(), LiveDelay()
    (uid,) = RE(calibrate_delay(scope.detector, 16), [store, live])
    for pair in store.db[uid].documents():
        again(*pair)
    assert again.table == live.table
    assert f"now {scope.detector.delay.get() * 1e6:.2f}" in again.table
    before, after = (
        [line.get_xdata()[line.get_ydata().argmin()] for line in axes.lines]
        for axes in again.figure.axes[:2]
    )
    assert (np.ptp(before), np.ptp(after)) == pytest.approx((6, 0), abs=2)
