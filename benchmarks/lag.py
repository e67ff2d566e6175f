"""The piezo's lag, the zigzag warning and the drift of the zero, all simulated.

python -m benchmarks.lag [lag] [zigzag] [drift] [--seeds N] [--first-seed N] [--map MAP.npy ...]
"""

import argparse
import logging

import numpy as np

from benchmarks.tracking import RE, run
from ophyd_specdemod.imaging import realigned
from ophyd_specdemod.plans import calibrate_lag, raster_scan, zero_at
from ophyd_specdemod.sim import Flaws, Sample, read_map, simulated_microscope

PIXEL = 0.05
SAMPLES = {
    "hematite": "hematite",
    "waves": Sample(lambda x, y: 250e-6 * np.sin(np.pi * x) + 0 * y),
}


class Zigzags(logging.Handler):
    count = 0

    def emit(self, record):
        self.count += "zigzag" in record.getMessage()


WARNED = Zigzags()
logging.getLogger("ophyd_specdemod").addHandler(WARNED)
logging.getLogger("ophyd_specdemod").setLevel(logging.WARNING)


def scan(scope, shape, rate=100, **options):
    """The rows' values, with the true field and whether the scan warned of a zigzag."""
    y, x = ((0, (pixels - 1) * PIXEL, pixels) for pixels in shape)
    before = WARNED.count
    rows = run(raster_scan(scope.detector, scope.stage, x, y, rate, progress=False, **options))
    truth = scope.true_field(np.linspace(*x), np.linspace(*y))
    return rows | {"truth": truth, "warned": WARNED.count > before}


def rms_error(scans):
    errors = np.concatenate([(one["field"] - one["truth"])[one["valid"]] for one in scans])
    return np.sqrt(np.mean(errors**2)) * 1e6


def corrected(rows, lag):
    """What `reprocess(lag=)` makes of a snake scan at 100 pixels a second."""
    names = ("field", "field_error", "valid", "reason", "repaired")
    mended = [
        realigned({name: rows[name][row] for name in names}, lag * 100, -1 if row % 2 else 1)
        for row in rows["row"]
    ]
    return rows | {name: np.array([row[name] for row in mended]) for name in names}


def lag(seeds, _):
    print("RMS error in µT of 40 x 100 pixels at 100 px/s; the lag in ms")
    shape = (40, 100)
    for name, sample in SAMPLES.items():
        ideal = rms_error([scan(simulated_microscope(s, sample=sample), shape) for s in seeds])
        print(f"{name}: {ideal:.1f} with no lag")
        for flaw in ("piezo_lag", "piezo_delay"):
            for seconds in (0.005, 0.015, 0.03):
                raw, after, found = [], [], []
                for seed in seeds:
                    flaws = Flaws(**{flaw: seconds})
                    scope = simulated_microscope(seed, sample=sample, flaws=flaws)
                    raw.append(scan(scope, shape))
                    RE(calibrate_lag(scope.detector, scope.stage, (0, 5, 100), (0, 1, 4)))
                    found.append(scope.stage.measured_lag.get())
                    after.append(scan(scope, shape))
                mended = [corrected(*pair) for pair in zip(raw, found, strict=True)]
                print(
                    f"  {flaw:11} {seconds * 1e3:2.0f}  measured within "
                    f"{np.abs(np.subtract(found, seconds)).max() * 1e3:.2f}  "
                    f"raw {rms_error(raw):5.1f}  calibrated {rms_error(after):4.1f} "
                    f"({rms_error(after) / ideal - 1:+.1%})  reprocessed {rms_error(mended):4.1f}  "
                    f"warnings {sum(one['warned'] for one in raw)} raw and "
                    f"{sum(one['warned'] for one in after)} calibrated, of {len(seeds)}"
                )


def zigzag(seeds, maps):
    print("Warnings on the ideal microscope")
    many = range(seeds[0], seeds[0] + 25 * len(seeds))
    shapes = (12, 30), (20, 40), (17, 100), (32, 50)
    warned = sum(
        scan(
            simulated_microscope(seed, sample=SAMPLES["waves"] if seed % 4 else "hematite"),
            shapes[seed // 4 % 4],
            (100, 1000, 50)[seed % 3],
        )["warned"]
        for seed in many
    )
    print(f"  hematite and waves: {warned} of {len(many)}")
    for path in maps:
        whole, warned = read_map(path), 0
        for seed in many[: 5 * len(seeds)]:
            top, left = (np.random.default_rng(seed).integers(n - 50) for n in whole.shape)
            part = whole[top : top + 20, left : left + 50]
            scope = simulated_microscope(seed, sample=part, bias=max(2.75e-3, 1.5e-3 - part.min()))
            scope.detector.tracking.put("bayes")
            warned += scan(scope, part.shape)["warned"]
        print(f"  parts of {path}, tracked: {warned} of {5 * len(seeds)}")


def drift(seeds, _):
    print("60 x 100 pixels at 100 px/s. In µT: RMS of the rows' mean error, and of its steps")
    for name, waveform, warming in (
        ("none", None, 0.0),
        ("5 K in the scan", None, 5 / 60),
        ("±20 µT in 60 s", lambda t: 20e-6 * np.sin(2 * np.pi * t / 60), 0.0),
    ):
        figures = []
        for zeroed in (False, True):
            means, seconds = [], 0.0
            for seed in seeds:
                scope = simulated_microscope(seed, flaws=Flaws(warming=warming))
                scope.coil.play(waveform)
                hook = zero_at(scope.detector, scope.stage, -1, -1) if zeroed else None
                rows = scan(scope, (60, 100), between_lines=hook)
                means.append((rows["field"] - rows["truth"]).mean(1) * 1e6)
                seconds += scope.counter.now() / len(seeds)
            figures.append(
                f"{np.sqrt(np.mean(np.square(means))):4.1f}, about their mean "
                f"{np.sqrt(np.var(means, 1).mean()):4.1f}, steps {np.diff(means).std():3.1f}, "
                f"in {seconds:.0f} s"
            )
        print(f"  {name:16} raw {figures[0]}; with zero_at {figures[1]}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lag, zigzag, drift)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--map", action="append", default=[])
    given = parser.parse_args()
    for part in given.parts or parts:
        parts[part](range(given.first_seed, given.first_seed + given.seeds), given.map)
