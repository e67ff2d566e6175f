"""A stream's events as one array for each array-valued key, and one table for the rest.

What those cannot hold exactly goes, packed, into each event's remainder in the table. The table
is written last, so its length is the number of events that are whole.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow
from numpy.typing import NDArray
from tiled.structures.array import ArrayStructure, BuiltinDtype
from tiled.structures.core import StructureFamily
from tiled.structures.data_source import DataSource
from tiled.structures.table import TableStructure

from . import _values
from ._metadata import packed
from ._names import POSITION, REMAINDER, TABLE
from ._nodes import Nodes
from ._stream_layout import StreamLayout
from ._stream_reader import FIRST_SHAPE, read_table

_CHUNK_BYTES = 1_000_000
_MOST_CHUNK_EVENTS = 4096

Event = dict[str, Any]
Remainder = defaultdict[str, dict[str, Any]]


class StreamWriter:
    def __init__(
        self, nodes: Nodes, node: Any, parts: dict[str, Any], keys: dict[str, Any]
    ) -> None:
        self._nodes, self._node, self._parts = nodes, node, parts
        self._keys = {key: about for key, about in keys.items() if "external" not in about}
        self._events: list[tuple[Event, Remainder]] = []
        self._written = 0
        self._in_table: int | None = None
        self._layout: StreamLayout | None = None
        self._dimensions: dict[int, str] = {}

    def __len__(self) -> int:
        return self._written + len(self._events)

    def add(self, event: Event, latest_descriptor: str) -> None:
        remainder: Remainder = defaultdict(dict)
        if event["descriptor"] != latest_descriptor:
            remainder["event"]["descriptor"] = event["descriptor"]
        self._events.append((event, remainder))

    def flush(self) -> None:
        if not self._events:
            return
        layout = self._layout = self._layout or self._lay_out()
        events = [event for event, _ in self._events]
        columns = {
            "seq_num": pyarrow.array([event["seq_num"] for event in events], pyarrow.int64()),
            "time": pyarrow.array([event["time"] for event in events], pyarrow.float64()),
        }
        for key in layout.numbers:
            values = self._readings(key, _values.is_exact_number)
            columns[key] = pyarrow.array(_values.number_column(values, self._keys[key]))
        for key in layout.texts:
            values = self._readings(key, lambda v: isinstance(v, str) and "\0" not in v)
            columns[key] = pyarrow.array(map(_values.as_text, values), pyarrow.string())
        # Arrays are written even if an earlier attempt did: it may not have reached the disk.
        for key, first in layout.arrays.items():
            self._write_array(key, self._block(key, first))
        for key in layout.timestamps:
            columns[f"ts_{key}"] = pyarrow.array(self._timestamps(key), pyarrow.float64())
        columns[POSITION] = pyarrow.array(self._written + np.arange(len(events), dtype=np.int64))
        if any(remainders := self._remainders(layout)):
            columns[REMAINDER] = pyarrow.array(remainders, pyarrow.string())
        self._write_table(pyarrow.table(columns))
        self._written, self._events = len(self), []

    def _lay_out(self) -> StreamLayout:
        layout = StreamLayout.of(self._keys, self._events[0][0]["data"])
        columns = {"seq_num", "time", POSITION, *layout.numbers, *layout.texts}
        columns |= {f"ts_{key}" for key in layout.timestamps}
        # An earlier release may have begun the stream in another way.
        for key, part in list(self._parts.items()):
            if key == TABLE and part.structure_family == StructureFamily.table:
                fits = set(part.columns) - {REMAINDER} == columns
            else:
                fits = key in layout.arrays and FIRST_SHAPE in part.metadata
            if not fits:
                self._parts.pop(key).delete(external_only=False)
        return layout

    def _readings(self, key: str, is_exact: Any) -> list[Any]:
        values = [event["data"].get(key) for event, _ in self._events]
        for value, (_, remainder) in zip(values, self._events, strict=True):
            if not is_exact(value):
                remainder["data"][key] = value
        return values

    def _block(self, key: str, first: NDArray[Any]) -> NDArray[Any]:
        rows, family = [], _values.family(first)
        blank = np.empty((0,) * first.ndim, first.dtype)
        if not first.ndim:
            blank = np.array(np.nan) if family == "f" else np.zeros((), first.dtype)
        for event, remainder in self._events:
            value = event["data"].get(key)
            array = _values.as_array(value)
            if array is None or (array.ndim, _values.family(array)) != (first.ndim, family):
                remainder["data"][key], array = value, blank
            elif array.shape != first.shape or not _values.survives_widening(value, array):
                remainder["data"][key] = value
            # An array knows its type better than its descriptor does.
            typed = isinstance(value, np.ndarray)
            rows.append((array if typed else _values.declared(array, self._keys[key]))[np.newaxis])
        return _values.joined(rows)

    def _timestamps(self, key: str) -> list[float]:
        times = []
        for event, remainder in self._events:
            time = event["timestamps"].get(key, event["time"])
            if not (_values.is_exact_number(time) and math.isfinite(time)):
                remainder["timestamps"][key], time = time, event["time"]
            times.append(float(time))
        return times

    def _remainders(self, layout: StreamLayout) -> list[str]:
        placed, timed = {*layout.numbers, *layout.texts, *layout.arrays}, set(layout.timestamps)
        for event, remainder in self._events:
            data, times = event["data"], event["timestamps"]
            for key in data.keys() - placed:
                remainder["data"][key] = data[key]
            for key in times.keys() - timed:
                remainder["timestamps"][key] = times[key]
            for key in placed - data.keys():
                remainder["absent"][key] = True
            if event.get("filled"):
                remainder["event"]["filled"] = event["filled"]
        return [packed(dict(remainder)) if remainder else "" for _, remainder in self._events]

    def _write_array(self, key: str, block: NDArray[Any]) -> None:
        part, offset = self._parts.get(key), self._written
        if part is not None:
            fitted = _values.joined([np.empty((0, *part.shape[1:]), part.dtype), block])
            if (fitted.dtype, fitted.shape[1:]) == (part.dtype, part.shape[1:]):
                block = fitted
            else:
                # It has outgrown its type or shape.
                earlier = [part.read(slice(offset))] if offset else []
                block, offset = _values.joined([*earlier, fitted]), 0
                part.delete(external_only=False)
                part = None
        if part is None:
            part = self._parts[key] = self._new_array(key, block)
        part.patch(block, offset=(offset,), extend=True)

    def _new_array(self, key: str, like: NDArray[Any]) -> Any:
        assert self._layout is not None
        shape = like.shape[1:]
        events = int(np.clip(_CHUNK_BYTES // like[:1].nbytes, 1, _MOST_CHUNK_EVENTS))
        # Axes of one length share a name within the stream, but not within an array.
        names: list[str] = []
        for axis, size in enumerate(shape, 1):
            name = self._dimension(size)
            names.append(f"{name}_{axis}" if name in names else name)
        structure = ArrayStructure(
            data_type=BuiltinDtype.from_numpy_dtype(like.dtype),
            shape=(0, *shape),
            chunks=((events,), *((size,) for size in shape)),
            dims=("time", *names),
        )
        source = DataSource(structure_family=StructureFamily.array, structure=structure)
        about = {"dtype_numpy": like.dtype.str, FIRST_SHAPE: self._layout.arrays[key].shape}
        return self._nodes.add(self._node, key, source, self._keys[key] | about)

    def _dimension(self, size: int) -> str:
        for part in self._parts.values():
            if part.structure_family == StructureFamily.array:
                for known, name in zip(part.shape[1:], part.dims[1:], strict=True):
                    self._dimensions.setdefault(known, name)
        number = len(self._dimensions) + 1
        while f"dim_int_{number}" in self._dimensions.values():
            number += 1
        return self._dimensions.setdefault(size, f"dim_int_{number}")

    def _write_table(self, rows: pyarrow.Table) -> None:
        part = self._parts.get(TABLE)
        if self._in_table is None:
            self._in_table = 0 if part is None else read_table(part, [POSITION]).num_rows
        rows = rows.slice(max(self._in_table - self._written, 0))
        if not rows.num_rows:
            return
        if part is not None:
            schema = part.structure().arrow_schema_decoded
            widest = _widest(schema, rows.schema)
            rows = _conformed(rows, widest)
            if widest != schema:
                rows = pyarrow.concat_tables([_conformed(read_table(part), widest), rows])
                part.delete(external_only=False)
                part = None
        if part is None:
            source = DataSource(
                structure_family=StructureFamily.table,
                structure=TableStructure.from_schema(rows.schema, 1),
                mimetype="application/x-tiled-sql-table",
                # PostgreSQL promises no order, and rows must stay beside their arrays.
                parameters={"order_by_args": [{"column": POSITION, "direction": "asc"}]},
            )
            about = {key: self._keys[key] for key in rows.column_names if key in self._keys}
            part = self._parts[TABLE] = self._nodes.add(self._node, TABLE, source, about)
        part.append_partition(0, rows)


def _widest(stored: pyarrow.Schema, new: pyarrow.Schema) -> pyarrow.Schema:
    """The schema that holds both, as when a signal reads 0 at first and 0.5 later."""
    fields = {field.name: field for field in stored}
    for field in new:
        kinds = fields.setdefault(field.name, field).type, field.type
        if kinds[0] != kinds[1]:
            wide = np.result_type(*(kind.to_pandas_dtype() for kind in kinds))
            fields[field.name] = field.with_type(pyarrow.from_numpy_dtype(wide))
    return pyarrow.schema(fields.values())


def _conformed(rows: pyarrow.Table, schema: pyarrow.Schema) -> pyarrow.Table:
    if REMAINDER in schema.names and REMAINDER not in rows.column_names:
        rows = rows.append_column(REMAINDER, pyarrow.array([""] * rows.num_rows, pyarrow.string()))
    return rows.select(schema.names).cast(schema, safe=False)
