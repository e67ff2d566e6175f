"""From time tags to running totals at bin edges."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]
"""In picoseconds. They pass 2**53 after a few hours, so only differences become floats."""

PICOSECONDS = 1e12
# Twice what two free oscillators of ±50 ppm can differ by, and a marker's jitter in picoseconds.
_CLOCK_ERROR, _JITTER = 200e-6, 20e3


class IrregularMarker(Exception):
    """The sweep markers are not one sweep apart."""


class TagBins:
    """Divides the time between each two sweep markers evenly, so no clock need be shared.

    A sweep is `bins` bins of `dwell` seconds. `inputs` gives the channel of each signal to count.
    """

    def __init__(
        self, dwell: float, bins: int, marker_channel: int, inputs: Mapping[str, int]
    ) -> None:
        self._dwell, self._marker_channel = dwell * PICOSECONDS, marker_channel
        self._tallies = {name: _Tally(channel) for name, channel in inputs.items()}
        self._last_marker: int | None = None
        self._bins, self._sweeps = bins, 0
        self._shares = np.linspace(0, 1, bins + 1)[1:]

    def add(self, times: Times, channels: NDArray[np.int32]) -> None:
        """Take the stream's next tags, which are in order of time."""
        markers = times[channels == self._marker_channel]
        if self._last_marker is None and not len(markers):
            return
        edges = self._edges_up_to(markers) if len(markers) else markers
        for tally in self._tallies.values():
            tally.add(times[channels == tally.channel], edges)

    def ready(self, name: str) -> int:
        """How many totals of this input can be taken."""
        return self._tallies[name].ready

    def take(self, name: str, count: int) -> NDArray[np.uint32]:
        return self._tallies[name].take(count)

    def elapsed(self, now: int) -> int:
        """The bins that had ended at the time `now`, up to which all tags have been added."""
        if self._last_marker is None:
            return 0
        begun = max(int((now - self._last_marker) * (1 - _CLOCK_ERROR) / self._dwell), 0)
        # Only the next marker can end a sweep.
        return self._sweeps * self._bins + min(begun, self._bins - 1)

    def _edges_up_to(self, markers: Times) -> Times:
        """The bin edges after those made so far, which end on the last of `markers`."""
        if self._last_marker is None:
            opening = markers[:1]
        else:
            opening, markers = markers[:0], np.concatenate([[self._last_marker], markers])
        periods = markers[1:] - markers[:-1]
        sweep = self._bins * self._dwell
        if len(odd := periods[np.abs(periods - sweep) > _CLOCK_ERROR * sweep + _JITTER]):
            raise IrregularMarker(
                f"Two sweep markers are {odd[0] / 1e6:.7g} µs apart, not {sweep / 1e6:.7g} µs."
            )
        self._last_marker, self._sweeps = int(markers[-1]), self._sweeps + len(periods)
        edges = markers[:-1, None] + np.rint(periods[:, None] * self._shares).astype(np.int64)
        return np.concatenate([opening, edges.ravel()])


class _Tally:
    """The running totals of one channel."""

    def __init__(self, channel: int) -> None:
        self.channel = channel
        self.ready = 0
        self._counted = 0
        self._after_last_edge: list[Times] = []
        self._totals: list[NDArray[np.uint32]] = []

    def add(self, times: Times, edges: Times) -> None:
        self._after_last_edge.append(times)
        if not len(edges):
            return
        times = np.concatenate(self._after_last_edge)
        before = np.searchsorted(times, edges)
        self._totals.append((self._counted + before).astype(np.uint32))
        self._counted += int(before[-1])
        self._after_last_edge = [times[before[-1] :]]
        self.ready += len(edges)

    def take(self, count: int) -> NDArray[np.uint32]:
        if not count:
            return np.empty(0, np.uint32)
        totals = self._totals[0] if len(self._totals) == 1 else np.concatenate(self._totals)
        self._totals, self.ready = [totals[count:]], self.ready - count
        return totals[:count]
