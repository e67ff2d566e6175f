"""Stores that are closed, behind, or over a folder that is not theirs to write."""

import logging
import sqlite3
import threading
from contextlib import closing

import bluesky.plans as bp
import numpy as np
import pytest
from ophyd import Signal

from ophyd_specdemod import load_image, open_store
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.store import _waiting, list_runs
from tests.store.scanning import until
from tests.support import python

SIGNAL = Signal(name="a", value=1.0)


def test_runs_that_reach_only_a_closed_store_are_kept(RE, store, caplog):
    for _ in range(2):
        with open_store(store.location) as closed:
            RE.subscribe(closed)
    before = len(store.client)
    uids = [RE(bp.count([SIGNAL]))[0] for _ in range(2)]
    assert caplog.text.count("Only a closed store is subscribed") == 2
    RE.subscribe(store)
    uids += RE(bp.count([SIGNAL]))
    assert caplog.text.count("Only a closed store is subscribed") == 2
    assert list(store.client)[before:] == uids
    assert [store.db[uid].table()["a"].tolist() for uid in uids] == [[1.0]] * 3


def test_a_newer_tileds_catalog_is_refused_at_once(tmp_path):
    (tmp_path / "specdemod-store.json").write_text('{"layout": 1}')
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as catalog:
        catalog.execute("CREATE TABLE alembic_version AS SELECT 'ffffffffffff' AS version_num")
    with pytest.raises(ValueError, match=r"newer release.*pip install --upgrade"):
        open_store(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("notable", [True, False])
def test_a_wait_says_what_it_is_for(monkeypatch, caplog, notable):
    monkeypatch.setattr(_waiting, "_FIRST_SECONDS", 0.01)
    monkeypatch.setattr(_waiting, "_somebody_watches", lambda: False)
    caplog.set_level(logging.INFO, "ophyd_specdemod")
    threads = set(threading.enumerate())
    with _waiting.Waits(lambda: ("storing run 3 of 9", notable)).watch():
        until(lambda: "storing run 3 of 9" in caplog.text)
    assert caplog.records[-1].levelno == (logging.WARNING if notable else logging.INFO)
    until(lambda: set(threading.enumerate()) <= threads)


@pytest.mark.exhaustive
def test_a_read_after_many_runs_waits_for_its_own_and_a_list_not_for_tiled(RE, tmp_path, caplog):
    from tiled.queries import Key

    with open_store(tmp_path) as store:
        uids = [RE(bp.count([SIGNAL]), store, number=n)[0] for n in range(40)]
        assert store.db[-1].table()["a"].tolist() == [1.0]
        assert len(list(tmp_path.glob("journal/*.journal"))) > 20
        assert "Waiting for the catalog" in caplog.text
        assert list(store.client) == uids
        (header,) = store.db(number=30)
        assert (header.stop["exit_status"], header.stream_names) == ("success", ["primary"])
        assert len(store.client.search(Key("stop.exit_status") == "success")) == 40
    script = (
        "import sys; from ophyd_specdemod.cli import main; main(['runs', '--data', '.']);"
        "assert 'tiled' not in sys.modules"
    )
    shown = python("-c", script, cwd=tmp_path, check=True).stdout
    assert [line.split()[0] for line in shown.splitlines()[1:21]] == [u[:8] for u in uids[:19:-1]]
    with open_store(tmp_path) as store:
        store.client.delete_contents(uids.pop(3), recursive=True, external_only=False)
    assert [run["start"]["uid"] for run in list_runs(tmp_path)] == uids[::-1]


@pytest.mark.slow
@pytest.mark.parametrize("columns", [1, 16])
def test_a_raster_that_the_stock_writer_stored_loads(RE, docs, scope, tmp_path, columns):
    pytest.importorskip("duckdb", reason="needs the extra 'dev'")
    from bluesky_tiled_plugins import TiledWriter
    from tiled.catalog import from_uri
    from tiled.client import Context, from_context
    from tiled.server.app import build_app

    catalog = from_uri(
        f"sqlite:///{tmp_path / 'catalog.db'}",
        init_if_not_exists=True,
        writable_storage=[str(tmp_path / "arrays"), f"duckdb:///{tmp_path / 'tables.db'}"],
    )
    with Context.from_app(build_app(catalog)) as context:
        client = from_context(context)
        plan = raster_scan(scope.detector, scope.stage, (0, 1, columns), (0, 1, 2))
        (uid,) = RE(plan, TiledWriter(client))
        image = load_image(client[uid])
    for name, expected in docs.image().items():
        np.testing.assert_array_equal(image[name], expected, strict=True)
