"""What each flaw of a microscope does to the field, and what is left once it is removed."""

from dataclasses import replace

import numpy as np

from benchmarks.scans import RE, SUMMARY, main, microscope, pooled, scan, table, wave
from ophyd_specdemod.plans import calibrate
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

    cases = [
        ("None", Flaws()),
        ("Ripple of ±2 dB, period 40 MHz", Flaws(ripple=2, ripple_period=40e6)),
        ("Baseline tilt of 1 %", Flaws(baseline_tilt=0.01)),
        ("Spin of 10 µs", Flaws(spin_time=10e-6)),
    ]
    for period in (40, 110):
        flaws = replace(SKEWED, ripple_period=period * 1e6)
        cases += [(f"All three, period {period} MHz", flaws)]
        cases += [("The same, tracked over ±2 mT", flaws, True)]
    table(
        "Systematic error at 5 px/s, before and after `calibrate`: the seeds' mean, and the worst.",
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
        ("Dead time of 50 ns", Flaws(dead_time=50e-9)),
        ("Brightness that varies by 30 %", Flaws(topography=0.3)),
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
    main(__doc__, rates, skew, transitions, noise, quiet, seeds=3)
