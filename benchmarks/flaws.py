"""What each flaw of a microscope does to the field, and what is left once it is removed."""

from dataclasses import replace

import numpy as np

from benchmarks.scans import RE, SUMMARY, main, microscope, pooled, scan, table, wave
from ophyd_specdemod.plans import calibrate, calibrate_lag, zero_at
from ophyd_specdemod.sim import Flaws, Sample
from tests.demod.physics import bound, sweep_of
from tests.support import HZ_PER_TESLA, LINE

BIAS = 5e-3
SKEWED = Flaws(ripple=2, baseline_tilt=0.01, spin_time=10e-6)


def rates(seeds, _):
    def row(rate):
        shape = (10, 60) if rate < 50 else (60, 100)
        found = pooled(scan(microscope(seed), shape, rate) for seed in seeds)
        offsets = found.values["frequency"] - found.values["center"] + HZ_PER_TESLA * found.error
        limit = bound(offsets[::20], 1 / rate, LINE, sweep_of()) / HZ_PER_TESLA * 1e6
        return [rate, f"{found.rms / limit:.2f}", *found.summary()]

    header = ["Pixels/s", "Over the bound", *SUMMARY]
    table("The ideal microscope on hematite.", header, map(row, (1, 10, 100, 200, 500, 1000)))


def budget(seeds, _):
    # Each remedy gives the further arguments of the scan.
    def calibrated(scope):
        RE(calibrate(scope.detector))

    def lag_allowed_for(scope):
        RE(calibrate_lag(scope.detector, scope.stage, (0, 4.95, 100), (0, 1, 4)))

    def both(scope):
        scope.detector.transition.put("both")

    def zeroed(scope):
        return {"between_lines": zero_at(scope.detector, scope.stage, 0.5, 0.0)}

    names = {
        calibrated: "`calibrate`",
        lag_allowed_for: "`calibrate_lag`",
        both: '`transition = "both"`',
        zeroed: "`zero_at`",
    }

    def row(name, flaws, rate, remedy=None):
        def scans(remedy):
            for seed in seeds:
                turned = replace(flaws, ripple_phase=137.0 * seed)
                scope = microscope(seed, sample=wave(), bias=BIAS, flaws=turned)
                options = remedy(scope) if remedy else None
                yield scan(scope, (10, 80) if rate < 50 else (30, 100), rate, **options or {})

        stages = [list(scans(None)), *([list(scans(remedy))] if remedy else [])]
        cells = (
            [
                f"{np.mean([one.systematic for one in each]):.0f}",
                f"{pooled(each).rms:.0f}",
                f"{pooled(each).gain:.2f}",
                f"{pooled(each).coverage:.0%}",
                "yes" if any(one.warnings for one in each) else "no",
            ]
            for each in stages
        )
        return [name, names.get(remedy, ""), rate, *map(" → ".join, zip(*cells, strict=True))]

    cases = [
        ("None", Flaws(), 5),
        ("Ripple of ±2 dB, period 40 MHz", Flaws(ripple=2, ripple_period=40e6), 5, calibrated),
        ("Light that tilts by 1 %", Flaws(baseline_tilt=0.01), 5, calibrated),
        ("A spin that follows in 10 µs", Flaws(spin_time=10e-6), 5, calibrated),
        ("Warming by 5 K in the scan", Flaws(warming=5 / 160), 5, both),
        ("The same", Flaws(warming=5 / 160), 5, zeroed),
        ("2 mT across the NV axis", Flaws(transverse_field=2e-3), 5, both),
        ("None", Flaws(), 100),
        ("A piezo that lags by 15 ms", Flaws(piezo_lag=15e-3), 100, lag_allowed_for),
        ("Laser noise of 20 % over 2 ms", Flaws(laser_noise=0.2, laser_noise_time=2e-3), 100),
        ("Hum of 10 % at 50 Hz", Flaws(hum=0.1), 100),
        ("Dead time of 50 ns", Flaws(dead_time=50e-9), 100),
        ("Brightness that varies by 30 %", Flaws(topography=0.3), 100),
    ]
    table(
        f"Each flaw alone, before → after its remedy, over {len(seeds)} seeds.",
        ["Flaw", "Remedy", "Pixels/s", "Systematic, µT", *SUMMARY[:3], "The scan warns"],
        (row(*case) for case in cases),
    )


