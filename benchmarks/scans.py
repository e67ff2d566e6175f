"""Shared by the benchmarks that scan a simulated sample and compare it with the truth."""

import argparse
import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from bluesky import RunEngine

from ophyd_specdemod.demod import GYROMAGNETIC_RATIO
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Sample, simulated_microscope

WRONG = 15e6 / GYROMAGNETIC_RATIO
PIXEL = 0.05
RE = RunEngine(context_managers=[])


class _Warnings(logging.Handler, list):
    """Collects those about flaws."""

    __hash__, __eq__ = object.__hash__, object.__eq__

    def emit(self, record):
        text = record.getMessage()
        if any(word in text.lower() for word in ("skew", "excess noise", "zigzag", "calibrat")):
            self.append(text)


WARNINGS = _Warnings()
logging.getLogger("ophyd_specdemod").addHandler(WARNINGS)


def wave(amplitude=250e-6, period=2.0):
    return Sample(lambda x, y: amplitude * np.sin(2 * np.pi * (x + 0.3 * y) / period))


def microscope(seed, settings=None, **options):
    scope = simulated_microscope(seed, **options)
    scope.detector.configure(settings or {})
    return scope


def over_map(seed, path, settings, rows=None):
    """A microscope over a measured map, with a bias that outweighs it, and the map's shape."""
    truth = np.load(path)[:rows]
    bias = max(2.75e-3, 1.5e-3 - truth.min())
    return microscope(seed, settings, sample=truth, bias=bias), truth.shape


@dataclass
class Scored:
    """The pixels of one or more scans."""

    values: dict
    truth: np.ndarray
    seconds: float
    warnings: list

    def __add__(self, other):
        values = {name: np.r_[mine, other.values[name]] for name, mine in self.values.items()}
        truth = np.r_[self.truth, other.truth]
        return Scored(values, truth, self.seconds + other.seconds, self.warnings + other.warnings)

    @property
    def valid(self):
        return self.values["valid"]

    @property
    def error(self):
        return self.values["field"] - self.truth

    @property
    def rms(self):
        """In µT, where valid."""
        return 1e6 * np.sqrt(np.mean(self.error[self.valid] ** 2))

    @property
    def coverage(self):
        return np.mean((np.abs(self.error) < self.values["field_error"])[self.valid])

    @property
    def gain(self):
        return 1 + np.polyfit(self.truth[self.valid], self.error[self.valid], 1)[0]

    @property
    def systematic(self):
        """In µT: the RMS of the mean error in eight bands of the field, less what noise adds."""
        bands = np.array_split(self.error[self.valid][self.truth[self.valid].argsort()], 8)
        excess = np.mean([band.mean() ** 2 - band.var() / len(band) for band in bands])
        return 1e6 * np.sqrt(max(excess, 0))

    def summary(self):
        cells = f"{self.rms:.1f}", f"{self.gain:.2f}", f"{self.coverage:.0%}"
        return [*cells, f"{self.valid.mean():.1%}"]


SUMMARY = ["RMS error, µT", "Gain", "Coverage", "Valid"]


def scan(scope, shape, rate, **options):
    """A raster of 50 nm pixels, timed from its first row on."""
    events, began = [], []
    y, x = ((0, PIXEL * (pixels - 1), pixels) for pixels in shape)
    WARNINGS.clear()
    RE(
        raster_scan(scope.detector, scope.stage, x, y, rate, progress=False, **options),
        {
            "start": lambda *_: began.append(scope.counter.now()),
            "event": lambda _, doc: events.append(doc["data"]),
        },
    )
    rows = [event for event in events if "nv_row" in event]
    values = {key[3:]: np.array([row[key] for row in rows]).ravel() for key in rows[0]}
    del values["spectrum"]
    truth = scope.true_field(np.linspace(*x), np.linspace(*y)).ravel()
    return Scored(values, truth, scope.counter.now() - began[0], list(WARNINGS))


def pooled(scans):
    first, *others = scans
    return sum(others, first)


def table(caption, header, rows):
    """Print Markdown, a row at a time."""
    print(f"\n{caption}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def main(doc, *parts, seeds=5):
    """Each part takes the seeds, and the paths of measured maps."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--map", type=Path, nargs="*", default=[], help=".npy files of tesla")
    arguments = parser.parse_args()
    for name in arguments.parts:
        by_name[name](range(arguments.seeds), arguments.map)
