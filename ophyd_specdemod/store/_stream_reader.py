"""Reading the whole events of a stream, even while more are being written."""

import io
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray

from ..documents import regular
from ._metadata import unpacked
from ._names import POSITION, REMAINDER, TABLE
from ._values import stacked

# In an array's metadata. Later readings may make the array grow, and pad the earlier ones.
FIRST_SHAPE = "first_shape"

_ARROW = "application/vnd.apache.arrow.file"
_BLOCK_BYTES = 16_000_000

Variable = tuple[tuple[str, ...], NDArray[Any]]


def read_table(table: Any, columns: list[str] | None = None) -> pyarrow.Table:
    table.export(buffer := io.BytesIO(), columns, format=_ARROW)
    rows = pyarrow.ipc.open_file(buffer.getvalue()).read_all()
    if POSITION in rows.column_names:
        # A server that stalls may carry out a request after the writer has repeated it.
        rows = rows.take(np.unique(rows[POSITION].to_numpy(), return_index=True)[1])
    return rows


class StreamReader:
    """A stream as it is now. `usual` is false if only Tiled's own client can read it."""

    def __init__(self, stream: Any) -> None:
        self._keys = stream.metadata["data_keys"]
        parts = dict(stream.base.items())
        self.external = [key for key in parts if "external" in self._keys.get(key, ())]
        self.usual = all(
            (key == TABLE and part.structure_family == "table")
            or (key in self._keys and part.structure_family == "array")
            for key, part in parts.items()
            if key not in self.external
        )
        self.length = 0
        self._columns: dict[str, NDArray[Any]] = {}
        self._arrays: dict[str, Any] = {}
        self._remainders: dict[int, dict[str, Any]] = {}
        if not self.usual or TABLE not in parts:
            return
        rows = read_table(parts[TABLE])
        self._columns = {
            name: _to_numpy(rows[name]) for name in rows.column_names if name != REMAINDER
        }
        self._arrays = self._arrays_among(parts)
        if any(part.shape[0] < rows.num_rows for part in self._arrays.values()):
            # A batch arrived between the two requests.
            self._arrays = self._arrays_among(dict(stream.base.items()))
        self.length = min([rows.num_rows, *(part.shape[0] for part in self._arrays.values())])
        if REMAINDER in rows.column_names:
            texts = rows[REMAINDER].to_pylist()[: self.length]
            self._remainders = {row: unpacked(text) for row, text in enumerate(texts) if text}

    def variables(self, wanted: Collection[str]) -> dict[str, Variable]:
        """What `xarray.Dataset` takes. A name may be a data key, or ts_ and one."""
        amended = {key for rest in self._remainders.values() for key in rest.get("data", ())}
        own = {
            "time",
            "seq_num",
            *(k for k, about in self._keys.items() if "external" not in about),
        }
        found: dict[str, Variable] = {}
        for key in dict.fromkeys([*self._columns, *self._keys, *wanted]):
            if key not in wanted or (key == POSITION and key not in self._keys):
                continue
            if key in amended:
                found[key] = self._variable(key, stacked(self._exact(key), self._keys.get(key, {})))
            elif key in self._arrays:
                part = self._arrays[key]
                found[key] = self._variable(key, _rows(part, 0, self.length), part.dims)
            elif key in self._columns:
                found[key] = self._variable(key, self._columns[key][: self.length])
            elif key.startswith("ts_") and key not in self._keys and key[3:] in self._keys:
                found[key] = self.timestamps(key[3:])
            elif not self.length and key in own:
                found[key] = self._variable(key, self._empty(key))
        return found

    def timestamps(self, key: str) -> Variable:
        times = self._columns.get(f"ts_{key}", self._columns.get("time", np.empty(0)))
        values = times[: self.length].tolist()
        for row, remainder in self._remainders.items():
            values[row] = remainder.get("timestamps", {}).get(key, values[row])
        return self._variable(f"ts_{key}", stacked(values, {}) if values else np.empty(0))

    def events(self, wanted: Collection[str] | None = None) -> Iterator[dict[str, Any]]:
        """Each event but for its uids, holding only a block of the arrays in memory."""
        keys = [key for key in self._keys if wanted is None or key in wanted]
        arrays = {key: self._arrays[key] for key in keys if key in self._arrays}
        # Before ts_ keys had a place of their own, one could be a column.
        in_table = [key for key in keys if key in self._columns and key != POSITION]
        names = {"seq_num", "time", *in_table, *(f"ts_{key}" for key in keys)} & set(self._columns)
        size = sum(part.dtype.itemsize * np.prod(part.shape[1:]) for part in arrays.values())
        step = int(np.clip(_BLOCK_BYTES // max(size, 1), 1, 10_000))
        for first in range(0, self.length, step):
            end = min(first + step, self.length)
            table = {name: _listed(self._columns[name][first:end]) for name in names}
            block = {key: table[key] for key in in_table}
            block |= {key: _listed(_unpadded(part, first, end)) for key, part in arrays.items()}
            for row in range(end - first):
                data = {key: values[row] for key, values in block.items()}
                times = {key: table.get(f"ts_{key}", table["time"])[row] for key in data}
                event = {"seq_num": table["seq_num"][row], "time": table["time"][row]}
                event |= {"data": data, "timestamps": times, "filled": {}}
                yield _amended(event, self._remainders.get(first + row, {}))

    def _arrays_among(self, parts: dict[str, Any]) -> dict[str, Any]:
        return {key: part for key, part in parts.items() if key not in (TABLE, *self.external)}

    def _exact(self, key: str) -> list[Any]:
        if key in self._arrays or key in self._columns:
            return [event["data"].get(key) for event in self.events([key])]
        rests = (self._remainders.get(row, {}) for row in range(self.length))
        return [remainder.get("data", {}).get(key) for remainder in rests]

    def _variable(self, key: str, values: NDArray[Any], dims: Any = None) -> Variable:
        axes = list(dims[1:] if dims else (f"{key}_dim{axis}" for axis in range(1, values.ndim)))
        for axis in range(len(axes)):
            # xarray would take a key that is named as an axis for its coordinate.
            while axes[axis] in self._keys:
                axes[axis] += "_"
        return ("time", *axes), values

    def _empty(self, key: str) -> NDArray[Any]:
        about = self._keys.get(key, {"dtype_numpy": "<i8" if key == "seq_num" else "<f8"})
        shape = [max(size or 0, 0) for size in about.get("shape") or ()]
        try:
            return np.empty((0, *shape), about.get("dtype_numpy"))
        except (TypeError, ValueError, SyntaxError):
            return np.empty((0, *shape))


def _amended(event: dict[str, Any], remainder: dict[str, Any]) -> dict[str, Any]:
    for part in ("data", "timestamps"):
        event[part] |= remainder.get(part, {})
        for key in remainder.get("absent", ()):
            event[part].pop(key, None)
    return event | dict(remainder.get("event", {}))


def _listed(values: NDArray[Any]) -> list[Any]:
    return values.tolist() if values.ndim == 1 else list(values)


def _unpadded(array: Any, first: int, end: int) -> NDArray[Any]:
    return _rows(array, first, end)[:, *map(slice, array.metadata.get(FIRST_SHAPE, ()))]


def _rows(array: Any, first: int, end: int) -> NDArray[Any]:
    """Asks for rows by number: a request for all is refused if the array has grown meanwhile."""
    shape = array.shape[1:]
    rows = np.empty((end - first, *shape), array.dtype)
    step = max(_BLOCK_BYTES // max(rows[:1].nbytes, 1), 1)
    for start in range(first, end, step):
        stop = min(start + step, end)
        buffer = io.BytesIO()
        array.export(buffer, format="application/octet-stream", slice=slice(start, stop))
        block = np.frombuffer(buffer.getbuffer(), array.dtype)
        rows[start - first : stop - first] = block.reshape(stop - start, *shape)
    return rows


def _to_numpy(column: Any) -> NDArray[Any]:
    values = np.array(column.to_numpy(zero_copy_only=False))
    is_text = values.dtype == object and all(isinstance(value, str) for value in values)
    return values.astype(str) if is_text else regular(values)
