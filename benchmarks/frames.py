"""Frames of a drifting sample against one still scan of the same total time. All is simulated."""

import numpy as np

from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Sample, hematite, simulated_microscope
from tests.support import Documents

from .scans import PIXEL, RE, main, table

PIXELS, FRAMES, RATE, DRIFT = 64, 20, 500, 3.0
AXIS = 0, (PIXELS - 1) * PIXEL, PIXELS
# Hematite has little detail that a blur would harm, so a grating along each axis is added.
GRATING, PERIOD = 30e-6, 4
# With their formats.
COLUMNS = {
    "Time, s": ".0f",
    "RMS error, µT": ".1f",
    "Gain": ".2f",
    "Gain of the grating": ".2f",
    "Coverage": ".0%",
    "Valid": ".1%",
}


def grating(x, y):
    return GRATING * sum(np.sin(2 * np.pi * axis / (PERIOD * PIXEL)) for axis in (x, y))


def scan(seed, rate, frames=1, speed=(0.0, 0.0)):
    """The microscope, the documents, and the seconds from the first row on."""
    film = hematite(seed).field
    scope = simulated_microscope(seed, sample=Sample(lambda x, y: film(x, y) + grating(x, y)))

    def release(name, doc):
        if name == "start":
            scope.world.sample_drift, scope.world.drift_start = tuple(speed), scope.counter.now()

    plan = raster_scan(scope.detector, scope.stage, AXIS, AXIS, rate, frames=frames, progress=False)
    RE(plan, [documents := Documents(), release])
    return scope, documents, scope.counter.now() - scope.world.drift_start


def figures(image, scope, seconds):
    valid, ripple = image.valid.values, grating(*np.meshgrid(image.x, image.y))
    truth = scope.true_field(image.x, image.y)
    error, film = (image.field.values - truth)[valid], (truth - ripple)[valid]
    gains = 1 + np.linalg.lstsq(np.column_stack([film, ripple[valid], film**0]), error)[0][:2]
    covered = np.abs(error) < image.field_error.values[valid]
    return [seconds, np.sqrt(np.mean(error**2)) * 1e6, *gains, covered.mean(), valid.mean()]


def drifting(seeds, maps):
    still, registered, unregistered, misses = [], [], [], []
    for seed in seeds:
        angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
        speed = DRIFT * PIXEL * RATE / FRAMES / PIXELS**2 * np.array([np.cos(angle), np.sin(angle)])
        scope, documents, seconds = scan(seed, RATE, FRAMES, speed)
        registered.append(figures(image := documents.image(), scope, seconds))
        unregistered.append(figures(documents.image(register=False), scope, seconds))
        true = np.outer(speed, documents.column("nv_row_time").reshape(FRAMES, -1).mean(1))
        misses.append(np.hypot(*([image.drift_x, image.drift_y] - true)).max() / PIXEL)
        # The still scan also gets the time that the frames lost in turning round and in repairs.
        scope, documents, seconds = scan(seed, PIXELS**2 / seconds)
        still.append(figures(documents.image(), scope, seconds))
    rows = {"One still scan": still, "Frames": registered, "Frames, not registered": unregistered}
    table(
        f"{FRAMES} frames of {PIXELS} × {PIXELS} pixels at {RATE} px/s, drifting {DRIFT:g} pixels "
        f"in all; {len(seeds)} seeds. The sample is hematite plus a grating with a period of "
        f"{PERIOD} pixels, whose gain falls with any blur.",
        ["", *COLUMNS],
        ([name, *map(format, np.mean(row, 0), COLUMNS.values())] for name, row in rows.items()),
    )
    ratios = np.array(registered)[:, 1] / np.array(still)[:, 1]
    print(
        f"\nThe frames have {ratios.mean():.2f} times the still scan's error ({ratios.min():.2f} "
        f"to {ratios.max():.2f} by seed). No frame's drift is off by more than "
        f"{np.ceil(max(misses) * 10) / 10:.1f} pixels."
    )


if __name__ == "__main__":
    main(__doc__, drifting)
