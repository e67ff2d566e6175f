"""Speed and accuracy of `demodulate` on simulated counts: python -m benchmarks.estimator

Times are processor time on one thread, the best of several rounds.
"""

import argparse
import contextlib
import os
import time
import tracemalloc
import warnings
from functools import partial

os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np
from scipy.optimize import curve_fit

from ophyd_specdemod.demod import GYROMAGNETIC_RATIO, LineShape, demodulate, demodulate_series
from tests.demod.physics import bound, draw, means, sweep_of

SWEEP, LINE = sweep_of(), LineShape(11e6, 0.2)
OFFSETS = np.linspace(-9e6, 9e6, 200)
MICROTESLA = GYROMAGNETIC_RATIO * 1e-6
ESTIMATORS = {
    "likelihood": {"line": LINE},
    "likelihood, shape free": {},
    "phase": {"method": "phase", "line": LINE},
    "harmonics": {"method": "harmonics", "line": LINE},
}
# Without bounds curve_fit takes a quicker algorithm, which sometimes runs away.
FITS = {
    "curve_fit": ([0, 0, -15, 0.3], [np.inf, 1, 15, 30]),
    "curve_fit, no bounds": (-np.inf, np.inf),
}


def best_times(jobs, rounds=5):
    """Microseconds a pixel for each (function, pixels). Jobs take turns, to share any load."""
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(rounds):
        for name, (function, pixels) in jobs.items():
            start = time.process_time()
            function()
            best[name] = min(best[name], (time.process_time() - start) / pixels * 1e6)
    return best


def transform(raw):
    """rfft at its quickest: one call on a large array spends most of its time getting memory."""
    floats, spectrum = np.empty((100, 500)), np.empty((100, 251), complex)
    for block in raw.reshape(-1, 100, 500):
        if block.dtype != float:
            floats[:] = block
        np.fft.rfft(block if block.dtype == float else floats, out=spectrum)


def fit_each(raw, bounds):
    """The RMS error in µT of curve_fit on the folded bins, and the share that it gave up on."""
    megahertz = (np.arange(50) + 0.5) * 0.6 - 15

    def lorentzian(frequency, level, contrast, center, half_width):
        return level * (1 - contrast / (1 + ((frequency - center) / half_width) ** 2))

    errors = []
    for counts, offset in zip(raw.reshape(-1, 10, 50).sum(1), OFFSETS, strict=True):
        start = [counts.mean() / 0.9, 0.2, 0.0, 5.5]
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(RuntimeError):
            fitted, _ = curve_fit(lorentzian, megahertz, counts, start, bounds=bounds)
            errors.append((fitted[2] * 1e6 - offset) / MICROTESLA)
    return np.sqrt(np.mean(np.square(errors))), 1 - len(errors) / len(raw)


def speed():
    drawn = draw(np.tile(means(OFFSETS, 0.001, LINE, SWEEP), 10), 200).reshape(-1, 500)
    for dtype in ("uint32", "int64", "float64"):
        raw, size = drawn.astype(dtype), len(drawn)
        jobs = {"plain read": (raw.max, size), "rfft": (partial(transform, raw), size)}
        for name, bounds in FITS.items():
            jobs[name] = (partial(fit_each, raw[: len(OFFSETS)], bounds), len(OFFSETS))
        for name, options in ESTIMATORS.items():
            jobs[name] = (partial(demodulate, raw, SWEEP, **options), size)
        jobs["demodulate_series"] = (partial(demodulate_series, raw, SWEEP, LINE), size)
        cost = best_times(jobs)
        print(f"\n{size} pixels of 500 bins, {dtype}: µs a pixel, and times as fast as")
        print(f"{'':24}{'µs':>10}{'rfft':>10}{'curve_fit':>10}{'no bounds':>10}")
        for name, value in cost.items():
            fft, fit, loose = (cost[baseline] / value for baseline in ("rfft", *FITS))
            print(f"{name:24}{value:10.2f}{fft:10.2f}{fit:10.0f}{loose:10.0f}")
    print()
    for name, bounds in FITS.items():
        error, failed = fit_each(drawn[: len(OFFSETS)], bounds)
        print(f"{name}: RMS error {error:.0f} µT, gave up on {failed:.1%}")

    def singly():
        for counts in drawn[:1000]:
            demodulate(counts, SWEEP, line=LINE)

    def new_shapes():
        for width in np.linspace(10e6, 12e6, 100):
            demodulate(drawn[0], SWEEP, line=LineShape(width, 0.2))

    cost = best_times({"same": (singly, 1000), "new": (new_shapes, 100)})
    print(f"\nOne spectrum a call: {cost['same']:.0f} µs; with a new shape, {cost['new']:.0f} µs")


