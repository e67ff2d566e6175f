import codecs

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod import load_microscope
from ophyd_specdemod.cli import main
from ophyd_specdemod.devices import Microscope
from ophyd_specdemod.rack._values import quantity
from tests.fakes.rack import EXAMPLE, edited
from tests.support import ROOT, python

SIMULATED = (ROOT / "examples" / "simulated.toml").read_text("utf-8")
TAGGER = (ROOT / "examples" / "time-tagger.toml").read_text("utf-8")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "set up.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def test_settings_arrive_in_si_units(saved):
    changes = {
        '"30 MHz"': '"0.04GHz"\ndelay = "−1.5 μs"\ntracking = "bayes"',
        '"2.75 mT"': '\N{NO-BREAK SPACE}"30\N{NO-BREAK SPACE}G"\nlearned_linewidth = "9 MHz"',
        '\npower = "0 dBm"': '\npower = "-3 dBm"',
    }
    with load_microscope(saved(edited(changes, SIMULATED))) as scope:
        assert isinstance(scope, Microscope)
        names = ("span", "delay", "tracking", "bias", "dwell", "learned_linewidth")
        values = [getattr(scope.detector, name).get() for name in names]
        assert values == [40e6, -1.5e-6, "bayes", 3e-3, 20e-6, 9e6]
        assert scope.world.bias == 3e-3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_from_windows_editors_load(saved, encoding, newline):
    text = SIMULATED.replace("20 us", "10 µs").replace("\n", newline)
    assert load_microscope(saved(text.encode(encoding))).detector.dwell.get() == 10e-6


def test_sample_is_found_beside_the_file(saved, tmp_path):
    np.save(tmp_path / "map.npy", np.full((2, 2), 1e-4))
    scope = load_microscope(saved(SIMULATED.replace("hematite", "map.npy")))
    assert scope.true_field([0], [0]) == 1e-4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"photon_terminal": "photon_terminl"}, "'counter.photon_terminl'.*'photon_terminal'"),
        ({"[lo]": "[LO]"}, "'LO'.*Did you mean 'lo'"),
        ({'"30 MHz"': '"30 mHz"'}, r"detector.span must be .*\(Hz, kHz, MHz, GHz\).*'30 mHz'"),
        ({'"30 MHz"': "30"}, "detector.span must be a number and a unit"),
        ({'"30 MHz"': '"300"'}, "detector.span must be a number and a unit"),
        ({'"30 MHz"': "30 MHz"}, r"not valid TOML.*line 11"),
        ({'"30 MHz"': '"-30 MHz"'}, "detector.span must be greater than zero"),
        ({'"30 MHz"': '"1e999 MHz"'}, "detector.span must be a finite"),
        ({"2.75 mT": "2,75 mT"}, "detector.bias must be"),
        ({'bias = "2.75 mT"': ""}, "detector.bias is missing"),
        ({'max_power = "0 dBm"': ""}, "limits.max_power is missing"),
        ({'"0 dBm"': '"1 mW"'}, r"limits.max_power must be .*\(dBm\)"),
        ({'"-10 dBm"': '"3 dBm"'}, "3 dBm, is over limits.max_power"),
        ({'"sgs100a"': '"sgs"'}, "lo.driver must be one of"),
        ({'driver = "spectrum"': ""}, "awg.driver is missing"),
        ({'timebase_terminal = "PFI2"': ""}, "not tied to the AWG"),
        ({"timebase_terminal": "reference_terminal"}, "but the AWG is not"),
        ({'"PFI1"': '"pfi0"'}, "photon_terminal and counter.marker_terminal are both"),
        ({'"PFI1"': '"/dev1/PFI0"'}, "photon_terminal and counter.marker_terminal are both"),
        ({'"ao1"': '"ao0"'}, "x.channel and stage.y.channel are both"),
        ({'"ao1"': '"ao1,Dev1/ao2"'}, "stage.y.channel must be text such as"),
        ({"0.25 V/um": "2.5 V/um"}, "ao0 needs 0 to 75 V, and only 0 to 7.5 V"),
        ({'["0 um", "30 um"]': '["30 um", "0 um"]'}, r"stage.x.travel must be \[least, most\]"),
        ({"[awg]": "[simulation]\n[awg]"}, "a simulation has its own"),
        ({"[awg]": "[[awg]]"}, "awg must be a table"),
    ],
)
def test_mistake_gets_one_line_before_any_connection(saved, capsys, monkeypatch, changes, message):
    monkeypatch.delattr("ophyd_specdemod.rack._load._connected")
    path = saved(edited(changes))
    with pytest.raises(ValueError, match=f"set up.toml: .*{message}"):
        load_microscope(path)
    assert main(["check", str(path)]) == 1
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"photon_channel = 1": "photon_channel = -2"}, "marker_channel are both input 2"),
        ({"photon_channel = 1": "photon_channel = 0"}, "photon_channel must be an input's number"),
        ({"photon_channel = 1": "photon_channel = 1.5"}, "photon_channel must be an input's"),
        ({"marker_channel = 2": "marker_channel = -2"}, "marker_channel must be a whole number"),
        ({"2138000ABC": ""}, "counter.serial must be text"),
        ({"[awg]": 'trigger_levels.photons = "1 V"\n[awg]'}, "Did you mean 'photon'"),
        ({"[awg]": EXAMPLE[EXAMPLE.index("[stage]") :] + "[awg]"}, "'ni' stage.*'epics' motors"),
    ],
)
def test_time_tagger_mistake_is_named_before_any_connection(saved, monkeypatch, changes, message):
    monkeypatch.delattr("ophyd_specdemod.rack._load._connected")
    with pytest.raises(ValueError, match=message):
        load_microscope(saved(edited(changes, TAGGER)))


