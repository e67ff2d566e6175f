import logging

import bluesky.plans as bp
import numpy as np
import psutil
import pytest
from ophyd import Signal
from ophyd.sim import det

from ophyd_specdemod import load_image, open_store
from ophyd_specdemod.plans import raster_scan
from tests.facility.services import free_port
from tests.store.any_run import check_random_runs
from tests.store.scanning import until

KEY = "0123456789abcdef"


def assert_whole(header, docs):
    assert header.stop["exit_status"] == "success"
    table = header.table()
    for key in docs.events()[0]["data"]:
        np.testing.assert_array_equal(np.stack(table[key]), docs.column(key))


@pytest.mark.parametrize(
    ("url", "options", "error", "message"),
    [
        ("http://127.0.0.1:{port}?api_key=" + KEY, {}, ConnectionError, "No Tiled server answers"),
        ("http://me:" + KEY + "@127.0.0.1:{port}", {}, ValueError, "holds a user or password"),
        ("http://127.0.0.1:{port}", {"api_key": KEY + "\nx"}, ValueError, "Copy it again"),
        ("ftp://127.0.0.1:{port}", {"api_key": KEY}, ValueError, "begins with http"),
    ],
)
def test_a_bad_address_gets_one_error_without_the_key(tmp_path, url, options, error, message):
    with pytest.raises(error, match=message) as caught:
        open_store(url.format(port=free_port()), spool=tmp_path, **options)
    assert KEY not in str(caught.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_server_wants_the_right_key(tiled, tmp_path, monkeypatch):
    monkeypatch.delenv("TILED_API_KEY", raising=False)
    with pytest.raises(PermissionError, match="needs an API key"):
        open_store(tiled.url, spool=tmp_path)
    with pytest.raises(PermissionError, match="refuses the API key") as caught:
        open_store(tiled.url, api_key=KEY, spool=tmp_path)
    assert KEY not in str(caught.value)


@pytest.mark.slow
def test_a_scan_outlives_the_server_and_arrives_whole(tiled, tmp_path, RE, docs, scope, caplog):
    from tiled.client import from_uri

    caplog.set_level(logging.DEBUG)

    def lines_on_server():
        run = from_uri(tiled.url, api_key=tiled.key).get(docs.of("start")[0]["uid"])
        has_table = run is not None and "primary" in run and "seq_num" in run["primary"]
        return len(run["primary"]["seq_num"].read()) if has_table else 0

    def outage(name, doc):
        if name == "event" and doc["seq_num"] == 3:
            until(lambda: lines_on_server() == 3)
            tiled.stop()
        if name == "event" and doc["seq_num"] == 6:
            until(lambda: "does not answer" in caplog.text)
            tiled.start()

    with open_store(f"{tiled.url}?api_key={tiled.key}", spool=tmp_path) as store:
        RE.subscribe(store)
        (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 20), (0, 1, 9)), outage)
        assert store.db[-1].uid == uid
        assert_whole(store.db[uid], docs)
        assert lines_on_server() == 9
        # A client that knows nothing of this package gets the same.
        theirs = from_uri(tiled.url, api_key=tiled.key)[uid]
        np.testing.assert_array_equal(load_image(theirs).field, docs.image().field)
        assert [name for name, _ in theirs.documents()].count("event") == 9
        commands = [child.cmdline() for child in psutil.Process().children()]
        shown = [store, store.location, store.client.context, list(store.db[uid].documents())]
    everything = f"{shown} {commands} {caplog.text} {tiled.log.read_text()}"
    assert tiled.key[:8] not in everything
    assert not list(tmp_path.glob("*/journal/*"))


@pytest.mark.exhaustive
def test_runs_wait_in_the_spool_for_the_next_opening(tiled, tmp_path, RE, docs, monkeypatch):
    monkeypatch.setenv("TILED_API_KEY", tiled.key)
    with open_store(tiled.url, spool=tmp_path) as store:
        tiled.stop()
        uids = [RE(bp.count([det], 3), store)[0] for _ in range(2)]
    journals = list(tmp_path.glob("*/journal/*.journal"))
    tiled.start()
    assert len(journals) == 2
    assert not any(tiled.key.encode() in journal.read_bytes() for journal in journals)
    with open_store(tiled.url, spool=tmp_path) as store:
        assert [store.db[-2].uid, store.db[-1].uid] == uids
        assert_whole(store.db[-1], docs)


@pytest.mark.slow
@pytest.mark.parametrize("examples", [3, pytest.param(20, marks=pytest.mark.exhaustive)])
def test_any_valid_run_comes_back_equal_from_postgresql(tiled, tmp_path, examples):
    with open_store(tiled.url, api_key=tiled.key, spool=tmp_path) as store:
        check_random_runs(store, examples)


@pytest.mark.slow
def test_a_catalog_within_a_server_takes_a_long_baseline(tiled, tmp_path, RE):
    from tiled.client import from_uri
    from tiled.structures.core import Spec

    root = from_uri(tiled.url, api_key=tiled.key).create_container("nv")
    root.create_container("raw", specs=[Spec("CatalogOfBlueskyRuns", version="3.0")])
    url, options = f"{tiled.url}/api/v1/metadata/nv", {"api_key": tiled.key, "spool": tmp_path}
    with pytest.raises(ValueError, match="is not a Tiled catalog with the spec"):
        open_store(url, **options)
    signals = [Signal(name=f"s{number}", value=number / 2) for number in range(750)]
    with open_store(f"{url}/raw", **options) as store:
        RE(bp.count(signals), store)
        assert store.db[-1].table()["s749"].tolist() == [374.5]
        assert len(store.client) == 1
