"""The catalog's process: it moves journals into the catalog and answers its parent's reads."""

import gc
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

from . import _records
from ._place import Place

_POLL_SECONDS = 0.2


class _Parent:
    def __init__(self) -> None:
        self._in: IO[bytes] = os.fdopen(os.dup(0), "rb")
        self._out: IO[bytes] = os.fdopen(os.dup(1), "wb")
        # Whatever a library prints must stay out of the pipe.
        os.dup2(2, 1)
        # On Windows, loading a DLL can hang while another thread reads the standard input.
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self._out.write(b"\0ready\n")
        self._sending = threading.Lock()
        folder, url, api_key, self.owner = self.receive()
        self.place = Place(Path(os.fsdecode(folder)), url, api_key)

    def receive(self) -> Any:
        message = _records.read(self._in)
        if message is None:
            # The parent was killed. Leave the folder still at once: the journals hold everything.
            os._exit(0)
        return message

    def answer(self, number: int, work: Callable[..., Any], *arguments: Any) -> None:
        try:
            self._send([number, None, work(*arguments)])
        except Exception as error:
            self._send([number, self._safe(f"Cannot read the catalog: {error}"), None])

    def warn(self, text: str) -> None:
        self._send([0, self._safe(text), None])

    def tell(self, doing: str) -> None:
        self._send([0, None, doing])

    def is_scanning(self) -> bool:
        return any(path.stem.endswith(self.owner) for path in self.place.waiting())

    def _safe(self, text: str) -> str:
        return text.replace(self.place.api_key, "***") if self.place.api_key else text

    def _send(self, message: list[Any]) -> None:
        with self._sending:
            self._out.write(_records.encode(message))
            self._out.flush()


def main() -> None:
    parent = _Parent()
    orders: queue.SimpleQueue[tuple[int, str, list[Any]]] = queue.SimpleQueue()
    readers, opened = ThreadPoolExecutor(4), threading.Event()

    def read(*request: Any) -> Any:
        opened.wait()
        return catalog.request(*request)

    def listen() -> None:
        while True:
            number, kind, *arguments = parent.receive()
            if kind == "request":
                readers.submit(parent.answer, number, read, *arguments)
            else:
                orders.put((number, kind, arguments))

    threading.Thread(target=listen, daemon=True).start()
    # Collections during the imports find nothing, and cost a quarter of their time.
    gc.disable()
    from ._catalog import Embedded, Remote

    place = parent.place
    catalog = Remote(place) if place.url else Embedded(place, parent.is_scanning())
    from ._ingest import Ingester

    gc.freeze()
    gc.enable()
    ingester = Ingester(place, parent.owner, catalog, parent.warn, parent.tell)
    opened.set()
    parent.tell("")
    work: dict[str, Callable[..., Any]] = {"catch_up": ingester.catch_up, "runs": catalog.runs}
    while True:
        try:
            number, kind, arguments = orders.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            kind = ""
        # In the second case the parent starts another process, which upgrades the folder.
        if kind == "quit" or (catalog.is_outdated and parent.is_scanning()):
            catalog.close()
            return
        if kind:
            parent.answer(number, work[kind], *arguments)
        else:
            ingester.keep_up(lambda: not orders.empty())


if __name__ == "__main__":
    try:
        main()
    except BaseException as error:
        # The parent quotes the last line.
        print(f"\n{type(error).__name__}:", *str(error).split(), file=sys.stderr, flush=True)
        os._exit(1)
    os._exit(0)
