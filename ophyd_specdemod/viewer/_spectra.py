"""Finding the visits behind a pixel, and reading only their spectra."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod.model import Model
from ..devices.settings import Settings
from ..documents import RETRACE, ImageBuilder, Layout, StoredRun, channels, regular, stem_of
from ..imaging import moved_visits

_ABOUT_VISITS = ("center", "sweeps", "sweep_table", "repaired", "row", "frame", "setting_changes")
# What reprocessing may have changed about the model, beside the line that each pixel records.
_REVISED = ("delay", "calibration", "line_profile")
# A request costs about as much as reading this many bytes in passing.
_BYTES_A_REQUEST = 2_000_000


class Place(NamedTuple):
    frame: int
    row: int
    column: int


class Visit(NamedTuple):
    counts: NDArray[np.float64]
    center: float
    table: int
    sweeps: int
    model: Model


class _Part:
    """One stored run that holds spectra."""

    def __init__(self, run: StoredRun, revised: dict[str, Any]) -> None:
        assert run.stream is not None
        prefix = f"{run.detector}_"
        keys = {
            key.removeprefix(prefix): key
            for key in run.descriptor["data_keys"]
            if key.startswith(prefix)
        }
        small = {name: key for name, key in keys.items() if stem_of(name) in _ABOUT_VISITS}
        columns = run.columns(small.values())
        self.values = {name: columns[key] for name, key in small.items()}
        self.events = len(columns["seq_num"])
        recorded = Settings.of(run.settings)
        self.settings = Settings.of(run.settings | revised).with_span_of(recorded)
        self.model = self.settings.model
        self._arrays = {
            name: run.stream[key]
            for name, key in keys.items()
            if stem_of(name) == "spectrum" and self.events
        }

    def visits(self, places: list[tuple[int, int]], suffix: str) -> Iterator[Visit]:
        """At each (event, column)."""
        bins = self.model.sweep.bins
        spectra = self._read("spectrum" + suffix, sorted({event for event, _ in places}))
        for event, column in places:
            center, table, sweeps = (
                np.ravel(self.values[key][event])[column] if key in self.values else 0
                for key in (name + suffix for name in ("center", "sweep_table", "sweeps"))
            )
            counts = spectra[event].reshape(-1, bins)[column].astype(float)
            yield Visit(counts, float(center), int(table), int(sweeps), self.model)

    def _read(self, name: str, events: list[int]) -> dict[int, NDArray[Any]]:
        size = 4 * self.model.sweep.bins * np.size(self.values["center"][0])
        gaps = np.flatnonzero((np.diff(events) - 1) * size > _BYTES_A_REQUEST)
        found: dict[int, NDArray[Any]] = {}
        for near in np.split(events, gaps + 1):
            first, last = int(near[0]), int(near[-1])
            block = regular(np.asarray(self._arrays[name][first : last + 1]))
            found |= {event: block[event - first].copy() for event in near.tolist()}
        return found


class Spectra:
    """Of a run, with those that resumed it, or of the run that it was reprocessed from."""

    def __init__(self, run: StoredRun, layout: Layout) -> None:
        self._layout = layout
        self._events: dict[Place, tuple[_Part, int]] = {}
        """A raster's event is filed under column 0."""
        self.origin = 0.0, 0.0
        """Where on the stage a relative scan has its zero."""
        self.remark = ""
        """What to bear in mind about the spectra, or why there are none."""
        self._binning, self._shift, self.source = 1, 0.0, run
        if not layout.by_line:
            # Its events are in the same order as its source's.
            grid = self._grid_events(run)
        revised = {}
        if uid := run.ours.get("source"):
            try:
                self.source = run.sibling(uid)
            except KeyError:
                self.remark = f"Its spectra are in run {uid[:8]}, which is not in this store."
                return
            revised = {name: run.settings[name] for name in _REVISED if name in run.settings}
            self._binning = run.start["plan_args"].get("binning", 1)
        parts = [
            _Part(part, revised)
            for part in self.source.parts()
            if f"{part.detector}_spectrum" in part.descriptor.get("data_keys", ())
        ]
        if not parts:
            self.remark = "This kind of scan stores no spectra."
            return
        missed = run.ours.get("lag", 0.0) - self.source.ours.get("lag", 0.0)
        self._shift = missed / parts[0].settings.visit_time
        for part in parts:
            places = self._row_events(part) if layout.by_line else grid
            self._events |= {p: (part, event) for p, event in places.items() if event < part.events}
        changes = set(parts[0].values.get("setting_changes", ()))
        if len(changes) > 1 or "_config_updates" in run.descriptor:
            self.remark = "Settings changed during this run. The plot goes by the first ones."
        # The first read imports Tiled's array code, which the first click should not wait for.
        self.visits(list(self._events)[:1], "")

    def visits(self, places: Iterable[Place], suffix: str) -> list[Visit]:
        """Those that kept a sweep. `suffix` names the transition and the pass."""
        wanted: dict[_Part, list[tuple[int, int]]] = {}
        n, by_line = self._binning, self._layout.by_line
        for place, down, right in product(places, range(n), range(n)):
            row, column = place.row * n + down, place.column * n + right
            found = self._events.get(Place(place.frame, row, 0 if by_line else column))
            if found is None or not 0 <= place.column < len(self._layout.x):
                continue
            part, event = found
            visited = self._before_lag(part, event, column, suffix) if by_line else 0
            if visited is not None:
                wanted.setdefault(part, []).append((event, visited))
        visits = (visit for part, where in wanted.items() for visit in part.visits(where, suffix))
        return [visit for visit in visits if visit.sweeps]

    def _before_lag(self, part: _Part, event: int, column: int, suffix: str) -> int | None:
        """The column whose visit a correction of the lag has moved nearest to this one."""
        if not self._shift:
            return column
        retrace = suffix.endswith(RETRACE)
        backwards = retrace or (self.source.ours["snake"] and part.values["row"][event] % 2)
        repaired = part.values["repaired" + RETRACE * retrace][event]
        row = {"center": np.arange(len(repaired)), "sweeps": np.ones(len(repaired))}
        moved = moved_visits(row | {"repaired": repaired}, self._shift, -1 if backwards else 1)
        return int(moved["center"][column]) if moved["sweeps"][column] else None

    @staticmethod
    def _row_events(part: _Part) -> dict[Place, int]:
        frames = part.values.get("frame", np.zeros(part.events))
        pairs = zip(frames, part.values["row"], strict=True)
        return {Place(int(frame), int(row), 0): event for event, (frame, row) in enumerate(pairs)}

    def _grid_events(self, run: StoredRun) -> dict[Place, int]:
        """Placed as the image's pixels were, by making an image of the events' numbers."""
        assert run.detector is not None
        layout, like = self._layout, channels(run.start, run.descriptor, run.detector)["field"]
        builder = ImageBuilder(layout, run.detector, {"event": replace(like, key="event")})
        columns = run.columns([*builder.keys, *filter(None, layout.position_keys)])
        if not (count := len(columns["seq_num"])):
            return {}
        builder.place(columns | {"event": np.arange(count)}, columns["seq_num"])
        rows, across = np.nonzero(np.isfinite(builder.arrays["event"]))
        events = builder.arrays["event"][rows, across].astype(int)
        if layout.relative and len(events):
            y, x = (
                float(np.nanmedian(columns[key][events] - points)) if key else 0.0
                for key, points in zip(
                    layout.position_keys, (layout.y[rows], layout.x[across]), strict=True
                )
            )
            self.origin = x, y
        found = zip(rows.tolist(), across.tolist(), events.tolist(), strict=True)
        return {Place(0, row, column): event for row, column, event in found}
