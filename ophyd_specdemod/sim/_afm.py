"""A simulated AFM controller, which moves the tip by itself and gives pulses as it goes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import not_negative, positive, whole
from ..devices import AFMScanner, Frame
from ._microscope import TRAVEL, SimulatedMicroscope
from ._sample import Map
from ._world import Floats

# Seconds from the start to the first pixel, in which the tip goes to the frame's corner.
_APPROACH = 0.3
_STEPS_A_PIXEL, _MOST_STEPS = 10, 4_000_000


def _terraces(x: Floats, y: Floats) -> Floats:
    return 0.4e-9 * np.floor(1.5 * x + 0.6 * y + 0.3 * np.sin(2 * y))


class SimulatedAFM(AFMScanner):
    """Scans the tip of a simulated microscope, in µm. Any parameter may be changed between frames.

    Parameters
    ----------
    scope
        The microscope, whose counter gets the pulses.
    remote
        Whether it can be stopped and asked for its topography. If not, it stands for an AFM with
        an operator who starts it when asked.
    turnaround
        Seconds of rest after each trace and each retrace.
    retrace_speed
        The retrace's speed over the trace's.
    jitter
        The standard deviation of each pixel's time, as a share of it.
    dropped
        The pulses that go missing, counted from 0 in each frame.
    doubled
        The pulses that come a second time, 0.3 pixels later.
    stop_after
        Seconds from the first pixel until the operator stops the frame.
    heights
        The sample's topography in metres, as a function of x and y. By default, atomic terraces.
    seed
        For the jitter.
    **kwargs
        Those of an `AFMScanner`, such as `clock` and `retrace`.
    """

    def __init__(
        self,
        scope: SimulatedMicroscope,
        *,
        remote: bool = True,
        turnaround: float = 0.05,
        retrace_speed: float = 1.0,
        jitter: float = 0.0,
        dropped: Sequence[int] = (),
        doubled: Sequence[int] = (),
        stop_after: float | None = None,
        heights: Map = _terraces,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not_negative("jitter", jitter) > 0.2:
            raise ValueError(f"jitter is a share of the pixel time, at most 0.2, not {jitter:g}.")
        self.remote, self.jitter, self.heights = remote, jitter, heights
        self.turnaround = not_negative("turnaround", turnaround)
        self.retrace_speed = positive("retrace_speed", retrace_speed)
        self.dropped = [whole("dropped", pulse, least=0) for pulse in dropped]
        self.doubled = [whole("doubled", pulse, least=0) for pulse in doubled]
        self.stop_after = None if stop_after is None else not_negative("stop_after", stop_after)
        self.edges: Floats = np.zeros((0, 2, 0))
        """(rows, 2, pixels + 1): when each pixel of the latest frame's traces and retraces began,
        and the last one ended, in seconds on the simulated clock."""
        self._world, self._ends = scope.world, -np.inf
        self._random = np.random.default_rng([whole("seed", seed, least=0), 2])

    def check(self, frame: Frame) -> None:
        if not all(TRAVEL[0] <= end <= TRAVEL[1] for end in (*frame.x[:2], *frame.y[:2])):
            raise ValueError(f"The frame must lie within {TRAVEL[0]:g} to {TRAVEL[1]:g} µm.")

    def _identify(self) -> str:
        return "a simulated AFM controller"

    def _start(self, frame: Frame) -> None:
        if not self.remote:
            super()._start(frame)
        world, now = self._world, self._world.clock.now()
        times = np.full((len(frame.rows), 2, frame.x[2] + 1), frame.pixel_time)
        times[:, 1] /= self.retrace_speed
        times *= np.maximum(1 + self.jitter * self._random.standard_normal(times.shape), 0.1)
        times[:, :, 0], times[0, 0, 0] = self.turnaround, _APPROACH
        self.edges = edges = now + times.cumsum().reshape(times.shape)
        stop = np.inf if self.stop_after is None else edges[0, 0, 0] + self.stop_after
        self._ends = min(edges[-1, -1, -1], stop)

        pulses = edges[:, : 1 + self.retrace, : 1 if self.clock == "row" else -1].ravel()
        index = np.arange(len(pulses))
        echoes = pulses[np.isin(index, self.doubled)] + 0.3 * frame.pixel_time
        pulses = np.sort(np.r_[pulses[~np.isin(index, self.dropped)], echoes])
        earlier = world.pixel_pulses[world.pixel_pulses <= now]
        world.pixel_pulses = np.r_[earlier, pulses[pulses < self._ends]]

        across = frame.x[0] + frame.pitch[0] * (np.arange(frame.x[2] + 1) - 0.5)
        x = np.broadcast_to([across, across[::-1]], edges.shape).ravel()
        y = np.broadcast_to(frame.rows[:, None, None], edges.shape).ravel()
        step = max(frame.pixel_time / _STEPS_A_PIXEL, (self._ends - now) / _MOST_STEPS)
        middles, knots = np.arange(now + step / 2, self._ends, step), np.r_[now, edges.ravel()]
        here = self._position()
        path = [np.interp(middles, knots, np.r_[here[i], axis]) for i, axis in enumerate((x, y))]
        world.motion.play(now, np.vstack([np.column_stack(path), [p[-1] for p in path]]), step)

    def _position(self) -> Floats:
        return self._world.motion.at(np.array([self._world.clock.now()]))[0]

    def _running(self) -> bool | None:
        return bool(self._world.clock.now() < self._ends) if self.remote else None

    def _halt(self) -> None:
        if self._running():
            world = self._world
            self._ends = world.clock.now()
            world.motion.play(self._ends, self._position()[None], 1.0)
            world.pixel_pulses = world.pixel_pulses[world.pixel_pulses <= self._ends]

    def _topography(self, frame: Frame, row: int) -> Floats:
        x = np.linspace(*frame.x)
        scanned = self.remote & (self.edges[row, 0, 1:] <= self._ends)
        return np.where(scanned, self.heights(x, np.full(len(x), frame.rows[row])), np.nan)
