"""Runs of any kind come back as they went in."""

import datetime
from pathlib import Path

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import bluesky.preprocessors as bpp
import event_model
import h5py
import numpy as np
import psutil
import pytest
from bluesky.preprocessors import SupplementalData
from bluesky.utils import RunEngineInterrupted
from ophyd import Signal
from ophyd.sim import SynAxis, SynGauss

from ophyd_specdemod import load_image
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.store._journal import Journals
from tests.store.scanning import until
from tests.support import Documents


class Run:
    """Feeds a store by hand."""

    def __init__(self, store, keys, stream="primary", **md):
        self.store, self.run = store, event_model.compose_run(metadata=md)
        self.uid = self.run.start_doc["uid"]
        keys = {key: {"source": "test", "shape": []} | about for key, about in keys.items()}
        self.stream = self.run.compose_descriptor(stream, keys)
        store("start", self.run.start_doc)
        store("descriptor", self.stream.descriptor_doc)

    def add(self, **data):
        self.store("event", self.stream.compose_event(data, dict.fromkeys(data, 1.0)))

    def stop(self):
        self.store("stop", self.run.compose_stop())

    def read(self):
        return self.store.client[self.uid]["primary"].read()


def replayed(header):
    documents = Documents(header.documents())
    documents.validate()
    return documents


def test_a_stock_scan_with_a_baseline_replays_in_order(RE, docs, store):
    motor = SynAxis(name="Motor")
    detector = SynGauss("peak", motor, "Motor", center=0, Imax=1)
    RE.preprocessors.append(SupplementalData(baseline=[Signal(name="note", value="tip; 'A'")]))
    (uid,) = RE(bp.scan([detector], motor, -1, 1, 4), store)
    back = replayed(store.db[uid])
    assert [name for name, _ in back] == [name for name, _ in docs]
    for ours, theirs in zip(back.of("event"), docs.of("event"), strict=True):
        for part in ("data", "timestamps", "time", "seq_num", "descriptor"):
            assert ours[part] == theirs[part]
    assert store.db[uid].table("baseline")["note"].tolist() == ["tip; 'A'"] * 2


@pytest.mark.slow
def test_a_paused_scan_is_read_to_its_last_line(RE, docs, scope, store):
    def pause(name, doc):
        if name == "event" and doc["seq_num"] == 2:
            RE.loop.call_soon(lambda: RE.loop.create_task(RE._request_pause_coro(True)))

    with pytest.raises(RunEngineInterrupted):
        RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 6)), [store, pause])
    image = load_image(store.db[-1])
    assert image.exit_status == "unfinished"
    assert 2 <= len(docs.events()) < 6
    np.testing.assert_array_equal(image.field, docs.image().field)
    RE.abort()
    assert store.db[-1].stop["exit_status"] == "abort"


def test_an_unfinished_run_has_no_stop_document_and_grows(store):
    run = Run(store, {"a": {"dtype": "array", "shape": [2]}, "b": {"dtype": "number"}})
    assert run.read()["a"].shape == (0, 2)
    assert store.db[run.uid].table().empty
    run.add(a=[1, np.nan], b=np.nan)
    back = replayed(store.db[run.uid])
    assert [name for name, _ in back] == ["start", "descriptor", "event"]
    np.testing.assert_equal(back.events()[0]["data"], {"a": [1, np.nan], "b": np.nan})
    run.add(a=[3, 4], b=np.inf)
    run.stop()
    assert store.db[run.uid].table()["b"].tolist()[1:] == [np.inf]


