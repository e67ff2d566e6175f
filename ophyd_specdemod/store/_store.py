"""The document consumer that keeps runs."""

import logging
import os
import secrets
import threading
from collections import deque
from collections.abc import Mapping
from importlib.metadata import version
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any, Self
from weakref import WeakSet

from . import _place
from ._backlog import Backlog
from ._journal import Journals
from ._link import Link
from ._server import check_server

_log = logging.getLogger("ophyd_specdemod")
_open_stores: "WeakSet[Store]" = WeakSet()
# The latest runs that any store has taken.
_taken: deque[str] = deque(maxlen=1000)


class Store:
    """Subscribe it to a RunEngine. `db` is a `databroker.Broker`, `client` the Tiled client.

    Made by `open_store`. Documents go to a journal on disk at once, and from there, in another
    process, to the catalog.

    Parameters
    ----------
    place
        Where the catalog and the journals are. `open_store` works it out.
    """

    def __init__(self, place: _place.Place) -> None:
        owner = secrets.token_hex(4)
        self._place, self._pid = place, os.getpid()
        self._journals = Journals(place.journals, owner)
        self._link = Link(place, owner)
        self._writing, self._connecting = threading.Lock(), threading.Lock()
        self._client: Any = None
        self._db: Any = None
        self._closed = False
        self._backlog = Backlog(self._link)
        self._wrote = False
        self._held: list[Mapping[str, Any]] = []
        _open_stores.add(self)
        # Unlike atexit, this also runs when a queue server's worker ends.
        self._at_exit = Finalize(None, self.close, exitpriority=0)

    def __call__(self, name: str, doc: Mapping[str, Any]) -> None:
        with self._writing:
            if self._closed and name == "start":
                self._hold(doc)
                return
            self._keep_what_no_store_took()
            self._wrote = True
            self._journals.add(name, doc)
            if name == "start":
                _taken.append(doc["uid"])
            self._backlog.stops += name == "stop"
        if name in ("start", "stop") and not self._closed:
            self._link.revive()

    @property
    def location(self) -> Path | str:
        """The folder, or the server's URL."""
        return self._place.url or self._place.folder

    @property
    def client(self) -> Any:
        self._require_open()
        with self._connecting, self._link.waits.watch():
            if self._client is None:
                from ._client import connect

                self._client = connect(self._place, self._link, self._backlog, self._require_open)
        return self._client

    @property
    def db(self) -> Any:
        if self._db is None:
            if (found := version("databroker")).startswith(("0.", "1.")):
                raise RuntimeError(
                    f"store.db needs databroker 2, not {found}. Use store.client, as in "
                    "load_image(store.client[-1])."
                )
            with self._link.waits.watch():
                from databroker import Broker

                self._db = Broker(self.client.v2)
        return self._db

    def close(self) -> None:
        """Wait until the catalog has every run. Runs it cannot take wait for the next opening.

        A run that is paused goes on into its journal when it is resumed, so a Ctrl-C that leaves
        a `with` block loses nothing.
        """
        with self._writing:
            if self._closed or os.getpid() != self._pid:
                return
            self._closed = True
            _open_stores.discard(self)
        self._at_exit.cancel()
        try:
            if self._wrote or self._place.waiting():
                for problem in self._backlog.catch_up(None, needs_all=True):
                    _log.warning("%s", problem)
        except OSError as error:
            _log.warning("%s Runs wait in %s for the next opening.", error, self._place.journals)
        finally:
            self._link.close()
            if self._client is not None:
                self._client.context.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Store {self.location}{' (closed)' if self._closed else ''}>"

    def _hold(self, start: Mapping[str, Any]) -> None:
        """A RunEngine keeps its subscribers, as when a notebook's cell is run again.

        Whether an open store is subscribed too shows only once all have had the start.
        """
        if not _open_stores:
            self._require_open()
        self._held.append(start)

    def _keep_what_no_store_took(self) -> None:
        while self._held:
            if (start := self._held.pop(0))["uid"] not in _taken:
                self._journals.add("start", start)
                _taken.append(start["uid"])
                _log.warning(
                    "Only a closed store is subscribed. It keeps this run in %s, where the next "
                    "read finds it. Subscribe the store that is open.",
                    self.location,
                )

    def _require_open(self) -> None:
        if self._closed:
            raise RuntimeError(
                f"The store at {self.location} is closed. Call open_store again, "
                "and subscribe the new one."
            )


def open_store(
    location: str | os.PathLike[str],
    *,
    api_key: str | None = None,
    spool: str | os.PathLike[str] | None = None,
) -> Store:
    """Open the catalog in a folder, which is made if need be, or at the URL of a Tiled server.

    Parameters
    ----------
    location
        A folder, or a URL.
    api_key
        For a server. By default, the environment's ``TILED_API_KEY``.
    spool
        For a server: the local folder where runs wait until it has them. By default, one in the
        user's application state.
    """
    if not _place.is_url(location):
        if api_key is not None or spool is not None:
            raise ValueError(
                "api_key and spool are for a server. Give its http:// or https:// URL."
            )
        return Store(_place.local(location))
    place = _place.remote(str(location), api_key, spool)
    check_server(place)
    return Store(place)


def existing_store(location: str | os.PathLike[str]) -> Store:
    """As `open_store`, but a folder that holds no store is refused, not made into one.

    Parameters
    ----------
    location
        A folder, or a URL.
    """
    if not _place.is_url(location):
        _place.require_folder(str(location))
    return open_store(location)