def test_time_tagger_example_loads(rack, saved):
    address = {
        "TCPIP::127.0.0.1::5025::SOCKET": rack.generator.address,
        "[lo]": '[lo]\nbackend="py"',
    }
    with load_microscope(saved(edited(address, TAGGER))) as scope:
        assert (scope.counter.has_fork_reference, scope.counter.has_pixel_clock) == (True, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SIMULATED.replace("20 us", "20 µs").encode("cp1252"), "line 11 is not UTF-8"),
        (SIMULATED.encode("utf-16-le"), "not UTF-8"),
        (codecs.BOM_UTF8, "limits is missing"),
        (b"#" * 200_000, "at most 100,000 bytes"),
        (b"a = " + b"[" * 50_000, "not valid TOML"),
        (SIMULATED.replace("20 us", "30 us").encode(), "does not divide the sweep"),
    ],
    ids=["code page", "UTF-16 unmarked", "empty", "huge", "nested", "inconsistent"],
)
def test_unusable_file(saved, content, message):
    with pytest.raises(ValueError, match=message):
        load_microscope(saved(content))


def test_missing_file(tmp_path):
    with pytest.raises(ValueError, match=r"none\.toml: cannot read"):
        load_microscope(tmp_path / "none.toml")


@given(st.floats(-1e6, 1e6), st.sampled_from([("Hz", 1), ("kHz", 1e3), ("GHz", 1e9)]))
def test_any_number_in_any_unit(number, unit):
    assert quantity("Hz")("key", f"{number!r} {unit[0]}") == pytest.approx(number * unit[1])


def test_nothing_exceeds_max_power_in_a_simulation(saved):
    changes = {'"10 dBm"': '"-6 dBm"', '\npower = "0 dBm"': ""}
    scope = load_microscope(saved(edited(changes, SIMULATED)))
    assert scope.detector.power.get() == -6
    for signal in (scope.detector.power, scope.lo.power):
        for write in (signal.put, signal.set):
            with pytest.raises(ValueError, match="to -6 dBm"):
                write(-5.9)


def test_nothing_exceeds_max_power_on_a_rack(rack):
    scope = rack.load()
    assert not rack.bench.microwaves_on
    rack.bench.most_milliwatts = 0
    for signal in (scope.detector.power, scope.lo.power):
        with pytest.raises(ValueError, match="to 0 dBm"):
            signal.put(0.1)
    # The generator was found at 15 dBm.
    scope.lo.output.put(True)
    scope.detector.stage()
    scope.close()
    assert rack.bench.most_milliwatts == 1
    assert not rack.bench.microwaves_on


WITHOUT_VENDORS = """
import sys
for name in ("nidaqmx", "spcm", "spcm_core", "pyvisa", "qcodes", "caproto", "epics"):
    sys.modules[name] = None
sys.modules["Swabian.TimeTagger"] = None
from ophyd_specdemod import drivers, load_microscope
from ophyd_specdemod.cli import main
with load_microscope(sys.argv[1] + "/simulated.toml") as scope:
    scope.detector.stage()
assert main(["check", sys.argv[1] + "/rack.toml"]) == 1
for make in (
    lambda: drivers.SpectrumAWG("/dev/spcm0", amplitude=0.5),
    lambda: drivers.NICounter(
        "Dev1", photon_terminal="PFI0", marker_terminal="PFI1", timebase_terminal="PFI2"
    ),
    lambda: drivers.TimeTaggerCounter("1", awg=None, photon_channel=1, marker_channel=2),
):
    try:
        make()
    except RuntimeError as error:
        print(error)
"""


def test_base_install_runs_and_names_the_missing_extras(tmp_path):
    done = python("-c", WITHOUT_VENDORS, ROOT / "examples", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    extras = "visa", "spectrum", "ni", "timetagger"
    for line, extra in zip(done.stdout.splitlines(), extras, strict=True):
        assert f'pip install "ophyd-specdemod[{extra}]"' in line
