"""Field against time, with the window and the lock."""

from collections import deque
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ophyd_specdemod.checks import positive
from ophyd_specdemod.demod.spin import Spin
from ophyd_specdemod.documents import detector_name, settings_of
from ophyd_specdemod.documents.picture import run_title

from ._figure import Document, LiveFigure

_MOST_POINTS = 4000
_NAMES = ("field", "field_error", "center", "valid", "locked")


class LiveTrace(LiveFigure):
    """Draw the latest part of a `time_trace` or a `count`.

    The band is the window, red marks are measurements that are not valid, and the strip along the
    bottom is the tracker's lock. A table of the whole run is printed at its end.

    Parameters
    ----------
    history
        How many seconds to show.
    max_rate
        The most redraws a second.
    """

    size = (8.0, 4.2)

    def __init__(self, history: float = 10.0, *, max_rate: float = 4.0) -> None:
        self._history = positive("history", history)
        self._start: Document = {}
        self._blocks: deque[NDArray[np.float64]] = deque()
        self._streams: dict[str, str] = {}
        self._sums = np.zeros(6)
        self._origin: float | None = None
        super().__init__(max_rate)

    def descriptor(self, doc: Document) -> None:
        detector = detector_name(doc) if doc.get("name") == "primary" else None
        keys = doc["data_keys"]
        about = keys.get(f"{detector}_center")
        if detector and about and (f"{detector}_elapsed" in keys or not about["shape"]):
            if doc["run_start"] != self._start.get("uid"):
                self._start, self._streams, self._origin = self._starts[doc["run_start"]], {}, None
                self._blocks, self._sums = deque(), np.zeros(6)
            self._settings = settings_of(doc, detector)
            self._streams[doc["uid"]] = detector

    def event(self, doc: Document) -> None:
        if (detector := self._streams.get(doc["descriptor"])) is None:
            return
        self._origin = self._origin or doc["time"]
        time = doc["data"].get(f"{detector}_elapsed", doc["time"] - self._origin)
        columns = [time, *(doc["data"][f"{detector}_{name}"] for name in _NAMES)]
        block = np.array(columns, float).reshape(len(columns), -1)
        self._blocks.append(block)
        while self._blocks[0][0, -1] < block[0, -1] - self._history:
            self._blocks.popleft()
        _, field, error, _, valid, locked = block
        good = valid > 0
        moments = field[good].sum(), (field[good] ** 2).sum(), error[good].sum()
        self._sums += [len(field), good.sum(), locked.sum(), *moments]

    def stop(self, doc: Document) -> None:
        samples, valid, locked, *moments = self._sums
        if samples and doc["run_start"] == self._start["uid"]:
            mean, square, error = np.array(moments) / (valid or np.nan)
            print("  samples     valid    locked  mean (µT)  scatter (µT)  error bar (µT)")
            print(
                f"{samples:9.0f} {valid / samples:9.1%} {locked / samples:9.1%} {mean * 1e6:10.1f} "
                f"{np.sqrt(max(square - mean**2, 0)) * 1e6:13.1f} {error * 1e6:15.1f}"
            )

    def _draw(self, figure: Figure) -> None:
        # A copy, since the RunEngine's thread goes on appending.
        if not (blocks := self._blocks.copy()):
            return
        data = np.concatenate(blocks, axis=1)
        time, field, _, center, valid, locked = data[:, :: data.shape[1] // _MOST_POINTS + 1]
        settings: dict[str, Any] = self._settings
        spin = Spin(settings["bias"], settings["transition"], settings["zero_field_splitting"])
        low, high = (spin.field(center + side * settings["span"] / 2) * 1e3 for side in (-1, 1))
        figure.clear()
        axes = figure.add_axes((0.1, 0.13, 0.87, 0.72))
        axes.fill_between(time, low, high, step="mid", color="0.87", linewidth=0, label="window")
        axes.plot(time, np.where(valid, field, np.nan) * 1e3, ".-", ms=2.5, lw=0.6, label="field")
        axes.plot(time[valid == 0], field[valid == 0] * 1e3, "x", ms=4, c="C3", label="not valid")
        if settings["tracking"] != "off":
            strip: dict[str, Any] = {
                "transform": axes.get_xaxis_transform(),
                "step": "mid",
                "linewidth": 0,
            }
            axes.fill_between(time, 0, 0.025 * locked, color="C2", label="locked", **strip)
            axes.fill_between(time, 0, 0.025 * (1 - locked), color="C1", label="no lock", **strip)
        axes.set(xlabel="Time (s)", ylabel="Field (mT)")
        axes.margins(x=0)
        axes.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        figure.suptitle(run_title(self._start), parse_math=False)
