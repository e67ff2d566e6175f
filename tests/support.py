"""Shared by the tests. The physics here is written apart from the product's."""

import os
import subprocess
import sys
from pathlib import Path

import event_model
import numpy as np

import ophyd_specdemod
from ophyd_specdemod.demod import LineShape, Sweep
from ophyd_specdemod.imaging import image_builder
from ophyd_specdemod.sim import Sample

ROOT = Path(__file__).parent.parent
HZ_PER_TESLA = 28.025e9
SWEEP = Sweep(center=2.87e9, span=30e6, rate=1e3, dwell=20e-6)
LINE = LineShape(linewidth=11e6, contrast=0.2)
FLAT = Sample(lambda x, y: 0 * x)


def mean_counts(offset, seconds=0.01, rate=400e3, line=LINE, span=30e6, bins=50):
    """Folded noise-free counts (..., bins) of a Lorentzian, by the midpoint rule."""
    frequency = ((np.arange(bins * 8) + 0.5) / (bins * 8) - 0.5) * span
    detuning = (frequency - np.asarray(offset, float)[..., None]) / (line.linewidth / 2)
    light = 1 - line.contrast / (1 + detuning**2)
    return light.reshape(*light.shape[:-1], bins, 8).mean(-1) * rate * seconds / bins


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def microwaves_on(scope):
    """Whether either source is on, as the simulated probe would feel it."""
    return bool(scope.world.lo_drive.latest or scope.world.awg_on.latest)


def python(*arguments, cwd, **options):
    """Run another interpreter on the code under test."""
    home = Path(ophyd_specdemod.__file__).parent.parent
    environment = os.environ | {"PYTHONPATH": str(home), "PYTHONUTF8": "1"}
    command = [sys.executable, *map(str, arguments)]
    options = {"capture_output": True, "encoding": "utf-8", "timeout": 240} | options
    return subprocess.run(command, cwd=cwd, env=environment, **options)


class Documents(list):
    """Collects (name, document) pairs, and reads the latest run out of them."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __call__(self, name, doc):
        if name == "event_page":
            self.extend(("event", event) for event in event_model.unpack_event_page(doc))
        else:
            self.append((name, doc))

    def of(self, kind):
        begins = max(i for i, (name, _) in enumerate(self) if name == "start")
        return [doc for name, doc in self[begins:] if name == kind]

    def events(self, stream="primary"):
        wanted = {d["uid"] for d in self.of("descriptor") if d["name"] == stream}
        return [event for event in self.of("event") if event["descriptor"] in wanted]

    def column(self, key, stream="primary"):
        return np.array([event["data"][key] for event in self.events(stream)])

    def builder(self, **options):
        descriptor = next(d for d in self.of("descriptor") if d["name"] == "primary")
        builder = image_builder(self.of("start")[0], descriptor, **options)
        for event in self.events():
            builder.place(event["data"], event["seq_num"])
        return builder

    def image(self, **options):
        return self.builder(**options).dataset({})

    def validate(self):
        for name, doc in self:
            event_model.schema_validators[event_model.DocumentNames[name]].validate(doc)
