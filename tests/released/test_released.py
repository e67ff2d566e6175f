"""The two promises to users of release 876e99e: their data opens, and their programs run."""

import inspect
import json
import pkgutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from ophyd_specdemod import load_image, load_trace, open_store, reprocess, view
from tests.support import python

HERE = Path(__file__).parent
with zipfile.ZipFile(HERE / "loaded.zip") as archive:
    RUNS = json.loads(archive.read("runs.json"))
STARTS = {uid: run["documents"][0][1] for uid, run in RUNS.items()}
SCANNED = {s["label"]: uid for uid, s in STARTS.items() if s["plan_name"] != "reprocess"}
API = json.loads((HERE / "api.json").read_text())


def recorded(prefix):
    with np.load(HERE / "loaded.zip") as arrays:
        return {k.removeprefix(prefix): arrays[k] for k in arrays if k.startswith(prefix)}


def load(run):
    return (load_trace if run.start["label"] in ("trace", "count") else load_image)(run)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(HERE / "data.zip") as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(scope="module")
def released(folders):
    with open_store(folders / "data") as store:
        yield store


@pytest.mark.slow
@pytest.mark.parametrize("uid", RUNS, ids=lambda uid: "{label}-{plan_name}".format(**STARTS[uid]))
def test_a_run_opens_whole_and_unchanged(released, uid):
    run = released.client[uid]
    assert [list(pair) for pair in run.documents() if pair[0] != "event"] == RUNS[uid]["documents"]
    dataset = load(run)
    np.testing.assert_equal(
        {key: dataset.attrs[key] for key in RUNS[uid]["attrs"]}, RUNS[uid]["attrs"]
    )
    for part, now in {"loaded": dataset, **{name: run[name].read() for name in run}}.items():
        then = recorded(f"{uid}/{part}/")
        assert then
        for name, values in then.items():
            np.testing.assert_array_equal(now[name].values, values, name, strict=True)


@pytest.mark.slow
def test_the_viewer_finds_a_pixels_photons(released):
    viewer = view(released, SCANNED["tracked"])
    spectrum = viewer.pick(float(viewer.image.x[2]), float(viewer.image.y[1]))
    counts = recorded(f"{SCANNED['tracked']}/primary/")["nv_spectrum"][1, 2]
    np.testing.assert_allclose(spectrum.count_rate / spectrum.count_rate[0], counts / counts[0])
    assert abs(spectrum.frequency[spectrum.fit.argmin("bin")] - viewer.image.frequency[1, 2]) < 4e5


@pytest.mark.slow
@pytest.mark.parametrize("label", SCANNED)
def test_a_run_reprocesses_to_within_its_error_bars(released, label):
    then = recorded(f"{SCANNED[label]}/loaded/")
    now = load(released.db[reprocess(released.db[SCANNED[label]], released, progress=False)])
    both = then["valid"] & now.valid.values
    assert both.sum() >= 0.8 * then["valid"].sum() > 0
    for name in {"field", "field_retrace", "gradient"} & set(then):
        kind, retrace, _ = name.partition("_retrace")
        error = then[f"{kind}_error{retrace}"]
        shift = (abs(now[name].values - then[name]) / error)[both & then[f"valid{retrace}"]]
        assert np.median(shift) < 0.5
        assert shift.max() < 2


@pytest.mark.slow
def test_an_image_can_be_corrected_for_lag(released):
    run = next(
        released.db[uid]
        for uid, start in STARTS.items()
        if start["plan_name"] == "raster_scan" and start["specdemod"]["snake"]
    )
    plain, moved = (
        load_image(released.db[reprocess(run, released, lag=lag, progress=False)]).field.values
        for lag in (None, 1 / run.start["specdemod"]["rate"])
    )
    np.testing.assert_allclose(moved[1, 1:], plain[1, :-1])
    np.testing.assert_allclose(moved[2, :-1], plain[2, 1:])


@pytest.mark.slow
def test_a_run_that_was_stuck_in_its_journal_comes_back(folders):
    with open_store(folders / "stuck") as store:
        image, baseline = load_image(store.db[-1]), store.db[-1].table("baseline")
    np.testing.assert_array_equal(image.field, recorded("stuck/")["field"])
    assert (image.exit_status, *baseline["T"], *baseline["t"]) == ("success", 4.2, 4.2, 1, 1)


@pytest.mark.slow
def test_a_users_script_runs(tmp_path):
    done = python(HERE / "user_script.py", cwd=tmp_path, timeout=900)
    assert done.stdout.endswith("finished\n"), done.stderr


@pytest.mark.parametrize("module", sorted({name.partition(":")[0] for name in API}))
def test_every_public_name_takes_the_arguments_that_it_took(module):
    exported = pkgutil.resolve_name(module).__all__
    for name in (name for name in API if name.startswith(f"{module}:")):
        assert name.partition(":")[2].partition(".")[0] in exported
        item, parameters = pkgutil.resolve_name(name), API[name].split()
        if not parameters or name.endswith(":Reason"):
            continue
        signature = inspect.signature(item)
        signature.bind(**{p.strip("*="): None for p in parameters})
        signature.bind(**{p.strip("*"): None for p in parameters if not p.endswith("=")})
        positional = [p.strip("=") for p in parameters if not p.startswith("*")]
        bound = signature.bind_partial(*positional).arguments
        assert list(bound) == positional, name
