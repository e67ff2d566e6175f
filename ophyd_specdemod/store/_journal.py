"""A run's documents in an append-only file: all that the scan itself has to write."""

import errno
import os
import shutil
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock

from ..documents import METADATA_KEY, plain
from . import _records
from ._place import flush_to_disk

Document = Mapping[str, Any]

_SYNC_SECONDS = 0.5
# Held during a run and given up when the disk fills, so that the catalog can still be written.
_RESERVE = 4_000_000
_MARGIN = 4_000_000
# The most that the catalog is expected to lag behind a journal.
_BACKLOG = 64_000_000
# The field through which a document belongs to a run.
_PARENT = {
    "descriptor": "run_start",
    "resource": "run_start",
    "stream_resource": "run_start",
    "stop": "run_start",
    "event": "descriptor",
    "event_page": "descriptor",
    "stream_datum": "descriptor",
    "datum": "resource",
    "datum_page": "resource",
}


def lock(path: Path) -> BaseFileLock:
    """A lock that the operating system frees when its holder dies."""
    return FileLock(path, thread_local=False)


def scan_lock(journal: Path) -> BaseFileLock:
    """Held for as long as the journal may grow."""
    return lock(journal.with_suffix(".scanning"))


class Journals:
    """Sends each document to the journal of its run."""

    def __init__(self, folder: Path, owner: str) -> None:
        self._folder, self._owner = folder, owner
        self._by_uid: dict[str, _Journal] = {}
        self._last_name = 0

    def add(self, name: str, doc: Document) -> None:
        if name == "start":
            self._start(doc)
            return
        journal = self._by_uid.get(doc.get(_PARENT.get(name, ""), ""))
        if name == "resource" and not doc.get("run_start"):
            journal = next(reversed(self._by_uid.values()), None)
        if journal is None:
            # Its run was refused, or began before the store was subscribed.
            return
        if name in ("descriptor", "resource"):
            self._by_uid[doc["uid"]] = journal
        if name != "stop":
            journal.append(name, doc)
            return
        self._by_uid = {uid: other for uid, other in self._by_uid.items() if other is not journal}
        try:
            journal.append(name, doc)
        finally:
            journal.close()

    def _start(self, doc: Document) -> None:
        if doc["uid"] in self._by_uid:
            raise ValueError("The store got the same run twice at once. Subscribe it only once.")
        self._folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        self._folder.mkdir(exist_ok=True)
        _check_fit(self._folder, doc)
        # Names sort in the order in which the runs began, even with a coarse clock.
        self._last_name = max(time.time_ns(), self._last_name + 1)
        journal = _Journal(self._folder / f"{self._last_name:020d}-{self._owner}.journal")
        try:
            journal.append("start", doc)
        except BaseException:
            journal.close()
            raise
        self._by_uid[doc["uid"]] = journal


def _check_fit(folder: Path, start: Document) -> None:
    ours = start.get(METADATA_KEY)
    size = ours.get("bytes", 0) if isinstance(ours, Mapping) else 0
    # Until it ends, a run is both in its journal and in the catalog.
    needed = 2 * size + min(size, _BACKLOG) + _RESERVE + 2 * _MARGIN
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            errno.ENOSPC,
            f"This run needs {needed / 1e6:,.0f} MB of disk space in {folder.parent}, where "
            f"{free / 1e6:,.0f} MB are free. Make room, or scan fewer pixels.",
        )


class _Journal:
    def __init__(self, path: Path) -> None:
        self._path, self._reserve = path, path.with_suffix(".reserve")
        self._lock = scan_lock(path)
        self._lock.acquire()
        self._file = path.open("xb", buffering=0)
        self._size = 0
        self._failed = False
        self._sync_error: OSError | None = None
        with suppress(OSError):
            self._reserve.write_bytes(bytes(_RESERVE))
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._keep_synced, name="journal", daemon=True)
        self._syncer.start()

    def append(self, name: str, doc: Document) -> None:
        """Raises once if the disk is full. What the plan sends as it winds up is still kept."""
        is_data = name in ("event", "event_page")
        record = _records.encode([name, doc if is_data else plain(doc)])
        written = False
        try:
            self._write(record)
            written = True
            if self._sync_error is not None:
                raise self._sync_error
            needed = _MARGIN + min(self._size, _BACKLOG)
            if is_data and shutil.disk_usage(self._path.parent).free < needed:
                raise OSError(errno.ENOSPC, "the disk is full")
        except OSError as error:
            with suppress(OSError):
                self._reserve.unlink(missing_ok=True)
                if not written:
                    self._write(record)
            if not self._failed:
                self._failed = True
                raise OSError(
                    error.errno,
                    f"The run stops, as it cannot be stored in {self._path.parent.parent}: "
                    f"{error.strerror}. What was stored is intact. Make room before going on.",
                ) from None

    def close(self) -> None:
        self._closing.set()
        self._syncer.join()
        self._file.close()
        with suppress(OSError):
            self._reserve.unlink(missing_ok=True)
        self._lock.release()

    def _write(self, record: bytes) -> None:
        rest = memoryview(record)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except BaseException:
            # Half a record would hide all that follow it.
            self._file.truncate(self._size)
            self._file.seek(self._size)
            raise
        self._size += len(record)

    def _keep_synced(self) -> None:
        synced, closing = 0, False
        try:
            flush_to_disk(self._path.parent)
            while not closing:
                closing = self._closing.wait(_SYNC_SECONDS)
                if (size := self._size) > synced:
                    os.fsync(self._file.fileno())
                    synced = size
        except OSError as error:
            self._sync_error = error
