"""Real scan processes, killed, and their folders moved."""

import os
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import psutil
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd.sim import det

from ophyd_specdemod import load_image, open_store
from ophyd_specdemod.plans import raster_scan, resume_raster
from ophyd_specdemod.sim import simulated_microscope
from tests.store.scanning import (
    acquired,
    assert_holds,
    kill,
    lines_acquired,
    running,
    scanning,
    until,
)
from tests.support import python, rms

ENDLESS, ROWS = 2000, 300
AWKWARD = "moved #1 100%41 µ磁" + ("" if os.name == "nt" else "?x=1")


def assert_recovered(folder, witness, resume_with=None):
    with open_store(folder) as store:
        header = store.db[-1]
        assert header.uid == (witness / "uid").read_text()
        assert not header.stop
        assert_holds(header, witness)
        image, lines = load_image(header), acquired(witness)
        assert image.exit_status == "unfinished"
        np.testing.assert_array_equal(image.field[: len(lines)], [x["nv_field"] for x in lines])
        assert not image.valid[len(lines) + 1 :].any()
        if resume_with is not None:
            scope = simulated_microscope(seed=0)
            resume_with(resume_raster(scope.detector, scope.stage, header, progress=False), store)
            joined = load_image(store.db[-1])
            assert joined.field[: len(lines)].equals(image.field[: len(lines)])
            assert rms(joined.field - scope.true_field(joined.x, joined.y)) < 46e-6
            assert_holds(store.db[header.uid], witness)
    assert not list((folder / "journal").iterdir())


def arrays_in(folder):
    return len(list(folder.glob("arrays/*/primary/*")))


def rows_in(folder):
    with closing(sqlite3.connect(folder / "tables.db")) as tables:
        names = tables.execute("SELECT name FROM sqlite_master WHERE name LIKE 'table_%'")
        return sum(
            tables.execute(f"SELECT count(*) FROM {name}").fetchone()[0]
            for (name,) in names.fetchall()
        )


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


MOMENTS = {
    "at the first line": lambda folder, witness: lines_acquired(witness),
    "as the catalog is made": lambda folder, witness: (
        lines_acquired(witness) and any(folder.glob("catalog.d*"))
    ),
    "amid the first batch": lambda folder, witness: arrays_in(folder) >= 5,
    "with lines in the catalog": lambda folder, witness: (
        arrays_in(folder) and lines_acquired(witness) > rows_in(folder) + 3 > 3
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "children"),
    [
        pytest.param("at the first line", False, marks=pytest.mark.exhaustive),
        pytest.param("as the catalog is made", True, marks=pytest.mark.exhaustive),
        pytest.param("amid the first batch", True, marks=pytest.mark.exhaustive),
        ("with lines in the catalog", False),
    ],
)
def test_a_killed_scan_keeps_its_lines_in_a_moved_folder(tmp_path, RE, moment, children):
    folder, witness = tmp_path / "data", tmp_path / "witness"
    with scanning(folder, witness, ROWS, pause=0.2) as scan:
        until(lambda: MOMENTS[moment](folder, witness))
        kill(scan, children)
    assert_recovered(folder.rename(tmp_path / AWKWARD), witness, resume_with=RE)


@pytest.mark.exhaustive
def test_a_kill_during_recovery_and_a_power_cut_lose_nothing(tmp_path):
    folder, witness = tmp_path / "data", tmp_path / "witness"
    with scanning(folder, witness, ENDLESS):
        until(lambda: lines_acquired(witness) >= 20)
    opening = f"import ophyd_specdemod as o; o.open_store({str(folder)!r}).db[-1]; input()"
    with running("-c", opening, stdin=subprocess.PIPE):
        until(lambda: arrays_in(folder) >= 8)
    # Files that were never flushed come back empty, and the journal ends in half a record.
    for path in folder.glob("arrays/**/*"):
        if path.is_file():
            path.write_bytes(b"")
    with next(folder.glob("journal/*.journal")).open("ab") as journal:
        journal.write((5000).to_bytes(8, "little") + b"half")
    assert_recovered(folder, witness)


@pytest.mark.exhaustive
def test_an_unclosed_store_ends_whole_and_a_copy_leaves_it_alone(tmp_path, RE):
    folder, witness = tmp_path / "data", tmp_path / "witness"
    with scanning(folder, witness, 5, stderr=subprocess.PIPE, stdout=subprocess.PIPE) as scan:
        assert scan.communicate(timeout=200) == (b"", b"")
    assert scan.returncode == 0
    assert not list((folder / "journal").iterdir())
    # No path of this computer's, so Windows and POSIX write the same catalog.
    assert not any(os.fsencode(tmp_path.name) in content for content in contents(folder).values())
    before = contents(folder)
    with open_store(shutil.copytree(folder, tmp_path / AWKWARD)) as copy:
        assert copy.db[-1].stop["exit_status"] == "success"
        assert_holds(copy.db[-1], witness)
        (uid,) = RE(bp.count([det]), copy)
        assert copy.db[-1].uid == uid
        copy.client.delete_contents(copy.db[-2].uid, recursive=True, external_only=False)
    assert arrays_in(tmp_path / AWKWARD) == 0
    assert contents(folder) == before


