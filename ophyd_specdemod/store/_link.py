"""The store's end of the pipe to the catalog's process.

Tiled takes seconds to import and much CPU to write. In a process of its own it never holds the
scan's interpreter lock. A pipe, unlike a socket, lets nobody else in.
"""

import itertools
import logging
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import _records
from ._place import Place
from ._waiting import Waits

_log = logging.getLogger("ophyd_specdemod")
_EXIT_SECONDS = 30.0
# Storing up to this much is routine.
_FEW_RUNS, _FEW_BYTES = 5, 5_000_000


class _Ended(OSError):
    pass


class Link:
    """Asks the catalog's process, and starts it again if it has died."""

    def __init__(self, place: Place, owner: str) -> None:
        self._settings = [os.fsencode(place.folder), place.url, place.api_key, owner]
        self._lock = threading.Lock()
        self._closed = False
        self._process = _Process(self._settings)
        self._place = place
        self.waits = Waits(self._status)

    def revive(self) -> None:
        with self._lock:
            if self._process.ended and not self._closed:
                self._process.close()
                self._process = _Process(self._settings)

    def ask(self, *request: Any) -> Any:
        self.revive()
        with self.waits.watch():
            try:
                return self._process.ask(*request)
            except _Ended:
                self.revive()
                return self._process.ask(*request)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        with self.waits.watch():
            self._process.close()

    def _status(self) -> tuple[str, bool]:
        sizes = []
        for journal in self._place.waiting():
            with suppress(OSError):
                sizes.append(journal.stat().st_size)
        doing = self._process.doing or (f"{len(sizes)} to store" if sizes else "it is at work")
        return doing, len(sizes) > _FEW_RUNS or sum(sizes) > _FEW_BYTES


class _Process:
    def __init__(self, settings: list[Any]) -> None:
        home = Path(__file__).resolve().parents[2]
        path = [os.path.abspath(entry) for entry in sys.path] + [str(home)]
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        # A session or group of its own keeps Ctrl-C, which pauses a scan, away from it.
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}._worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(path)},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.ended = self._answered = False
        self.doing, self._last_words = "Tiled is loading", ""
        self._numbers = itertools.count(1)
        self._waiting: dict[int, Future[Any]] = {}
        self._sending = threading.Lock()
        self._send(settings)
        self._listener = threading.Thread(target=self._listen, name="store", daemon=True)
        self._listener.start()

    def ask(self, *request: Any) -> Any:
        number = next(self._numbers)
        answer = self._waiting[number] = Future()
        try:
            self._send([number, *request])
            # Short waits let Ctrl-C through on Windows.
            while not wait([answer], 0.1).done:
                if self.ended and not answer.done():
                    raise _Ended(f"The catalog's process ended. {self._last_words}".strip())
            return answer.result()
        finally:
            del self._waiting[number]

    def close(self) -> None:
        # One that has not answered yet is still importing, and has nothing to finish.
        if self._answered:
            self._send([0, "quit"])
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(_EXIT_SECONDS)
        self._child.kill()
        self._child.wait()
        self._listener.join(_EXIT_SECONDS)
        for file in (self._child.stdin, self._child.stdout, self._output):
            with suppress(OSError):
                file.close()  # type: ignore[union-attr]

    def _send(self, message: list[Any]) -> None:
        assert self._child.stdin is not None
        # `_listen` notices a dead process.
        with self._sending, suppress(OSError, ValueError):
            self._child.stdin.write(_records.encode(message))
            self._child.stdin.flush()

    def _listen(self) -> None:
        assert self._child.stdout is not None
        with suppress(OSError, ValueError, _records.Damaged):
            # Site customisation may print before the worker takes the pipe over.
            while (line := self._child.stdout.readline()) and not line.endswith(b"\0ready\n"):
                pass
            while (message := _records.read(self._child.stdout)) is not None:
                self._deliver(*message)
        with suppress(OSError, ValueError, IndexError):
            self._output.seek(0)
            self._last_words = self._output.read().decode(errors="replace").splitlines()[-1]
        self.ended = True

    def _deliver(self, number: int, error: str | None, result: Any) -> None:
        if number == 0 and error is None:
            self.doing = result
        elif number == 0:
            _log.warning("%s", error)
        elif (answer := self._waiting.get(number)) is not None:
            self._answered = True
            if error is None:
                answer.set_result(result)
            else:
                answer.set_exception(OSError(error))
