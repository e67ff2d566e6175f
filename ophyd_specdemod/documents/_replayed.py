"""A run of databroker 1, read from its documents, in the form of a Tiled client."""

from typing import Any

import event_model
import numpy as np


class ReplayedRun:
    def __init__(self, run: Any) -> None:
        # A header's catalog is behind its `db`.
        self.parent = run.db.v2 if hasattr(type(run), "table") else run.catalog_object
        if hasattr(type(run), "table"):
            run = self.parent[run.uid]
        self.metadata: dict[str, Any] = {}
        self._streams: dict[str, _Stream] = {}
        by_descriptor: dict[str, _Stream] = {}
        for name, doc in run.documents(fill="no"):
            if name in ("start", "stop"):
                self.metadata[name] = doc
            elif name == "descriptor":
                by_descriptor[doc["uid"]] = self._streams.setdefault(doc.get("name"), _Stream(doc))
            elif name in ("event", "event_page"):
                events = [doc] if name == "event" else event_model.unpack_event_page(doc)
                by_descriptor[doc["descriptor"]].events += events

    def get(self, name: str) -> "_Stream | None":
        return self._streams.get(name)

    def search(self, key: str, value: Any) -> list[Any]:
        """The catalog's runs whose start has this value."""
        found = self.parent.search({key: value})
        return [found[uid] for uid in found]


class _Stream:
    def __init__(self, descriptor: Any) -> None:
        self.metadata = descriptor
        self.events: list[Any] = []

    def __getitem__(self, key: str) -> Any:
        is_own = key in ("time", "seq_num")
        return np.array([(event if is_own else event["data"])[key] for event in self.events])

    def read(self, variables: list[str]) -> dict[str, Any]:
        return {key: self[key] for key in variables}
