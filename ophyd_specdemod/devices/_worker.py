"""The detector's thread, and the one place that decides whether the microwaves are on."""

import atexit
import threading
from collections.abc import Callable
from typing import TypeVar

from ._awg import AWG
from ._lo import LocalOscillator
from .acquisition import Acquisition
from .errors import InstrumentError, Interrupted
from .microwaves import switch_off

T = TypeVar("T")
_STOP_TIMEOUT = 15.0


class Worker:
    """Does one job at a time with the microwaves on. They go off if it fails or is stopped."""

    def __init__(self, awg: AWG, lo: LocalOscillator, acquisition: Acquisition) -> None:
        self.acquisition = acquisition
        self.cancel = acquisition.cancel
        self._sources, self._on = (awg, lo), False
        self._busy = threading.Lock()
        atexit.register(self.stop)

    def renew(self, acquisition: Acquisition) -> None:
        """Go on with other settings, and in the same window unless they name another."""
        old, acquisition.cancel = self.acquisition, self.cancel
        if acquisition.settings.sweep.center == old.settings.sweep.center:
            acquisition.microwaves.center = old.center
        self.acquisition, self._on = acquisition, False

    def switch_on(self) -> None:
        if not self._on:
            self.acquisition.microwaves.switch_on()
            self._on = True

    def claim(self) -> bool:
        """Call before `run`. False if a job is under way."""
        if claimed := self._busy.acquire(blocking=False):
            self.cancel.clear()
        return claimed

    def run(self, job: Callable[[], T]) -> T | None:
        """None if `stop` cut it short."""
        try:
            return job()
        except BaseException as error:
            self._switch_off()
            # What an instrument makes of being stopped is no fault of its own.
            if self.cancel.is_set() and isinstance(error, Interrupted | InstrumentError):
                return None
            raise
        finally:
            self._busy.release()

    def stop(self) -> None:
        self.cancel.set()
        stopped = self._busy.acquire(timeout=_STOP_TIMEOUT)
        try:
            self._switch_off()
        finally:
            if stopped:
                self._busy.release()

    def close(self) -> None:
        atexit.unregister(self.stop)
        self.stop()

    def _switch_off(self) -> None:
        self._on = False
        try:
            switch_off(*self._sources)
        finally:
            self.acquisition.stop_counting()
