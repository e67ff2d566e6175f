import re

import numpy as np
import pytest
import xarray

from ophyd_specdemod.cli import main
from ophyd_specdemod.cli._explain import draw, measure_again
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.support import microwaves_on, python, rms


@pytest.mark.slow
def test_demo_then_export_from_another_process(tmp_path):
    (tmp_path / "plans.py").write_text("raise SystemExit('the lab\\'s own plans were imported')")
    truth = np.add.outer(np.linspace(-1, 0, 12), np.linspace(0, 2, 30)) * 100e-6
    np.save(tmp_path / "map.npy", truth)
    demo = python("-m", "ophyd_specdemod", "demo", "--sample", "map.npy", "--explain", cwd=tmp_path)
    assert demo.returncode == 0, demo.stderr
    method, picture = sorted((tmp_path / "specdemod-data").glob("*.png"))
    assert str(picture) in demo.stdout
    assert str(method) in demo.stdout
    assert "simulated truth" in demo.stdout
    assert main(["export", str(tmp_path / "out.nc"), "--data", str(picture.parent)]) == 0
    with xarray.open_dataset(tmp_path / "out.nc") as image:
        assert rms(image.field - truth) < 46e-6
        assert image.valid.dtype == bool


def test_the_methods_figure_shows_the_photons_of_the_pixel_that_it_marks():
    scope = simulated_microscope(sample=Sample(field=lambda x, y: 600e-6 * x - 200e-6 * y))
    scope.detector.configure({"learned_linewidth": 11e6, "learned_contrast": 0.2})
    x, y = np.linspace(0, 1, 6), np.linspace(0, 1, 4)
    truth = scope.true_field(x, y)
    # As after tracking: the window is not where the bias alone would put it.
    center = np.full(truth.shape, scope.detector.window_center - 9e6)
    values = {"field": truth, "center": center, "valid": center > 0, "reason": 0 * center}
    image = xarray.Dataset(
        {name: (("y", "x"), value) for name, value in values.items()},
        {"x": ("x", x, {"units": "µm"}), "y": ("y", y, {"units": "µm"})},
    )
    pixel = measure_again(scope, image, rate=2)
    assert not microwaves_on(scope)
    assert pixel.counts.shape == (500, 50)
    assert pixel.field > 400e-6
    assert pixel.field == pytest.approx(scope.true_field(pixel.x, pixel.y).item(), abs=20e-6)
    photons, curve = (line.get_ydata() for line in draw(pixel, image).axes[3].lines[:2])
    assert photons.sum() == pixel.counts.sum()
    assert 0.7 < rms((photons - curve) / np.sqrt(curve)) < 1.3
    with pytest.raises(ValueError, match="No pixel is valid"):
        measure_again(scope, image.assign(valid=~image.valid), rate=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demo", "--shape", "ten"], "--shape"),
        (["demo", "--shape", "0x5"], "pixels along y"),
        (["demo", "--rate", "5000"], "shorter than one sweep"),
        (["demo", "--sample", "nowhere.npy"], "No sample"),
        (["demo", "--method", "guess"], "method must be"),
        (["demo", "--explain", "--frames", "2"], "--explain"),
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


@pytest.mark.exhaustive
def test_calibrating_mends_the_imperfect_microscope(tmp_path, capsys):
    def report(*options):
        common = ["--imperfect", "--shape", "16x60", "--rate", "10", "--data", str(tmp_path)]
        assert main(["demo", *common, *options]) == 0
        output = capsys.readouterr().out
        return [float(re.search(rf"{name} ([\d.]+)", output)[1]) for name in ("Gain", "Coverage")]

    assert report("--no-calibration")[1] < 60
    assert report() == [pytest.approx(1, abs=0.03), pytest.approx(68, abs=5)]
