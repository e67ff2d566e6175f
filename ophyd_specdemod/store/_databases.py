"""A data folder's SQLite files: making, copying and migrating them."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from . import _tiled
from ._place import CATALOG, TABLES

_DRAFT = "catalog.draft"


def copy_of(folder: Path, writable: bool) -> Path:
    """A temporary folder with both databases. SQLite writes beside one even to read it."""
    copy = Path(tempfile.mkdtemp(prefix="specdemod-"))
    for name in (CATALOG, TABLES):
        if writable and (folder / f"{name}-wal").exists():
            # Another process may be writing.
            with closing(sqlite3.connect(folder / name, timeout=30)) as source:
                _back_up(source, copy / name)
            continue
        for file in (name, f"{name}-wal"):
            if (folder / file).exists():
                shutil.copyfile(folder / file, copy / file)
    return copy


def prepare() -> None:
    """In the working directory: make the databases, or bring them up to this Tiled."""
    from tiled.catalog import from_uri

    for leftover in Path().glob(f"{_DRAFT}*"):
        leftover.unlink()
    if not Path(CATALOG).exists():
        with closing(sqlite3.connect(TABLES)) as tables:
            # So that reading and writing do not lock each other out.
            tables.execute("PRAGMA journal_mode=WAL")
        # Made under another name, so that a crash cannot leave half a catalog.
        from_uri(f"sqlite:///{_DRAFT}", init_if_not_exists=True)
        os.replace(_DRAFT, CATALOG)
    elif _tiled.is_outdated(Path(CATALOG)):
        _upgrade()


def _upgrade() -> None:
    """Migrate a copy of an older Tiled's catalog, and put it back in one transaction."""
    revision = _tiled.revision_of(Path(CATALOG))
    with closing(sqlite3.connect(CATALOG, timeout=30)) as catalog:
        for name in (f"catalog.{revision}.db", _DRAFT):
            _back_up(catalog, Path(name))
        _tiled.migrate(_DRAFT)
        with closing(sqlite3.connect(_DRAFT)) as upgraded:
            upgraded.backup(catalog)
    Path(_DRAFT).unlink()


def _back_up(source: sqlite3.Connection, target: Path) -> None:
    with closing(sqlite3.connect(target)) as copy:
        source.backup(copy)
