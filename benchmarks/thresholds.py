"""What each tuned threshold of the estimator does, at its value and to either side."""

from unittest import mock

import numpy as np

from benchmarks.scans import main, table
from ophyd_specdemod.demod import _own, _smoother, demodulate_series, series
from tests.support import HZ_PER_TESLA, LINE, SWEEP, mean_counts

THRESHOLDS = [
    (series, "_CONFIDENCE", (0.5, 0.99)),
    (series, "_VETO", (-8.0, -2.0)),
    (series, "_RUNS", ((2,), (2, 3, 4, 6, 8, 16))),
    (_own, "_FLATTENING", (0.0, 1.4)),
    (_smoother, "_ROUGHNESS", (_smoother._ROUGHNESS / 3, _smoother._ROUGHNESS * 3)),
]


def effects(seeds, _):
    pixels = np.arange(10_000 * len(seeds))
    offsets = 7e6 * np.sin(pixels / 6.4)
    gone = pixels % 100 < 4
    random = np.random.default_rng(0)
    holed = random.poisson(mean_counts(np.where(gone, 1e9, offsets)))
    faint = random.poisson(mean_counts(offsets, seconds=1e-3))

    def row(module, name, value):
        _smoother._steps.cache_clear()
        with mock.patch.object(module, name, value):
            slow, fast = (demodulate_series(counts, SWEEP, LINE) for counts in (holed, faint))
        found = fast.frequency[fast.valid] - SWEEP.center
        error = np.std(found - offsets[fast.valid]) / HZ_PER_TESLA * 1e6
        gain = np.polyfit(offsets[fast.valid], found, 1)[0]
        shares = slow.valid[~gone].mean(), slow.valid[gone].mean(), fast.valid.mean()
        label = np.round(value, 2).tolist()
        return [f"`{name}`", label, *(f"{s:.1%}" for s in shares), f"{gain:.3f}", f"{error:.0f}"]

    header = ["Threshold", "Value", "Valid at 10 ms", "Valid in holes", "Valid at 1 ms"]
    table(
        "A wave of ±250 µT. At 10 ms its dip is missing in holes four pixels wide. The middle "
        "value of each three is in use.",
        [*header, "Gain at 1 ms", "RMS error at 1 ms, µT"],
        (
            row(module, name, value)
            for module, name, (low, high) in THRESHOLDS
            for value in (low, getattr(module, name), high)
        ),
    )


if __name__ == "__main__":
    main(__doc__, effects, seeds=3)
