"""Moving journals into the catalog. Any step may be cut short, and done again by anyone."""

import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import Timeout

from . import _records
from ._catalog import Embedded, Remote
from ._journal import lock, scan_lock
from ._place import Place
from ._tiled import http_status
from ._writer import RunWriter

# A batch costs about the same whatever its size, so batches are large and rare.
_BATCH_BYTES = 32_000_000
_BATCH_EVENTS = 20_000
_LEAST_REST = 2.0
_REST_PER_WORK = 4.0
_LONGEST_REST = 10.0
_RETRY_SECONDS = (2.0, 60.0)
# With more runs behind than this, a read waits only for their starts and for the run that it reads.
_FEW_RUNS = 5


class _Job:
    """One journal, and how far into it the catalog is."""

    def __init__(self, path: Path, ours: bool) -> None:
        self.path, self.ours = path, ours
        self.claim = lock(path.with_suffix(".storing"))
        self.writer: RunWriter | None = None
        self.offset = 0
        self.due = 0.0
        self.failures = 0
        self.problem: str | None = None
        self.unreachable = self.told = self.damaged = self.listed = False
        self._start: dict[str, Any] | None = None

    @property
    def start(self) -> dict[str, Any] | None:
        """None if the journal does not hold a whole one."""
        if self._start is None:
            with suppress(FileNotFoundError, _records.Damaged), self.path.open("rb") as file:
                self._start = (_records.read(file) or (None, None))[1]
        return self._start

    @property
    def uid(self) -> str | None:
        return None if self.start is None else str(self.start["uid"])

    def is_growing(self) -> bool:
        # Two processes that look at the same moment must not take each other for the scan.
        try:
            with scan_lock(self.path).acquire(timeout=0.01, poll_interval=0.003):
                return False
        except Timeout:
            return True

    def is_due(self) -> bool:
        backlog = self.path.stat().st_size - self.offset
        return time.monotonic() >= self.due or backlog >= _BATCH_BYTES

    def read_batch(self) -> list[tuple[str, dict[str, object]]]:
        batch: list[tuple[str, dict[str, object]]] = []
        limit = self.offset + _BATCH_BYTES
        self.damaged = False
        with self.path.open("rb") as file:
            file.seek(self.offset)
            try:
                while self.offset < limit and len(batch) < _BATCH_EVENTS:
                    if (record := _records.read(file)) is None:
                        break
                    batch.append(record)
                    self.offset = file.tell()
            except _records.Damaged:
                self.damaged = True
        return batch

    def remove_locks(self) -> None:
        self.claim.release()
        for suffix in (".scanning", ".storing"):
            with suppress(OSError):
                self.path.with_suffix(suffix).unlink()