def skew(seeds, _):
    def row(name, flaws, tracked=False):
        before, after = [], []
        for seed in seeds:
            scope = microscope(
                seed,
                {"tracking": "bayes" if tracked else "off"},
                sample=wave(2e-3, 8.0) if tracked else wave(),
                bias=BIAS,
                flaws=replace(flaws, ripple_phase=137.0 * seed),
            )
            shape = (6, 160) if tracked else (10, 80)
            before.append(scan(scope, shape, 5))
            RE(calibrate(scope.detector))
            after.append(scan(scope, shape, 5))
        sizes = ([one.systematic for one in scans] for scans in (before, after))
        warned = (sum(bool(one.warnings) for one in scans) for scans in (before, after))
        return [
            name,
            *(f"{np.mean(size):.1f} ({max(size):.1f})" for size in sizes),
            " to ".join(f"{pooled(scans).coverage:.0%}" for scans in (before, after)),
            " to ".join(map(str, warned)),
        ]

    cases = [("None", Flaws())]
    for period in (40, 110):
        flaws = replace(SKEWED, ripple_period=period * 1e6)
        cases += [(f"Ripple with a period of {period} MHz", flaws)]
        cases += [("The same, tracked over ±2 mT", flaws, True)]
    table(
        "Ripple of ±2 dB, a tilt of 1 % and a spin of 10 µs together. Systematic error at 5 px/s, "
        f"before and after `calibrate`: the mean of {len(seeds)} seeds, and the worst.",
        ["Flaw", "Before, µT", "After, µT", "Coverage", "Scans that warn"],
        (row(*case) for case in cases),
    )


def transitions(seeds, _):
    def row(transition, tracking, rate, flawed):
        shape = (30, 100) if rate > 50 else (10, 60)
        flaws = Flaws(transverse_field=2e-3, warming=5 * rate / np.prod(shape)) if flawed else None
        settings = {"transition": transition, "tracking": tracking}
        found = pooled(
            scan(microscope(seed, settings, sample=wave(), bias=BIAS, flaws=flaws), shape, rate)
            for seed in seeds
        )
        cost = found.seconds * rate / len(found.truth)
        cells = f"{found.systematic:.1f}", f"{cost:.2f}", *found.summary()
        return ["2 mT, 5 K" if flawed else "None", transition, tracking, rate, *cells]

    cases = [("lower", "off", 100), ("both", "off", 100), ("both", "bayes", 100)]
    cases = [(*case, flawed) for flawed in (False, True) for case in cases]
    header = ["Flaws", "Transition", "Tracking", "Pixels/s", "Systematic, µT", "Time", *SUMMARY]
    table(
        "A field across the axis, and warming during the scan. Time is over that of the pixels.",
        header,
        (row(*case) for case in [*cases, ("both", "off", 10, True)]),
    )


def noise(seeds, _):
    patchy = Sample(wave().field, contrast=lambda x, y: 1.0 * (np.abs(x - 3) > 1))
    patch = np.tile(np.abs(np.arange(120) * 0.05 - 3) < 0.99, 30 * len(seeds))

    def row(name, flaws):
        scans = [scan(microscope(s, sample=patchy, flaws=flaws), (30, 120), 100) for s in seeds]
        found, warned = pooled(scans), sum(bool(one.warnings) for one in scans)
        in_patch = f"{found.valid[patch].mean():.1%}"
        outside = f"{found.valid[~patch].mean():.1%}"
        excess = f"{np.median(found.values['excess_noise']):.1f}"
        return [name, excess, *found.summary()[:3], outside, in_patch, warned]

    cases = [
        ("None", Flaws()),
        ("White laser noise, 61 % a bin", Flaws(laser_noise=0.61)),
        ("Laser noise of 25 % over 0.1 ms", Flaws(laser_noise=0.25, laser_noise_time=1e-4)),
        ("Laser noise of 25 % over 2 ms", Flaws(laser_noise=0.25, laser_noise_time=2e-3)),
        ("Hum of 30 % at 150 Hz", Flaws(hum=0.3, hum_frequency=150)),
    ]
    table(
        "Noise at 100 px/s, with no calibration, on a sample that has a patch with no dip.",
        ["Flaw", "Variance over shot noise's", *SUMMARY, "Valid in the patch", "Scans that warn"],
        (row(*case) for case in cases),
    )


def quiet(_, paths):
    def row(rate):
        scans = [scan(microscope(100 + seed), (20, 100), rate) for seed in range(4)]
        warned = sum(bool(one.warnings) for one in scans)
        fits = " ".join(f"{one.values['goodness_of_fit'][-1]:.1f}" for one in scans)
        return [rate, f"{warned} of {len(scans)}", fits]

    header = ["Pixels/s", "Warn of a flaw", "Goodness of fit"]
    table("Twenty scans on the ideal microscope.", header, map(row, (10, 30, 100, 333, 1000)))


if __name__ == "__main__":
    main(__doc__, rates, budget, skew, transitions, noise, quiet, seeds=3)
