"""Making the nodes of one run, whether or not an earlier attempt made some."""

from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from tiled.structures.core import Spec

from ._metadata import storable
from ._tiled import http_status


@dataclass(frozen=True)
class Nodes:
    on_server: bool
    access_tags: list[str] | None

    def container(
        self, parent: Any, key: str, metadata: Mapping[str, Any], specs: list[Spec]
    ) -> tuple[Any, bool]:
        """The container, and whether it is new."""
        stored = storable(metadata, self.on_server)
        try:
            node = parent.create_container(
                key, metadata=stored, specs=specs, access_tags=self.access_tags
            )
        except Exception as error:
            if http_status(error) != HTTPStatus.CONFLICT:
                raise
            return parent[key], False
        return node, True

    def add(self, parent: Any, key: str, source: Any, metadata: Mapping[str, Any]) -> Any:
        stored = storable(metadata, self.on_server)
        return parent.new(
            source.structure_family,
            [source],
            key=key,
            metadata=stored,
            access_tags=self.access_tags,
        )

    def update(self, node: Any, metadata: Mapping[str, Any]) -> None:
        node.update_metadata(storable(metadata, self.on_server), drop_revision=True)
