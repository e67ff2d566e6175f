"""Frames of a drifting sample against one still scan: python -m benchmarks.frames [SEED ...]

Twenty frames at 500 px/s drift by 3 pixels in all. The still scan takes as long, at 25 px/s.
Everything is simulated. Gains are slopes against the truth: of all of it, and of its detail.
"""

import sys
import time

import numpy as np
from bluesky import RunEngine
from scipy.ndimage import gaussian_filter

from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Sample, hematite, simulated_microscope
from tests.support import Documents

PIXELS, PIXEL, FRAMES, RATE, DRIFT = 100, 0.05, 20, 500, 3.0
AXIS = 0, (PIXELS - 1) * PIXEL, PIXELS
# Hematite has little detail that a blur would harm, so a grating of 4 pixels along y is added.
GRATING, PERIOD = 20e-6, 4 * PIXEL


def grating(y):
    return np.sin(2 * np.pi * y / PERIOD)


def scan(seed, sample, rate, frames=1, drift=(0.0, 0.0)):
    scope, documents = simulated_microscope(seed, sample=sample, drift=drift), Documents()
    plan = raster_scan(scope.detector, scope.stage, AXIS, AXIS, rate, frames=frames, progress=False)
    RunEngine()(plan, documents)
    return scope, documents


def figures(image, scope):
    truth, valid = scope.true_field(image.x, image.y), image.valid.values
    error = np.where(valid, image.field.values - truth, 0)
    ripple = np.broadcast_to(GRATING * grating(image.y.values)[:, None], truth.shape)
    detail = (truth - ripple) - gaussian_filter(truth - ripple, 2)
    gains = [1 + (error * part).sum() / (part**2)[valid].sum() for part in (truth, detail, ripple)]
    covered = np.abs(error[valid]) < image.field_error.values[valid]
    return [np.sqrt(np.mean(error[valid] ** 2)) * 1e6, covered.mean(), valid.mean(), *gains]


def main(seeds):
    rows, misses, seconds = {"still": [], "frames": [], "unregistered": []}, [], []
    for seed in seeds:
        film = hematite(seed).field
        sample = Sample(lambda x, y, film=film: film(x, y) + GRATING * grating(y))
        scope, documents = scan(seed, sample, RATE / FRAMES)
        rows["still"].append(figures(documents.image(), scope))
        angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
        speed = DRIFT * PIXEL * RATE / FRAMES / PIXELS**2 * np.array([np.cos(angle), np.sin(angle)])
        scope, documents = scan(seed, sample, RATE, FRAMES, tuple(speed))
        builder, began = documents.builder(), time.thread_time()
        builder.combined()
        seconds.append(time.thread_time() - began)
        rows["frames"].append(figures(image := builder.dataset({}), scope))
        rows["unregistered"].append(figures(documents.image(register=False), scope))
        true = np.outer(speed, documents.column("nv_row_time").reshape(FRAMES, -1).mean(1))
        misses.append(np.hypot(*([image.drift_x, image.drift_y] - true)).max() / PIXEL)
    print(f"{'':13} RMS/µT  coverage   valid    gain  detail  grating")
    for name, values in rows.items():
        noise, *rest = np.mean(values, 0)
        print(f"{name:13} {noise:6.2f} " + "{:9.1%} {:7.2%} {:7.3f} {:7.3f} {:8.3f}".format(*rest))
    ratios = [ours[0] / still[0] for ours, still in zip(rows["frames"], rows["still"], strict=True)]
    print("Noise over the still scan's, by seed:", *(f"{ratio:.3f}" for ratio in ratios))
    print(f"Worst drift error: {max(misses):.2f} px. Combining takes {np.median(seconds):.2f} s.")


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or range(5))
