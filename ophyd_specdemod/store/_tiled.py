"""All that the store assumes of Tiled beyond its public interface. Check it for each release.

Imports are late: the scan's process must not wait for Tiled, nor a reader for its server.
"""

import importlib.util
import os
import sqlite3
import sys
import warnings
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

# Stands for the folder's `arrays` in the catalog, which therefore holds no real path. A folder
# can be moved, copied or mounted anywhere, and its name need not survive being put in a URI.
ARRAYS_URI = "file://localhost/specdemod-store/arrays"


def revision_of(catalog: Path) -> str:
    """The version of a catalog's schema. Leaves no file beside it."""
    in_use = catalog.with_name(f"{catalog.name}-wal").exists()
    uri = f"{catalog.resolve().as_uri()}?{'mode=ro' if in_use else 'immutable=1'}"
    # SQLite takes the host of a Windows share as part of the path.
    uri = uri if uri.startswith("file:///") else uri.replace("file://", "file:////", 1)
    with closing(sqlite3.connect(uri, uri=True, timeout=30)) as database:
        return str(database.execute("SELECT version_num FROM alembic_version").fetchall()[0][0])


def knows_revision(revision: str) -> bool:
    """Goes by the names of the migrations' files, since importing them takes seconds."""
    found = importlib.util.find_spec("tiled")
    if found is None or found.origin is None:
        raise RuntimeError("The store needs Tiled. Run: pip install ophyd-specdemod")
    migrations = Path(found.origin).parent.joinpath("catalog", "migrations", "versions")
    return any(path.name.startswith(f"{revision}_") for path in migrations.iterdir())


def is_outdated(catalog: Path) -> bool:
    from tiled.catalog.core import REQUIRED_REVISION

    return bool(revision_of(catalog) != REQUIRED_REVISION)


def migrate(catalog: str) -> None:
    from tiled.alembic_utils import upgrade
    from tiled.catalog.alembic_constants import ALEMBIC_DIR, ALEMBIC_INI_TEMPLATE_PATH

    upgrade(ALEMBIC_INI_TEMPLATE_PATH, ALEMBIC_DIR, f"sqlite+aiosqlite:///{catalog}", "head")


def map_arrays_uri(arrays: Path) -> None:
    """Make `ARRAYS_URI` lead to `arrays`. Call it before anything else imports Tiled's server."""
    import tiled.utils

    usual = tiled.utils.path_from_uri

    def path_from_uri(uri: str) -> Path:
        if not f"{uri}/".startswith(f"{ARRAYS_URI}/"):
            return Path(usual(uri))
        path = Path(os.path.normpath(arrays / uri[len(ARRAYS_URI) + 1 :]))
        if not path.is_relative_to(arrays):
            raise ValueError(f"{uri} leads out of the data folder.")
        return path

    tiled.utils.path_from_uri = path_from_uri
    from tiled.storage import FileStorage

    if FileStorage(ARRAYS_URI).path != arrays:
        raise RuntimeError("This release of Tiled cannot keep a data folder. Use a Tiled server.")


def hide_idle_overrides(app: Any) -> None:
    """While an app has any override, FastAPI inspects every dependency anew for each request.

    That is half of a request's time, and Tiled's one override returns what it replaces.
    """

    class Hidden(dict[Any, Any]):
        def __bool__(self) -> bool:
            return False

    overrides = app.dependency_overrides
    if len(overrides) == 1 and all(new() is usual() for usual, new in overrides.items()):
        app.dependency_overrides = Hidden(overrides)


def add_run(catalog: Any, context: Any, uid: str, metadata: Mapping[str, Any]) -> None:
    """Straight into an embedded catalog, far quicker than a request. Harmless if it is there."""
    from tiled.structures.core import Spec, StructureFamily
    from tiled.utils import Conflicts

    specs = [Spec("BlueskyRun", version="3.0")]
    with suppress(Conflicts):
        context.http_client.portal.call(
            catalog.create_node, StructureFamily.container, metadata, uid, specs
        )


def http_status(error: BaseException) -> int | None:
    """Of a request that failed: 0 if no answer came. None for any other error."""
    # httpx up to Tiled 0.2.20, and httpx2 since.
    from tiled.client.utils import httpx

    if isinstance(error, httpx.HTTPStatusError):
        return int(error.response.status_code)
    return 0 if isinstance(error, httpx.TransportError) else None


def allow_apps_in_process() -> None:
    """Call it before making a `Context` over an app.

    That goes through Starlette's test client, which takes httpx2 if it is installed. An older
    Tiled, such as blueapi's, needs it to take httpx.
    """
    from tiled.client.utils import httpx

    if httpx.__name__ == "httpx2":
        return
    installed = importlib.import_module("httpx2")
    # None makes its import fail.
    sys.modules["httpx2"] = None  # type: ignore[assignment]
    try:
        with warnings.catch_warnings(action="ignore"):
            from starlette.testclient import TestClient
    finally:
        sys.modules["httpx2"] = installed
    if not issubclass(TestClient, httpx.Client):
        raise RuntimeError(
            "This Tiled cannot read a data folder once starlette.testclient has been imported. "
            "Read it in another process, or upgrade Tiled."
        )


def client_classes(ours: Mapping[str, type]) -> Any:
    """The class for each kind of node. Tiled imports each of its own when it first meets one."""
    from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH
    from tiled.utils import OneShotCachedMap

    usual = DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"]
    makers = {name: lambda name=name: ours.get(name) or usual[name] for name in (*usual, *ours)}
    return OneShotCachedMap(makers)
