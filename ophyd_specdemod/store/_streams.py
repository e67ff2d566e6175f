"""Bluesky's clients of a stream, made to give every key, and only events that are whole."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import xarray
from bluesky_tiled_plugins.clients import bluesky_event_stream as stock

from ._descriptors import descriptors_of
from ._metadata import restored
from ._names import REMAINDER, TABLE
from ._stream_reader import StreamReader

# A larger array is handed out unread, as the catalog holds it.
_SMALL_BYTES = 16_000_000


class Stream(stock.BlueskyEventStreamV3):
    @property
    def metadata(self) -> Any:
        stored = super().metadata
        return type(stored)(restored(stored))

    @cached_property
    def descriptors(self) -> list[dict[str, Any]]:
        *_, run = (key for key in self.path_parts[:-1] if key != "streams")
        return descriptors_of(self.metadata, self.item["id"], run)

    def __iter__(self) -> Iterator[str]:
        stored = [key for key in super().__iter__() if key != REMAINDER]
        return iter(dict.fromkeys([*stored, *self._internal_keys]))

    def __contains__(self, key: object) -> bool:
        return key in self._internal_keys or super().__contains__(key)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def keys(self) -> Any:
        stored, every = super().keys(), list(self)
        return stored if list(stored) == every else every

    def __getitem__(self, key: Any, *arguments: Any, **options: Any) -> Any:
        if key in self._internal_keys:
            parts = dict(self.base.items())
            columns = getattr(parts.get(TABLE), "columns", ())
            array = parts.get(key) if key != TABLE else None
            if array is not None and (REMAINDER not in columns or array.nbytes > _SMALL_BYTES):
                return array
            if REMAINDER in columns or not parts:
                return stock.VirtualArrayClient(self.read([key])[key].values)
        return super().__getitem__(key, *arguments, **options)

    def read(self, variables: Any = (stock.DATAVALUES,), dim0: str | None = None) -> xarray.Dataset:
        """Tiled's own fails when it finds one array longer than another."""
        reader, keys = StreamReader(self), self.metadata["data_keys"]
        variables = (stock.DATAVALUES,) if variables is None else variables
        if not reader.usual:
            return super().read(variables, dim0)
        wanted = set(variables)
        if stock.DATAVALUES in wanted:
            wanted |= {"time", *keys}
        if stock.TIMESTAMPS in wanted:
            wanted |= {f"ts_{key}" for key in self._internal_keys}
        dataset = xarray.Dataset(reader.variables({k for k in wanted if isinstance(k, str)}))
        if external := [key for key in reader.external if key in wanted]:
            files = super().read(external)
            dataset = dataset.merge(files) if reader.length else files
        return _along(dataset, dim0)

    @property
    def _internal_keys(self) -> list[str]:
        return [key for key, about in self.metadata["data_keys"].items() if "external" not in about]


class StreamV2(stock.BlueskyEventStreamV2SQL):
    """A stream as databroker sees it."""

    def __init__(self, stream: Stream) -> None:
        def usual(part: str) -> Any:
            return stock.BlueskyEventStreamV2SQL.from_stream_client(stream)[part]

        parts = {
            "data": lambda: _Data(stream),
            "timestamps": lambda: _Timestamps(stream),
            "config": lambda: usual("config"),
            "config_timestamps": lambda: usual("config_timestamps"),
        }
        name = stream.descriptors[0]["name"]
        super().__init__(parts, {"descriptors": [], "stream_name": name, **stream.metadata})
        self.descriptors = stream.descriptors


class _Data(stock.CompositeSubsetClient):
    def __init__(self, stream: Stream) -> None:
        super().__init__(stream, ["time", *stream.metadata["data_keys"]])
        self._stream = stream

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        return self._stream[key]

    def read(self, variables: Any = None, dim0: str | None = None) -> xarray.Dataset:
        return self._stream.read(set(self).intersection(variables or self), dim0)


class _Timestamps(stock.CompositeSubsetClient):
    def __init__(self, stream: Stream) -> None:
        keys = [k for k, about in stream.metadata["data_keys"].items() if "external" not in about]
        super().__init__(stream, ["time", *(f"ts_{key}" for key in keys)])
        self._stream = stream

    def __getitem__(self, key: str) -> Any:
        return stock.VirtualArrayClient(self.read([key])[key].values)

    def read(self, variables: Iterable[str] | None = None, dim0: str | None = None) -> Any:
        reader, wanted = StreamReader(self._stream), set(self).intersection(variables or self)
        if not reader.usual:
            return super().read(variables, dim0)
        times = {name: reader.timestamps(name[3:]) for name in sorted(wanted - {"time"})}
        return _along(xarray.Dataset(times | reader.variables(wanted & {"time"})), dim0)


def _along(dataset: xarray.Dataset, dim0: str | None) -> xarray.Dataset:
    renamed = dim0 not in (None, "time") and "time" in dataset.dims
    return dataset.rename_dims(time=dim0) if renamed else dataset
