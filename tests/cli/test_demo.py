import re

import numpy as np
import pytest
import xarray

from ophyd_specdemod.cli import main
from tests.support import python, rms


def test_demo_then_export_from_another_process(tmp_path):
    (tmp_path / "plans.py").write_text("raise SystemExit('the lab\\'s own plans were imported')")
    truth = np.add.outer(np.linspace(-1, 0, 12), np.linspace(0, 2, 30)) * 100e-6
    np.save(tmp_path / "map.npy", truth)
    demo = python("-m", "ophyd_specdemod", "demo", "--sample", "map.npy", cwd=tmp_path)
    assert demo.returncode == 0, demo.stderr
    (picture,) = (tmp_path / "specdemod-data").glob("*.png")
    assert str(picture) in demo.stdout
    assert "simulated truth" in demo.stdout
    assert main(["export", str(tmp_path / "out.nc"), "--data", str(picture.parent)]) == 0
    with xarray.open_dataset(tmp_path / "out.nc") as image:
        assert rms(image.field - truth) < 46e-6
        assert image.valid.dtype == bool


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demo", "--shape", "ten"], "--shape"),
        (["demo", "--shape", "0x5"], "pixels along y"),
        (["demo", "--rate", "5000"], "shorter than one sweep"),
        (["demo", "--sample", "nowhere.npy"], "No sample"),
        (["demo", "--method", "guess"], "method must be"),
        (["demo", "--no-calibration"], "--imperfect"),
        (["demo", "--sweep", "triangle", "--method", "phase"], "needs a sawtooth"),
        (["export", "out.nc"], "no data folder"),
        (["export", "out.doc"], "End its name"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("offset", [12e-3, -12e-3])
def test_a_map_beyond_the_usual_search_range(tmp_path, capsys, offset):
    np.save(tmp_path / "map.npy", np.full((5, 8), offset))
    assert main(["demo", "--sample", str(tmp_path / "map.npy"), "--data", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert "100.00% valid" in output
    assert "Over 15 MHz off" not in output


@pytest.mark.slow
def test_calibrating_mends_the_imperfect_microscope(tmp_path, capsys):
    def report(*options):
        common = ["--imperfect", "--shape", "16x60", "--rate", "10", "--data", str(tmp_path)]
        assert main(["demo", *common, *options]) == 0
        output = capsys.readouterr().out
        return [float(re.search(rf"{name} ([\d.]+)", output)[1]) for name in ("Gain", "Coverage")]

    assert report("--no-calibration")[1] < 60
    assert report() == [pytest.approx(1, abs=0.03), pytest.approx(68, abs=5)]
