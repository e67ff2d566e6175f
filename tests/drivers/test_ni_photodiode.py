import bluesky.plans as bp
import numpy as np
import pytest

from ophyd_specdemod.demod import Reason
from ophyd_specdemod.sim import Probe
from tests.fakes.rack import PHOTODIODE

INVERTING = {'"20 mV"': '"-300 mV"', '"4.5 V"': '"-4.5 V"'}


def bright(rack, volts):
    rack.bench.probe = Probe(count_rate=1e9)
    rack.bench.amplifier.gain = volts / 1e3


@pytest.mark.parametrize(("volts", "changes"), [(2.0, {}), (-2.0, INVERTING)])
def test_either_polarity_gives_the_field_and_the_contrast(RE, docs, rack, volts, changes):
    bright(rack, volts)
    rack.bench.amplifier.dark = -0.3 if changes else 0.02
    rack.bench.field = lambda x, y: 0 * x + 100e-6
    scope = rack.load(changes, PHOTODIODE)
    RE(bp.count([scope.detector], 20))
    # Samples half a step off their bin's middle would read 2 µT off.
    assert docs.column("nv_field").mean() == pytest.approx(100e-6, abs=0.8e-6)
    assert docs.column("nv_contrast").mean() == pytest.approx(0.2, rel=0.02)
    light = docs.column("nv_count_rate").mean() / scope.counter.scale.get()
    assert light == pytest.approx(2.0, rel=0.01)
    assert rack.board.clocked_pins == set()


def test_one_clipped_sample_marks_its_measurement(RE, docs, rack):
    bright(rack, 2.0)
    scope, photons = rack.load(None, PHOTODIODE), rack.bench.photons

    def with_flash(*arguments):
        counts = photons(*arguments)
        counts[7] *= 3 if len(docs.events()) == 2 else 1
        return counts

    def flash_later(*_):
        rack.bench.photons = with_flash

    RE(bp.count([scope.detector], 4), {"event": flash_later})
    assert docs.column("nv_reason").tolist() == [0, 0, Reason.CLIPPED, 0]


def test_stage_does_without_its_readback_while_the_photodiode_counts(rack, monkeypatch):
    scope = rack.load(None, PHOTODIODE)
    scope.stage.move_to(1, 1)
    monkeypatch.setattr("ophyd_specdemod.drivers._ni_stage._TRUSTED_SECONDS", -1)
    scope.detector.stage()
    scope.counter.start(20e-6)
    scope.stage.move_to(2, 1)
    assert scope.counter.read_bins(50).any()
    scope.counter.finish()
    rack.bench.piezo.rest_at((1, 1))
    assert scope.stage.position == pytest.approx(np.array([4, 4]), abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({'"4.5 V"': '"12 V"'}, "within ±10 V"),
        ({'"4.5 V"': '"0.02 V"'}, "clip_voltage equals dark_voltage"),
        ({"[counter]": 'dwell = "2 us"\n[counter]'}, "at most 250 kS/s. Use a dwell of 4 µs"),
        ({"[awg]": 'sample_counter = "ctr0"\n[awg]'}, "sample_counter are both ctr0"),
        ({'marker_terminal = "PFI1"': ""}, "counter.marker_terminal is missing"),
    ],
)
def test_mistake_is_named(rack, changes, message):
    with pytest.raises(ValueError, match=message):
        rack.load(changes, PHOTODIODE)
