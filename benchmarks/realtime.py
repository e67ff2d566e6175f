"""Keeping up with a simulated instrument in real time, with storage and a live plot on.

python -m benchmarks.realtime [duty] [trace] [redraw]

Plots go to Qt, off screen unless QT_QPA_PLATFORM says otherwise, so this needs the extra `qt`.
"""

import os
import sys
import tempfile
import time

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")

import matplotlib.pyplot as plt
import numpy as np
from bluesky import RunEngine
from PySide6.QtWidgets import QApplication

from ophyd_specdemod import load_image, load_trace, open_store
from ophyd_specdemod.callbacks import LiveFieldImage, LiveTrace
from ophyd_specdemod.demod import GYROMAGNETIC_RATIO
from ophyd_specdemod.documents.picture import Picture
from ophyd_specdemod.plans import find_resonance, raster_scan, time_trace
from ophyd_specdemod.sim import Sample, simulated_microscope


def duty(RE, store):
    """The share of the time from start to stop document in which pixels were being counted."""
    for rate, tracking in [
        (200, "adaptive"),
        (1000, "off"),
        (1000, "bayes"),
        (2000, "off"),
        (5000, "off"),
        (10_000, "off"),
    ]:
        scope = simulated_microscope(realtime=True)
        sweeps, name = max(rate, 1000), "sweep_shape" if tracking == "adaptive" else "tracking"
        scope.detector.configure({"sweep_rate": sweeps, "dwell": 0.02 / sweeps, name: tracking})
        lines = rate // 50
        extents = (0, 19.98, 1000), (0, 0.02 * (lines - 1), lines)
        RE(
            raster_scan(scope.detector, scope.stage, *extents, rate, progress=False),
            LiveFieldImage(),
        )
        run = store.db[-1]
        image = load_image(run)
        elapsed = run.stop["time"] - run.start["time"]
        print(
            f"{rate:6} px/s, {name} {tracking:8}: counting {lines * 1000 / rate / elapsed:.1%} "
            f"of the time, repairing {float(image.repair_time.sum()) / elapsed:.1%}, "
            f"{float(image.sweeps.mean()) * rate / sweeps:.1%} of the sweeps kept, "
            f"{float(image.valid.mean()):.1%} valid"
        )
        plt.close("all")


def trace(RE, store):
    scope = simulated_microscope(sample=Sample(lambda x, y: 0 * x), realtime=True)
    RE(find_resonance(scope.detector))
    scope.detector.tracking.put("bayes")

    def waveform(t):
        return 0.8e-3 * (np.sin(2 * np.pi * 0.8 * t) + np.sin(2 * np.pi * 4 * t))

    for name, live in (("storage", []), ("storage and a live plot", [LiveTrace()])):
        origin = scope.counter.now()
        scope.coil.play(waveform)
        RE(time_trace(scope.detector, 60, 1000, progress=False), live)
        found = load_trace(store.db[-1])
        truth = waveform(found.time.values + scope.counter.started_at - origin)
        wrong = np.abs(found.field.values - truth) * GYROMAGNETIC_RATIO > 15e6
        print(
            f"1 kHz for 60 s, tracked, {name}: {np.sum(np.diff(found.time) > 1.001e-3)} gaps, "
            f"{wrong.mean():.3%} wrong, {np.mean(wrong & found.valid.values):.3%} wrong yet valid"
        )


def redraw(*_):
    field = np.random.default_rng(0).normal(size=(760, 1350)) * 1e-4
    reason = np.zeros(field.shape, np.uint8)
    ours, (stock, axes) = plt.figure(figsize=LiveFieldImage.size), plt.subplots()
    picture = Picture(ours, np.arange(1350.0), np.arange(760.0), ("µm", "µm"))
    image = axes.imshow(field)
    stock.colorbar(image)
    best = []
    for figure, update in (
        (ours, lambda: picture.show(field, reason)),
        (stock, lambda: image.set_data(field)),
    ):
        times = []
        for _ in range(10):
            began = time.perf_counter()
            update()
            figure.canvas.draw()
            times.append(time.perf_counter() - began)
        best.append(np.median(times))
    print(f"Redrawing a megapixel: {best[0] * 1e3:.0f} ms, {best[0] / best[1]:.2f} of plain imshow")


if __name__ == "__main__":
    application = QApplication([])
    plt.switch_backend("qtagg")
    engine = RunEngine()
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as opened:
        engine.subscribe(opened)
        for part in (duty, trace, redraw):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(engine, opened)
