"""The two kinds of catalog, as the catalog's process sees them. Import this nowhere else."""

import os
import secrets
import shutil
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus

from . import _databases, _list_cache, _tiled
from ._journal import lock
from ._metadata import storable
from ._names import is_node_name
from ._place import CATALOG, TABLES, Place, check_catalog, flush_to_disk
from ._server import server_context

_READ_ATTEMPTS = 3


class Remote:
    """A server looks after its own disk and its own concurrent writers."""

    is_outdated = False
    cannot_write: str | None = None

    def __init__(self, place: Place) -> None:
        import stamina

        # A write that fails is taken up again from the journal, which no retry can duplicate.
        stamina.set_active(False)
        self._place = place
        self._root: Any = None

    def root(self) -> Any:
        if self._root is None:
            self._root = _plain_client(*server_context(self._place))
        return self._root

    def request(self, *_: Any) -> Any:
        raise NotImplementedError("Reads go straight to the server.")

    def list_quickly(self, start: dict[str, Any]) -> bool:
        return False

    def runs(self) -> list[_list_cache.Run]:
        raise NotImplementedError("Reads go straight to the server.")

    def writing(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def make_durable(self, uid: str) -> None:
        pass

    def clear(self, uid: str) -> bool:
        return False

    def close(self) -> None:
        pass


class Embedded:
    """Tiled's server, in this process and with no socket, over a data folder.

    Unless the store is `scanning`, an older Tiled's catalog is left as it is, and a copy is read.
    """

    def __init__(self, place: Place, scanning: bool) -> None:
        self._folder, self._arrays = place.folder, place.folder / "arrays"
        _tiled.map_arrays_uri(self._arrays)
        import stamina
        from bluesky_tiled_plugins.exporters import json_seq_exporter
        from tiled.catalog import from_uri
        from tiled.client import Context
        from tiled.config import Authentication
        from tiled.media_type_registration import default_serialization_registry
        from tiled.server.app import build_app

        stamina.set_active(False)
        self.is_outdated = self._has_written = False
        self.cannot_write: str | None = None
        if not place.writable:
            self.cannot_write = f"{place.folder} is read-only. Open a copy of it."
        elif not scanning and (place.folder / CATALOG).exists():
            check_catalog(place.folder)
            self.is_outdated = _tiled.is_outdated(place.folder / CATALOG)
        if self.is_outdated:
            self.cannot_write = (
                f"An older Tiled made {place.folder}, and reading does not upgrade it. "
                "Store any run in it, such as a count, and it is upgraded."
            )
        self._copy = (
            _databases.copy_of(place.folder, self.is_outdated) if self.cannot_write else None
        )
        # The databases are named relative to it, so that the catalog holds no real path.
        os.chdir(self._copy or place.folder)
        self._lock = lock(Path("catalog.lock").resolve())
        with self._lock:
            check_catalog(Path.cwd())
            _databases.prepare()
        self._tree = from_uri(
            f"sqlite:///{CATALOG}",
            writable_storage=[_tiled.ARRAYS_URI, f"sqlite:///{TABLES}"],
            # Area detectors keep their files where they like.
            readable_storage=[place.folder.anchor],
            specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
        )
        default_serialization_registry.register(
            "BlueskyRun", "application/json-seq", json_seq_exporter
        )
        key = Authentication(single_user_api_key=secrets.token_hex())
        app = build_app(self._tree, authentication=key)
        _tiled.allow_apps_in_process()
        self._context = Context.from_app(
            app, headers={"accept-encoding": "identity"}, show_progress=False
        )
        _tiled.hide_idle_overrides(app)
        self._root = _plain_client(self._context, [])

    def root(self) -> Any:
        return self._root

    def request(self, method: str, url: str, headers: dict[str, str], body: bytes) -> Any:
        """Answer an HTTP request that came down the pipe."""
        # A long list of columns is asked for by POST.
        if method != "GET" and (method != "POST" or "/api/v1/table/" not in url):
            if self.cannot_write:
                raise OSError(self.cannot_write)
            _list_cache.forget(self._folder)
        attempts = _READ_ATTEMPTS if method == "GET" else 1
        while True:
            try:
                got = self._context.http_client.request(method, url, headers=headers, content=body)
                return got.status_code, got.headers.multi_items(), got.content
            except ModuleNotFoundError as error:
                if error.name not in ("hdf5plugin", "tifffile"):
                    raise
                raise OSError(f'{error}. Run: pip install "ophyd-specdemod[cameras]"') from None
            except Exception:
                # SQLite is locked for a moment when another process closes it.
                if not (attempts := attempts - 1):
                    raise
                time.sleep(0.2)

    def list_quickly(self, start: dict[str, Any]) -> bool:
        """Add a run with its start alone. False if that is left to a `RunWriter`."""
        if start.get("tiled_specs") or not is_node_name(start["uid"]):
            return False
        with self.writing():
            metadata = storable({"start": start}, on_server=False)
            _tiled.add_run(self._tree, self._context, start["uid"], metadata)
        return True

    def runs(self) -> list[_list_cache.Run]:
        with self.writing():
            runs = _list_cache.listed(self._folder, self._root)
            if not self._copy:
                _list_cache.save(self._folder, _list_cache.stamp_of(self._folder), runs)
        return [run for _, run in runs]

    def writing(self) -> AbstractContextManager[Any]:
        """Keeps other processes from writing meanwhile."""
        self._has_written = True
        return self._lock

    def make_durable(self, uid: str) -> None:
        """Zarr does not flush its files, and the journal is about to go."""
        if (folder := self._folder_of(uid)).exists():
            for path in [*folder.rglob("*"), folder, self._arrays]:
                flush_to_disk(path)

    def clear(self, uid: str) -> bool:
        """Remove what a crash left of a run's streams, so that they can be written afresh."""
        with suppress(KeyError):
            run = self._root[uid]
            if "stop" in run.metadata:
                return False
            run.delete_contents(recursive=True, external_only=False)
        shutil.rmtree(self._folder_of(uid), ignore_errors=True)
        return True

    def close(self) -> None:
        if self._copy:
            self._context.close()
            os.chdir(self._copy.parent)
            shutil.rmtree(self._copy, ignore_errors=True)
        elif self._has_written and _list_cache.is_cheap_to_update(self._folder, self._root):
            with self._lock:
                runs = _list_cache.listed(self._folder, self._root)
                # Closing changes the catalog's files once more.
                self._context.close()
                _list_cache.save(self._folder, _list_cache.stamp_of(self._folder), runs)
        else:
            self._context.close()

    def _folder_of(self, uid: str) -> Path:
        if not uid.strip("."):
            raise ValueError(f"{uid!r} cannot be a run's uid.")
        return self._arrays / quote_plus(uid)


def _plain_client(context: Any, path: list[str]) -> Any:
    """One without Bluesky's conveniences, each of which costs requests."""
    from tiled.client import from_context
    from tiled.client.array import ArrayClient
    from tiled.client.container import Container
    from tiled.client.dataframe import DataFrameClient

    clients = {"container": Container, "array": ArrayClient, "table": DataFrameClient}
    return from_context(context, clients, node_path_parts=path, include_data_sources=True)