def scaling():
    block = draw(means(OFFSETS, 0.01, LINE, SWEEP), 50).reshape(-1, 50).astype(np.uint16)
    print("\nFolded pixels  µs a pixel  result, MB  working memory beyond it, MB")
    for copies in (1, 10, 100, 1000):
        counts = np.tile(block, (copies, 1))
        job = (partial(demodulate, counts, SWEEP, line=LINE), len(counts))
        cost = best_times({"": job}, rounds=3)[""]
        tracemalloc.start()
        result = sum(values.nbytes for values in vars(job[0]()).values())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{len(counts):13,} {cost:11.2f} {result / 1e6:11.1f} {(peak - result) / 1e6:29.1f}")


def accuracy():
    def noise(found, offsets):
        return np.sqrt(np.mean((found.frequency - SWEEP.center - offsets) ** 2))

    def row(label, values, form):
        print(f"{label:24}", *(f"{value:>8{form}}" for value in values))

    alphas = (1.5, 2, 3, 4, 6, 10)
    print("\nRMS error over the Cramér-Rao bound: 0.2 s, line centred")
    row("α", alphas, "g")
    sweeps = [sweep_of(span=alpha * LINE.linewidth) for alpha in alphas]
    cases = [(s, draw(means(0, 0.2, LINE, s), 20_000), bound(0, 0.2, LINE, s)) for s in sweeps]
    for name, options in ESTIMATORS.items():
        row(name, [noise(demodulate(n, s, **options), 0) / limit for s, n, limit in cases], ".3f")

    times = (0.001, 0.002, 0.005, 0.01, 0.2)
    spectra = [draw(means(OFFSETS, seconds, LINE, SWEEP), 200) for seconds in times]
    found = {k: [demodulate(n, SWEEP, **v) for n in spectra] for k, v in ESTIMATORS.items()}
    print("\nRMS error in µT: offsets within ±9 MHz")
    row("seconds", times, "g")
    row("bound", [bound(OFFSETS, seconds, LINE, SWEEP) / MICROTESLA for seconds in times], ".1f")
    for name, results in found.items():
        row(name, [noise(result, OFFSETS) / MICROTESLA for result in results], ".1f")

    # Without a shape, faint spectra fall back on one a third of the span wide,
    # which flatters the imaging probe.
    other = LineShape(3e6, 0.08)
    print("\nThe same for a 3 MHz line with an 8 % dip, and ten times the light")
    row("bound", [bound(OFFSETS, 10 * t, other, SWEEP) / MICROTESLA for t in times], ".1f")
    spectra = [draw(means(OFFSETS, 10 * seconds, other, SWEEP), 200) for seconds in times]
    for name, line in (("likelihood", other), ("likelihood, shape free", None)):
        results = [demodulate(n, SWEEP, line=line) for n in spectra]
        row(name, [noise(result, OFFSETS) / MICROTESLA for result in results], ".1f")

    print("\nAt 10 ms, and worst bias without noise within ±12 MHz")
    row("", ("covered", "valid", "flat", "bias, µT"), "")
    flat, offsets = draw(np.full(50, 80), 40_000), np.linspace(-12e6, 12e6, 241)
    for name, options in ESTIMATORS.items():
        result = found[name][times.index(0.01)]
        covered = np.abs(result.frequency - SWEEP.center - OFFSETS) < result.frequency_error
        shares = (
            covered.mean(),
            result.valid.mean(),
            demodulate(flat, SWEEP, **options).valid.mean(),
        )
        clean = demodulate(means(offsets, 0.01, LINE, SWEEP), SWEEP, **options)
        bias = np.abs(clean.frequency - SWEEP.center - offsets).max() / MICROTESLA
        row(name, [*(f"{share:.1%}" for share in shares), f"{bias:.2f}"], "")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, scaling, accuracy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for name in [only] if only else parts:
        parts[name]()
