"""What a read must wait for, or cannot have, of the runs that are still in their journals."""

from numbers import Integral
from typing import Any

from ._link import Link


class Backlog:
    def __init__(self, link: Link) -> None:
        self._link = link
        self.stops = self._stops_seen = 0
        self._waiting: set[str] = set()
        self._refused: dict[str, dict[str, Any]] = {}

    def before_read(self, uid: str | None, finds_runs: bool, needs_all: bool) -> None:
        """`uid` is the run that is read, and `needs_all` is for a search of more than starts."""
        stops = self.stops
        behind = stops != self._stops_seen or uid in self._waiting or uid in self._refused
        if finds_runs or behind:
            problems = self.catch_up(uid, needs_all)
            self._stops_seen = stops
            if problems:
                raise OSError(" ".join(problems))
        if uid in self._refused:
            raise OSError(self._refused[uid]["problem"])

    def catch_up(self, uid: str | None, needs_all: bool) -> list[str]:
        """Returns, once each, what went wrong with the store's own runs."""
        problems, waiting, self._refused = self._link.ask("catch_up", uid, needs_all)
        self._waiting = set(waiting)
        return list(problems)

    def refused(self) -> list[dict[str, Any]]:
        return [run["start"] for run in self._refused.values()]

    def require_listed(self, key: Any, found: float | None) -> None:
        """Raise if `key` may mean a run that is not listed. What it `found` instead began then."""
        for uid, run in self._refused.items():
            start = run["start"]
            if isinstance(key, Integral):
                meant = int(key) <= 0 or key == start.get("scan_id")
            else:
                meant = isinstance(key, str) and uid.startswith(key)
            if meant and not run["listed"] and (found is None or found <= start["time"]):
                raise OSError(run["problem"])
