"""One run into Tiled, laid out as `TiledWriter` does it, but able to go over old ground.

`TiledWriter` cannot take up a run that is partly there, flushes only by count, lets the first
batch fix the types and chunk sizes, and fails on names that SQL does not take.
"""

from dataclasses import dataclass, field
from typing import Any

import event_model
from tiled.structures.core import Spec

from . import _descriptors, _names
from ._external import ExternalFiles
from ._metadata import packed
from ._nodes import Nodes
from ._stream_writer import StreamWriter

Document = dict[str, Any]


@dataclass
class _Stream:
    node: Any
    first: Document
    events: StreamWriter
    new_names: dict[str, str]
    updates: list[Document] = field(default_factory=list)


class RunWriter:
    """Give it a run's documents from the start, whether or not the catalog has some already."""

    def __init__(self, client: Any, start: Document, on_server: bool, listed: bool) -> None:
        self.uid: str = start["uid"]
        self._nodes = Nodes(on_server, start.get("tiled_access_tags"))
        specs = [
            Spec(**spec) if isinstance(spec, dict) else Spec(spec)
            for spec in start.get("tiled_specs") or ()
        ]
        specs.append(Spec("BlueskyRun", version="3.0"))
        self._node: Any = client.get(self.uid) if listed else None
        if self._node is None:
            self._node, _ = self._nodes.container(client, self.uid, {"start": start}, specs)
        self._already_whole = "stop" in self._node.metadata
        self._external = ExternalFiles(self._nodes)
        self._streams: dict[str, _Stream] = {}
        self._stream_of: dict[str, _Stream] = {}
        self._stop: Document | None = None

    def write(self, batch: list[tuple[str, Document]]) -> None:
        if self._already_whole:
            return
        for name, doc in batch:
            self._take(name, doc)
        for stream in self._streams.values():
            stream.events.flush()
        self._external.flush(self._stop)

    def finish(self) -> str | None:
        """Store the stop document, which marks the run as whole. Returns a warning, if any."""
        ending: Document = {} if self._stop is None else {"stop": self._stop}
        if problem := self._external.problem:
            ending[_names.UNREGISTERED] = packed(self._external.unregistered)
        if ending:
            self._nodes.update(self._node, ending)
        if self._stop is not None and self._nodes.on_server:
            # It tells the server's subscribers that no more will come.
            for node in (*(stream.node for stream in self._streams.values()), self._node):
                node.close_stream()
        return problem and (
            f"The catalog cannot read the external files of run {self.uid[:8]} ({problem[:200]}). "
            "The run is stored, and its documents() name the files."
        )

    def _take(self, name: str, doc: Document) -> None:
        if name == "event":
            self._event(doc)
        elif name == "event_page":
            for event in event_model.unpack_event_page(doc):
                self._event(event)
        elif name == "descriptor":
            self._descriptor(doc)
        elif name == "stop":
            self._stop = doc
        elif name != "start":
            self._external.take(name, doc)

    def _event(self, doc: Document) -> None:
        stream = self._stream_of[doc["descriptor"]]
        if stream.new_names:
            for part in doc.keys() & {"data", "timestamps", "filled"}:
                doc[part] = _descriptors.renamed(doc[part], stream.new_names)
        latest = (stream.updates or [stream.first])[-1]["uid"]
        stream.events.add(self._external.without_references(doc, len(stream.events)), latest)

    def _descriptor(self, given: Document) -> None:
        doc, name = _descriptors.completed(given), given.get("name", "")
        if (stream := self._streams.get(name)) is None:
            node, writer = self._open_stream(name, doc)
            new_names = _descriptors.new_names(given["data_keys"])
            stream = self._streams[name] = _Stream(node, doc, writer, new_names)
        elif doc["uid"] not in self._stream_of:
            stream.updates.append(_descriptors.update_of(stream.first, doc, len(stream.events)))
            if len(stream.updates) > len(stream.node.metadata.get(_descriptors.UPDATES, ())):
                self._nodes.update(stream.node, {_descriptors.UPDATES: stream.updates})
        self._stream_of[doc["uid"]] = stream
        self._external.describe(stream.node, doc)

    def _open_stream(self, name: str, doc: Document) -> tuple[Any, StreamWriter]:
        # Bluesky's clients give "streams" a meaning of their own.
        taken = {"streams", *map(str.casefold, self._streams)}
        usable = _names.is_node_name(name) and name.casefold() not in taken
        metadata = {k: v for k, v in doc.items() if k not in ("name", "run_start")}
        node, is_new = self._nodes.container(
            self._node,
            name if usable else _names.alias(name),
            metadata if usable else metadata | {"name": name},
            [Spec("BlueskyEventStream", version="3.0"), Spec("composite")],
        )
        keys = doc["data_keys"]
        parts = (
            {} if is_new else {k: v for k, v in node.items() if "external" not in keys.get(k, ())}
        )
        return node, StreamWriter(self._nodes, node, parts, keys)
