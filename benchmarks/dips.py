"""How often the multi-dip fit is right, and how long `specdemod analyze` takes.

Run `python -m benchmarks.dips [FIRST_SEED] [SPECTRA]` from the checkout. Change a price in
ophyd_specdemod/demod/dips and run it again to see that price's effect.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ophyd_specdemod.files import analyze_file
from tests.files.spectra import MEGAHERTZ, judged, photon_sweeps, table


def main(first=20_000, spectra=1500):
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder) / "sweep.csv", time.process_time()

        def analyze(*data, **options):
            return analyze_file(table(path, *data), **options)

        seeds = np.arange(first, first + spectra)
        right, off = np.array([judged(analyze, seed) for seed in seeds]).T
        print(f"Right number of dips: {right.mean():.1%}")
        print(f"Valid, yet over five error bars off: {off.mean():.2%}")
        print(f"Seeds with a wrong count: {seeds[~right]}; off: {seeds[off]}", file=sys.stderr)
        print(f"CPU time a spectrum: {(time.process_time() - began) / spectra:.2f} s")

        table(path, MEGAHERTZ, *photon_sweeps([2868]))
        command, times = [sys.executable, "-m", "ophyd_specdemod", "analyze", path], []
        for _ in range(5):
            began = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            times.append(time.perf_counter() - began)
        print(f"The command on 58 points, start-up included: {np.median(times):.2f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
