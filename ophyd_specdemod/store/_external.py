"""The files of area detectors: registered with the catalog if it can read them."""

from collections.abc import Callable
from typing import Any

from bluesky_tiled_plugins.writing.consolidators import consolidator_factory
from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer

from ._nodes import Nodes
from ._tiled import http_status

Document = dict[str, Any]


class _Normalizer(RunNormalizer):
    """Turns resources and datums of any age into today's, and does not validate them."""

    def __init__(self, receive: Callable[[str, Document], None]) -> None:
        super().__init__()
        self._receive = receive

    def emit(self, name: Any, doc: Document) -> None:
        self._receive(name.name, doc)


class ExternalFiles:
    """If any cannot be registered, `unregistered` has all that the run said about them."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._normalizer = _Normalizer(self._consolidate)
        self._streams: dict[str, tuple[Any, Document]] = {}
        self._resources: dict[str, Document] = {}
        self._consolidators: dict[tuple[str, str], Any] = {}
        self._opened: set[str] = set()
        self._changed: dict[tuple[str, str], Any] = {}
        self._documents: list[tuple[str, Document]] = []
        self._references: dict[str, dict[int, Document]] = {}
        self.problem: str | None = None

    @property
    def unregistered(self) -> Document:
        return {"documents": self._documents, "references": self._references}

    def describe(self, node: Any, descriptor: Document) -> None:
        keys = {key: about for key, about in descriptor["data_keys"].items() if "external" in about}
        if keys:
            self._streams[descriptor["uid"]] = node, descriptor
            brief = {"uid": descriptor["uid"], "name": node.item["id"], "data_keys": keys}
            self._attempt(self._normalizer, "descriptor", brief)

    def take(self, name: str, doc: Document) -> None:
        self._documents.append((name, doc))
        self._attempt(self._normalizer, name, doc)

    def without_references(self, event: Document, position: int) -> Document:
        """The event less the datums that it names, which are taken."""
        if event["descriptor"] not in self._streams:
            return event
        node, descriptor = self._streams[event["descriptor"]]
        keys, filled = descriptor["data_keys"], event.get("filled", {})
        named = {k for k in event["data"] if "external" in keys.get(k, ()) and not filled.get(k)}
        parts = {part: event.get(part, {}) for part in ("data", "timestamps", "filled")}
        taken = {p: {k: v for k, v in by.items() if k in named} for p, by in parts.items()}
        self._references.setdefault(node.item["id"], {})[position] = taken
        self._attempt(self._normalizer, "event", event | taken)
        return event | {
            p: {k: v for k, v in by.items() if k not in named} for p, by in parts.items()
        }

    def flush(self, stop: Document | None = None) -> None:
        if stop is not None and self._streams:
            # It resolves the events that came before their datums.
            self._attempt(self._normalizer, "stop", stop)
        while self._changed:
            where, node = self._changed.popitem()
            self._attempt(self._register, node, where[1], self._consolidators[where])

    def _register(self, stream: Any, key: str, consolidator: Any) -> None:
        if key in stream:
            # Only its entry goes, to be made again. The detector's files stay.
            stream[key].delete()
        self._nodes.add(stream, key, consolidator.get_data_source(), consolidator.metadata)

    def _consolidate(self, name: str, doc: Document) -> None:
        if name == "stream_resource":
            self._resources[doc["uid"]] = doc
        elif name == "stream_datum":
            node, descriptor = self._streams[doc["descriptor"]]
            resource = self._resources[doc["stream_resource"]]
            where = node.item["id"], resource["data_key"]
            if where not in self._consolidators:
                self._consolidators[where] = consolidator_factory(resource, descriptor)
            elif resource["uid"] not in self._opened:
                self._consolidators[where].update_from_stream_resource(resource)
            self._opened.add(resource["uid"])
            self._consolidators[where].consume_stream_datum(doc)
            self._changed[where] = node

    def _attempt(self, step: Callable[..., object], *arguments: Any) -> None:
        if self.problem is not None:
            return
        try:
            step(*arguments)
        except Exception as error:
            status = http_status(error)
            if status is not None and not 400 <= status <= 500:
                raise
            self.problem = f"{type(error).__name__}: {error}"
