"""The runs that a viewer can choose from."""

import os
from collections.abc import Mapping
from datetime import datetime
from numbers import Integral
from typing import Any

from ..documents import METADATA_KEY, StoredRun, kind_of
from ..store import Store, existing_store

_MOST_LISTED = 200


class Catalog:
    """Of a store, a folder, a URL, or the one that a stored run came from."""

    def __init__(self, source: Any) -> None:
        self._own: Store | None = None
        self.given: str | None = None
        """The uid of `source`, if that is a run."""
        self._latest: list[str] = []
        self._images: dict[str, str] = {}
        if isinstance(source, str | os.PathLike):
            source = self._own = existing_store(source)
        if isinstance(source, Store):
            self._client = source.client
        elif hasattr(type(run := getattr(source, "v2", source)), "v3") and hasattr(run, "start"):
            self._client, self.given = run.v3.parent, StoredRun(run).start["uid"]
        else:
            raise TypeError(
                "Give a store, a data folder, or a stored run such as store.client[-1], "
                f"not {source!r:.80}."
            )

    def images(self) -> dict[str, str]:
        """A label for each uid, latest first."""
        if (latest := list(self._client.keys().tail(1))) != self._latest:
            starts = (run.metadata.get("start") for run in self._client.values().tail(_MOST_LISTED))
            images = [start for start in starts if start and is_image(start)]
            self._images = {start["uid"]: label(start) for start in reversed(images)}
            self._latest = latest
        return self._images

    def find(self, run: Any) -> Any:
        """By number, uid or a run itself. None is the latest image."""
        if run is None and (run := self.given or next(iter(self.images()), None)) is None:
            raise ValueError(
                "The latest runs there hold no image. Start a scan, or name an older run."
            )
        key = run if isinstance(run, str | Integral) else StoredRun(run).start["uid"]
        try:
            return self._client[key]
        except (KeyError, IndexError, ValueError):
            raise ValueError(
                f"No single run matches {key!r}. Give -1 for the latest, a scan number, or the "
                "first eight characters of a uid."
            ) from None

    def close(self) -> None:
        if self._own is not None:
            self._own.close()


def is_image(start: Mapping[str, Any]) -> bool:
    """As far as a start document tells."""
    is_grid = len(start.get("snaking", ())) == 2 and start.get("plan_name") != "list_grid_scan"
    return is_grid or kind_of(start) == "raster"


def label(start: Mapping[str, Any]) -> str:
    began = datetime.fromtimestamp(start["time"]).strftime("%d %b %H:%M")
    what = "reprocessed" if "source" in start.get(METADATA_KEY, {}) else start.get("sample")
    return f"{start.get('scan_id', '-')}  {began}  {what or start['uid'][:8]}"