@pytest.mark.exhaustive
def test_a_second_process_reads_and_writes_while_a_scan_goes_on(tmp_path, RE, docs, scope):
    folder, witness = tmp_path / "data", tmp_path / "witness"
    with scanning(folder, witness, ENDLESS, pause=0.2) as scan, open_store(folder) as store:
        until(lambda: arrays_in(folder))
        theirs, seen = (witness / "uid").read_text(), set()
        while len(seen) < 3:
            field = load_image(store.db[theirs]).field.values
            table = store.db[theirs].table(fields=["nv_row", "nv_field", "nv_valid"])
            assert table["nv_row"].tolist() == list(range(len(table)))
            rows = np.isfinite(field).any(1).sum()
            until(lambda rows=rows: lines_acquired(witness) >= rows)
            for stored, line in zip(field[:rows], acquired(witness), strict=False):
                np.testing.assert_array_equal(stored, line["nv_field"])
            seen.add(rows)
        RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 4)), store)
        np.testing.assert_array_equal(load_image(store.db[-1]).field, docs.image().field)
        kill(scan, children=True)
        assert_holds(store.db[theirs], witness)


@pytest.mark.exhaustive
def test_the_catalogs_process_may_die_and_ignores_ctrl_c(tmp_path, RE, docs, scope):
    before = set(psutil.Process().children())
    with open_store(tmp_path) as store:
        (worker,) = set(psutil.Process().children()) - before
        if os.name != "nt":
            # A terminal sends Ctrl-C to its foreground process group.
            assert os.getpgid(worker.pid) != os.getpgid(0)

        def kill_it(name, doc):
            if name == "event" and doc["seq_num"] == 3:
                until(lambda: arrays_in(tmp_path) >= 3)
                worker.kill()

        RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 6)), [store, kill_it])
        assert store.db[-1].stop["exit_status"] == "success"
        stored = np.stack(store.db[-1].table()["nv_spectrum"])
        np.testing.assert_array_equal(stored, docs.column("nv_spectrum"))


@pytest.mark.skipif(os.name == "nt", reason="needs SIGSTOP")
def test_a_scan_does_not_wait_for_a_stalled_catalog(RE, docs, scope, store):
    children = [c for c in psutil.Process().children() if c.status() != psutil.STATUS_ZOMBIE]
    workers = [child for child in children if "ophyd_specdemod.store._worker" in child.cmdline()]
    assert workers
    for worker in workers:
        worker.send_signal(signal.SIGSTOP)
    try:
        (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 200), (0, 1, 10)), store)
        journal = max(store.location.glob("journal/*.journal"))
        assert journal.stat().st_size > 200 * 10 * 50 * 4
    finally:
        for worker in workers:
            worker.send_signal(signal.SIGCONT)
    assert load_image(store.client[uid]).equals(docs.image())


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("cannot mount a small disk here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_a_disk_that_fills_stops_the_scan_and_stays_readable(small_disk, RE, docs, scope):
    def fill_the_disk(name, doc):
        if name == "event" and doc["seq_num"] == 4:
            with (small_disk / "film").open("wb", buffering=0) as file:
                file.write(bytes(50_000_000))

    with open_store(small_disk / "data") as store:
        plan = raster_scan(scope.detector, scope.stage, (0, 1, 100), (0, 1, 50))
        with pytest.raises(OSError, match="cannot be stored"):
            RE(plan, [store, fill_the_disk])
        header = store.db[-1]
        assert header.stop["exit_status"] == "fail"
        stored = np.stack(header.table()["nv_spectrum"])
        assert 5 <= len(stored) <= 6
        np.testing.assert_array_equal(stored, docs.column("nv_spectrum")[: len(stored)])


@pytest.mark.slow
def test_a_read_only_folder_opens(small_disk, RE):
    with open_store(small_disk) as store:
        (uid,) = RE(bp.count([det], 2), store)
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    with open_store(small_disk) as store:
        assert len(store.db[uid].table()) == 2


@pytest.mark.exhaustive
def test_an_older_tileds_catalog_is_upgraded_by_a_scan_and_not_by_a_read(tmp_path, RE):
    with open_store(tmp_path) as store:
        (uid,) = RE(bp.count([det], 2), store)
    downgrade = (
        "from tiled.alembic_utils import downgrade; import tiled.catalog.alembic_constants as c;"
        "downgrade(c.ALEMBIC_INI_TEMPLATE_PATH, c.ALEMBIC_DIR, 'sqlite+aiosqlite:///catalog.db',"
        " '-1')"
    )
    python("-c", downgrade, cwd=tmp_path, check=True)
    before = contents(tmp_path)
    with open_store(tmp_path) as store:
        assert len(store.db[uid].table()) == 2
        with pytest.raises(OSError, match="reading does not upgrade it"):
            store.client.delete_contents(uid, recursive=True, external_only=False)
        assert contents(tmp_path) == before
        (later,) = RE(bp.count([det], 3), store)
        assert [len(store.db[key].table()) for key in (uid, later)] == [2, 3]
    assert len(list(tmp_path.glob("catalog.*.db"))) == 1


@pytest.mark.exhaustive
def test_a_pause_that_leaves_the_with_block_loses_nothing(tmp_path, RE, docs, scope):
    plan = raster_scan(
        scope.detector, scope.stage, (0, 1, 9), (0, 1, 6), between_lines=bps.deferred_pause, every=3
    )
    with pytest.raises(RunEngineInterrupted), open_store(tmp_path) as store:  # noqa: PT012
        RE.subscribe(store)
        RE(plan)
    with open_store(tmp_path) as store:
        RE.subscribe(store)
        assert len(store.db[-1].table()) == 3
        RE.resume()
        assert load_image(store.db[-1]).equals(docs.image())
        RE(bp.count([det]))
        assert [header.stop["exit_status"] for header in store.db()] == ["success"] * 2
