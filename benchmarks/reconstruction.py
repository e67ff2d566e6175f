"""Accuracy, time and memory of `reconstruct`, and the scatter of the fits, on simulated maps.

python -m benchmarks.reconstruction [accuracy] [hardest] [speed] [fits]
"""

import sys
import time
import tracemalloc
import warnings
from collections import Counter
from functools import partial

import numpy as np
from scipy import fft

from ophyd_specdemod.reconstruction import fit_edges, fit_wall, reconstruct
from tests.reconstruction.sources import (
    CASES,
    MOMENT,
    Scan,
    bar,
    edge_scan,
    flake,
    random_case,
    wall,
)

# Nothing was tuned on these.
UNSEEN_SEEDS = range(20, 24)


def solved(source, image, **options):
    arguments = source.scan.geometry | source.options | options
    return reconstruct(image, source.kind, **arguments, progress=False)


def best_fourier(source, image):
    """With the filter that the truth shows to be best."""
    with warnings.catch_warnings(action="ignore"):
        results = (
            solved(source, image, method="fourier", cutoff=cutoff)
            for cutoff in np.geomspace(60e-9, 700e-9, 13)
        )
        return min(map(source.error, results))


def accuracy():
    print("Relative RMS error in %, with 5 % of the pixels not valid and an offset of 50 µT.")
    print("'Others' is the worst of four scenes with random shapes and NV axes. The rest is the")
    print("worst of all five: plateaus in % and in stated errors, and the total current in %")
    print("within 0.5 µm of the strip and across the whole image.")
    print(f"{'':15} noise   ours  Fourier  others  plateau  in errors  current")
    for name, make in CASES.items():
        sources = [make(Scan()), *(random_case(name, seed) for seed in UNSEEN_SEEDS)]
        for noise in (10e-6, 40e-6):
            images = [source.image(noise, seed) for seed, source in enumerate(sources, 20)]
            pairs = [(one, solved(one, image)) for one, image in zip(sources, images, strict=True)]
            errors = [100 * source.error(result) for source, result in pairs]
            off, stated = np.abs([p for one, result in pairs for p in one.plateaus(result)]).T
            currents = [
                max(abs(source.total_current(result, beside) - 1) for source, result in pairs)
                for beside in (500e-9, np.inf) * (name == "strip")
            ]
            print(
                f"{name:15} {noise * 1e6:2.0f} µT {errors[0]:6.1f}"
                f"{100 * best_fourier(sources[0], images[0]):9.1f}{max(errors[1:]):8.1f}"
                f"{100 * off.max():9.1f}{(off / stated).max():11.1f}   ",
                *(f"{100 * current:.1f}" for current in currents),
                flush=True,
            )


def hardest():
    print("A bar of 3 × 1 µm, magnetised along its length: relative RMS error and plateau in %")
    for noise in (10e-6, 40e-6):
        for seed, (turn, phi) in enumerate([(0, 80), (35, 30), (110, 250)], 20):
            source = bar(Scan(phi=phi), turn)
            result = solved(source, source.image(noise, seed))
            ((off, stated),) = 100 * np.array(source.plateaus(result))
            print(
                f"{noise * 1e6:2.0f} µT, along {turn:3}°: {100 * source.error(result):5.1f}"
                f"{off:7.1f} ± {stated:.1f}"
            )


def timed(work):
    wall_clock, processor = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall_clock, time.process_time() - processor


def speed():
    print("A flake at 10 µT. The baseline is one FFT of the map and its inverse.")
    for shape in ((128, 128), (380, 675), (760, 1350)):
        size = complex(shape[1], shape[0]) * 25e-9
        source = flake(Scan(shape), size=size)
        image, field = source.image(), source.field
        baseline = min(timed(lambda f=field: fft.irfft2(fft.rfft2(f)))[1] for _ in range(9))
        elapsed, processor = timed(partial(solved, source, image))
        plain = timed(partial(solved, source, image, method="fourier"))[1]
        print(
            f"{shape[0]} × {shape[1]}: {elapsed:.1f} s, {processor:.1f} s of CPU, "
            f"{processor / baseline:,.0f} baselines, "
            f"{processor / field.size / np.log2(field.size) * 1e6:.1f} µs / (n log2 n); "
            f"Fourier {plain:.1f} s of CPU",
            flush=True,
        )
    tracemalloc.start()
    solved(source, image)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"Peak memory of the last: {peak / 1e6:.0f} MB, {peak / field.nbytes:.0f} maps")


def fits():
    edges = [fit_edges(edge_scan(0, seed), edge_scan(90, 1000 + seed)) for seed in range(300)]
    print("Two rows of 101 points at 10 µT: RMS error, and that in units of the stated error")
    scales = {"moment": (100 / MOMENT, "%"), "standoff": (1e9, "nm")}
    for name, truth in ({"moment": MOMENT} | Scan().geometry).items():
        scale, unit = scales.get(name, (1, "°"))
        off = np.array([getattr(fit, name) - truth for fit in edges])
        pulls = off / [getattr(fit, f"{name}_error") for fit in edges]
        print(f"{name:9} {np.sqrt(np.mean(off**2)) * scale:.2f} {unit:3} {pulls.std():.2f}")
    print("Walls in one such row, each with its own calibration")
    for width, known in ((50e-9, {}), (20e-9, {}), (20e-9, {"width": 22e-9, "width_error": 5e-9})):
        for cos_psi in (0, 1, -1):
            source = wall(cos_psi, width)
            found = Counter(
                fit_wall(source.image(seed=2000 + seed), edges[seed], **known).character
                for seed in range(20)
            )
            print(
                f"{width * 1e9:.0f} nm{', known' * bool(known)}, cos ψ {cos_psi:2}: {dict(found)}"
            )


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "hardest": hardest, "speed": speed, "fits": fits}
    for part in sys.argv[1:] or parts:
        parts[part]()
