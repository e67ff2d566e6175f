"""The simulated racks that have a voltage in place of the AWG, or of the photon pulses."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import finite
from ..devices import Chirp, Photodiode
from ._instruments import SimulatedAWG, SimulatedCounter
from ._world import Floats, World

# An SG384's: the most deviation in Hz, and the seconds by which its 100 kHz band delays a ramp.
_DEVIATION, _FM_LAG = 32e6, 1.6e-6
_MOST_DEVIATION_ERROR = 0.2
# An inverting amplifier, in volts. The gain suits the probe, but is no higher for a dim one.
_DARK, _CLIP, _USUAL_SIGNAL, _LEAST_COUNT_RATE = 0.05, -10.0, -0.5, 400e3


class SimulatedFM(SimulatedAWG):
    """A generator's FM input, which makes 1 + `error` Hz of each Hz that it is asked for."""

    exact_span = False

    def __init__(self, world: World, latency: float, error: float, **kwargs: Any) -> None:
        if abs(finite("deviation_error", error)) > _MOST_DEVIATION_ERROR:
            raise ValueError(
                f"deviation_error is a share within ±{_MOST_DEVIATION_ERROR:g}, not {error:g}."
            )
        super().__init__(world, latency, baseband=0.0, max_offset=_DEVIATION, **kwargs)
        self._gain, self._asked = 1 + error, 0.0
        world.delay += _FM_LAG

    def _load(self, chirp: Chirp) -> None:
        tables = tuple(tuple(hertz * self._gain for hertz in one) for one in chirp.tables)
        super()._load(replace(chirp, span=chirp.span * self._gain, tables=tables))
        self._asked = 0.0

    def _read_offset(self) -> float:
        return self._asked

    def _write_table(self, table: int, offset: float) -> None:
        super()._write_table(table, offset * self._gain)
        self._asked = offset


class SimulatedPhotodiode(Photodiode):
    """The same photons as a counter gets, as a voltage that falls with the light."""

    has_fork_reference = has_pixel_clock = True

    def __init__(self, world: World, **kwargs: Any) -> None:
        super().__init__(dark_voltage=_DARK, clip_voltage=_CLIP, **kwargs)
        self._photons = SimulatedCounter(world, name=self.name)
        self._gain = _USUAL_SIGNAL / max(world.probe.count_rate, _LEAST_COUNT_RATE)
        self._world, self._edges_read = world, dict[str, int]()

    @property
    def started_at(self) -> float:
        return self._photons.started_at

    def now(self) -> float:
        return self._photons.now()

    def sleep(self, seconds: float) -> None:
        self._photons.sleep(seconds)

    def _start(self, dwell: float) -> None:
        self._photons.start(dwell)
        self._edges_read = {}

    def _read_volts(self, count: int, timeout: float) -> Floats:
        volts = _DARK + self._photons.read_bins(count) * (self._gain / self._dwell)
        return np.maximum(volts, _CLIP)[:, None]

    def _read_fork_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        cycles = self._next_edges("fork", count) * self._world.fork_frequency
        return cycles.astype(np.int64).astype(np.uint32)

    def _read_pixel_clock_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        edges = self._next_edges("pixel_clock", count)
        return np.searchsorted(self._world.pixel_pulses, edges).astype(np.uint32)

    def _next_edges(self, source: str, count: int) -> Floats:
        """Not the photons' own, which are read ahead while the noise is measured."""
        first = self._edges_read.get(source, 0)
        self._edges_read[source] = first + count
        return self.started_at + self._dwell * np.arange(first, first + count)

    def _elapsed_bins(self) -> int:
        return self._photons.elapsed_bins()

    def _finish(self) -> None:
        self._photons.finish()