def test_values_may_outgrow_their_first_type_and_shape(store):
    array = {"dtype": "array", "shape": [2]}
    keys = {"n": {"dtype": "integer"}, "trace": array, "words": array, "time": {"dtype": "number"}}
    run = Run(store, keys)
    run.add(n=0, trace=np.array([1, 2]), words=["a", "b"], time=7.0)
    assert run.read()["trace"].dtype.kind == "i"
    run.add(n=0.5, trace=np.array([3, 4.5, 5]), words=["longer", "c"], time=8.0)
    run.add(n=None, trace=np.array([]), words=["d", "e"], time=9.0)
    run.stop()
    data, nan = run.read(), np.nan
    np.testing.assert_equal(data["n"].values, [0, 0.5, nan])
    np.testing.assert_equal(data["trace"].values, [[1, 2, nan], [3, 4.5, 5], [nan] * 3])
    assert data["words"].values.tolist() == [["a", "b"], ["longer", "c"], ["d", "e"]]
    assert data["time_"].values.tolist() == [7, 8, 9]


def test_event_pages_fed_at_once_span_several_batches(store):
    count = 3000
    run = Run(store, {"x": {"dtype": "number"}, "v": {"dtype": "array", "shape": [2000]}})
    # SQLite's driver guesses a column's type from its first thousand rows.
    x = np.where(np.arange(count) < 2000, np.nan, np.arange(count) / 7)
    v = np.random.default_rng(0).random((count, 2000))
    for rows in np.split(np.arange(count), 6):
        data = {"x": x[rows].tolist(), "v": list(v[rows])}
        times = {key: [1.0] * len(rows) for key in data}
        page = run.stream.compose_event_page(data, times, (rows + 1).tolist(), validate=False)
        store("event_page", page)
    run.stop()
    data = run.read()
    np.testing.assert_array_equal(data["x"], x)
    np.testing.assert_array_equal(data["v"], v)


@pytest.mark.slow
def test_a_setting_changed_within_a_run_stays_with_its_events(RE, docs, store):
    motor = SynAxis(name="motor")

    def plan():
        for velocity in (1, 2, 3):
            yield from bps.configure(motor, {"velocity": velocity})
            yield from bps.trigger_and_read([motor])

    (uid,) = RE(bpp.run_wrapper(plan()), store)
    back = replayed(store.db[uid])
    velocity = {
        d["uid"]: d["configuration"]["motor"]["data"]["motor_velocity"]
        for d in back.of("descriptor")
    }
    assert [velocity[event["descriptor"]] for event in back.events()] == [1, 2, 3]


def test_odd_metadata_do_not_cost_the_run(store):
    odd = {"nan": np.nan, "day": datetime.date(2022, 4, 28), "keys": {"1": Path("a")}, "big": 2**70}
    run = Run(store, {}, tip="'; DROP TABLE nodes; µ\0", odd=odd | {"grid": np.eye(2)})
    run.stop()
    start = store.db[run.uid].start
    assert start["tip"] == "'; DROP TABLE nodes; µ\0"
    assert np.isnan(start["odd"]["nan"])
    assert start["odd"] | {"nan": None} == {
        "nan": None,
        "day": "2022-04-28",
        "keys": {"1": "a"},
        "big": 2**70,
        "grid": [[1, 0], [0, 1]],
    }


def test_a_run_given_again_is_stored_once(store):
    run = Run(store, {"x(1)": {"dtype": "number"}})
    run.add(**{"x(1)": 1.5})
    run.stop()
    runs = len(store.client)
    for name, doc in list(store.db[run.uid].documents()):
        store(name, doc)
    assert (len(store.client), run.read()["x(1)"].values.tolist()) == (runs, [1.5])


def test_an_area_detectors_file_is_registered(store, tmp_path):
    pytest.importorskip("hdf5plugin", reason="needs the extra 'cameras'")
    frames = np.arange(24.0).reshape(2, 3, 4)
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = frames
    camera = {"dtype": "array", "shape": [1, 3, 4], "dtype_numpy": "<f8", "external": "STREAM:"}
    run = Run(store, {"camera": camera})
    resource = run.run.compose_stream_resource(
        "application/x-hdf5", (tmp_path / "frames.h5").as_uri(), "camera", {"dataset": "data"}
    )
    store("stream_resource", resource.stream_resource_doc)
    datum = resource.compose_stream_datum(
        {"start": 0, "stop": 2}, {"start": 1, "stop": 3}, run.stream.descriptor_doc
    )
    store("stream_datum", datum)
    run.stop()
    np.testing.assert_array_equal(run.read()["camera"].values.reshape(2, 3, 4), frames)
    assert "stream_datum" in dict(store.db[run.uid].documents())


