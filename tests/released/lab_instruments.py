"""A lab's own instruments, written to the hooks that release 876e99e documents.

They share a make-believe bench, whose time passes only as bins are read.
"""

from types import SimpleNamespace

import numpy as np

from ophyd_specdemod.devices import AWG, Counter, LocalOscillator, Stage

BIAS = 2.75e-3


def true_field(x):
    return 100e-6 * np.asarray(x)


def make_bench():
    return SimpleNamespace(
        lo={"frequency": 2.7e9, "power": -20.0, "output": False},
        awg={"offset": 0.0, "output": False},
        chirp=None,
        position=(0.0, 0.0),
        line=None,
        seconds=0.0,
        closed=[],
    )


class OnBench:
    def _identify(self):
        return f"Home-made {self.name}"

    def _close(self):
        self.bench.closed.append(self.name)


class LabLO(OnBench, LocalOscillator):
    def __init__(self, bench):
        self.bench = bench
        super().__init__(
            frequency_range=(2e9, 4e9), power_range=(-30, 10), settle_time=2e-3, name="lo"
        )

    def _read_frequency(self):
        return self.bench.lo["frequency"]

    def _write_frequency(self, value):
        self.bench.lo["frequency"] = value

    def _read_power(self):
        return self.bench.lo["power"]

    def _write_power(self, value):
        self.bench.lo["power"] = value

    def _read_output(self):
        return self.bench.lo["output"]

    def _write_output(self, value):
        self.bench.lo["output"] = value


class LabAWG(OnBench, AWG):
    """It knows only the sawtooth."""

    def __init__(self, bench):
        self.bench = bench
        super().__init__(baseband=100e6, max_offset=90e6, max_chirps=64, hop_latency=0, name="awg")

    def check(self, chirp):
        super().check(chirp)
        if chirp.rate > 1e4:
            raise ValueError("This AWG sweeps at up to 10 kHz.")

    def _load(self, chirp):
        self.bench.chirp = chirp.span * (1 if chirp.direction == "up" else -1), chirp.rate
        self.bench.awg["offset"] = 0.0

    def _read_offset(self):
        return self.bench.awg["offset"]

    def _write_offset(self, value):
        self.bench.awg["offset"] = value

    def _read_output(self):
        return self.bench.awg["output"]

    def _write_output(self, value):
        self.bench.awg["output"] = value


class LabCounter(OnBench, Counter):
    has_fork_reference = True

    def __init__(self, bench):
        self.bench, self.random = bench, np.random.default_rng(0)
        super().__init__(name="counter")

    def now(self):
        return self.bench.seconds

    def sleep(self, seconds):
        self.bench.seconds += seconds

    def _start(self, dwell):
        self.dwell, self.edges, self.fork_edges, self.total = dwell, 0, 0, 0

    def _read_totals(self, count, timeout):
        bench = self.bench
        # The first total is that of the edge at which the first bin begins.
        times = (self.edges + np.arange(count) - 0.5) * self.dwell
        x = bench.position[0]
        if bench.line is not None:
            path, step_time = bench.line
            x = np.interp(times, np.arange(len(path)) * step_time, path[:, 0])
        light = np.ones(count)
        if bench.lo["output"] and bench.awg["output"]:
            span, rate = bench.chirp
            center = bench.lo["frequency"] + 100e6 + bench.awg["offset"]
            frequency = center + (times * rate % 1 - 0.5) * span
            for sign in (-1, 1):
                resonance = 2.87e9 + sign * 28.025e9 * (BIAS + true_field(x))
                light -= 0.2 / (1 + ((frequency - resonance) / 5.5e6) ** 2)
        totals = self.total + np.cumsum(self.random.poisson(400e3 * self.dwell * light))
        self.edges, self.total = self.edges + count, totals[-1]
        bench.seconds += count * self.dwell
        return totals.astype(np.uint32)

    def _read_fork_totals(self, count, timeout):
        edges = self.fork_edges + np.arange(count)
        self.fork_edges += count
        return (edges * self.dwell * 32768).astype(np.uint32)

    def _elapsed_bins(self):
        return max(self.edges - 1, 0)

    def _finish(self):
        pass


class LabStage(OnBench, Stage):
    def __init__(self, bench):
        self.bench = bench
        super().__init__(travel=((-5, 5), (-5, 5)), max_speed=500, egu="µm", name="stage")

    def _read_position(self):
        return self.bench.position

    def _play(self, path, step_time, with_counter):
        self.bench.line = (path, step_time) if with_counter else None
        self.end = tuple(path[-1])

    def _wait(self, timeout):
        self.bench.position = self.end
        return True

    def _halt(self):
        self.bench.line = None
