"""Where a store keeps things: a data folder, or a server and a local spool."""

import errno
import hashlib
import json
import os
import secrets
import sqlite3
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from . import _tiled

LAYOUT_VERSION = 1
MARKER = "specdemod-store.json"
CATALOG, TABLES = "catalog.db", "tables.db"


@dataclass(frozen=True)
class Place:
    folder: Path
    url: str | None = None
    api_key: str | None = field(default=None, repr=False)

    @property
    def journals(self) -> Path:
        return self.folder / "journal"

    def waiting(self) -> list[Path]:
        """The journals, in the order in which their runs began."""
        # macOS leaves ._ twins of files on foreign disks.
        return sorted(self.journals.glob("[!.]*.journal"), key=lambda path: path.name)

    @property
    def writable(self) -> bool:
        # Not os.access, which on Windows is true of every folder.
        try:
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            return error.errno == errno.ENOSPC
        return True


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def require_folder(location: str | os.PathLike[str]) -> None:
    """Looking for runs must not make a store."""
    if not (Path(location).expanduser() / MARKER).is_file():
        raise ValueError(f"There is no data folder {location}. Name yours with --data.")


def local(location: str | os.PathLike[str]) -> Place:
    """Make the folder if need be, and check that this release can read it."""
    place = Place(Path(location).expanduser().resolve())
    folder, marker = place.folder, place.folder / MARKER
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Name a folder for the data.")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if (folder / CATALOG).exists() and not marker.exists():
        raise ValueError(f"{folder} has a catalog.db but no {MARKER}. Choose another folder.")
    if not marker.exists():
        write_whole(marker, json.dumps({"layout": LAYOUT_VERSION}).encode() + b"\n")
    try:
        layout = int(json.loads(marker.read_bytes())["layout"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f'{marker} is damaged. Restore it, or write {{"layout": {LAYOUT_VERSION}}} in it.'
        ) from None
    if layout > LAYOUT_VERSION:
        raise ValueError(
            f"{folder} has layout {layout}, and this release reads up to {LAYOUT_VERSION}. "
            "Upgrade ophyd-specdemod: pip install --upgrade ophyd-specdemod"
        )
    check_catalog(folder)
    return place


def check_catalog(folder: Path) -> None:
    if not (folder / CATALOG).exists():
        return
    try:
        revision = _tiled.revision_of(folder / CATALOG)
    except sqlite3.OperationalError:
        # It is busy, or on a disk where only a copy can be opened. The catalog's process looks.
        return
    except (sqlite3.DatabaseError, IndexError) as error:
        raise ValueError(
            f"{folder / CATALOG} is damaged ({error}). Restore it, or scan into another folder."
        ) from None
    if not _tiled.knows_revision(revision):
        raise ValueError(
            f"{folder} was written by a newer release, whose catalog this one cannot read. Upgrade "
            "ophyd-specdemod, in an environment where no other package holds Tiled back: "
            "pip install --upgrade --upgrade-strategy eager ophyd-specdemod"
        )


def remote(url: str, api_key: str | None, spool: str | os.PathLike[str] | None) -> Place:
    """Take the key out of the URL, so that the URL can be shown, and choose the spool."""
    import platformdirs

    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("A Tiled server's URL begins with http:// or https:// and a host.")
    if "@" in parts.netloc:
        raise ValueError("The URL holds a user or password. Give api_key= or set TILED_API_KEY.")
    in_url = parse_qs(parts.query).get("api_key", [None])[0]
    key = (api_key or in_url or os.environ.get("TILED_API_KEY") or "").strip()
    # An HTTP library would quote a malformed key in its error.
    if not (key.isascii() and key.isprintable()) or " " in key:
        raise ValueError("The API key has spaces or characters outside ASCII. Copy it again.")
    url = f"{parts.scheme}://{parts.netloc}{parts.path.rstrip('/')}"
    home = Path(spool or platformdirs.user_state_path("ophyd-specdemod", False) / "spool")
    # One folder a server, so that a run that waits goes only where it was meant to.
    folder = home.expanduser().resolve() / hashlib.sha256(url.encode()).hexdigest()[:16]
    return Place(folder, url, key or None)


def flush_to_disk(path: Path) -> None:
    """Make a file's content, or a folder's list of names, outlast a power cut."""
    if os.name == "nt" and path.is_dir():
        return
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        # Some network file systems cannot do it for a folder.
        if not path.is_dir():
            raise
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{secrets.token_hex(4)}")
    try:
        draft.write_bytes(content)
        flush_to_disk(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
