import numpy as np
import pytest

from ophyd_specdemod.devices import Chirp, InstrumentError
from ophyd_specdemod.drivers import SpectrumAWG
from tests.fakes.rack import SHARED_REFERENCE


def uploaded(rack, segment=0):
    waveform = rack.card.segments[segment]
    return waveform.i.astype(float) + 1j * waveform.q


@pytest.mark.parametrize(("sideband", "direction"), [("upper", "up"), ("lower", "down")])
def test_chirp_is_linear_and_continuous_across_a_hop(rack, sideband, direction):
    awg = rack.load({'"upper"': f'"{sideband}"'}).awg
    awg.load(Chirp(30e6, 10e3, direction, offsets=(0.0, 3.75e6)))
    signal = np.concatenate([uploaded(rack, segment) for segment in (0, 0, 1, 0)])
    frequency = np.angle(signal[1:] / signal[:-1]) / (2 * np.pi) * 800e6
    sign = 1 if sideband == "upper" else -1
    ramp = sign * (100e6 + 30e6 * ((np.arange(80_000) + 0.5) / 80_000 - 0.5))
    expected = np.concatenate([ramp, ramp, ramp + 3.75e6, ramp])[:-1]
    # 30 kHz in one sample is a phase step of 0.2 mrad.
    assert np.abs(frequency - expected).max() < 30e3
    assert np.abs(signal) == pytest.approx(1, abs=1e-3)


def test_markers_give_one_edge_a_sweep_and_ten_megahertz(rack):
    rack.card.top_rate = 625_000_000
    awg = rack.load().awg
    awg.load(Chirp(30e6, 1e3))
    waveform = rack.card.segments[0]
    assert "600 MS/s" in awg.identify()
    assert waveform.rising_edges("X0").tolist() == [0]
    assert waveform.rising_edges("X1").tolist() == list(range(30, 600_000, 60))


