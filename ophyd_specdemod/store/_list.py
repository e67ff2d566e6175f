"""Listing a store's runs, by the quickest way that is up to date."""

import os
import secrets
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

from . import _list_cache, _place
from ._backlog import Backlog
from ._link import Link
from ._server import check_server, latest_runs


def list_runs(location: str | os.PathLike[str]) -> Generator[dict[str, Any], None, None]:
    """Each run's "start" document and, if it has one, its "stop", latest first.

    For a folder that has not changed since its store was closed, this does not load Tiled.

    Parameters
    ----------
    location
        A data folder, or a Tiled server's URL.
    """
    if _place.is_url(location):
        place = _place.remote(str(location), None, None)
        check_server(place)
    else:
        _place.require_folder(location)
        place = _place.local(location)
    yield from (run for run in _latest_first(place) if "start" in run)


def _latest_first(place: _place.Place) -> Iterator[dict[str, Any]]:
    refused: dict[str, Any] = {}
    # In this order, since a run may move from its journal to the catalog meanwhile.
    is_behind = bool(place.waiting())
    runs = [] if place.url else _list_cache.cached(place.folder)
    if runs is None or is_behind:
        with closing(Link(place, secrets.token_hex(4))) as link:
            backlog = Backlog(link)
            backlog.catch_up(None, needs_all=True)
            refused = {start["uid"]: start for start in backlog.refused()}
            runs = [] if place.url else link.ask("runs")
    for start in reversed(refused.values()):
        yield {"start": start, "stop": {"exit_status": "in journal"}}
    for run in latest_runs(place) if place.url else reversed(runs):
        if run.get("start", {}).get("uid") not in refused:
            yield run
