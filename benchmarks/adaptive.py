"""Adaptive sweeps beside the sawtooth, all simulated."""

import numpy as np

from benchmarks.scans import (
    PIXEL,
    RE,
    SUMMARY,
    WRONG,
    main,
    microscope,
    over_map,
    pooled,
    scan,
    table,
)
from ophyd_specdemod import plans
from ophyd_specdemod.sim import Flaws, Sample, hematite

SAWTOOTH, ADAPTIVE = {"sweep_shape": "sawtooth"}, {"sweep_shape": "adaptive"}
SHAPES = {100: (50, 100), 10: (20, 100)}


def noise(seeds, _):
    def row(rate, name, settings, tables=True):
        scopes = [microscope(seed, settings) for seed in seeds]
        for scope in scopes:
            scope.awg.plays_tables = tables
        found = pooled(scan(scope, SHAPES[rate], rate) for scope in scopes)
        return [rate, name, *found.summary(), f"{found.seconds * rate / len(found.truth):.2f}"]

    sweeps = ("Sawtooth", SAWTOOTH), ("Adaptive", ADAPTIVE), ("Sawtooths only", ADAPTIVE, False)
    table(
        f"Hematite with 50 nm pixels, {len(seeds)} seeds. Time is over that of the pixels alone.",
        ["Pixels/s", "Sweep", *SUMMARY, "Time"],
        (row(rate, *sweep) for rate in SHAPES for sweep in sweeps),
    )


def checkerboard(seeds, _):
    def squares(x, y):
        return 10e-6 * (-1.0) ** np.rint(np.rint(x / PIXEL) + np.rint(y / PIXEL))

    def row(rate, settings):
        def one(seed):
            under = hematite(seed).field
            sample = Sample(lambda x, y: under(x, y) + squares(x, y))
            return scan(microscope(seed, settings, sample=sample), SHAPES[rate], rate)

        found = pooled(map(one, seeds))
        y, x = np.indices(SHAPES[rate]) * PIXEL
        gains = (1 + found.error / np.tile(squares(x, y).ravel(), len(seeds)))[found.valid]
        error = gains.std() / np.sqrt(len(gains))
        return [rate, settings["sweep_shape"], f"{gains.mean():.2f} ± {error:.2f}"]

    table(
        "A checkerboard of ±10 µT on top of the hematite, which no prediction foresees.",
        ["Pixels/s", "Sweep", "Gain"],
        (row(rate, settings) for rate in SHAPES for settings in (SAWTOOTH, ADAPTIVE)),
    )


def maps(seeds, paths):
    def row(path, settings):
        settings = settings | {"tracking": "bayes"}
        found = pooled(scan(*over_map(seed, path, settings), 100) for seed in seeds)
        return [
            path.stem,
            settings["sweep_shape"],
            f"{np.median(np.abs(found.error)) * 1e6:.1f}",
            f"{np.mean(found.valid & (np.abs(found.error) > WRONG)):.3%}",
            f"{found.seconds * 100 / len(found.truth):.3f}",
            *found.summary(),
        ]

    table(
        "Measured maps as the simulated sample, at 100 px/s with tracking.",
        ["Map", "Sweep", "Median error, µT", "Wrong yet valid", "Time", *SUMMARY],
        (row(path, settings) for path in paths for settings in (SAWTOOTH, ADAPTIVE)),
    )


def imperfect(seeds, _):
    def scans(seed):
        scope = microscope(seed, flaws=Flaws.typical())
        RE(plans.calibrate(scope.detector))
        RE(plans.calibrate_lag(scope.detector, scope.stage, (0, 4.95, 100), (0, 1, 4)))
        for settings in (SAWTOOTH, ADAPTIVE):
            scope.detector.configure(settings)
            yield scan(scope, SHAPES[100], 100)

    by_sweep = list(zip(*map(scans, seeds), strict=True))
    table(
        "Hematite at 100 px/s with all flaws at their typical sizes, calibrated.",
        ["Sweep", *SUMMARY, "Systematic, µT", "Time"],
        (
            [
                name,
                *(found := pooled(each)).summary(),
                f"{np.mean([one.systematic for one in each]):.1f}",
                f"{found.seconds * 100 / len(found.truth):.2f}",
            ]
            for name, each in zip(("Sawtooth", "Adaptive"), by_sweep, strict=True)
        ),
    )


if __name__ == "__main__":
    main(__doc__, noise, checkerboard, maps, imperfect)
