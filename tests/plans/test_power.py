import numpy as np
import pytest

from ophyd_specdemod.callbacks import LivePower
from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.plans import calibrate, time_trace, tune_power
from ophyd_specdemod.sim import Probe, simulated_microscope
from tests.support import FLAT, HZ_PER_TESLA, microwaves_on, rms

# Ten times as bright, so that a test needs a tenth of the bins.
RATE = 4e6


def bound(power, natural, offsets=(0.0,)):
    """The Cramér-Rao bound in tesla for 10 ms of the default sawtooth."""
    at_0_dbm, frequency = (11e6 / natural) ** 2 - 1, np.linspace(-15e6, 15e6, 3000)
    saturation = at_0_dbm * 10 ** (power / 10)
    detuning = (frequency - np.array(offsets)[:, None]) / (natural / 2)
    light = 1 - 0.2 * (1 + 1 / at_0_dbm) * saturation / (1 + saturation + detuning**2)
    slope = np.gradient(light, frequency, axis=1)
    light, slope = (one.reshape(len(one), 50, -1).mean(2) for one in (light, slope))
    information = (slope**2 / light).mean(1) - slope.mean(1) ** 2 / light.mean(1)
    return np.sqrt(np.mean(1 / information) / (RATE * 0.01)) / HZ_PER_TESLA


def microscope(seed=0, power=0.0, **probe):
    scope = simulated_microscope(seed, sample=FLAT, probe=Probe(count_rate=RATE, **probe))
    scope.detector.power.put(power)
    powers, write = [], scope.lo._write_power
    scope.lo._write_power = lambda value: (powers.append(value), write(value))
    return scope, powers


@pytest.mark.parametrize(("natural", "start", "span"), [(2e6, 0, 0.0), (7e6, -4, 6e-4)])
def test_the_power_applied_has_the_least_noise(RE, docs, natural, start, span):
    scope, powers = microscope(1, start, natural_linewidth=natural)
    RE(tune_power(scope.detector, span, max_power=15, power_time=0.5), live := LivePower(out=None))
    docs.validate()
    offsets, applied = np.linspace(-0.45, 0.45, 9) * span * HZ_PER_TESLA, scope.detector.power.get()
    least = min(bound(power, natural, offsets) for power in np.arange(-20, 15, 0.5))
    assert bound(applied, natural, offsets) < 1.03 * least < 0.9 * bound(start, natural, offsets)
    # It scatters by 2 % between seeds.
    assert docs.column("nv_best_noise", "result")[0] == pytest.approx(least, rel=0.07)
    assert max(powers) <= max(start, applied + 8)
    assert scope.detector.line_profile.get() == "lorentzian"
    assert f"to {applied:g} dBm" in live.table
    assert live.figure.axes[0].get_xlabel() == "Power (dBm)"
    assert not microwaves_on(scope)


def test_hyperfine_lines_are_found_and_the_noise_is_as_promised(RE, docs):
    scope, _ = microscope(isotope="15N")
    RE(tune_power(scope.detector, power_time=0.3))
    promised = docs.column("nv_best_noise", "result")[0]
    assert scope.detector.line_profile.get() == "15N"
    RE(time_trace(scope.detector, 2))
    assert rms(docs.column("nv_field")) == pytest.approx(promised, rel=0.2)
    assert promised < 0.85 * bound(0, 0.8e6)


@pytest.mark.parametrize(
    ("rack", "argument", "most"), [(None, None, -9), (-8, None, -8), (-13, 10, -13), (5, -17, -17)]
)
def test_no_limit_is_passed(RE, caplog, rack, argument, most):
    scope, powers = microscope(power=-15.0)
    if rack is not None:
        scope.lo.limit_power(rack)
    RE(tune_power(scope.detector, max_power=argument, power_time=0.2))
    assert max(powers) == scope.detector.power.get() == most
    assert f"limit of {most} dBm" in caplog.text


def test_a_failure_leaves_the_detector_as_it_was(RE):
    scope, _ = microscope()
    scope.detector.configure({"learned_linewidth": 11e6, "learned_contrast": 0.2})
    before = scope.detector.settings()

    def fail(name, doc):
        if name == "event" and doc["seq_num"] == 2:
            scope.inject_fault("overrun", times=None)

    with pytest.raises(InstrumentError):
        RE(tune_power(scope.detector, power_time=0.1), fail)
    assert scope.detector.settings() == before
    assert not microwaves_on(scope)


@pytest.mark.slow
def test_a_calibration_that_no_longer_fits_is_switched_off(RE, caplog):
    scope, _ = microscope(power=4.0)
    RE(calibrate(scope.detector, 20))
    RE(tune_power(scope.detector, power_time=0.3))
    assert scope.detector.settings().calibration is None
    assert "Run calibrate again" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field_range": 2e-3}, "needs a span of 70.1 MHz"),
        ({"field_range": -1e-4}, "zero or more"),
        ({"max_power": -99}, "LO's least"),
        ({"max_power": "high"}, "finite number"),
        ({"power_time": 1e-6}, "shorter than one sweep"),
    ],
)
def test_bad_arguments_touch_nothing(RE, scope, options, message):
    with pytest.raises(ValueError, match=message):
        RE(tune_power(scope.detector, **options))
    assert scope.counter.now() == 0