def test_a_file_that_the_catalog_cannot_read_does_not_cost_the_run(store, tmp_path, caplog):
    keys = {"camera": {"dtype": "array", "shape": [3], "external": "FILESTORE:"}}
    run = Run(store, keys | {"x": {"dtype": "number"}})
    resource = run.run.compose_resource("HOME_MADE", str(tmp_path), "frames.bin", {"gain": 2})
    datum = resource.compose_datum({"frame": 0})
    store("resource", resource.resource_doc)
    store("datum", datum)
    run.add(camera=datum["datum_id"], x=1.5)
    run.stop()
    back = replayed(store.client[run.uid])
    assert (back.of("resource"), back.of("datum")) == ([resource.resource_doc], [datum])
    assert back.events()[0]["data"] == {"camera": datum["datum_id"], "x": 1.5}
    assert store.db[run.uid].table()["x"].tolist() == [1.5]
    assert "cannot read the external files" in caplog.text


def test_a_run_that_the_catalog_refuses_is_never_shown_as_empty(store):
    run = Run(store, {"v": {"dtype": "array", "shape": [2]}})
    obstacle = store.location / "arrays" / run.uid
    obstacle.parent.mkdir(exist_ok=True)
    obstacle.write_text("A file, where the run's folder should go.")
    run.add(v=[1, 2])
    run.stop()
    for read in [lambda: store.db[-1]] * 2 + [run.read, lambda: list(store.db())]:
        with pytest.raises(OSError, match="The run is safe in"):
            read()
    following = Run(store, {})
    following.stop()
    assert store.db[-1].uid == following.uid
    obstacle.unlink()
    until(lambda: not any(store.location.glob("journal/*.journal")))
    assert run.read()["v"].values.tolist() == [[1, 2]]


def test_an_earlier_run_is_not_passed_off_as_one_that_is_not_listed(store):
    Run(store, {}).stop()
    run = Run(store, {}, tiled_specs=[{"unheard": "of"}])
    run.stop()
    for key in (-1, -1, run.uid[:8]):
        with pytest.raises(OSError, match="The run is safe in"):
            store.db[key]
    (journal,) = store.location.glob("journal/*.journal")
    journal.unlink()


def test_a_damaged_journal_is_stored_up_to_the_damage_and_kept(store, tmp_path, caplog):
    journals = Journals(tmp_path, "another")
    run = Run(journals.add, {"x": {"dtype": "string"}})
    for x in ("first", "second", "third"):
        run.add(x=x)
    run.stop()
    (journal,) = tmp_path.glob("*.journal")
    journal.write_bytes(journal.read_bytes().replace(b"second", b"secant"))
    (store.location / "journal").mkdir(exist_ok=True)
    moved = journal.rename(store.location / "journal" / journal.name)
    header = store.db[run.uid]
    assert (header.table()["x"].tolist(), dict(header.stop)) == (["first"], {})
    assert b"third" in moved.with_suffix(".damaged").read_bytes()
    assert "is damaged after byte" in caplog.text


def test_db_and_client_keep_their_own_interfaces_and_open_no_port(store):
    run = Run(store, {})
    run.stop()
    assert "v2.0" in repr(store.db[run.uid].v2)
    assert "v3.0" in repr(store.client[run.uid])
    workers = [p for p in psutil.Process().children() if "store._worker" in "".join(p.cmdline())]
    assert workers
    for worker in workers:
        assert not worker.net_connections("inet")
        assert not any(socket.laddr for socket in worker.net_connections("all"))
