from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import xarray

from ophyd_specdemod.cli import main
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.rack import load_microscope
from tests.reconstruction.sources import MOMENT, Scan, flake

GEOMETRY = ["--standoff", "80e-9", "--theta", "54.7", "--phi", "30"]
MAP = ["--map", "map.npy", "--pixel-size", "0.05"]
SOURCE = flake(Scan((32, 40)), centre=0j, size=1e-6 + 0.7e-6j)
SETUP = """
[limits]
max_power = "10 dBm"

[detector]
bias = "2.75 mT"
tracking = "bayes"
standoff = "80 nm"
nv_theta = "54.7 deg"
nv_phi = "30 deg"

[simulation]
sample = "flake"
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("map.npy", SOURCE.image(invalid=0).field)


def test_a_matrix_becomes_a_moment(capsys):
    options = ["--source", "magnetization", "--empty", "0", "0.2", "0", "2"]
    assert main(["reconstruct", "out.nc", *options, *MAP, *GEOMETRY]) == 0
    with xarray.open_dataset("out.nc") as result:
        assert SOURCE.error(result) < 0.08
        assert (result.standoff, result.magnetization.units) == (80e-9, "A")
    printed = capsys.readouterr().out
    assert "1.95 µm wide and 1.55 µm high" in printed
    assert "(scatter)" in printed


@pytest.mark.parametrize(
    ("source", "out"),
    [
        pytest.param("current", "a.png", marks=pytest.mark.slow),
        pytest.param("vector", "a.png", marks=pytest.mark.slow),
        ("vector", "a.csv"),
    ],
)
def test_other_sources_and_formats(tmp_path, source, out):
    assert (
        main(["reconstruct", out, "--source", source, "--method", "fourier", *MAP, *GEOMETRY]) == 0
    )
    expected = b"\x89PNG" if out == "a.png" else b"field_z_error (T)"
    assert expected in (tmp_path / out).read_bytes()


@pytest.mark.exhaustive
def test_a_stored_scan_of_a_turned_region_brings_its_geometry(RE, store, monkeypatch, capsys):
    Path("setup.toml").write_text(SETUP, "utf-8")
    scope = load_microscope("setup.toml")
    axis = 0.5, 4.5, 64
    (uid,) = RE(raster_scan(scope.detector, scope.stage, axis, axis, 50, angle=60), store)
    monkeypatch.setattr(
        "ophyd_specdemod.cli._reconstruct.existing_store", lambda _: nullcontext(store)
    )
    assert main(["reconstruct", "a.nc", "--source", "magnetization", "--run", uid]) == 0
    with xarray.open_dataset("a.nc") as result:
        for x, sign in ((1.9, 1), (3.3, -1)):
            domain = np.hypot(result.stage_x - x, result.stage_y - 2.5) < 0.3
            found = float(result.magnetization.where(domain).mean())
            assert found == pytest.approx(sign * MOMENT, rel=0.06)

    scope.detector.nv_phi.put(-999)
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 0.5, 8), (0, 0.5, 8), 100), store)
    assert main(["reconstruct", "b.nc", "--source", "magnetization", "--run", uid]) == 1
    assert "does not record the probe's phi." in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (MAP, "--standoff, --theta, --phi"),
        ([*MAP, *GEOMETRY, "--standoff", "80"], "give 80e-9"),
        ([*MAP, *GEOMETRY, "--unit", "MHz"], "unknown units"),
        ([*MAP, *GEOMETRY, "--run", "3"], "one or the other"),
        ([*MAP, *GEOMETRY, "--empty", "7", "8", "7", "8"], "no pixel"),
        (["--map", "map.npy", *GEOMETRY], "--pixel-size"),
        (["--map", "absent.gwy", *GEOMETRY], "Cannot read"),
        (["--pixel-size", "0.05", *GEOMETRY], "need --map"),
        (GEOMETRY, "no data folder"),
    ],
)
def test_a_slip_gets_one_line_and_writes_nothing(tmp_path, capsys, arguments, message):
    assert main(["reconstruct", "a.nc", "--source", "magnetization", *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "a.nc").exists()
