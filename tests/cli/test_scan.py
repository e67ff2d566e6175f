"""specdemod scan and specdemod shell."""

import os
import re
import signal
import sys

import pytest

from ophyd_specdemod import load_image, load_microscope, open_store
from ophyd_specdemod.cli import main
from ophyd_specdemod.store import list_runs
from tests.support import ROOT, microwaves_on, python

PLAIN, AFM = (str(ROOT / "examples" / f"simulated{kind}.toml") for kind in ("", "-afm"))


def scan(setup, data, pixels, rows, *more):
    x, y = (["0", f"{0.05 * (n - 1):g}", str(n)] for n in (pixels, rows))
    return main(["scan", setup, "--x", *x, "--y", *y, "--data", str(data), *more])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--x", "0", "1", "2.5", "--y", "0", "1", "2"], "pixels along x"),
        (["--x", "-900", "1", "16", "--y", "0", "1", "2"], "-200"),
        (["--x", "0", "1", "16", "--y", "0", "1", "2", "--rate", "5000"], "than one sweep"),
    ],
)
@pytest.mark.parametrize("setup", [PLAIN, AFM], ids=["stage", "AFM"])
def test_mistakes_get_one_line_and_leave_nothing(
    tmp_path, monkeypatch, capsys, setup, arguments, message
):
    monkeypatch.chdir(tmp_path)
    assert main(["scan", setup, *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_the_shell_says_how_to_get_ipython(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "IPython.terminal.ipapp", None)
    assert main(["shell", PLAIN, "--data", str(tmp_path / "data")]) == 1
    assert "ophyd-specdemod[shell]" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.exhaustive
def test_following_an_afm_is_as_good_as_flying_and_scan_numbers_go_on(tmp_path, capsys):
    errors = []
    for setup in (PLAIN, AFM):
        assert scan(setup, tmp_path, 100, 40, "--rate", "100") == 0
        errors.append(float(re.search(r"([\d.]+) µT RMS", capsys.readouterr().out)[1]))
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    assert main(["demo", "--shape", "2x8", "--data", str(tmp_path)]) == 0
    runs = [(run["start"]["scan_id"], run["start"]["plan_name"]) for run in list_runs(tmp_path)]
    assert runs == [(3, "raster_scan"), (2, "follow_scan"), (1, "raster_scan")]
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_the_afm_example_passes_its_check(capsys):
    assert main(["check", AFM]) == 0
    assert "pass  scanner" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="elsewhere os.kill ends the process")
@pytest.mark.parametrize(
    "setup", [PLAIN, pytest.param(AFM, marks=pytest.mark.exhaustive)], ids=["stage", "AFM"]
)
def test_ctrl_c_keeps_the_rows_and_switches_off(tmp_path, monkeypatch, capsys, setup):
    from ophyd_specdemod.callbacks import LiveFieldImage

    scope, event = load_microscope(setup), LiveFieldImage.event

    def interrupting(self, doc):
        event(self, doc)
        if doc["seq_num"] == 4:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("ophyd_specdemod.rack.load_microscope", lambda _: scope)
    monkeypatch.setattr(LiveFieldImage, "event", interrupting)
    assert scan(setup, tmp_path, 50, 150) == 130
    assert "is stored as far as it got" in capsys.readouterr().out
    assert not microwaves_on(scope)
    with open_store(tmp_path) as store:
        image = load_image(store.client[-1])
    assert image.valid[:4].mean() > 0.95
    assert image.attrs["exit_status"] == "abort"


@pytest.mark.exhaustive
def test_the_shell_measures_and_closes_safely(tmp_path, monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    typed = [
        "RE(follow_scan(detector, scanner, x=(0, 1, 16), y=(0, 1, 3)))",
        "RE(time_trace(detector, 0.5))",
        "print('plots', sorted(plots), plots['LiveFieldImage'].figure.axes[0].get_title())",
        "import atexit, ophyd_specdemod.plans as P",
        "print('missing', [name for name in P.__all__ if name not in globals()])",
        "atexit.register(lambda w=scope.world: print('drive', w.lo_drive.latest))",
        "RE.subscribe(lambda *_: RE.loop.create_task(RE._request_pause_coro(True)), 'event')",
        "RE(follow_scan(detector, scanner, x=(0, 1, 16), y=(0, 1, 300)))",
    ]
    command = "-m", "ophyd_specdemod", "shell", AFM
    shell = python(*command, cwd=tmp_path, input="\n".join(typed) + "\n")
    assert shell.returncode == 0, shell.stderr
    for expected in ("from scan 1", "missing []", "'LiveTrace'] ", "scan 1 [", "drive 0.0"):
        assert expected in shell.stdout
    runs = list(list_runs(tmp_path / "specdemod-data"))
    assert [run["stop"]["exit_status"] for run in runs] == ["abort", "success", "success"]
    assert "from scan 4" in python(*command, cwd=tmp_path, input="").stdout