def test_correction_cancels_an_unbalanced_mixer(rack):
    def image_in_db(settings):
        with rack.load({'sideband = "upper"': settings}) as scope:
            scope.awg.load(Chirp(30e6, 10e3))
        signal = uploaded(rack)
        # The mixer's Q port is 10 % weak and 5° late.
        late = np.exp(-1j * np.radians(5) * np.sign(np.fft.fftfreq(len(signal))))
        power = np.abs(np.fft.fft(signal.real) + 0.9j * np.fft.fft(signal.imag) * late) ** 2
        return 10 * np.log10(power[len(power) // 2 :].sum() / power[: len(power) // 2].sum())

    assert image_in_db("") > -25
    assert image_in_db(f'iq_gain = {1 / 0.9}\niq_phase = "5 deg"\nq_offset = "-3 mV"') < -60


def test_offsets_are_in_the_samples_and_within_the_amplitude(rack):
    awg = rack.load({'sideband = "upper"': 'i_offset = "40 mV"\nq_offset = "-30 mV"'}).awg
    awg.load(Chirp(30e6, 10e3))
    volts = uploaded(rack) * rack.card.registers[rack.card.c.SPC_AMP0] / 1e3
    assert volts.mean() == pytest.approx(0.04 - 0.03j, abs=1e-4)
    assert np.abs(volts).max() == pytest.approx(0.5, abs=1e-4)


def test_converters_image_on_a_662x_is_over_12_db_down(rack):
    rack.card.top_rate = 625_000_000
    rack.load().awg.load(Chirp(30e6, 10e3))
    # The converter holds each sample until the next.
    held = np.repeat(uploaded(rack), 8)
    power = np.abs(np.fft.fft(held)) ** 2
    frequency = np.fft.fftfreq(len(held))
    assert 10 * np.log10(power[frequency < 0].max() / power[frequency > 0].max()) < -12


def test_amplitude_is_held_to_the_cards_own_limit(rack):
    changes = {'"500 mV"': '"2.2 V"', "[lo]": '[lo]\nmixer = "external"'}
    with pytest.raises(ValueError, match=r"6631-x8 gives at most 2 V"):
        rack.load(changes)
    rack.card.top_rate = 625_000_000
    assert rack.load(changes).awg.amplitude == 2.2


@pytest.mark.parametrize("model", ["SGS100A", "SG384"])
def test_amplitude_cannot_overdrive_a_built_in_mixer_past_max_power(rack, model):
    rack.use_generator(model)
    with rack.load() as scope:
        scope.detector.stage()
        assert rack.bench.antenna_milliwatts == pytest.approx(1, abs=1e-3)
        # What a volt would do, at the same setting of the LO.
        rack.bench.iq_volts = 1.0
        assert rack.bench.antenna_milliwatts == pytest.approx(4, abs=4e-3)
    with pytest.raises(ValueError, match=r"awg.amplitude, 1 V, would overdrive.*at most 0.5 V"):
        rack.load({'"500 mV"': '"1 V"'})
    assert (rack.bench.microwaves_on, rack.card.is_open) == (False, False)
    with pytest.raises(ValueError, match="would overdrive"):
        rack.load(awg=SpectrumAWG("/dev/spcm0", amplitude=0.51))


def test_card_that_was_left_playing_is_stopped_and_turned_down(rack):
    rack.card.leave_playing()
    scope = rack.load()
    assert (rack.bench.playing, scope.awg.output.get()) == (False, False)
    scope.detector.stage()
    assert rack.bench.iq_volts == 0.5


@pytest.mark.parametrize(
    ("setting", "error", "message"),
    [
        ('sample_rate = "1.25 GS/s"', ValueError, "multiples of 32"),
        ('sample_rate = "800.32 MS/s"', InstrumentError, "800 MS/s instead of 800.32"),
        ('sample_rate = "200 MS/s"', ValueError, "baseband must lie"),
        ('i_offset = "3 V"', ValueError, "3000 mV, over half of the amplitude"),
        ('baseband = "100.0005 MHz"', ValueError, "phase would jump"),
    ],
)
def test_what_the_card_cannot_play_is_refused(rack, setting, error, message):
    with pytest.raises(error, match=message):
        rack.load({'baseband = "100 MHz"': setting})
    assert not rack.card.is_open


def test_tables_are_continuous_across_every_hop(rack):
    awg = rack.load().awg
    # The second one's mean is 40 kHz, which would leave a step of 2.5 rad.
    tables = (-15e6, 15e6, -15e6), (-15e6, -2e6, 0.16e6, 2e6, 15e6)
    awg.load(Chirp(30e6, 1e5, tables=tables, table_offsets=(0.0, 1.3e6)))
    order = 1, 4, 0, 3, 2, 1
    signal = np.concatenate([uploaded(rack, segment) for segment in order])
    frequency = np.angle(signal[1:] / signal[:-1]) / (2 * np.pi) * 800e6
    expected, middles = [], (np.arange(8000) + 0.5) / 8000
    for table, offset in (awg.chirp.segments[segment] for segment in order):
        corners = awg.chirp.table(table)
        hertz = np.interp(middles, np.linspace(0, 1, len(corners)), corners)
        expected.append(100e6 + offset + hertz - hertz.mean())
    assert np.abs(frequency - np.concatenate(expected)[:-1]).max() < 30e3


@pytest.mark.parametrize(("rate", "room"), [(1e3, 8), (2e3, 16), (250.0, 2), (1e5, 256)])
def test_no_more_sweeps_are_promised_than_the_memory_holds(rack, rate, room):
    rack.card.memory_bytes = 32 << 20
    scope = rack.load({'delay = "0 us"': 'tracking = "bayes"'})
    assert (scope.awg.max_chirps, scope.awg.room_for(rate)) == (8, room)
    changes = {"sweep_rate": rate, "dwell": 0.1 / rate, "sweep_shape": "triangle"}
    scope.detector.acquisition(**changes).microwaves.switch_on()
    assert min(room // 2, 64) < len(rack.card.segments) <= room
    with pytest.raises(ValueError, match="do not fit in the card's memory"):
        scope.detector.acquisition(sweep_rate=100.0)


def test_absent_card_is_named(rack):
    with pytest.raises(InstrumentError, match=r"^awg: /dev/spcm1 not found"):
        rack.load({"spcm0": "spcm1"})


def test_missing_reference_leaves_the_microwaves_off(rack):
    rack.card.has_reference = False
    scope = rack.load(SHARED_REFERENCE)
    with pytest.raises(InstrumentError, match=r"^awg: clock not locked"):
        scope.detector.stage()
    assert not rack.bench.microwaves_on
    assert not scope.awg.output.get()
