"""Simulated sweeps, and the files that other programs would save them in."""

import numpy as np

MEGAHERTZ = np.round(np.linspace(2850, 2889.9, 58), 1)


def lorentzian(frequency, center, width):
    return 1 / (1 + (2 * (frequency - center) / width) ** 2)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def photon_sweeps(centers, frequency=MEGAHERTZ, counts=3000, seed=0):
    """One row of counts for each centre, the oldest first."""
    light = 1 - 0.2 * lorentzian(frequency, np.asarray(centers, float)[:, None], 8)
    return np.random.default_rng(seed).poisson(counts * light).astype(float)


def table(path, *columns, header=""):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return path


def _rows(values):
    return "".join("\t".join(f"{value:.9e}" for value in row) + "\n" for row in values)


def legacy_qudi(sweeps, starts=(2850e6,), stops=(2889.9e6,), steps=(0.7e6,), averaged=False):
    if averaged:
        keys = "Start Frequency", "Stop Frequency", "Step size"
        values = [f"{each[0]:.16e}" for each in (starts, stops, steps)]
        body = "#frequency (Hz)\tcount data (counts/s)\t\n"
        body += _rows(np.column_stack([MEGAHERTZ * 1e6, sweeps.mean(0)]))
    else:
        keys = "Start Frequencies", "Stop Frequencies", "Step sizes"
        values = [str(list(each)) for each in (starts, stops, steps)]
        body = "#count data (counts/s)\n" + _rows(sweeps[::-1])
    return (
        "#Saved Data from the class odmr_logic on 01.02.2023 at 09h00m00s.\n#\n#Parameters:\n"
        "#Microwave Sweep Power (dBm): [5. 5. 5.\n# 5. 5.]\n"
        f"#Number of frequency sweeps (#): {len(sweeps)}\n"
        + "".join(f"#{key} (Hz): {value}\n" for key, value in zip(keys, values, strict=True))
        + f"#Clock Frequencies (Hz): 50\n#\n#Data:\n#=====\n{body}"
    )


def current_qudi(columns, names="Scan Data (c/s)", sweeps=1):
    return (
        f"# [General]\n# delimiter='\\t'\n# column_headers='Frequency (Hz);;{names}'\n# \n"
        f"# [Metadata]\n# number of frequency sweeps (#)={sweeps}\n"
        "# start frequencies (hz)=(2850000000.0,)\n# stop frequencies (hz)=(2889900000.0,)\n"
        "# step sizes (hz)=(58,)\n# \n# ---- END HEADER ----\n"
    ) + _rows(np.column_stack([MEGAHERTZ * 1e6, *columns]))


def drawn(seed):
    """MHz, signal and true centres: 0 to 8 dips, coarse or fine steps, a bend and a drift."""
    random = np.random.default_rng(seed)
    uniform = random.uniform
    count, width = random.integers(9), np.exp(uniform(np.log(3), np.log(15)))
    span = width * (count * uniform(2, 6) + uniform(6, 20))
    step = min(width / random.choice([uniform(1.5, 3), uniform(4, 12)]), span / 40)
    frequency = 2870 + np.arange(-span / 2, span / 2, step)
    slack = span - width * (4 + 1.5 * max(count - 1, 0))
    places = np.sort(uniform(0, slack, count)) + width * (2 + 1.5 * np.arange(count))
    squares = (2 * (frequency[:, None] - frequency[0] - places) / uniform(0.8, 1.25, count)) ** 2
    blunt, squares = random.choice([0, 0, uniform()]), squares / width**2
    depth = np.exp(uniform(np.log(0.003), np.log(0.08)))
    dips = ((1 - blunt) / (1 + squares) + blunt * 0.5**squares) @ uniform(0.4, 1, count)
    x = (frequency - 2870) / span
    bends = [
        0 * x,
        4 * x**2,
        2 * abs(x - uniform(-0.3, 0.3)),
        np.exp(-(x + 0.5) * uniform(2, 8)),
        np.sin(uniform(2.5, 7.5) * x + uniform(0, 6)) / 2,
    ]
    walk = random.normal(size=len(x)).cumsum() / np.sqrt(len(x))
    baseline = uniform(-1, 1) * bends[random.integers(5)] + uniform(-1, 1) * x
    baseline += random.choice([0, uniform(0, 0.4)]) * walk
    scatter = depth * random.normal(size=len(x)) / np.exp(uniform(np.log(15), np.log(200)))
    return frequency, (1 + depth * baseline) * (1 - depth * dips) + scatter, frequency[0] + places


def judged(analyze, seed):
    """Whether a drawn spectrum gets its number of dips, and whether a wrong valid centre."""
    frequency, signal, centers = drawn(seed)
    found = analyze(frequency, signal, signal_column=2)
    miss = np.abs(centers * 1e6 - found.frequency).min(initial=np.inf)
    return len(found.dips) == len(centers), found.valid and miss > 5 * found.frequency_error
