"""The list of a folder's runs, kept in a file so that showing it does not wait for Tiled."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import _records
from ._metadata import restored
from ._place import CATALOG, write_whole

Run = dict[str, Any]

_FILE = "runs.cache"
_PAGE = 300


def cached(folder: Path) -> list[Run] | None:
    """Each run's start and stop, oldest first. None if the catalog has changed since."""
    stamp, runs = _read(folder)
    return [run for _, run in runs] if stamp == stamp_of(folder) else None


def stamp_of(folder: Path) -> list[Any]:
    stamp = []
    for name in (CATALOG, f"{CATALOG}-wal"):
        with suppress(FileNotFoundError):
            if (stat := (folder / name).stat()).st_size:
                stamp.append([name, stat.st_size, stat.st_mtime_ns])
    return stamp


def is_cheap_to_update(folder: Path, root: Any) -> bool:
    return (folder / _FILE).exists() or len(root) <= 2 * _PAGE


def listed(folder: Path | None, root: Any) -> list[tuple[str, Run]]:
    """By key. It asks the catalog only for what the folder's file lacks."""
    known = _read(folder)[1] if folder else []
    # If no run was deleted, the last one known is still in its place.
    if known and list(root.keys()[len(known) - 1 : len(known)]) != [known[-1][0]]:
        known = []
    runs = [(key, run if "stop" in run else _documents(root[key])) for key, run in known]
    return runs + [(key, _documents(node)) for key, node in _from(root, len(runs))]


def save(folder: Path, stamp: list[Any], runs: list[tuple[str, Run]]) -> None:
    with suppress(OSError):
        write_whole(folder / _FILE, _records.encode([stamp, runs]))


def forget(folder: Path) -> None:
    with suppress(OSError):
        (folder / _FILE).unlink()


def _from(root: Any, first: int) -> Iterator[tuple[str, Any]]:
    while page := list(root.items()[first : first + _PAGE]):
        yield from page
        first += len(page)


def _documents(node: Any) -> Run:
    return {name: doc for name, doc in restored(node.metadata).items() if name in ("start", "stop")}


def _read(folder: Path) -> Any:
    with suppress(OSError, ValueError, _records.Damaged), (folder / _FILE).open("rb") as file:
        return _records.read(file) or (None, [])
    return None, []
