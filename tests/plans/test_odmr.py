import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted

from ophyd_specdemod.callbacks import LiveSpectrum
from ophyd_specdemod.devices import ResonanceNotFound
from ophyd_specdemod.plans import odmr_spectrum
from ophyd_specdemod.sim import Probe, simulated_microscope
from tests.support import FLAT, HZ_PER_TESLA, microwaves_on

LOWER, UPPER = 2.87e9 + np.array([-1, 1]) * 2.75e-3 * HZ_PER_TESLA


def settings(detector):
    return {name: getattr(detector, name).get() for name in detector.setting_names}


@pytest.mark.parametrize("bias", [2.75e-3, 20e-3])
def test_both_transitions_are_found(RE, docs, bias):
    detector = simulated_microscope(sample=FLAT, bias=bias).detector
    RE(odmr_spectrum(detector, window_time=0.2))
    docs.validate()
    expected = 2.87e9 + np.array([-1, 1]) * bias * HZ_PER_TESLA
    assert docs.column("nv_frequency", "dips") == pytest.approx(expected, abs=0.7e6)
    (frequency,), (signal,), (error,) = (
        docs.column(f"nv_{key}", "stitched")
        for key in ("microwave_frequency", "signal", "signal_error")
    )
    truth = 1 - sum(0.2 / (1 + ((frequency - line) / 5.5e6) ** 2) for line in expected)
    assert np.std((signal - truth) / error) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_doublet_is_resolved_at_low_power_despite_a_delay(RE, docs, direction):
    detector = simulated_microscope(sample=FLAT, probe=Probe(isotope="15N"), delay=70e-6).detector
    detector.delay.put(70e-6)
    detector.direction.put(direction)
    RE(odmr_spectrum(detector, 2.785e9, 2.8e9, 10, power=-22, select="lower"))
    expected = [LOWER - 1.515e6, LOWER + 1.515e6]
    assert docs.column("nv_frequency", "dips") == pytest.approx(expected, abs=0.2e6)
    assert detector.start_center.get() == pytest.approx(LOWER, abs=0.15e6)


@pytest.mark.parametrize(
    ("bias", "select", "transition", "center"),
    [
        (2.75e-3, "upper", "upper", UPPER),
        (2.75e-3, 2.95e9, "upper", UPPER),
        (-2.75e-3, "lower", "lower", UPPER),
        (-2.75e-3, 2.79e9, "upper", LOWER),
    ],
)
def test_the_selected_dip_gives_the_right_field(RE, docs, bias, select, transition, center):
    scope = simulated_microscope(sample=FLAT, bias=bias)
    RE(odmr_spectrum(scope.detector, 2.75e9, 3e9, 0.2, select=select))
    assert scope.detector.start_center.get() == pytest.approx(center, abs=0.7e6)
    assert scope.detector.transition.get() == transition
    scope.coil.put(150e-6)
    RE(bp.count([scope.detector], 10))
    assert docs.column("nv_field").mean() == pytest.approx(150e-6, abs=50e-6)


def test_without_the_dip_the_run_is_kept_and_nothing_changes(RE, docs, scope):
    detector, live = scope.detector, LiveSpectrum()
    detector.tracking.put("bayes")
    detector.learned_linewidth.put(11e6)
    detector.learned_contrast.put(0.2)
    before = settings(detector)
    with pytest.raises(ResonanceNotFound, match="unchanged"):
        RE(odmr_spectrum(detector, 3.2e9, 3.3e9, 0.1, power=-5, select="upper"), live)
    assert settings(detector) == before
    assert (len(docs.events()), len(docs.events("stitched"))) == (6, 1)
    assert live.table == "No dip found."
    assert not microwaves_on(scope)


def test_the_default_range_keeps_within_the_limits(RE, docs, scope):
    scope.detector.min_frequency.put(2.76e9)
    scope.detector.max_frequency.put(2.86e9)
    RE(odmr_spectrum(scope.detector, window_time=0.1))
    assert docs.column("nv_center")[[0, -1]].tolist() == [2.775e9, 2.845e9]


@pytest.mark.parametrize("then", ["resume", "abort"])
def test_a_pause_loses_no_window(RE, docs, scope, then):
    def pause(name, doc):
        if len(docs.events()) == 2:
            RE._deferred_pause_requested = True

    live = LiveSpectrum()
    RE.subscribe(pause, "event")
    with pytest.raises(RunEngineInterrupted):
        RE(odmr_spectrum(scope.detector, 2.75e9, 2.87e9, 0.1, power=-1), live)
    assert not microwaves_on(scope)
    assert live.figure.axes[0].lines[0].get_ydata().max() == pytest.approx(400, rel=0.1)
    getattr(RE, then)()
    assert np.diff(docs.column("nv_center")).tolist() == [15e6] * (6 if then == "resume" else 2)
    assert scope.detector.power.get() == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": 2.8, "stop": 2.9}, "in Hz"),
        ({"start": 2.9e9, "stop": 2.8e9}, "above start"),
        ({"stop": 9e9}, "outside"),
        ({"power": 90}, "power"),
        ({"window_time": 1e-5}, "shorter than one sweep"),
        ({"select": "middle"}, "select"),
        ({"select": 2.8}, "select"),
    ],
)
def test_bad_arguments_are_refused_before_any_message(scope, arguments, message):
    with pytest.raises(ValueError, match=message):
        next(odmr_spectrum(scope.detector, **arguments))


@pytest.mark.slow
def test_a_stored_run_replays(RE, scope, store):
    live, again = LiveSpectrum(), LiveSpectrum()
    (uid,) = RE(odmr_spectrum(scope.detector, 2.75e9, 3e9, select="upper"), [store, live])
    for pair in store.db[uid].documents():
        again(*pair)
    assert again.table == live.table
    assert [row.endswith("selected") for row in again.table.splitlines()] == [False, False, True]
    assert again.figure.axes[0].lines[1].get_ydata().min() == pytest.approx(0.8, abs=0.02)
