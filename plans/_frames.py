"""A raster that is scanned again and again, until it is as quiet as was asked."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # Its subpackages are slow to import, and load on first use this way.
from numpy.typing import NDArray

from ophyd_specdemod.checks import positive, whole
from ophyd_specdemod.demod import Reason
from ophyd_specdemod.demod.model import Floats
from ophyd_specdemod.demod.series import Series
from ophyd_specdemod.documents import Layout, StoredRun
from ophyd_specdemod.imaging import FrameStack

from ._field_scan import FieldScan
from ._grid import MAX_PIXELS, Raster
from ._measuring import Plan, aside
from ._scan import Row
from ._stream import Values

MAX_FRAMES = 1000
_FRAMES_FOR_NOISE = 100
# No scan is this noisy, so such a target is in another unit.
_MOST_NOISE = 0.01
# A row with no valid pixel after this many frames has no dip to measure.
_PATIENCE = 3
# The latest frame's share in a prediction. Older ones fade, since the sample moves and changes.
_FRESH = 0.5
# A few lone rows do not show where the sample is. So once it has drifted by this many pixels, a
# row is scanned again in a band of this many.
_MOVED, _BAND = 0.1, 9
_log = logging.getLogger("ophyd_specdemod")


def repeats(grid: Raster, frames: int | None, noise: float | None) -> dict[str, Any]:
    """What a run records of these arguments: nothing, if it has one frame."""
    most = min(MAX_FRAMES, MAX_PIXELS // (grid.shape[0] * grid.shape[1]))
    if noise is not None and positive("noise", noise) >= _MOST_NOISE:
        raise ValueError(f"noise is in tesla, so {noise:g} is too much. For 20 µT, give 20e-6.")
    if frames is None:
        frames = 1 if noise is None else max(min(_FRAMES_FOR_NOISE, most), 2)
    if whole("frames", frames) > most:
        raise ValueError(
            f"{frames:,} frames are too many: a run holds {MAX_FRAMES:,}, and {MAX_PIXELS:,} "
            "pixels in all. Take fewer frames at a lower rate."
        )
    if noise is None:
        return {"frames": int(frames)} if frames > 1 else {}
    if frames == 1:
        raise ValueError("noise needs frames to spend. Raise frames, or leave it out.")
    return {"frames": int(frames), "noise": float(noise)}


class FrameScan(FieldScan):
    """Rows are numbered on through the frames."""

    def __init__(self, *arguments: Any, about: Mapping[str, Any]) -> None:
        """`about` is from `repeats`."""
        super().__init__(*arguments)
        self.frames, self._noise = about["frames"], about.get("noise", 0.0)
        self._row = 0
        self._times: dict[int, float] = {}
        self._earlier: dict[tuple[str, int], Floats] = {}
        """By transition and row: the resonance in the frames so far."""
        self._stack: FrameStack | None = None
        self._visits = np.zeros(self.grid.shape[0], int)
        self._needed = np.ones(self.grid.shape[0], int)
        """How often each row is to have been scanned before the noise is judged again."""
        self._judged = -1
        self._began_at: float | None = None
        """When the first part of a resumed scan began, by the wall clock."""

    def take_over(self, parts: Sequence[StoredRun]) -> list[int]:
        """Go on from stored runs. Gives the rows that they have not come to."""
        height, name, last = self.grid.shape[0], self.detector.name, -1
        for part in (part for part in parts if part.stream is not None):
            keys = [f"{name}_{key}" for key in ("frame", "row", "row_time")]
            frames, rows, times, clock, _ = part.columns([*keys, "time"]).values()
            if not len(rows):
                continue
            last, self._began_at = int(frames[-1] * height + rows[-1]), clock[-1] - times[-1]
            np.add.at(self._visits, rows, 1)
            if self._noise:
                names = [key.removeprefix(f"{name}_") for key in part.descriptor["data_keys"]]
                stack = self._stack_for(names)
                stack.place(part.columns(stack.keys))
        # The exit status cannot say whether it was done: `RE.stop()` records a success too.
        left = np.arange(last + 1, self.frames * height)
        if self._stack is not None:
            combined = self._stack.combined()
            lacking = _lacking(combined.arrays, combined.latest, self._noise, self._visits)
            if not lacking[left % height].any():
                return []
        return [int(row) for row in left]

    def prepare(self) -> Plan[None]:
        yield from super().prepare()
        since = 0.0 if self._began_at is None else max(time.time() - self._began_at, 0)
        self._origin = self.detector.counter.now() - since

    def wanted(self, row: int) -> Plan[bool]:
        frame, row = divmod(row, self.grid.shape[0])
        if not self._noise:
            return True
        if frame > self._judged:
            self._judged, needed = frame, self._needed > 0
            if (self._visits >= self._needed)[needed].any():
                yield from self._judge()
        self._visits[row] += self._needed[row] > 0
        return bool(self._needed[row])

    def finish(self) -> Plan[None]:
        if self._noise and self._needed.any():
            yield from self._judge()
            if self._stack and self._needed.any():
                _log.warning(
                    "After %d frames, %d rows are still noisier than %.3g µT. Raise frames, or "
                    "lower rate.",
                    *(self.frames, np.count_nonzero(self._needed), self._noise * 1e6),
                )

    def take(self, row: int) -> Plan[Row]:
        self._row, began = row % self.grid.shape[0], self.detector.counter.now()
        taken = yield from super().take(self._row)
        self._times[row] = (began + self.detector.counter.now()) / 2 - self._origin
        return taken

    def event(self, row: int, values: Callable[[], Values]) -> Values:
        frame, its_row = divmod(row, self.grid.shape[0])
        event = {**values(), "frame": frame, "row": its_row, "row_time": self._times[row]}
        if self._noise and "field" in event:
            name = self.detector.name
            self._stack_for(list(event)).place({f"{name}_{n}": v for n, v in event.items()})
        return event

    def predicted(self, side: str) -> Floats | None:
        return self._earlier.get((side, self._row), super().predicted(side))

    def remember(self, side: str, series: Series) -> None:
        super().remember(side, series)
        valid = series.result.valid & ~np.isnan(series.guide)
        if (old := self._earlier.get((side, self._row))) is not None:
            change = np.where(valid, series.guide - old, 0)
            noise = np.abs(change) < series.result.linewidth / 2
            self._earlier[side, self._row] = old + np.where(noise, _FRESH, 1) * change
        elif valid.any() and (latest := super().predicted(side)) is not None:
            self._earlier[side, self._row] = latest

    def _stack_for(self, names: list[str]) -> FrameStack:
        if self._stack is None:
            x, y = np.linspace(*self.grid.x), np.linspace(*self.grid.y)
            layout = Layout(x, y, "", "", by_line=True, snake=self.grid.snake)
            self._stack = FrameStack.for_names(layout, self.detector.name, names)
        return self._stack

    def _judge(self) -> Plan[None]:
        yield from self.stream.flush()
        if self._stack is not None:
            combined = yield from aside(self._stack.combined)
            lacking = _lacking(combined.arrays, combined.latest, self._noise, self._visits)
            # Combining takes time, so it waits until half of what is lacking has been made up.
            more = np.ceil(np.minimum(lacking, self.frames) / 2).astype(int)
            if np.abs(combined.drift).max(initial=0) > _MOVED:
                more = scipy.ndimage.maximum_filter1d(more, _BAND)
            self._needed = np.where(more > 0, self._visits + more, 0)


def _lacking(
    image: Mapping[str, NDArray[Any]], drift: Floats, noise: float, visits: NDArray[np.int_]
) -> Floats:
    """How many more times each of the stage's rows should be scanned."""
    height, width = image["field"].shape
    # What has drifted out of the area cannot be improved.
    rows, columns = (np.arange(n) - round(d) for n, d in zip((height, width), drift, strict=True))
    inside = (rows >= 0) & (rows < height)
    seen = np.ix_(rows[inside], columns[(columns >= 0) & (columns < width)])
    valid = image["reason"][seen] == Reason.VALID.value
    excess = np.where(valid, (image["field_error"][seen] / noise) ** 2 - 1, 0)
    frames = image["frames_used"][seen].max(1, initial=0)
    lacking = np.zeros(height)
    lacking[inside] = np.where(
        valid.any(1),
        np.maximum(frames * excess.sum(1) / np.maximum(valid.sum(1), 1), 0),
        visits[inside] < _PATIENCE,
    )
    return lacking
