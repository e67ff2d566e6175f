import re
from dataclasses import replace

import numpy as np
import pytest

from ophyd_specdemod import load_microscope
from ophyd_specdemod.cli import main
from ophyd_specdemod.rack import check_microscope
from ophyd_specdemod.sim import Probe, simulated_microscope
from tests.fakes.rack import PHOTODIODE, SHARED_REFERENCE, TIME_TAGGER
from tests.support import FLAT, ROOT, microwaves_on


@pytest.fixture
def check(rack, capsys):
    def run(*options, changes=None):
        status = main(["check", str(rack.file(changes)), *options])
        output = capsys.readouterr().out
        failed = [name.strip() for name in re.findall(r"^FAIL  (.{11})", output, re.MULTILINE)]
        assert status == bool(failed)
        assert not rack.bench.microwaves_on
        assert (rack.board.tasks, rack.card.is_open) == ([], False)
        return failed, output

    return run


def test_simulated_example_passes(capsys):
    assert main(["check", str(ROOT / "examples" / "simulated.toml")]) == 0
    output = capsys.readouterr().out
    for name in (
        "counter",
        "rates",
        "count rate",
        "resonance",
        "clock drift",
        "delay",
        "LO retune",
    ):
        assert f"pass  {name}" in output


def test_sound_rack_passes_and_the_stage_stays_still(rack, check):
    failed, output = check()
    assert failed == []
    assert all(name in output for name in ("M4i.6631", "SGS100A", "PCIe-6363"))
    assert float(re.search(r"(\S+) GHz", output)[1]) == pytest.approx(2.79293, abs=4e-4)
    assert rack.bench.piezo.top_speed == 0


@pytest.mark.parametrize("sideband", ["upper", pytest.param("lower", marks=pytest.mark.slow)])
def test_swapped_i_and_q(rack, check, sideband):
    rack.bench.iq_swapped = True
    failed, output = check(changes={'"upper"': f'"{sideband}"'})
    assert failed == ["sideband"]
    assert "Exchange the I and Q cables" in output


def test_unlocked_clocks(rack, check):
    rack.bench.one_reference = False
    failed, output = check(changes=SHARED_REFERENCE)
    assert failed == ["clock drift"]
    assert float(re.search(r"(\S+) ± \S+ ppm", output)[1]) == pytest.approx(50, abs=2)


@pytest.mark.slow
def test_time_tagger_passes_with_no_shared_clock_unless_its_cable_rings(rack, check):
    failed, output = check(changes=TIME_TAGGER)
    assert failed == []
    assert "Time Tagger Ultra" in output
    rack.tagger.ringing = True
    assert "pulses" in check(changes=TIME_TAGGER)[0]


def test_dark_counter(rack, check):
    rack.bench.probe = Probe(count_rate=200)
    assert check()[0] == ["count rate"]


@pytest.mark.parametrize("share", [0.2, 1.0])
def test_pulses_that_are_counted_twice(rack, share):
    def stop_after_pulses(finding):
        findings.append(finding)
        if finding.name == "pulses":
            raise KeyboardInterrupt

    findings, rack.bench.echo_share = [], share
    with pytest.raises(KeyboardInterrupt):
        check_microscope(rack.load(), report=stop_after_pulses)
    (failed,) = [finding for finding in findings if not finding.passed]
    ratio = float(re.search(r"variance is (\S+)", failed.detail)[1])
    assert ratio == pytest.approx((1 + 3 * share) / (1 + share), rel=0.04)
    assert "50 Ω" in failed.remedy


@pytest.mark.slow
def test_flickering_laser_is_not_taken_for_double_counts(rack, check, monkeypatch):
    bench, steady = rack.bench, rack.bench.photons

    def flickering(start, dwell, bins):
        hum = np.sin(2 * np.pi * 300 * (start + dwell * np.arange(bins)))
        return bench.random.binomial(steady(start, dwell, bins), 0.75 + 0.25 * hum)

    monkeypatch.setattr(bench, "photons", flickering)
    assert "pass  pulses" in check()[1]


def test_lo_error(rack, check):
    rack.generator.faults["SOUR:FREQ"] = [(-300, "Synthesis unlocked")]
    failed, output = check()
    assert failed == ["LO"]
    assert "Synthesis unlocked" in output


def test_lo_that_is_not_there(rack, check):
    rack.generator.state["OUTP:STAT"] = "0"
    rack.generator._emit()
    rack.generator.close()
    assert check()[0] == ["connect"]


def test_marker_cables_crossed(rack, check):
    rack.bench.cables |= {"/Dev1/PFI1": "X1", "/Dev1/PFI2": "X0"}
    assert check()[0] == ["rates"]


@pytest.mark.slow
def test_no_dip(rack, check):
    rack.bench.probe = Probe(contrast=0)
    assert check(changes={'delay = "0 us"': 'search_range = "1 mT"'})[0] == ["dip"]


