"""The sweep without an AWG: a ramp from an NI board into a generator's FM input."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..checks import finite, positive
from ..demod.model import Floats
from ..devices import AWG, Chirp, InstrumentError
from ._iq import swept
from ._ni import FULL_SCALE
from ._ni_counter import NIBins
from ._ni_output import Leg, TimedOutput
from ._ni_stage import NIStage, PiezoAxis

_MAX_CHIRPS = 256
# A USB board fetches all that is written at once. That leaves the sawtooth and the triangle.
_MAX_CHIRPS_ON_USB = 2
_LONGEST_POLL = 5e-3


class NIFM(AWG):
    """Sweeps a generator by its DC-coupled external FM, in a step for each of the counter's bins.

    The sweep runs while the counter does. A hop changes the ramp's offset or its table. Switching
    it off leaves the generator's carrier on. Not run on hardware.

    Parameters
    ----------
    counter : NICounter or NIPhotodiode
        One with no `marker_terminal`. Its board plays the ramp.
    channel : str
        The analog output, such as "ao2".
    deviation : float
        The generator's peak deviation in Hz, which is also how far a sweep may reach.
    full_scale : float
        The volts at the board that give `deviation`. Negative if the ramp arrives inverted.
    hop_latency : float
        How many seconds ahead of the output a hop is written.
    name : str
        The Ophyd device's name.
    """

    plays_tables = True
    exact_span = False

    def __init__(
        self,
        counter: NIBins,
        *,
        channel: str,
        deviation: float,
        full_scale: float = 1.0,
        hop_latency: float = 1e-3,
        name: str = "awg",
    ) -> None:
        if not isinstance(counter, NIBins) or counter.has_marker or counter.timed_output:
            raise ValueError(
                f"{name}: the ramp needs the bin clock of an NICounter or NIPhotodiode that has no "
                "marker_terminal, and no other sweep."
            )
        if not 0 < abs(finite("full_scale", full_scale)) <= FULL_SCALE:
            raise ValueError(f"{name}: full_scale must lie within ±10 V, and not be 0.")
        super().__init__(
            baseband=0.0,
            max_offset=positive("deviation", deviation),
            max_chirps=_MAX_CHIRPS_ON_USB if counter.board.on_usb else _MAX_CHIRPS,
            hop_latency=positive("hop_latency", hop_latency),
            name=name,
        )
        self.counter, self._channel = counter, channel
        self._deviation, self._full_scale = deviation, full_scale
        self._on, self._selected = False, (0, 0.0)
        board = counter.board.for_owner(name)
        board.require_outputs(channel)
        self.timed_output = counter.timed_output = TimedOutput(
            board, channel, abs(full_scale), self._first_sweep, hop_latency, counter.sleep
        )

    def check(self, chirp: Chirp) -> None:
        if (reach := max(abs(at) for _, at in chirp.segments) + chirp.span / 2) > self._deviation:
            raise ValueError(
                f"{self.name}: the sweep does not fit: it reaches {reach / 1e6:.4g} MHz from the "
                f"carrier, and the deviation is {self._deviation / 1e6:g} MHz. Lower the span."
            )
        if len(chirp.segments) > self.max_chirps:
            raise ValueError(
                f"{self.name}: this board cannot change sweeps quickly. Set sweep_shape to "
                "'sawtooth' or 'triangle'."
            )

    def _first_sweep(self, dwell: float) -> Floats:
        if not self._on:
            raise InstrumentError(f"{self.name}: switch it on before counting.")
        return self._sweep(*self._selected, dwell)

    def _sweep(self, table: int, offset: float, dwell: float) -> Floats:
        """Volts for each bin: the table's mean during it."""
        assert self.chirp is not None
        bins = 1 / (self.chirp.rate * dwell)
        if not math.isclose(bins, round(bins), rel_tol=1e-6):
            raise ValueError(
                f"{self.name}: a sweep holds {bins:.7g} bins of {dwell * 1e6:g} µs. Choose a dwell "
                "that divides it."
            )
        edges = np.linspace(0, 1, round(bins) + 1)
        hertz = offset + np.diff(swept(self.chirp.table(table), edges)) * round(bins)
        return np.clip(hertz / self._deviation, -1, 1) * self._full_scale

    def _load(self, chirp: Chirp) -> None:
        self._selected = 0, 0.0

    def _read_offset(self) -> float:
        return self._selected[1]

    def _write_offset(self, value: float) -> None:
        self._write_table(0, value)

    def _write_table(self, table: int, offset: float) -> None:
        if (table, offset) != self._selected:
            self._selected = table, offset
            self.timed_output.play(partial(self._sweep, table, offset))

    def _read_output(self) -> bool:
        return self._on

    def _write_output(self, value: bool) -> None:
        if value and self.chirp is None:
            raise ValueError(f"{self.name}: load a chirp before switching on.")
        self._on = value
        if not value:
            self.counter.finish()

    def _identify(self) -> str:
        return (
            f"{self.counter.board.identity}, FM from {self._channel}, "
            f"{self._deviation / self._full_scale / 1e6:g} MHz/V"
        )

    def _close(self) -> None:
        self._write_output(False)


