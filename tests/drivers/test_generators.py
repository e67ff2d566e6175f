from contextlib import closing

import pytest
from ophyd import Signal

from ophyd_specdemod.devices import InstrumentError
from ophyd_specdemod.drivers import SG380, SGS100A, SMB100A, SignalLO

MODELS = {"SGS100A": SGS100A, "SMB100A": SMB100A, "SG384": SG380, "SG386": SG380}


@pytest.fixture
def lo(rack, request):
    model = getattr(request, "param", "SGS100A")
    rack.use_generator(model)
    lo = MODELS[model](rack.generator.address, backend="py")
    yield lo
    lo.close()


@pytest.mark.parametrize(
    ("lo", "top"),
    [("SGS100A", 6e9), ("SMB100A", 6e9), ("SG384", 4.05e9), ("SG386", 6.075e9)],
    indirect=["lo"],
)
def test_connects_switched_off_and_retunes_in_one_message(rack, lo, top):
    assert not rack.bench.microwaves_on
    assert rack.bench.lo_is_mixed
    assert lo.frequency_range[1] == top
    rack.generator.messages.clear()
    lo.frequency.put(2.7e9)
    assert len(rack.generator.messages) == 1
    assert rack.bench.lo_frequency.values[-1] == 2.7e9


@pytest.mark.parametrize("lo", ["SGS100A", "SG384"], indirect=True)
def test_error_queue_is_reported_and_drained(rack, lo):
    rack.generator.faults[rack.generator.names[0]] = [(-221, "Conflict; no lock"), (-300, "Hot")]
    with pytest.raises(InstrumentError, match=r"^lo: after.*FREQ 2700000000.00.*221.*300"):
        lo.frequency.put(2.7e9)
    lo.power.put(-3)


def test_another_instrument_gets_no_commands(rack):
    rack.use_generator("SG384")
    with pytest.raises(InstrumentError, match=r"SG384.*not an SGS100A"):
        SGS100A(rack.generator.address, backend="py")
    assert rack.generator.messages == ["*IDN?"]


def test_setting_that_is_silently_ignored_is_caught(rack):
    rack.generator.faults["IQ:STAT"] = []
    with pytest.raises(InstrumentError, match="IQ:STAT is 0"):
        SGS100A(rack.generator.address, backend="py")


@pytest.mark.parametrize("model", ["SGS100A", "SMB100A"])
def test_every_mode_that_the_last_user_left_is_undone(rack, model):
    rack.use_generator(model)
    generator = rack.generator
    assert not rack.bench.lo_is_mixed
    rack.load()
    assert {key: generator.state[key] for key in generator.modes} == {
        key: plain for key, (_, plain) in generator.modes.items()
    }
    assert (generator.state["SOUR:ROSC:SOUR"], rack.bench.iq_band) == ("INT", 500e6)


def test_missing_option_is_tolerated_and_any_other_refusal_is_not(rack):
    del rack.generator.state["SOUR:PULM:STAT"]
    rack.generator.faults["IQ:WBST"] = [(-241, "Hardware missing")]
    with closing(SGS100A(rack.generator.address, backend="py")) as lo:
        assert lo.iq_band == rack.bench.iq_band == 50e6
    rack.generator.faults["SOUR:FREQ:MODE"] = [(-221, "Settings conflict")]
    with pytest.raises(InstrumentError, match=r"FREQ:MODE CW.*-221"):
        SGS100A(rack.generator.address, backend="py")


@pytest.mark.parametrize(("model", "header"), [("SGS100A", "IQ:STAT"), ("SG384", "MODL")])
def test_modulator_left_on_is_switched_off_for_an_external_mixer(rack, model, header):
    rack.use_generator(model)
    rack.generator.state[header] = "1"
    lo = rack.load({"[lo]": '[lo]\nmixer = "external"'}).lo
    assert (rack.generator.state[header], lo.iq_band, lo.iq_full_scale) == ("0", None, None)
    lo.frequency.put(10e6)


@pytest.mark.parametrize("lo", ["SG384"], indirect=True)
def test_sg380_stays_within_its_modulators_range(rack, lo):
    for signal, value, message in [(lo.frequency, 399e6, "0.4 to"), (lo.power, 10.5, "to 10 dBm")]:
        with pytest.raises(ValueError, match=message):
            signal.put(value)
    lo.frequency.put(400e6)
    assert (lo.power.get(), rack.generator.errors) == (10, [])


@pytest.mark.parametrize(
    ("model", "changes", "reach"),
    [
        ("SGS100A", {}, 190e6),
        ("SG384", {'baseband = "50 MHz"': 'baseband = "70 MHz"'}, 100e6),
        ("SMB100A", {"[lo]": '[lo]\niq_band = "130 MHz"', '"upper"': '"lower"'}, 130e6),
    ],
)
def test_hops_stay_within_the_mixers_band(rack, model, changes, reach):
    rack.use_generator(model)
    scope = rack.load(changes | {'delay = "0 us"': 'tracking = "bayes"', '"1 kHz"': '"5 kHz"'})
    scope.detector.stage()
    awg = scope.awg
    farthest = max(abs(awg.baseband + offset) for offset in awg.chirp.offsets) + 15e6
    assert reach - 4e6 < farthest <= reach


def test_chirp_beyond_the_mixers_band_gets_a_warning_and_no_hops(rack):
    rack.use_generator("SG384")
    with pytest.warns(UserWarning, match=r"115 MHz from the LO.*baseband to about 50 MHz"):
        scope = rack.load({'"50 MHz"': '"100 MHz"', 'delay = "0 us"': 'tracking = "bayes"'})
    scope.detector.stage()
    assert scope.awg.chirp.offsets == (0,)


def test_late_answer_is_never_taken_for_the_next(rack, lo):
    lo._link._resource.timeout = 50
    rack.generator.swallow = 1
    assert lo.frequency.get() == 1e9
    assert lo.power.get() == 15


def test_switches_off_over_a_new_connection_when_the_old_one_is_gone(rack, lo):
    lo.output.put(True)
    lo._link._resource.timeout = 50
    rack.generator.hang_up()
    lo.output.put(False)
    assert not rack.bench.microwaves_on


def test_dead_instrument_is_named(rack, lo):
    lo._link._resource.timeout = 50
    rack.generator.close()
    with pytest.raises(InstrumentError, match=r"^lo: no answer from TCPIP::127.0.0.1"):
        lo.output.put(False)


def test_power_raised_at_the_front_panel_is_not_switched_on(rack, lo):
    lo.limit_power(0)
    rack.generator.state["SOUR:POW"] = "12"
    with pytest.raises(ValueError, match="12 dBm, over the limit"):
        lo.output.put(True)
    assert not rack.bench.microwaves_on


def test_signal_that_does_not_take_the_value_is_an_error(monkeypatch):
    class Stuck(Signal):
        def put(self, value, **kwargs):
            pass

    monkeypatch.setattr("ophyd_specdemod.drivers._signal_lo.TIMEOUT", 0.01)
    lo = SignalLO(
        frequency=Signal(name="f", value=2e9),
        power=Signal(name="p"),
        output=Stuck(name="rf", value="ON"),
        output_values=("OFF", "ON"),
        frequency_range=(1e9, 4e9),
        power_range=(-30, 10),
        settle_time=0,
    )
    with pytest.raises(InstrumentError, match="output reads 'ON' after writing 'OFF'"):
        lo.output.put(False)
