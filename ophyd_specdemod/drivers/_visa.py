"""A message-based connection that recovers from a lost answer."""

import threading
from contextlib import suppress
from typing import Any

from ..checks import one_of, whole
from ..devices import InstrumentError
from ._vendor import vendor_library
from .options import BACKENDS

TIMEOUT = 3.0
_MOST_STALE_ANSWERS = 8


class VisaLink:
    """Every message has exactly one query in it.

    A separate `*OPC?` after a write costs 40 ms on a socket, and instruments differ in how they
    join several answers.
    """

    def __init__(self, address: str, backend: str, baud_rate: int | None, owner: str) -> None:
        self._library = BACKENDS[one_of("backend", backend, BACKENDS)]
        self._baud_rate = None if baud_rate is None else whole("baud_rate", baud_rate)
        self._pyvisa = vendor_library("pyvisa", "visa", owner)
        self._address, self._owner = address, owner
        self._resource: Any = None
        self._identity: str | None = None
        self._closed = False
        self._lock = threading.Lock()

    def identify(self) -> str:
        self._identity = self.ask("*IDN?")
        return self._identity

    def ask(self, message: str) -> str:
        """Tries twice, which is safe since each message sets or reads an absolute value."""
        with self._lock:
            if self._closed:
                raise InstrumentError(f"{self._owner}: the connection has been closed.")
            for _ in range(2):
                try:
                    if self._resource is None:
                        self._open()
                    return self._query(message)
                # pyvisa-py raises bare Exceptions too.
                except Exception as error:
                    failure = error
                    # A late answer must never be taken for that of the next message.
                    self._drop()
                except KeyboardInterrupt:
                    self._drop()
                    raise
        raise InstrumentError(
            f"{self._owner}: no answer from {self._address} to '{message}' "
            f"({' '.join(str(failure).split())}). Check the address, the cable and the power."
        ) from failure

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._drop()

    def _query(self, message: str) -> str:
        answer = str(self._resource.query(message)).strip()
        # A `_catch_up` that timed out can leave its own answer behind.
        while answer == self._identity:
            answer = str(self._resource.read()).strip()
        return answer

    def _open(self) -> None:
        # The manager is shared by the whole process, so it is never closed here.
        self._resource = resource = self._pyvisa.ResourceManager(self._library).open_resource(
            self._address,
            open_timeout=round(TIMEOUT * 1e3),
            timeout=round(TIMEOUT * 1e3),
            read_termination="\n",
            write_termination="\n",
        )
        if self._baud_rate and isinstance(resource, self._pyvisa.resources.SerialInstrument):
            resource.baud_rate = self._baud_rate
        # Only a socket's unread answers go with the connection.
        if not isinstance(resource, self._pyvisa.resources.TCPIPSocket):
            # pyvisa-py cannot clear every kind of port.
            with suppress(self._pyvisa.VisaIOError, NotImplementedError):
                resource.clear()
            if self._identity is not None:
                self._catch_up()

    def _catch_up(self) -> None:
        """Read up to a known answer, since clearing a serial port misses one still to come."""
        self._resource.write("*CLS;*IDN?")
        for _ in range(_MOST_STALE_ANSWERS):
            if self._resource.read().strip() == self._identity:
                return
        raise OSError("its answers do not match the questions")

    def _drop(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()
