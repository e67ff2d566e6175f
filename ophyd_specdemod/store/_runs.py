"""Bluesky's Tiled clients, made to read runs that are large, unfinished or still growing."""

import copy
import heapq
from collections.abc import Iterator
from numbers import Integral
from typing import Any

from bluesky_tiled_plugins import CatalogOfBlueskyRuns
from bluesky_tiled_plugins.clients import bluesky_run as runs

from ._descriptors import AFTER, UPDATES
from ._metadata import restored, unpacked
from ._names import UNREGISTERED, alias, is_alias
from ._stream_reader import StreamReader
from ._streams import Stream, StreamV2
from ._tiled import client_classes

Named = tuple[str, dict[str, Any]]

_CHECKED = "specdemod_checked"


class _Run:
    context: Any
    item: Any
    base: Any
    refresh: Any

    @property
    def metadata(self) -> Any:
        if "stop" not in super().metadata and _CHECKED not in self.item:  # type: ignore[misc]
            # A search also finds runs that still wait. Asking for one stores it, or raises.
            self.refresh()
            self.item[_CHECKED] = True
        stored = super().metadata  # type: ignore[misc]
        return type(stored)(restored(stored))

    @property
    def v2(self) -> Any:
        return RunV2(self.context, item=self.item, structure_clients=structure_clients(RunV2))

    @property
    def v3(self) -> Any:
        return RunV3(self.context, item=self.item, structure_clients=structure_clients(RunV3))

    def __iter__(self) -> Iterator[str]:
        for key in super().__iter__():  # type: ignore[misc]
            yield self.base[key].descriptors[0]["name"] if is_alias(key) else key

    def documents(self, fill: bool = False) -> Iterator[Named]:
        """The run's documents, a block at a time, with arrays as arrays and NaN as NaN."""
        metadata = self.metadata
        start, stop = (copy.deepcopy(metadata.get(name)) for name in ("start", "stop"))
        nodes = dict(self.base.items())
        readers = {name: StreamReader(n) for name, n in nodes.items() if isinstance(n, Stream)}
        if fill or len(readers) < len(nodes) or not all(r.usual for r in readers.values()):
            yield from self._exported(fill)
            return
        files: dict[str, Any] = {"documents": [], "references": {}}
        if UNREGISTERED in metadata:
            files = unpacked(metadata[UNREGISTERED])
        elif any(reader.external for reader in readers.values()):
            files["documents"] = [p for p in self._exported() if p[0].startswith("stream_")]
        yield "start", start
        yield from ((name, doc) for name, doc in files["documents"] if name != "stream_datum")
        each = [
            _stream_documents(nodes[key], reader, files["references"].get(key, {}))
            for key, reader in readers.items()
        ]
        yield from heapq.merge(*each, key=lambda pair: pair[1]["time"])
        yield from ((name, doc) for name, doc in files["documents"] if name == "stream_datum")
        if stop:
            yield "stop", stop

    def _exported(self, fill: bool = False) -> Iterator[Named]:
        # The server ends an unfinished run with an empty stop document.
        return (pair for pair in super().documents(fill) if pair[1])  # type: ignore[misc]

    def _split(self, key: Any) -> tuple[Stream, str | None] | None:
        """The stream that a key begins with, and the rest of the key."""
        path = "/".join(key) if isinstance(key, tuple) else key
        name, slash, rest = path.partition("/")
        nodes = dict(self.base.items())
        for candidate, tail in ((alias(path), None), (name, rest), (alias(name), rest)):
            if isinstance(node := nodes.get(candidate), Stream):
                return node, tail if slash else None
        return None


class RunV3(_Run, runs.BlueskyRunV3):
    def __getitem__(self, key: Any) -> Any:
        if found := self._split(key):
            stream, rest = found
            if rest is None:
                return stream
            if rest in stream.metadata["data_keys"]:
                return stream[rest]
        return super().__getitem__(key)


class RunV2(_Run, runs.BlueskyRunV2SQL):
    def __getitem__(self, key: Any) -> Any:
        if (found := self._split(key)) is None:
            return super().__getitem__(key)
        stream, rest = found
        return StreamV2(stream)[rest] if rest else StreamV2(stream)


class Catalog(CatalogOfBlueskyRuns):
    """The stock `v2` and `v3` also switch the client that they are called on."""

    @property
    def v2(self) -> Any:
        return self.new_variation(structure_clients=structure_clients(RunV2))

    @property
    def v3(self) -> Any:
        return self.new_variation(structure_clients=structure_clients(RunV3))

    def __getitem__(self, key: Any) -> Any:
        """Never passes an earlier run off as one that the catalog could not take."""
        began = None
        try:
            found = super().__getitem__(key)
            if isinstance(key, Integral) and isinstance(found, _Run):
                began = found.metadata["start"]["time"]
        except (KeyError, IndexError):
            self.context.backlog.require_listed(key, None)
            raise
        if began is not None:
            self.context.backlog.require_listed(key, began)
        return found


def structure_clients(run: type) -> Any:
    return client_classes(
        {"CatalogOfBlueskyRuns": Catalog, "BlueskyRun": run, "BlueskyEventStream": Stream}
    )


def _stream_documents(
    stream: Stream, reader: StreamReader, references: dict[int, Any]
) -> Iterator[Named]:
    descriptor, *later = copy.deepcopy(stream.descriptors)
    updates, uid = list(stream.metadata.get(UPDATES, ())), descriptor["uid"]
    yield "descriptor", descriptor
    for position, event in enumerate(reader.events()):
        while later and (
            updates[0][AFTER] <= position
            if AFTER in updates[0]
            else later[0]["time"] <= event["time"]
        ):
            uid = updates.pop(0)["uid"]
            yield "descriptor", later.pop(0)
        for part, by_key in references.get(position, {}).items():
            event[part] |= by_key
        yield "event", {"uid": f"event-{uid}-{position + 1}", "descriptor": uid} | event
    yield from (("descriptor", descriptor) for descriptor in later)
