"""The figure of `specdemod demo --explain`: one pixel, from its sweeps to the image."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..demod import GYROMAGNETIC_RATIO, Demodulation, demodulate
from ..demod.model import Model
from ..documents.picture import Picture

_SWEEPS_SHOWN = 3
_DATA, _FIT = "#1f5f99", "#c8401e"


@dataclass(frozen=True)
class Pixel:
    x: float
    y: float
    counts: NDArray[np.uint32]
    """By sweep and bin."""
    model: Model
    estimate: Demodulation
    field: float

    @property
    def expected(self) -> NDArray[np.float64]:
        """The fit, as photons in each bin of one sweep."""
        light = self.model.light(self.estimate.frequency - self.model.sweep.center)
        return light * (self.counts.mean() / light.mean())


def measure_again(scope: Any, image: Any, rate: float) -> Pixel:
    """A run keeps no single sweeps, so go back to a pixel with a strong field and count there."""
    if not image.valid.any():
        raise ValueError("No pixel is valid, so there is none to explain. Lower --rate.")
    field = image.field.where(image.valid)
    place = image.isel(abs(field - field.quantile(0.995)).argmin(...))
    x, y = float(place.x), float(place.y)
    for axis, position in ((scope.stage.x, x), (scope.stage.y, y)):
        axis.set(position).wait()
    detector, counter = scope.detector, scope.counter
    window = {"start_center": float(place.center), "integration_time": 1 / rate}
    detector.configure(detector.plain | window)
    settings = detector.settings()
    sweep, model = settings.sweep, settings.model
    detector.stage()
    try:
        counter.sleep(scope.lo.settle_time)
        counter.start(sweep.dwell)
        counts = counter.read_bins(settings.sweeps * sweep.bins)
    finally:
        counter.finish()
        detector.unstage()
    estimate = demodulate(counts, sweep, settings.method, model.line)
    tesla = float(settings.spin.field(estimate.frequency))
    return Pixel(x, y, counts.reshape(-1, sweep.bins), model, estimate, tesla)


def draw(pixel: Pixel, image: Any) -> Figure:
    figure = Figure(figsize=(12.5, 4.8))
    grid = figure.add_gridspec(
        2, 2, left=0.06, right=0.59, bottom=0.11, top=0.91, wspace=0.27, hspace=0.62
    )
    for step, cell in ((_sweep, (0, 0)), (_photons, (1, 0)), (_folded, (0, 1)), (_fit, (1, 1))):
        axes = figure.add_subplot(grid[cell])
        axes.spines[["top", "right"]].set_visible(False)
        step(axes, pixel)
    picture = Picture(figure, image.x.values, image.y.values, (image.x.units, image.y.units))
    picture.axes.set_position((0.65, 0.11, 0.27, 0.8))
    picture.show(image.field.values, image.reason.values)
    picture.axes.plot(pixel.x, pixel.y, "o", ms=13, mew=2, mfc="none", mec="black")
    _title(picture.axes, "5  Repeat for each pixel (simulated)")
    return figure


def _sweep(axes: Axes, pixel: Pixel) -> None:
    sweep, resonance = pixel.model.sweep, float(pixel.estimate.frequency)
    starts = np.arange(len(pixel.counts[:_SWEEPS_SHOWN]))
    ramp = sweep.center + np.array([-0.5, 0.5]) * sweep.span
    time = np.add.outer(starts, [0, 1]).ravel() / sweep.rate
    axes.plot(time * 1e3, np.tile(ramp, len(starts)) / 1e6, color=_DATA)
    axes.axhline(resonance / 1e6, color=_FIT, linestyle="--", linewidth=1)
    crossings = (starts + 0.5 + (resonance - sweep.center) / sweep.span) / sweep.rate
    axes.plot(crossings * 1e3, np.full(len(starts), resonance / 1e6), "o", color=_FIT)
    axes.set(xlabel="Time (ms)", ylabel="Frequency (MHz)", xlim=(0, time[-1] * 1e3))
    _title(axes, "1  Sweep across the resonance")


def _photons(axes: Axes, pixel: Pixel) -> None:
    shown, dwell = pixel.counts[:_SWEEPS_SHOWN], pixel.model.sweep.dwell
    edges = np.arange(shown.size + 1) * dwell * 1e3
    axes.stairs(shown.ravel(), edges, fill=True, color=_DATA, alpha=0.55)
    axes.stairs(np.tile(pixel.expected, len(shown)), edges, baseline=None, color=_FIT, linewidth=2)
    axes.set(xlabel="Time (ms)", ylabel=f"Photons in {dwell * 1e6:g} µs", xlim=edges[[0, -1]])
    _title(axes, "2  Count the photons in bins")


def _folded(axes: Axes, pixel: Pixel) -> None:
    sweeps, bins = pixel.counts.shape
    edges = np.arange(bins + 1) * pixel.model.sweep.dwell * 1e3
    axes.stairs(pixel.counts.sum(0), edges, baseline=None, color=_DATA, linewidth=1.5)
    axes.set(xlabel="Time within a sweep (ms)", ylabel="Photons", xlim=edges[[0, -1]])
    _title(axes, f"3  Fold {sweeps} sweep{'s' * (sweeps > 1)} into a spectrum")


def _fit(axes: Axes, pixel: Pixel) -> None:
    sweep, folded = pixel.model.sweep, pixel.counts.sum(0)
    megahertz = (sweep.center + pixel.model.bin_offsets()) / 1e6
    axes.plot(megahertz, folded, ".", color=_DATA)
    axes.plot(megahertz, pixel.expected * len(pixel.counts), color=_FIT, linewidth=2)
    axes.axvline(float(pixel.estimate.frequency) / 1e6, color=_FIT, linestyle="--", linewidth=1)
    window = (sweep.center + np.array([-0.5, 0.5]) * sweep.span) / 1e6
    axes.set(xlabel="Frequency (MHz)", ylabel="Photons", xlim=window)
    error = float(pixel.estimate.frequency_error) / GYROMAGNETIC_RATIO
    _title(axes, f"4  Fit the dip: {pixel.field * 1e6:.0f} ± {error * 1e6:.0f} µT")


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=11, fontweight="bold")
