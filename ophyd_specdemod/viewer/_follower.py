"""Looking for news in the store, on a thread, so that the window keeps answering."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

T = TypeVar("T")
_PERIOD = 1.0
# Reading competes with the scan that it follows, so it may take this share of the time.
_DUTY = 0.2


class Follower(Generic[T]):
    def __init__(self, look: Callable[[], T]) -> None:
        self._look = look
        self._thread = ThreadPoolExecutor(1, "viewer")
        self._looking: Future[T] | None = None
        self._due = time.monotonic() + _PERIOD

    def poll(self) -> T | None:
        """Never waits. Returns, or raises, what a look found, once."""
        if self._looking is None:
            if time.monotonic() >= self._due:
                self._looking = self._thread.submit(self._timed)
            return None
        if not self._looking.done():
            return None
        done, self._looking = self._looking, None
        return done.result()

    def close(self) -> None:
        self._thread.shutdown()

    def _timed(self) -> T:
        began = time.monotonic()
        try:
            return self._look()
        finally:
            self._due = began + max(_PERIOD, (time.monotonic() - began) / _DUTY)
