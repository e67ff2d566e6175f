"""Saying what a long wait is for."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_log = logging.getLogger("ophyd_specdemod")
_FIRST_SECONDS, _THEN_SECONDS = 2.0, 5.0
# Nearly every program waits some seconds for Tiled to load. Its log need not say so each time.
_ROUTINE_SECONDS = 60.0


class Waits:
    """`status` says what the catalog is doing, and whether that is more than routine."""

    def __init__(self, status: Callable[[], tuple[str, bool]]) -> None:
        self._status = status
        self._watched = threading.Lock()

    @contextmanager
    def watch(self) -> Iterator[None]:
        if not self._watched.acquire(blocking=False):
            yield
            return
        over = threading.Event()
        try:
            threading.Thread(target=self._report, args=[over], name="wait", daemon=True).start()
        except RuntimeError:
            # Python is exiting, and since 3.12 starts no thread then.
            if (status := self._status())[1]:
                _log.warning("Waiting for the catalog: %s.", status[0])
        try:
            yield
        finally:
            over.set()
            self._watched.release()

    def _report(self, over: threading.Event) -> None:
        began, pause = time.monotonic(), _FIRST_SECONDS
        while not over.wait(pause):
            (doing, is_notable), waited = self._status(), time.monotonic() - began
            aloud = is_notable or waited > _ROUTINE_SECONDS or _somebody_watches()
            level = logging.WARNING if aloud else logging.INFO
            _log.log(level, "Waiting for the catalog, %.0f s so far: %s.", waited, doing)
            pause = _THEN_SECONDS


def _somebody_watches() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
