"""Simulated instruments. Each only writes to the shared world, or reads photons from it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import finite
from ..devices import AWG, Chirp, Counter, InstrumentError, LocalOscillator, Stage
from ..devices.signals import Setting
from ._history import History
from ._world import Floats, World

_BUFFER_SECONDS = 10.0
_LO_TIMEOUT = 1.0


class SimulatedLO(LocalOscillator):
    """A retune lands between half of `latency` and all of it after the command."""

    def __init__(self, world: World, latency: float, **kwargs: Any) -> None:
        super().__init__(
            frequency_range=(2e9, 4e9), power_range=(-60, 20), settle_time=latency, **kwargs
        )
        self._world, self._latency = world, latency
        self._dbm, self._on = -60.0, False

    def _answer(self) -> None:
        self._world.faults.hang("silent_lo", _LO_TIMEOUT, "no answer. Check its cable and power.")

    def _read_frequency(self) -> float:
        self._answer()
        return self._world.lo_frequency.latest

    def _write_frequency(self, value: float) -> None:
        self._answer()
        world = self._world
        lands = world.clock.now() + self._latency * world.random.uniform(0.5, 1)
        world.lo_frequency.change(lands, value)

    def _read_power(self) -> float:
        return self._dbm

    def _write_power(self, value: float) -> None:
        self._answer()
        self._dbm = value
        self._emit()

    def _read_output(self) -> bool:
        return self._on

    def _write_output(self, value: bool) -> None:
        self._answer()
        self._on = value
        self._emit()

    def _emit(self) -> None:
        self._world.lo_drive.change(self._world.clock.now(), self._on * 10 ** (self._dbm / 10))


class SimulatedAWG(AWG):
    """A hop takes a quarter of `latency` to all of it, then waits for the sweep to end."""

    plays_tables = True

    def __init__(self, world: World, latency: float, **kwargs: Any) -> None:
        super().__init__(max_chirps=256, hop_latency=latency, **kwargs)
        self._world, self._latency = world, latency
        world.awg_center.change(0.0, self.baseband)

    def _load(self, chirp: Chirp) -> None:
        self._world.chirp = chirp
        self._world.awg_center.change(self._world.clock.now(), self.baseband)
        self._world.awg_table = History(0)

    def _read_offset(self) -> float:
        return self._world.awg_center.latest - self.baseband

    def _write_offset(self, value: float) -> None:
        self._write_table(0, value)

    def _write_table(self, table: int, offset: float) -> None:
        world = self._world
        ready = world.clock.now() + max(self._latency * world.random.uniform(0.25, 1), 1e-6)
        world.awg_center.change(world.sweep_after(ready), self.baseband + offset)
        world.awg_table.change(world.sweep_after(ready), table)

    def _read_output(self) -> bool:
        return bool(self._world.awg_on.latest)

    def _write_output(self, value: bool) -> None:
        world = self._world
        if value and not world.awg_on.latest:
            world.chirp_start = world.clock.now()
        world.awg_on.change(world.clock.now(), float(value))


class SimulatedCounter(Counter):
    """Poisson photons in a 32-bit counter, with a buffer of ten seconds."""

    has_fork_reference = True
    has_pixel_clock = True

    def __init__(self, world: World, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._world = world
        self.started_at = 0.0
        self._edges_read = 0
        self._total = 0

    def now(self) -> float:
        return self._world.clock.now()

    def sleep(self, seconds: float) -> None:
        self._world.clock.sleep_until(self.now() + seconds)

    def _start(self, dwell: float) -> None:
        world = self._world
        self.started_at, self._edges_read, self._total = world.sweep_after(self.now()), 0, 0
        if world.faults.strikes("roll_over"):
            self._total = 2**32 - 1000
        if world.on_counter_start:
            world.on_counter_start(self.started_at)

    def _read_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        world, dwell = self._world, self._dwell
        first_bin = self.started_at + (self._edges_read - 1) * dwell
        world.faults.hang("time_out", timeout, "time-out. Check the bin clock and the marker.")
        if self.now() - first_bin > _BUFFER_SECONDS or world.faults.strikes("overrun"):
            raise InstrumentError(f"{self.name}: overrun, bins were not read in time.")
        # The very first total closes no bin.
        lead = int(self._edges_read == 0)
        world.clock.sleep_until(first_bin + count * dwell)
        means = world.mean_counts(first_bin + lead * dwell, dwell, count - lead)
        photons = np.concatenate([np.zeros(lead, int), world.counts(means, dwell)])
        totals = (self._total + photons.cumsum()).astype(np.uint32)
        self._edges_read += count
        self._total = int(totals[-1])
        return totals[:-1] if world.faults.strikes("short_read") else totals

    def _read_fork_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        edges = self.started_at + self._dwell * np.arange(
            self._edges_read - count, self._edges_read
        )
        return (edges * self._world.fork_frequency).astype(np.int64).astype(np.uint32)

    def _read_pixel_clock_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        edges = np.arange(self._edges_read - count, self._edges_read) * self._dwell
        return np.searchsorted(self._world.pixel_pulses, self.started_at + edges).astype(np.uint32)

    def _elapsed_bins(self) -> int:
        return max(int((self.now() - self.started_at) / self._dwell + 1e-3), 0)

    def _finish(self) -> None:
        pass


class SimulatedStage(Stage):
    def __init__(self, world: World, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._world = world
        self._arrives: float | None = None
        self._stalled = False

    def _read_position(self) -> tuple[float, float]:
        x, y = self._world.motion.at(np.array([self._world.clock.now() + 1e-9]))[0]
        return x, y

    def _play(self, path: Floats, step_time: float, *, with_counter: bool) -> None:
        world = self._world

        def begin(moment: float) -> None:
            world.on_counter_start = None
            self._stalled = world.faults.strikes("stalled_stage")
            world.motion.play(
                moment, path[: len(path) // 2 + 1] if self._stalled else path, step_time
            )
            self._arrives = moment + (len(path) - 1) * step_time

        self._arrives = None
        if with_counter:
            world.on_counter_start = begin
        else:
            begin(world.clock.now())

    def _wait(self, timeout: float) -> bool:
        clock = self._world.clock
        if self._stalled:
            self._stalled = False
            clock.sleep_until(clock.now() + timeout)
            raise TimeoutError("stalled before the end of its path. Check its amplifier.")
        while (arrives := self._arrives) is not None and clock.now() < arrives:
            clock.sleep_until(min(arrives, clock.now() + 0.05))
        return arrives is not None

    def _halt(self) -> None:
        world = self._world
        world.on_counter_start = None
        if self._arrives is not None and world.clock.now() < self._arrives:
            world.motion.play(world.clock.now(), self.position[None], 1.0)
            self._arrives = None


class SimulatedFocus(Setting):
    """The objective's height in µm. Half a micrometre off, 61 % of the light is left."""

    def __init__(self, world: World, **kwargs: Any) -> None:
        super().__init__(value=0.0, check=finite, units="µm", precision=3, kind="hinted", **kwargs)
        self._world = world

    def put(self, value: float, **kwargs: Any) -> None:
        super().put(value, **kwargs)
        self._world.focus.change(self._world.clock.now(), value)


class SimulatedCoil(Setting):
    """A coil's field along the NV axis in tesla: a movable value, plus an optional waveform."""

    def __init__(self, world: World, **kwargs: Any) -> None:
        super().__init__(value=0.0, check=finite, units="T", precision=7, kind="hinted", **kwargs)
        self._world = world

    def put(self, value: float, **kwargs: Any) -> None:
        super().put(value, **kwargs)
        self._world.coil.change(self._world.clock.now(), value)

    def play(self, waveform: Callable[[Floats], Floats] | None) -> None:
        """Add `waveform`(seconds from now) to the field. None ends it."""
        origin = self._world.clock.now()
        self._world.waveform = waveform and (lambda times: waveform(times - origin))
