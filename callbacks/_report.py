"""A live figure and a printed table for the runs of one plan."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from ophyd_specdemod.documents import METADATA_KEY, check_version, kind_of, settings_of
from ophyd_specdemod.documents.picture import run_title

from ._figure import Document, LiveFigure


class LiveReport(LiveFigure):
    """Runs of other plans pass it by, so it can stay subscribed."""

    kind: str
    """The kind of run that it draws, as the start document records it."""

    def __init__(
        self, *, out: Callable[[str], object] | None = print, max_rate: float = 4.0
    ) -> None:
        self._out = out
        self._start: Document = {}
        self._settings: dict[str, Any] = {}
        self._streams: dict[str, str] = {}
        self._events: dict[str, list[dict[str, Any]]] = {}
        self._lines: list[str] = []
        self._drawn: object = None
        super().__init__(max_rate)

    @property
    def table(self) -> str:
        """What has been printed for the latest run."""
        return "\n".join(self._lines)

    def start(self, doc: Document) -> None:
        if kind_of(doc) == self.kind:
            check_version(doc[METADATA_KEY]["format_version"])
            self._events, self._streams, self._lines, self._start = {}, {}, [], doc

    def descriptor(self, doc: Document) -> None:
        if self._start and doc["run_start"] == self._start["uid"]:
            detector = self._start[METADATA_KEY]["detector"]
            if detector in doc["configuration"]:
                self._settings = settings_of(doc, detector)
                self._streams[doc["uid"]] = doc["name"]

    def event(self, doc: Document) -> None:
        if stream := self._streams.get(doc["descriptor"]):
            prefix = self._start[METADATA_KEY]["detector"] + "_"
            data = {
                key.removeprefix(prefix): float("nan") if value is None else value
                for key, value in doc["data"].items()
            }
            self._take(stream, data)

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        """Subclasses print here, and call this with what they want to draw."""
        self._events.setdefault(stream, []).append(data)

    def _print(self, line: str) -> None:
        self._lines.append(line)
        if self._out:
            self._out(line)

    def _draw(self, figure: Figure) -> None:
        # Copies, since events go on arriving from another thread.
        start, events = self._start, {name: list(e) for name, e in list(self._events.items())}
        # Drawing afresh would undo the user's zoom and edits, so it waits for news.
        state = start.get("uid"), sum(map(len, events.values()))
        if state == self._drawn:
            return
        self._drawn = state
        figure.clear()
        if "primary" in events:
            figure.suptitle(run_title(start), parse_math=False)
            self._plot(figure, events)

    def _plot(self, figure: Figure, events: dict[str, list[dict[str, Any]]]) -> None:
        raise NotImplementedError
