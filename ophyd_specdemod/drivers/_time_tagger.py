"""Photon counting from the tag stream of a Swabian Time Tagger."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import finite, not_negative, one_of, positive, whole
from ..devices import AWG, Counter, InstrumentError
from ..devices.errors import errors_named
from ._tag_bins import PICOSECONDS, IrregularMarker, TagBins
from ._vendor import vendor_library
from .options import TAGGER_INPUTS, tagger_channels

_SHORTEST_DWELL = 1e-6
_TRIGGER_LEVEL = 0.5
# The least latency that the vendor's library allows. By default blocks come up to 20 ms late.
_BLOCK_TAGS, _BLOCK_MILLISECONDS = 1 << 17, 1
_SYNC_MILLISECONDS = 2000
# Seconds between looks at the stream. The longer keeps its buffer nearly empty.
_SHORTEST_POLL, _LONGEST_POLL = 0.5e-3, 20e-3


class TimeTaggerCounter(Counter):
    """Bins the tags between each two sweep markers, so it needs no clock shared with the AWG.

    An overflow, a full buffer and a missing or extra marker are errors. Not run on hardware.

    Parameters
    ----------
    serial : str
        The Time Tagger's serial number.
    awg : AWG
        The source of the sweeps. Its chirp tells how far apart the markers must be.
    photon_channel : int
        The input of the photon detector's pulses. A negative number counts falling edges.
    marker_channel : int
        The input of the AWG's sweep marker.
    fork_channel, pixel_clock_channel : int, optional
        The inputs of the tuning fork's reference and of the AFM's pixel clock.
    trigger_levels : mapping, optional
        Volts for any of "photon", "marker", "fork" and "pixel_clock". The others get 0.5 V.
    dead_time : float, optional
        Seconds after a photon in which further pulses are ignored, against a ringing cable.
    buffer_tags : int
        How many tags may wait between two reads.
    transfer_latency : float
        The most that the stream can be behind once the Time Tagger says that it has caught up,
        in seconds.
    name : str
        The Ophyd device's name.
    """

    def __init__(
        self,
        serial: str,
        *,
        awg: AWG,
        photon_channel: int,
        marker_channel: int,
        fork_channel: int | None = None,
        pixel_clock_channel: int | None = None,
        trigger_levels: Mapping[str, float] | None = None,
        dead_time: float | None = None,
        buffer_tags: int = 4_000_000,
        transfer_latency: float = 1e-3,
        name: str = "counter",
    ) -> None:
        if not serial:
            # The vendor's library would take the first one that it finds.
            raise ValueError(f"{name}: give the Time Tagger's serial number, from its label.")
        self._channels = tagger_channels(
            photon=photon_channel,
            marker=marker_channel,
            fork=fork_channel,
            pixel_clock=pixel_clock_channel,
        )
        levels = {
            one_of("a key of trigger_levels", signal, TAGGER_INPUTS): finite(signal, volts)
            for signal, volts in (trigger_levels or {}).items()
        }
        dead_time = None if dead_time is None else positive("dead_time", dead_time)
        self._buffer_tags = whole("buffer_tags", buffer_tags)
        super().__init__(name=name)
        self.transfer_latency = not_negative("transfer_latency", transfer_latency)
        self.has_fork_reference = "fork" in self._channels
        self.has_pixel_clock = "pixel_clock" in self._channels
        self._awg = awg
        self._stream: Any = None
        self._bins: TagBins
        self._fault = ""
        self._vendor = vendor_library("Swabian.TimeTagger", "timetagger", name)
        with errors_named(name), ExitStack() as on_failure:
            self._tagger = self._vendor.createTimeTagger(serial)
            on_failure.callback(self._vendor.freeTimeTagger, self._tagger)
            self._configure(levels, dead_time)
            on_failure.pop_all()

    def _configure(self, levels: Mapping[str, float], dead_time: float | None) -> None:
        tagger = self._tagger
        # A filter, a divider, a delay or the test signal may have been left on.
        tagger.reset()
        tagger.setStreamBlockSize(_BLOCK_TAGS, _BLOCK_MILLISECONDS)
        present = tagger.getChannelList()
        for signal, channel in self._channels.items():
            if channel not in present:
                raise ValueError(
                    f"{self.name}: {signal}_channel is {channel}, and this {tagger.getModel()} has "
                    f"the inputs 1 to {max(present)}."
                )
            level = levels.get(signal, _TRIGGER_LEVEL)
            low, high = tagger.getTriggerLevelRange(abs(channel))
            if not low <= level <= high:
                raise ValueError(
                    f"{self.name}: trigger_levels.{signal} is {level:g} V. Choose {low:g} to "
                    f"{high:g} V."
                )
            tagger.setTriggerLevel(abs(channel), level)
        if dead_time is not None:
            tagger.setDeadtime(self._channels["photon"], round(dead_time * PICOSECONDS))

    def check(self, dwell: float) -> None:
        if dwell < _SHORTEST_DWELL * (1 - 1e-9):
            raise ValueError(
                f"{self.name}: bins of {dwell * 1e6:g} µs are too short. Use a dwell of "
                f"{_SHORTEST_DWELL * 1e6:g} µs or more."
            )

    def _start(self, dwell: float) -> None:
        self._finish()
        wanted = {"photon": True, "fork": self._fork, "pixel_clock": self._pixel_clock}
        inputs = {signal: self._channels[signal] for signal, used in wanted.items() if used}
        marker = self._channels["marker"]
        self._bins, self._fault = TagBins(dwell, self._bins_a_sweep(dwell), marker, inputs), ""
        with ExitStack() as on_failure:
            on_failure.callback(self._finish)
            self._stream = self._vendor.TimeTagStream(
                self._tagger, self._buffer_tags, [marker, *inputs.values()]
            )
            # Tags still on their way are from before the last move or retune.
            self._catch_up()
            self._stream.getData()
            on_failure.pop_all()

    def _bins_a_sweep(self, dwell: float) -> int:
        if (chirp := self._awg.chirp) is None:
            raise ValueError(f"{self.name}: load a chirp into {self._awg.name} before counting.")
        bins = 1 / (chirp.rate * dwell)
        if not math.isclose(bins, round(bins), rel_tol=1e-6):
            raise ValueError(
                f"{self.name}: a sweep holds {bins:.7g} bins of {dwell * 1e6:g} µs. Choose a dwell "
                "that divides it."
            )
        return round(bins)

    def _read_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("photon", count, timeout)

    def _read_fork_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("fork", count, timeout)

    def _read_pixel_clock_totals(self, count: int, timeout: float) -> NDArray[np.uint32]:
        return self._read("pixel_clock", count, timeout)

    def _read(self, signal: str, count: int, timeout: float) -> NDArray[np.uint32]:
        self._require_counting()
        deadline = self.now() + timeout
        while self._bins.ready(signal) < count:
            # Taken before the look, so that a stalled computer is not blamed on the marker.
            late = self.now() > deadline
            self._fetch()
            if (missing := count - self._bins.ready(signal)) <= 0:
                break
            if late:
                raise InstrumentError(
                    f"{self.name}: No sweeps arrived. Check that the AWG plays, and that its "
                    "marker reaches marker_channel above trigger_levels.marker."
                )
            self.sleep(min(max(missing * self._dwell, _SHORTEST_POLL), _LONGEST_POLL))
        return self._bins.take(signal, count)

    def _elapsed_bins(self) -> int:
        self._require_counting()
        # Tracking dates a retune by this, and a backlog of tags has no upper bound.
        self._catch_up()
        return self._bins.elapsed(self._fetch())

    def _catch_up(self) -> None:
        if not self._tagger.sync(_SYNC_MILLISECONDS):
            raise InstrumentError(
                f"{self.name}: the Time Tagger's stream is stuck. Check its USB cable."
            )

    def _fetch(self) -> int:
        """Bin the tags that have come, and give the stream's time in picoseconds."""
        # Stands if this is cut short, since the stream gives each tag only once.
        self._fault = "A read was cut short, and tags are lost. Start it again."
        with self._stream.getData() as tags:
            self._fault = self._loss(tags) or self._binned(tags)
            self._require_counting()
            return int(tags.tGetData)

    def _loss(self, tags: Any) -> str:
        if tags.size >= self._buffer_tags:
            return "Overrun: tags were not read in time, and some are lost. Raise buffer_tags."
        if tags.hasOverflows or (tags.size and tags.getEventTypes().any()):
            return (
                "Overflow: the Time Tagger lost tags. Lower the count rate, and check that no "
                "input that it reads has the AWG's 10 MHz."
            )
        return ""

    def _binned(self, tags: Any) -> str:
        try:
            if tags.size:
                self._bins.add(tags.getTimestamps(), tags.getChannels())
        except IrregularMarker as error:
            return f"{error} Check that marker_channel has the AWG's X0, and trigger_levels.marker."
        return ""

    def _require_counting(self) -> None:
        if self._stream is None:
            raise InstrumentError(f"{self.name}: it is not counting. Start it first.")
        if self._fault:
            raise InstrumentError(f"{self.name}: {self._fault}")

    def _finish(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.stop()

    def _identify(self) -> str:
        return f"Swabian {self._tagger.getModel()}, serial {self._tagger.getSerial()}"

    def _close(self) -> None:
        try:
            self._finish()
        finally:
            self._vendor.freeTimeTagger(self._tagger)
