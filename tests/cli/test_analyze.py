import json

import numpy as np
import pytest
from matplotlib.image import imread

from ophyd_specdemod.cli import main
from tests.files.spectra import MEGAHERTZ, legacy_qudi, noise, photon_sweeps, table
from tests.support import mean_counts

KEYS = {"frequency", "frequency_error", "linewidth", "contrast", "valid", "sweeps", "dips", "read"}


@pytest.fixture
def analyze(capsys):
    def analyze(path, *options):
        assert main(["analyze", str(path), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return analyze


def only(folder, pattern):
    (path,) = folder.glob(f"*/*{pattern}*")
    return path


@pytest.mark.parametrize(
    ("name", "options", "megahertz", "sweeps"),
    [
        ("1016-34*raw", [], 2869.51, 50),
        ("1016-34*raw", ["--method", "phase"], 2869.38, 50),
        ("1016-34*range0", [], 2869.51, 1),
        ("1213-01", ["--window", "2872e6", "2890e6"], 2883.67, 57),
        ("zerofield", [], 2870.61, 1),
        ("distance60mm", ["--window", "2.7e9", "2.87e9"], 2817.59, 1),
    ],
)
def test_measured_with_one_dip(measured, analyze, name, options, megahertz, sweeps):
    found = analyze(only(measured, name), *options)
    assert (found["valid"], found["sweeps"]) == (True, sweeps)
    assert found["frequency"] == pytest.approx(megahertz * 1e6, abs=0.25e6)


@pytest.mark.parametrize(
    ("name", "options", "reason", "megahertz"),
    [
        ("1205-41", [], "no dip", []),
        ("1118-01", [], "--window", [2864.87, 2874.29]),
        ("1213-01", [], "--window", [2856.30, 2883.67]),
        ("distance60mm", [], "--window", [2817.59, 2930.40]),
        ("hyperfine", [], "dispersive", []),
        ("hyperfine", ["--window", "2.815e9", "2.8224e9"], "dispersive", []),
    ],
)
def test_measured_without_one_dip(measured, analyze, name, options, reason, megahertz):
    found = analyze(only(measured, name), *options)
    assert not found["valid"]
    assert reason in found["reason"]
    assert [dip["frequency"] / 1e6 for dip in found["dips"]] == pytest.approx(megahertz, abs=0.25)


def test_json_has_a_reason_only_when_not_valid(tmp_path, analyze):
    assert set(analyze(table(tmp_path / "a.csv", MEGAHERTZ, *photon_sweeps([2868])))) == KEYS
    assert set(analyze(table(tmp_path / "b.csv", MEGAHERTZ, np.zeros(58)))) == KEYS | {"reason"}


def test_a_result_says_what_was_read_and_what_was_guessed(tmp_path, analyze, capsys):
    signal, laser = *photon_sweeps([2868]), 1 + 0.01 * noise(58)
    bare = table(tmp_path / "a.csv", MEGAHERTZ / 1e3, signal)
    assert analyze(bare)["read"] == {
        "frequency": "column 1",
        "signal": ["column 2"],
        "reference": [],
        "unit": "GHz",
        "guessed": ["frequency", "signal", "unit"],
    }
    named = table(tmp_path / "b.csv", MEGAHERTZ, signal * laser, laser, header="Frequency,PL,Laser")
    assert main(["analyze", str(named), "--reference-column", "laser"]) == 0
    read = "Read: frequency = Frequency; unit = MHz (guessed); signal = PL; reference = Laser"
    assert read in capsys.readouterr().out.splitlines()


def test_a_trace_takes_its_ends_from_an_option(tmp_path, analyze):
    trace = table(tmp_path / "a.csv", np.arange(58) / 1e3, *photon_sweeps([2860]), header="t (s),V")
    found = analyze(trace, "--ends", "2889.9e6", "2850e6")
    assert found["frequency"] == pytest.approx(2879.9e6, abs=0.4e6)


def test_a_record_takes_its_sweep_from_options(tmp_path, analyze):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).poisson(mean_counts([3e6] * 5, 1)))
    sweep = "--center 2.8e9 --span 30e6 --sweep-rate 1e3 --dwell 20e-6 --direction down"
    found = analyze(tmp_path / "a.npy", "--per-sweep", *sweep.split())
    each = [sweep["frequency"] for sweep in found["per_sweep"]]
    assert [found["frequency"], *each] == pytest.approx([2797e6] * 6, abs=0.4e6)


def test_report_and_plot(tmp_path, capsys):
    (path := tmp_path / "$x_ raw$.dat").write_text(legacy_qudi(photon_sweeps([2868] * 3)))
    command = ["analyze", str(path), "--per-sweep", "--plot", str(tmp_path / "fit.png")]
    assert main(command) == 0
    first, second, read, *each, last = capsys.readouterr().out.splitlines()
    assert float(first.split()[1]) == pytest.approx(2868, abs=0.3)
    assert (second, len(each), last.split()[0]) == ("Sweeps: 3", 3, "Wrote")
    assert read == "Read: frequency = the Qudi header; unit = Hz; signal = each row"
    red, green, _, _ = imread(tmp_path / "fit.png").T
    assert np.count_nonzero(red - green > 0.5) > 1000
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("absent.csv", [], "Cannot read"),
        ("empty.csv", [], "empty.csv: The file is empty"),
        (".", [], "not a file"),
        ("empty.csv", ["--span", "30e6"], "--dwell"),
    ],
)
def test_an_unreadable_file_gets_one_line(tmp_path, capsys, name, options, message):
    (tmp_path / "empty.csv").touch()
    assert main(["analyze", str(tmp_path / name), "--json", *options]) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
