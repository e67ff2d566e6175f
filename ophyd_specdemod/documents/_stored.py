"""Reading a stored run, from a databroker header or a Tiled client alike."""

import io
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..demod.calibration import parse
from ._format import FIT, METADATA_KEY, check_version, kind_of
from ._image import Document, detector_name, settings_of
from ._replayed import ReplayedRun

_ARROW = "application/vnd.apache.arrow.file"


def regular(values: NDArray[Any]) -> NDArray[Any]:
    """`TiledWriter` keeps short arrays in a table, whence they come as an array of objects."""
    if values.dtype != object or not len(values) or not isinstance(values[0], np.ndarray | list):
        return values
    rows = [regular(np.asarray(row)) for row in values]
    return np.stack(rows) if len({row.shape for row in rows}) == 1 else values


class StoredRun:
    def __init__(self, run: Any) -> None:
        if not hasattr(getattr(run, "v2", run), "documents"):
            raise TypeError(f"Give a stored run, such as store.db[-1], not {run!r:.80}.")
        run = getattr(run, "v2", run)
        self._run: Any = run.v3 if hasattr(type(run), "v3") else ReplayedRun(run)
        self.start: Document = _thawed(self._run.metadata["start"])
        self.ours: Document = self.start.get(METADATA_KEY, {})
        check_version(self.ours.get("format_version", 1))
        self.stream = self._run.get("primary")
        self.descriptor: Document = {} if self.stream is None else _thawed(self.stream.metadata)
        self.detector = detector_name(self.descriptor)

    def __str__(self) -> str:
        return f"Run {self.start['uid'][:8]} ({self.start.get('plan_name')})"

    @property
    def exit_status(self) -> str:
        return str((self._run.metadata.get("stop") or {}).get("exit_status", "unfinished"))

    @property
    def settings(self) -> dict[str, Any]:
        return settings_of(self.descriptor, self.detector) if self.detector else {}

    @property
    def fit(self) -> dict[str, float]:
        """How well the model fitted, by the run's end."""
        columns = self.columns(keys := {f"{self.detector}_{name}": name for name in FIT})
        return {name: float(v) for key, name in keys.items() for v in columns.get(key, ())[-1:]}

    @property
    def calibration(self) -> str:
        """The one that this run measured, or else used; empty if none."""
        measured = kind_of(self.start) == "calibration"
        if (stream := self._run.get("result" if measured else "primary")) is None:
            return ""
        descriptor, name = _thawed(stream.metadata), self.ours.get("detector") or self.detector
        return str(settings_of(descriptor, name).get("calibration", "")) if name else ""

    def columns(self, keys: Iterable[str]) -> dict[str, NDArray[Any]]:
        """Those of `keys` that the primary stream has, and seq_num, with events along axis 0."""
        if self.stream is None:
            return {"seq_num": np.empty(0, int)}
        known = [key for key in keys if key in self.descriptor["data_keys"] or key == "time"]
        listed = self._lists_in_table(known)
        others = [key for key in (*known, "seq_num") if key not in listed]
        data = self.stream.read(variables=others)
        return listed | {key: regular(np.asarray(data[key])) for key in others}

    def rows(self, key: str, rows: slice) -> NDArray[Any]:
        """Some events' worth of an array that is too large to read whole."""
        assert self.stream is not None
        if listed := self._lists_in_table([key]):
            return listed[key][rows]
        return regular(np.asarray(self.stream[key][rows]))

    def sibling(self, uid: str) -> "StoredRun":
        return StoredRun(self._run.parent[uid])

    def parts(self) -> list["StoredRun"]:
        """The run that began this scan and those that resumed it, in order."""
        if kind_of(self.start) != "raster":
            return [self]
        first = self.ours.get("continues", self.start["uid"])
        key = f"{METADATA_KEY}.continues"
        if isinstance(self._run, ReplayedRun):
            later = self._run.search(key, first)
        else:
            from tiled.queries import Eq

            later = self._run.parent.search(Eq(f"start.{key}", first)).values()
        began = self if first == self.start["uid"] else self.sibling(first)
        return [began, *sorted(map(StoredRun, later), key=lambda run: run.start["time"])]

    @cached_property
    def _table(self) -> Any:
        return getattr(self.stream, "base", {}).get("internal")

    def _lists_in_table(self, keys: list[str]) -> dict[str, NDArray[Any]]:
        """The arrays that `TiledWriter` put in the table. Tiled's own read turns them into text."""
        if self._table is None:
            return {}
        import pyarrow

        schema = self._table.structure().arrow_schema_decoded
        wanted = [f.name for f in schema if f.name in keys and pyarrow.types.is_nested(f.type)]
        if not wanted:
            return {}
        self._table.export(buffer := io.BytesIO(), wanted, format=_ARROW)
        table = pyarrow.ipc.open_file(buffer.getvalue()).read_all()
        return {key: regular(table[key].to_numpy(zero_copy_only=False)) for key in wanted}


def calibration_text(name: str, value: Any) -> str:
    """A calibration as the detector holds it, from a stored run or that text. Empty for none."""
    if value is None or isinstance(value, str):
        text = value or ""
    elif not (text := (run := StoredRun(value)).calibration):
        raise ValueError(f"{name}: {run} has no calibration. Give a run of calibrate that passed.")
    return text and parse(text).text


def _thawed(value: Any) -> Any:
    """A copy of Tiled's read-only metadata in ordinary containers."""
    if isinstance(value, Mapping):
        return {key: _thawed(item) for key, item in value.items()}
    if isinstance(value, str) or not isinstance(value, Iterable):
        return value
    return [_thawed(item) for item in value]