@pytest.mark.slow
def test_remedies_for_delay_and_latencies_work(rack, check):
    rack.bench.delay, rack.generator.latency, rack.card.hop_latency = 180e-6, 12e-3, 4e-3
    failed, output = check()
    assert failed == ["delay", "LO retune", "AWG hop"]
    delay, settle, hop = re.findall(r'Set (\w+ = ".*?")', output)
    assert float(re.search(r"[\d.]+", delay)[0]) == pytest.approx(180, abs=5)
    mended = {'delay = "0 us"': delay, 'settle_time = "2 ms"': settle, 'sideband = "upper"': hop}
    assert check(changes=mended)[0] == []


@pytest.mark.slow
def test_stage_moves_when_asked_and_comes_back(rack, check):
    rack.bench.piezo.rest_at((1, 1))
    assert check("--move-stage", "0.5", changes=SHARED_REFERENCE)[0] == []
    reached = max(volts[:, 0].max() for _, volts, _ in rack.bench.piezo.legs) * 4
    assert [reached, *rack.bench.position] == pytest.approx([4.5, 4, 4], abs=0.005)


def test_move_beyond_the_travel_is_refused_before_anything_happens():
    with load_microscope(ROOT / "examples" / "simulated.toml") as scope:
        with pytest.raises(ValueError, match="travel"):
            check_microscope(scope, move_stage=1e4)
        assert scope.world.clock.now() == 0


def test_interrupt_switches_off(scope):
    def interrupt(finding):
        if finding.name == "rates":
            assert microwaves_on(scope)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        check_microscope(scope, report=interrupt)
    assert not microwaves_on(scope)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_no_false_alarm_on_other_probes(seed):
    random = np.random.default_rng(seed)
    probe = replace(
        Probe(),
        count_rate=random.uniform(100e3, 900e3),
        contrast=random.uniform(0.1, 0.25),
        linewidth=random.uniform(6e6, 14e6),
    )
    scope = simulated_microscope(seed, sample=FLAT, probe=probe, bias=random.uniform(2e-3, 5e-3))
    scope.detector.bias.put(3e-3)
    scope.detector.direction.put(["up", "down"][seed % 2])
    before = scope.detector.settings()
    assert [str(finding) for finding in check_microscope(scope) if not finding.passed] == []
    assert scope.detector.settings() == before


def failures(scope):
    return {found.name: found for found in check_microscope(scope) if found.passed is False}


@pytest.mark.parametrize("seed", [1, pytest.param(0, marks=pytest.mark.slow)])
def test_a_long_delay_gets_a_remedy_that_works(seed):
    scope = simulated_microscope(seed, delay=300e-6)
    microseconds = float(re.search(r"-?[\d.]+", failures(scope)["delay"].remedy)[0])
    assert microseconds == pytest.approx(300, abs=5)
    scope.detector.delay.put(microseconds * 1e-6)
    assert failures(scope) == {}


def test_a_line_wider_than_the_window_is_not_blamed_on_the_rack():
    failed = failures(simulated_microscope(probe=Probe(linewidth=36e6)))
    assert list(failed) == ["dip"]
    assert "Lower power" in failed["dip"].remedy


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_dim_probe_is_not_taken_for_the_other_transition(seed):
    assert failures(simulated_microscope(seed, probe=Probe(count_rate=30e3))) == {}


@pytest.mark.slow
def test_fm_rack_has_its_deviation_measured_and_the_remedy_works(rack):
    rack.bench.fm.error = 0.04
    with rack.load_fm() as scope:
        failed = failures(scope)
    assert list(failed) == ["deviation"]
    assert float(failed["deviation"].detail.split()[0]) == pytest.approx(33.28, abs=0.5)
    factor = re.search(r"by (\S+)\.$", failed["deviation"].remedy)[1]
    scope = rack.load_fm({"[awg]": f'[awg]\nfull_scale = "{factor} V"'})
    assert [str(one) for one in check_microscope(scope, move_stage=0.5) if not one.passed] == []


@pytest.mark.slow
def test_inverted_ramp(rack):
    failed = failures(rack.load_fm({"[awg]": '[awg]\nfull_scale = "-1 V"'}))
    assert list(failed) == ["polarity"]
    assert "sign of full_scale" in failed["polarity"].remedy


def test_photodiode_of_the_other_polarity_or_too_much_gain(rack):
    rack.bench.amplifier.gain = -0.5
    with rack.load(None, PHOTODIODE) as scope:
        assert "clip_voltage lies on the side" in failures(scope)["light"].remedy
    rack.bench.amplifier.gain = 50
    assert "the signal clips at 4.5 V" in failures(rack.load(None, PHOTODIODE))["rates"].detail