class Ingester:
    """Follows its own store's runs as they grow, and takes in any journal that has stopped."""

    def __init__(
        self,
        place: Place,
        owner: str,
        catalog: Embedded | Remote,
        warn: Callable[[str], None],
        tell: Callable[[str], None],
    ) -> None:
        self._place, self._owner, self._catalog = place, owner, catalog
        self._warn, self._tell = warn, tell
        self._jobs: dict[Path, _Job] = {}
        self._doing = ""
        if catalog.cannot_write and any(not job.ours for job in self._look()):
            warn(f"Some runs are still in their journals. {catalog.cannot_write}")

    def keep_up(self, is_wanted: Callable[[], bool]) -> None:
        """Work through the journals, until that is done or something else `is_wanted`."""
        jobs = [] if self._catalog.cannot_write else self._look()
        for step in (self._list, self._advance):
            for job in jobs:
                if is_wanted():
                    return
                if job.problem is None or time.monotonic() >= job.due:
                    step(job, wait=False)
                if job.unreachable:
                    # Later runs must not overtake it.
                    return
                if step == self._advance and len(jobs) > _FEW_RUNS and self._has_unlisted(jobs):
                    return

    def catch_up(self, uid: str | None, needs_all: bool) -> list[Any]:
        """List every run, and store all of them, or only run `uid` if many are behind.

        Returns what went wrong with our own runs, once each; the uids of the runs that still
        wait; and by uid those that the catalog does not take.
        """
        jobs = self._look()
        if self._catalog.cannot_write:
            for job in jobs:
                job.problem = f"A run is still in {job.path}. {self._catalog.cannot_write}"
                job.listed = job.listed or str(job.uid) in self._catalog.root()
            return [[], [], self._refused()]
        chosen = {job for job in jobs if needs_all or len(jobs) <= _FEW_RUNS or job.uid == uid}
        self._work_through([job for job in jobs if not job.listed], self._list, "listing")
        if not any(job.unreachable and not job.listed for job in jobs):
            self._work_through(
                [j for j in jobs if j.unreachable or j in chosen], self._advance, "storing"
            )
        problems = []
        for job in jobs:
            if job.problem and (job.unreachable or (job.ours and not job.told)):
                job.told = True
                problems.append(job.problem)
            if job.unreachable:
                break
        return [problems, [job.uid for job in jobs if job not in chosen], self._refused()]

    def _work_through(self, jobs: list[_Job], step: Callable[..., None], verb: str) -> None:
        for number, job in enumerate(jobs, 1):
            if job.problem is None or job.unreachable or time.monotonic() >= job.due:
                self._doing = f"{verb} run {number} of {len(jobs)}"
                self._tell(self._doing)
                step(job, wait=True)
            if job.unreachable:
                break
        if self._doing:
            self._doing = ""
            self._tell("")

    def _refused(self) -> dict[str | None, Any]:
        return {
            job.uid: {"start": job.start, "problem": job.problem, "listed": job.listed}
            for job in self._jobs.values()
            if job.problem and job.uid and job.path.exists()
        }

    def _look(self) -> list[_Job]:
        self._jobs = {
            path: self._jobs.get(path) or _Job(path, path.stem.endswith(self._owner))
            for path in self._place.waiting()
        }
        return list(self._jobs.values())

    def _has_unlisted(self, known: list[_Job]) -> bool:
        return self._place.waiting()[-1:] > [known[-1].path]

    def _list(self, job: _Job, wait: bool) -> None:
        """Put the start in the catalog, which keeps the runs in the order of their starts."""
        if job.listed or job.start is None or not job.path.exists():
            return
        try:
            job.listed = len(self._jobs) > _FEW_RUNS and self._catalog.list_quickly(job.start)
            if not job.listed:
                self._begin(job)
        except Exception as error:
            self._failed(job, error)
        else:
            self._recovered(job)

    def _begin(self, job: _Job) -> None:
        if job.start is not None:
            with self._catalog.writing():
                on_server = self._place.url is not None
                job.writer = RunWriter(self._catalog.root(), job.start, on_server, job.listed)
            job.listed = True
        job.offset = 0

    def _recovered(self, job: _Job) -> None:
        if job.unreachable:
            self._warn(f"{self._place.url} answers again, and is being brought up to date.")
        job.problem, job.unreachable, job.failures = None, False, 0

    def _advance(self, job: _Job, wait: bool) -> None:
        began = time.monotonic()
        try:
            growing = job.is_growing()
            if growing and not (job.ours and (wait or job.is_due())):
                return
            if not self._claim(job, wait):
                return
            if not growing:
                job.path.with_suffix(".reserve").unlink(missing_ok=True)
            if job.path.exists():
                self._store_or_repair(job, growing)
            if not job.path.exists():
                job.remove_locks()
        except Exception as error:
            self._failed(job, error)
            return
        self._recovered(job)
        now = time.monotonic()
        job.due = now + min(max(_LEAST_REST, _REST_PER_WORK * (now - began)), _LONGEST_REST)

    def _claim(self, job: _Job, wait: bool) -> bool:
        while not job.claim.is_locked:
            try:
                job.claim.acquire(timeout=0.2 if wait else 0)
            except Timeout:
                if not wait:
                    return False
                # The process that has it may in turn be waiting for one of ours.
                for other in self._jobs.values():
                    if other.claim.is_locked:
                        self._advance(other, wait=False)
        return True

    def _store_or_repair(self, job: _Job, growing: bool) -> None:
        try:
            self._store(job, growing)
        except Exception:
            uid = job.writer.uid if job.writer else None
            job.writer = None
            # Only with the whole run in the journal, and room to write it all again.
            roomy = shutil.disk_usage(job.path.parent).free > 2 * job.path.stat().st_size
            if uid is None or not roomy or not _is_sound(job.path):
                raise
            with self._catalog.writing():
                if not self._catalog.clear(uid):
                    raise
            self._store(job, growing)

    def _store(self, job: _Job, growing: bool) -> None:
        if job.writer is None:
            self._begin(job)
        writer, end = job.writer, job.path.stat().st_size
        while job.offset < end and (batch := job.read_batch()) and writer is not None:
            with self._catalog.writing():
                writer.write(batch)
            del batch
            if self._doing and job.offset < end:
                self._tell(f"{self._doing}, {job.offset / end:.0%} done")
        if growing:
            return
        if writer is not None:
            self._catalog.make_durable(writer.uid)
            with self._catalog.writing():
                if warning := writer.finish():
                    self._warn(warning)
        if job.damaged:
            kept = job.path.replace(job.path.with_suffix(".damaged"))
            self._warn(f"{kept} is damaged after byte {job.offset:,}. The run is stored to there.")
        else:
            job.path.unlink()

    def _failed(self, job: _Job, error: Exception) -> None:
        job.writer = None
        job.claim.release()
        was_fine = job.problem is None
        status = http_status(error)
        job.unreachable = status is not None and not 0 < status <= 500
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:300]
        job.problem = (
            f"{self._place.url or 'The catalog'} "
            f"{'does not answer' if job.unreachable else 'could not take a run'} ({cause}). "
            f"The run is safe in {job.path}, and is tried again now and at the next opening."
        )
        if was_fine:
            self._warn(job.problem)
        soonest, latest = _RETRY_SECONDS
        rest = soonest if job.unreachable else min(soonest * 2 ** min(job.failures, 10), latest)
        job.failures += 1
        job.due = time.monotonic() + rest


def _is_sound(journal: Path) -> bool:
    with journal.open("rb") as file:
        try:
            while _records.read(file) is not None:
                pass
        except _records.Damaged:
            return False
    return True
