"""Opening a megapixel run in a Qt window, and clicking on it: python -m benchmarks.viewer

The run is made of one simulated row, shifted and given fresh shot noise for each of the others.
"""

import tempfile
import time
import uuid
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import psutil
from bluesky import RunEngine
from PySide6.QtCore import QPoint, Qt
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication

from ophyd_specdemod import open_store, view
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import simulated_microscope

SIDE, CLICKS = 1000, 30


def write_megapixel(store: Any, random: np.random.Generator) -> None:
    scope, documents = simulated_microscope(), []
    row = raster_scan(scope.detector, scope.stage, (0, 20, SIDE), (0, 0, 1), 500, progress=False)
    RunEngine(context_managers=[])(row, lambda *pair: documents.append(deepcopy(pair)))
    for name, doc in documents:
        if name == "start":
            doc["specdemod"]["y"], doc["shape"] = [0, 20, SIDE], [SIDE, SIDE]
        if name != "event" or "nv_row" not in doc["data"]:
            store(name, doc)
            continue
        for index in range(SIDE):
            data = {k: np.roll(v, index, 0) if np.ndim(v) else v for k, v in doc["data"].items()}
            data["nv_spectrum"] = random.poisson(data["nv_spectrum"]).astype(np.uint32)
            event = {"data": data | {"nv_row": index}, "seq_num": index + 1}
            store(name, doc | event | {"uid": str(uuid.uuid4())})


def timed(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds on the clock, and of CPU here and in the catalog's process."""
    children = psutil.Process().children()

    def cpu() -> float:
        return time.process_time() + sum(sum(child.cpu_times()[:2]) for child in children)

    used, began = cpu(), time.perf_counter()
    work()
    for _ in range(3):
        QApplication.processEvents()
    return time.perf_counter() - began, cpu() - used


def click(viewer: Any, place: np.ndarray) -> tuple[float, float]:
    figure = viewer.figure
    x, y = figure.subfigs[2].axes[0].transData.transform(place)
    at = QPoint(round(x), round(figure.bbox.height - y))
    took = timed(lambda: QTest.mouseClick(figure.canvas, Qt.MouseButton.LeftButton, pos=at))
    spectrum = viewer.selection
    wanted = place[::-1] / 20 * (SIDE - 1)
    # A pixel of the screen covers about three of the image.
    assert np.allclose((spectrum.row, spectrum.column), wanted, atol=5), "the click showed nothing"
    assert spectrum.count_rate.sum() > 0
    return took


def main() -> None:
    random, process = np.random.default_rng(0), psutil.Process()
    with tempfile.TemporaryDirectory() as folder, open_store(folder) as store:
        write_megapixel(store, random)
        run, opened = store.client[-1], []
        app = QApplication(["", "-platform", "offscreen"])
        plt.switch_backend("qtagg")
        before = process.memory_info().rss
        opening = timed(lambda: opened.append(view(run)))
        grown = process.memory_info().rss - before
        clicks = [click(opened[0], place) for place in random.uniform(0.5, 19.5, (CLICKS, 2))]
        opened[0].close()
        app.processEvents()
        spectra = run["primary"]["nv_spectrum"]
        baseline = timed(spectra.read)
        size = np.prod(spectra.shape) * spectra.dtype.itemsize
    print(f"A run of {SIDE} × {SIDE} pixels in an offscreen Qt window, with {CLICKS} clicks.")
    print("A click is timed from the mouse's event until the spectrum has been painted.\n")
    print("| Step | Time, s | CPU, s | CPU over the baseline's |\n|---|---|---|---|")
    for name, (wall, cpu) in {
        "Click to spectrum, median": np.median(clicks, 0),
        "Click to spectrum, slowest": np.max(clicks, 0),
        "Opening the run": opening,
        f"Baseline: reading all {size / 1e6:.0f} MB of its spectra": baseline,
    }.items():
        print(f"| {name} | {wall:.2f} | {cpu:.2f} | {cpu / baseline[1]:.2f} |")
    load = f"{psutil.getloadavg()[0]:.1f} on {psutil.cpu_count()} cores"
    print(f"\nOpening took {grown / 1e6:.0f} MB of memory. The load average was {load}.")


if __name__ == "__main__":
    main()
