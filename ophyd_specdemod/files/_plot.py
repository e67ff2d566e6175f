"""Drawing a measured spectrum with what was made of it."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..demod.dips import SpectrumFit

if TYPE_CHECKING:
    from ._analyze import Analysis


def draw_analysis(
    fit: SpectrumFit,
    analysis: "Analysis",
    name: str,
    signal: str,
    window: tuple[float, float] | None,
) -> Figure:
    heights = [3, 1, 2] if analysis.per_sweep else [3, 1]
    figure = Figure((7, 1.2 + sum(heights)), layout="constrained")
    top, below, *rest = figure.subplots(len(heights), height_ratios=heights)
    below.sharex(top)
    megahertz = fit.frequency / 1e6
    label = f"Mean of {analysis.sweeps} sweeps" if analysis.sweeps > 1 else "Data"
    top.plot(megahertz, fit.signal, ".", color="0.25", markersize=4, label=label)
    if window:
        top.axvspan(*np.clip(np.divide(window, 1e6), *megahertz[[0, -1]]), color="0.92", zorder=0)

    residual = fit.signal - np.median(fit.signal)
    if analysis.dips:
        residual = fit.signal - fit.curve(fit.frequency)
        fine = np.linspace(fit.frequency[0], fit.frequency[-1], max(2000, 4 * len(megahertz)))
        top.plot(fine / 1e6, fit.curve(fine), "C3", label="Fit")
        top.plot(fine / 1e6, fit.baseline(fine), "C0--", linewidth=1, label="Baseline")
    for dip in analysis.dips:
        top.axvline(dip.frequency / 1e6, color="C3", linestyle=":", linewidth=1)
    below.axhline(0, color="C3", linewidth=1)
    below.plot(megahertz, residual, ".", color="0.25", markersize=4)

    result = f"{analysis.frequency / 1e6:.3f} ± {analysis.frequency_error / 1e6:.3f} MHz"
    verdict = result if analysis.valid else f"Not valid: {analysis.reason}"
    title = f"{name[:80]}\n{textwrap.fill(verdict, 80, max_lines=3)}"
    top.set_title(title, fontsize="medium", parse_math=False)
    top.set_ylabel(signal[:40], parse_math=False)
    top.legend(fontsize="small")
    top.tick_params(labelbottom=False)
    top.ticklabel_format(useOffset=False, scilimits=(-4, 9))
    below.set(xlabel="Frequency (MHz)", ylabel="Residual")
    if rest:
        _draw_sweeps(rest[0], analysis)
    return figure


def _draw_sweeps(axes: Axes, analysis: "Analysis") -> None:
    rows = np.array([(s.frequency, s.frequency_error, s.valid) for s in analysis.per_sweep])
    numbers, valid = np.arange(len(rows)) + 1, rows[:, 2] > 0
    for chosen, colour, label in ((valid, "C0", "Valid"), (~valid, "0.7", "Not valid")):
        if chosen.any():
            frequency, error = rows[chosen, :2].T / 1e6
            bars = error if len(rows) <= 500 else None
            axes.errorbar(numbers[chosen], frequency, bars, fmt=".", color=colour, label=label)
    axes.set(xlabel="Sweep, oldest first", ylabel="Resonance (MHz)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.ticklabel_format(useOffset=False)
    axes.legend(fontsize="small", ncols=2)
