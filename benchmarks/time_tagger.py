"""Binning 5 million simulated tags a second through the Time Tagger's driver.

python -m benchmarks.time_tagger

A recording stands in for the vendor's package and is replayed as fast as the driver takes it, so
the vendor's own work on the stream is not measured. The copy that it makes of each block is.
"""

import sys
import time
import tracemalloc
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import numpy as np

from ophyd_specdemod.devices import Chirp
from ophyd_specdemod.drivers import TimeTaggerCounter

PHOTON, MARKER, FORK, PIXEL_CLOCK = 1, 2, 3, 4
SECOND, MILLISECOND = 10**12, 10**9
TAGS_A_SECOND, BINS_A_SECOND = 5_000_000, 50_000


def recording():
    """One second of tags: 1 kHz markers, a 32 kHz fork, a 137 Hz pixel clock, and photons."""
    signals = {
        MARKER: np.arange(0, SECOND, MILLISECOND),
        FORK: np.arange(32_768) * SECOND // 32_768,
        PIXEL_CLOCK: np.arange(137) * SECOND // 137,
        PHOTON: np.random.default_rng(0).integers(SECOND, size=TAGS_A_SECOND),
    }
    times = np.concatenate(list(signals.values()))
    channels = np.repeat(np.array(list(signals), np.int32), list(map(len, signals.values())))
    order = np.argsort(times, kind="stable")
    return times[order], channels[order]


class Replay:
    """A stream that gives the next `milliseconds` of the recording at each call, in a loop."""

    def __init__(self, times, channels, milliseconds):
        cuts = np.searchsorted(times, np.arange(0, SECOND, milliseconds * MILLISECOND)[1:])
        self.blocks = list(zip(np.split(times, cuts), np.split(channels, cuts), strict=True))
        # The driver throws its first block away.
        self._given = -1

    def getData(self):
        second, index = divmod(self._given, len(self.blocks))
        times, channels = self.blocks[index]
        self._given += 1
        tags = SimpleNamespace(
            size=len(times),
            hasOverflows=False,
            tGetData=second * SECOND + times[-1],
            getTimestamps=lambda: times + second * SECOND,
            getChannels=channels.copy,
            getEventTypes=lambda: np.zeros(len(times), np.uint8),
        )
        return nullcontext(tags)

    def stop(self):
        pass


def through_the_driver(replay, seconds, expected):
    vendor = mock.Mock(TimeTagStream=lambda *_: replay)
    tagger = vendor.createTimeTagger.return_value
    tagger.getChannelList.return_value = PHOTON, MARKER, FORK, PIXEL_CLOCK
    tagger.getTriggerLevelRange.return_value = -2.5, 2.5
    with mock.patch.dict(sys.modules, {"Swabian.TimeTagger": vendor}):
        counter = TimeTaggerCounter(
            "replay",
            awg=SimpleNamespace(chirp=Chirp(span=30e6, rate=1e3)),
            photon_channel=PHOTON,
            marker_channel=MARKER,
            fork_channel=FORK,
            pixel_clock_channel=PIXEL_CLOCK,
        )
    counter.sleep = lambda _: None
    counter.start(1 / BINS_A_SECOND, fork=True, pixel_clock=True)
    reads = counter.read_bins, counter.read_fork, counter.read_pixel_clock
    for _ in range(seconds):
        for tenth in np.split(expected, 10, axis=1):
            for read, counts in zip(reads, tenth, strict=True):
                assert np.array_equal(read(len(counts)), counts)


def plain_bincount(times, channels, bins=0):
    """The baseline, which trusts the clock: no markers, no checks, nothing carried over."""
    index = (times - times[0]) // (SECOND // BINS_A_SECOND)
    return [
        np.bincount(index[channels == each], minlength=bins) for each in (PHOTON, FORK, PIXEL_CLOCK)
    ]


def baseline(replay, seconds):
    for _ in range(seconds * len(replay.blocks)):
        with replay.getData() as tags:
            plain_bincount(tags.getTimestamps(), tags.getChannels())


def timed(work, *arguments):
    wall, cpu = time.perf_counter(), time.process_time()
    work(*arguments)
    return time.perf_counter() - wall, time.process_time() - cpu


def main(seconds=20):
    tags = recording()
    expected = np.array(plain_bincount(*tags, BINS_A_SECOND))
    for milliseconds in (1, 20):
        wall, cpu = timed(through_the_driver, Replay(*tags, milliseconds), seconds, expected)
        _, plain = timed(baseline, Replay(*tags, milliseconds), seconds)
        print(
            f"Blocks of {milliseconds:2} ms: {seconds / wall:.1f} times real time by the clock, "
            f"{seconds / cpu:.1f} by CPU time, in {cpu / plain:.2f} of plain bincount's CPU time"
        )
    for length in (6, 60):
        replay = Replay(*tags, 20)
        tracemalloc.start()
        through_the_driver(replay, length, expected)
        print(f"Peak memory over {length:2} s: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