class NIFMStage(NIStage):
    """An `NIStage` that shares the board's one timed output task with an `NIFM`.

    A move can begin while the counter runs, but the counter waits for a move to end before it
    starts. Not run on hardware.

    Parameters
    ----------
    sweep : NIFM
        The source of the ramp.
    x, y : PiezoAxis
        The two outputs, with their scales and limits.
    max_speed : float
        The limit for every move, in µm/s.
    name : str
        The Ophyd device's name.
    """

    def __init__(
        self, sweep: NIFM, *, x: PiezoAxis, y: PiezoAxis, max_speed: float, name: str = "stage"
    ) -> None:
        counter, self._output = sweep.counter, sweep.timed_output
        counter.board.for_owner(name).require_outputs(x.channel, y.channel)
        self._armed: tuple[Floats, float] | None = None
        self._riding = self._is_line = False
        super().__init__(
            counter.board.device,
            x=x,
            y=y,
            max_speed=max_speed,
            start_terminal=counter.bin_clock_terminal,
            reference_terminal=counter.board.reference,
            name=name,
        )
        self.scale, self._lock = self._scale, self._output.lock
        self._output.passenger = self

    def moving_alone(self) -> bool:
        """Whether a move has the task."""
        return super()._playing()

    def embark(self, task: Any, dwell: float) -> Leg:
        """Add x and y to a task that is about to start, and give their path.

        Parameters
        ----------
        task : nidaqmx.Task
            The one that plays the ramp.
        dwell : float
            The seconds from one of its samples to the next.
        """
        here = np.array(self._read_position())
        self._add_outputs(task, here * self.scale)
        armed, self._armed = self._armed, None
        path, self._step_time = armed or (here[None], dwell)
        self._require_start_at(path[0], here)
        self._riding = self._is_line = armed is not None
        return Leg(0, path, self._step_time / dwell)

    def disembark(self, rest: Floats | None) -> None:
        """Take the outputs back from a task that has ended.

        Parameters
        ----------
        rest : array or None
            What is left of the path in µm, from the point reached. None if that is unknown.
        """
        riding, self._riding = self._riding, False
        if rest is None:
            self._held, self._held_since = np.full(2, np.nan), -math.inf
            return
        self._hold(rest[0])
        if riding and len(rest) == 1:
            self._completed = True
        elif riding and not self._is_line:
            super()._play(rest, self._step_time, with_counter=False)

    def _read_position(self) -> tuple[float, float]:
        with self._output.lock:
            if (played := self._output.played()) is None or (leg := self._output.leg) is None:
                return super()._read_position()
            x, y = leg.path[leg.index(played - 1)]
            return x, y

    def _play(self, path: Floats, step_time: float, *, with_counter: bool) -> None:
        with self._lock:
            if not with_counter and self._output.played() is None:
                return super()._play(path, step_time, with_counter=False)
            self._require_start_at(path[0], np.array(self._read_position()))
            self._completed = False
            if with_counter:
                self._armed = path, step_time
            else:
                self._riding, self._is_line, self._step_time = True, False, step_time
                self._output.move(path, step_time)

    def _playing(self) -> bool:
        with self._lock:
            if not (seconds := self._still_to_ride()):
                return self._armed is not None or super()._playing()
        self._output.sleep(min(seconds, _LONGEST_POLL))
        return True

    def _still_to_ride(self) -> float:
        """Seconds, roughly, or 0 if no path is under way in the shared task."""
        played = self._output.played()
        if played is None or not self._riding or (leg := self._output.leg) is None:
            return 0.0
        if not (points := len(leg.path) - 1 - leg.index(played - 1)):
            self._riding, self._completed = False, True
        return float(points * self._step_time)

    def _halt(self) -> None:
        with self._lock:
            self._armed = None
            if self._still_to_ride():
                self._riding = False
                self._output.hold()
            super()._halt()
