"""A Time Tagger on the bench, in place of the whole `Swabian.TimeTagger` package.

The real one reaches for hardware and a licence server, so tests only read its signatures.
"""

import math
from types import SimpleNamespace

import numpy as np

SERIAL = "2138000ABC"
CLOCK_ERROR = 50e-6
# After three days' running, a float no longer holds a time to the picosecond.
UPTIME = 3 * 86_400 * 10**12
SLICE = 10e-6
ECHO = 15e-9
VOLTS = {"photons": 2.0, "X0": 1.2, "X1": 1.2, "fork": 1.5, "pixel clock": 1.5}
INPUTS = range(1, 9)
OVERFLOW_BEGINS = 2


def picoseconds(seconds):
    return UPTIME + np.rint(np.multiply(seconds, (1 + CLOCK_ERROR) * 1e12)).astype(np.int64)


class TimeTagger:
    """It begins as another program left it: levels too high, and every other tag dropped."""

    def __init__(self, bench):
        self.bench, self.streams = bench, []
        self.is_open = self.ringing = self.stuck = False
        self.latency, self.block = 1.3e-3, 20e-3
        self.levels, self.dead_times, self.divider = dict.fromkeys(INPUTS, 2.4), {}, 2
        self.spoil = lambda times, channels, types: (times, channels, types)

    def package(self):
        def createTimeTagger(*args, **kwargs):
            if args != (SERIAL,) or kwargs or self.is_open:
                raise RuntimeError("No Time Tagger with this serial number is available.")
            self.is_open = True
            return self

        def freeTimeTagger(tagger):
            tagger.is_open = False

        return SimpleNamespace(
            createTimeTagger=createTimeTagger,
            freeTimeTagger=freeTimeTagger,
            TimeTagStream=TimeTagStream,
        )

    def delivered(self):
        """The moment up to which tags have reached the computer."""
        return math.floor((self.bench.now - self.latency) / self.block + 1e-6) * self.block

    def reset(self):
        self.levels, self.dead_times, self.divider = dict.fromkeys(INPUTS, 0.5), {}, 1
        self.block = 20e-3

    def getModel(self):
        return "Time Tagger Ultra"

    def getSerial(self):
        return SERIAL

    def getChannelList(self, *args, **kwargs):
        return (*INPUTS, *(-channel for channel in INPUTS))

    def getTriggerLevelRange(self, channel):
        assert channel in INPUTS
        return -2.5, 2.5

    def setTriggerLevel(self, channel, voltage):
        assert channel in INPUTS
        assert abs(voltage) <= 2.5
        self.levels[channel] = voltage

    def setDeadtime(self, channel, deadtime):
        assert isinstance(deadtime, int)
        self.dead_times[channel] = deadtime * 1e-12
        return deadtime

    def setStreamBlockSize(self, max_events, max_latency):
        assert 4096 <= max_events <= 32 << 20
        assert max_latency in range(1, 10_001)
        self.block = max_latency * 1e-3

    def sync(self, timeout=-1):
        assert timeout > 0, "it could wait for ever"
        bench = self.bench
        arrives = math.ceil(bench.now / self.block) * self.block + self.latency
        bench.wait(timeout / 1e3 if self.stuck else arrives - bench.now)
        return not self.stuck


class TimeTagStream:
    """Its first tags are those that were on their way when it was made."""

    def __init__(self, tagger, n_max_events, channels):
        assert tagger.is_open
        assert all(type(number) is int for number in (n_max_events, *channels))
        self._tagger, self._room, self._channels = tagger, n_max_events, channels
        self._position = tagger.delivered()
        self._markers = {}
        tagger.streams.append(self)

    def stop(self):
        self._tagger.streams.remove(self)

    def getData(self):
        tagger, begin = self._tagger, self._position
        self._position = end = max(tagger.delivered(), begin)
        if (end - begin) * tagger.bench.probe.count_rate > 2 * self._room:
            # Nobody may rely on what a full buffer holds.
            return TimeTagStreamBuffer(*np.broadcast_to(0, (3, self._room)), picoseconds(end))
        found = [self._edges(channel, begin, end)[:: tagger.divider] for channel in self._channels]
        times = picoseconds(np.concatenate(found))
        channels = np.repeat(np.array(self._channels, np.int32), [len(each) for each in found])
        order = np.argsort(times, kind="stable")[: self._room]
        tags = tagger.spoil(times[order], channels[order], np.zeros(len(order), np.uint8))
        return TimeTagStreamBuffer(*tags, picoseconds(end))

    def _edges(self, channel, begin, end):
        tagger, bench = self._tagger, self._tagger.bench
        signal = bench.cables.get(abs(channel))
        if end == begin or not 0 < tagger.levels[abs(channel)] < VOLTS.get(signal, 0):
            return np.empty(0)
        if signal == "photons":
            times = self._photons(begin, end)
            echoes = tagger.ringing and tagger.dead_times.get(channel, 2e-9) < ECHO
            return np.concatenate([times, np.minimum(times + ECHO, end)]) if echoes else times
        if signal in ("X0", "X1"):
            return self._marker_edges(channel, begin, end)
        return bench.pulses(signal, begin, end)

    def _photons(self, begin, end):
        bench, slices = self._tagger.bench, round((end - begin) / SLICE)
        if bench.playing:
            counts = bench.photons(begin, SLICE, slices)
        else:
            counts = bench.random.poisson(bench.probe.count_rate * SLICE, slices)
        places = np.repeat(np.arange(slices), counts) + bench.random.random(counts.sum())
        return begin + SLICE * places

    def _marker_edges(self, channel, begin, end):
        bench = self._tagger.bench
        if not bench.playing:
            return np.empty(0)
        if channel not in self._markers:
            self._markers[channel] = bench.edges(channel)
        first, last = (int((moment - bench.started) // bench.period) for moment in (begin, end))
        sweeps = bench.started + bench.period * np.arange(max(first - 1, 0), last + 2)
        times = (sweeps[:, None] + self._markers[channel]).ravel()
        return times[(begin <= times) & (times < end)]


class TimeTagStreamBuffer:
    def __init__(self, times, channels, types, end):
        self._times, self._channels, self._types, self._end = times, channels, types, int(end)

    def __enter__(self):
        return self

    def __exit__(self, type, value, tb):
        del self._times, self._channels, self._types, self._end

    @property
    def size(self):
        return len(self._times)

    @property
    def hasOverflows(self):
        return bool((self._types >= OVERFLOW_BEGINS).any())

    @property
    def tGetData(self):
        return self._end

    def getTimestamps(self):
        return self._times

    def getChannels(self):
        return self._channels

    def getEventTypes(self):
        return self._types
