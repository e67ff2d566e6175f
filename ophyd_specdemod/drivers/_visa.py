"""A message-based connection that recovers from a lost answer."""

import threading
from contextlib import suppress
from typing import Any

from ..checks import one_of
from ..devices import InstrumentError
from ._vendor import vendor_library

BACKENDS = {"auto": "", "py": "@py", "ivi": "@ivi"}
TIMEOUT = 3.0


class VisaLink:
    """Every message has exactly one query in it.

    A separate `*OPC?` after a write costs 40 ms on a socket, and instruments differ in how they
    join several answers.
    """

    def __init__(self, address: str, backend: str, owner: str) -> None:
        self._library = BACKENDS[one_of("backend", backend, BACKENDS)]
        self._pyvisa = vendor_library("pyvisa", "visa", owner)
        self._address, self._owner = address, owner
        self._resource: Any = None
        self._closed = False
        self._lock = threading.Lock()

    def ask(self, message: str) -> str:
        """Tries twice, which is safe since each message sets or reads an absolute value."""
        with self._lock:
            if self._closed:
                raise InstrumentError(f"{self._owner}: the connection has been closed.")
            for _ in range(2):
                try:
                    self._resource = self._resource or self._open()
                    return str(self._resource.query(message)).strip()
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

    def _open(self) -> Any:
        # The manager is shared by the whole process, so it is never closed here.
        return self._pyvisa.ResourceManager(self._library).open_resource(
            self._address,
            open_timeout=round(TIMEOUT * 1e3),
            timeout=round(TIMEOUT * 1e3),
            read_termination="\n",
            write_termination="\n",
        )

    def _drop(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()
