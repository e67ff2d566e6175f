import contextlib
import json

import bluesky.plans as bp
import matplotlib.image
import numpy as np
import pytest
from ophyd.sim import det

from ophyd_specdemod.callbacks import LiveFieldImage
from ophyd_specdemod.cli import main
from ophyd_specdemod.plans import raster_scan, resume_raster, sensitivity_benchmark, time_trace


@pytest.fixture
def specdemod(store, monkeypatch, tmp_path, capsys):
    """Runs a command on the shared store, without the seconds that opening it again would take."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ophyd_specdemod.store.open_store", lambda _: contextlib.nullcontext(store))

    def specdemod(*arguments, status=0):
        capsys.readouterr()
        assert main([*arguments, "--data", str(store.location)]) == status
        return capsys.readouterr()[bool(status)]

    return specdemod


@pytest.mark.exhaustive
def test_runs_lists_the_latest_first_and_searches(RE, store, specdemod):
    samples = ["Wolfram's 100% \x1b[2J\n", "wolframite", "quartz"]
    uids = [RE(bp.count([det], 2, md={"sample": sample}), store)[0] for sample in samples]

    def found(*arguments):
        return [run["uid"] for run in json.loads(specdemod("runs", "--json", *arguments))]

    assert found("--limit", "3") == uids[::-1]
    assert found("WOLFRAM", "--plan", "count", "--since", "2020-01-01") == uids[1::-1]
    assert found("wolfram's", "100%") == uids[:1]
    assert found("wolfram", "--before", "2020-01-01") == found("--plan", "' OR 1=1") == []
    heading, latest, earlier = specdemod("runs", "wolfram").splitlines()
    assert heading.split() == ["uid", "scan", "began", "plan", "shape", "status", "sample"]
    assert latest.split()[4:] == ["count", "2", "success", "wolframite"]
    assert earlier.startswith(uids[0][:8])
    assert earlier.isprintable()
    assert "takes a date" in specdemod("runs", "--since", "Monday", status=1)
    assert "nothing to draw" in specdemod("replay", status=1)


@pytest.mark.exhaustive
def test_replay_draws_the_live_picture_and_overwrites_only_if_told(RE, scope, store, specdemod):
    live = LiveFieldImage("contrast")
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 8), (0, 1, 3)), [store, live])
    live.figure.savefig("live.png")
    specdemod("replay", "--run", uid[:8], "--quantity", "contrast")
    replayed = f"{uid[:8]}-replay.png"
    assert np.array_equal(*map(matplotlib.image.imread, (replayed, "live.png")))
    assert "--overwrite" in specdemod("replay", "--figure", replayed, status=1)
    assert "count_rate" in specdemod("replay", "--quantity", "colour", status=1)
    assert "No single run" in specdemod("replay", "--run", "nonsense", status=1)


@pytest.mark.exhaustive
def test_replay_chooses_the_figure_of_the_plan(RE, scope, store, specdemod, tmp_path):
    RE(sensitivity_benchmark(scope.detector, [30e6], [0.01, 0.02], 20), store)
    specdemod("replay", "--figure", "noise.svg")
    assert "sensitivity" in (tmp_path / "noise.svg").read_text("utf-8").lower()
    RE(time_trace(scope.detector, 0.5, 100), store)
    specdemod("replay", "--figure", "trace.svg")
    assert "Time (s)" in (tmp_path / "trace.svg").read_text("utf-8")


@pytest.mark.exhaustive
def test_replay_joins_a_resumed_scan(RE, scope, store, specdemod):
    def fail(name, doc):
        if name == "event" and doc["seq_num"] == 2:
            raise OSError

    live = LiveFieldImage()
    with pytest.raises(OSError, match=r"^$"):
        RE(raster_scan(scope.detector, scope.stage, (0, 1, 8), (0, 1, 6)), [store, live, fail])
    RE(resume_raster(scope.detector, scope.stage, store.db[-1]), [store, live])
    live.figure.savefig("live.png")
    specdemod("replay", "--figure", "joined.png")
    assert np.array_equal(*map(matplotlib.image.imread, ("joined.png", "live.png")))


@pytest.mark.parametrize("command", ["runs", "replay"])
def test_looking_in_the_wrong_folder_makes_no_store(tmp_path, capsys, command):
    assert main([command, "--data", str(tmp_path)]) == 1
    assert "no data folder" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
