"""What a selection shows beside the image, and the panel that draws it."""

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from ..demod.model import Floats
from ..documents import Layout
from ..documents.picture import INVALID_COLOUR

Point = tuple[float, float]
_LINE_LENGTH = 66


@dataclass(frozen=True)
class Plot:
    """In the units shown."""

    x: Floats
    y: Floats
    """NaN where not valid."""
    errors: Floats | None
    labels: tuple[str, str]
    fit: Floats | None = None
    resonance: float = math.nan
    trusted: bool = True


@dataclass(frozen=True)
class Detail:
    lines: Sequence[str]
    plots: Sequence[Plot] = ()
    outline: Sequence[Point] = ()
    """To draw on the image."""
    data: xarray.Dataset | None = None
    arguments: dict[str, Any] | None = None
    code: str = ""
    """On one line."""


class Panel:
    """Its artists are made once, since making axes would take most of a click's time."""

    def __init__(self, figure: SubFigure) -> None:
        self._graphs = [_Graph(figure), _Graph(figure)]
        self._text = figure.text(
            0.04, 0.96, "", va="top", size=9, linespacing=1.4, parse_math=False
        )
        self._code = figure.text(0.08, 0.85, "", va="top", family="monospace", parse_math=False)

    def show(self, detail: Detail) -> None:
        lines = (line for text in detail.lines for line in text.splitlines())
        self._text.set_text("\n".join(textwrap.fill(line, _LINE_LENGTH) for line in lines))
        self._code.set_text(re.sub(r" (?=\w+=)", "\n    ", detail.code))
        for graph in self._graphs:
            graph.axes.set_visible(False)
        if not detail.plots:
            return
        limits = _limits(np.concatenate([_extremes(plot) for plot in detail.plots]))
        width = 0.83 / len(detail.plots)
        for index, (graph, plot) in enumerate(zip(self._graphs, detail.plots, strict=False)):
            graph.axes.set_position((0.16 + index * width, 0.11, width - 0.03, 0.53))
            graph.axes.xaxis.set_major_locator(MaxNLocator(6 // len(detail.plots), steps=[1, 2, 5]))
            graph.show(plot, limits, is_first=index == 0)


class _Graph:
    def __init__(self, figure: SubFigure) -> None:
        axes = self.axes = figure.add_axes((0, 0, 1, 1))
        axes.ticklabel_format(useOffset=False)
        axes.tick_params(labelsize=9)
        (self._bars,) = axes.plot([], [], color="C0", lw=0.8, alpha=0.6, gid="bars")
        (self._points,) = axes.plot([], [], "o", color="C0", ms=3, gid="points")
        (self._fit,) = axes.plot([], [], color="C3", gid="fit")
        upright: dict[str, Any] = {"transform": axes.get_xaxis_transform()}
        (self._resonance,) = axes.plot([], [], ":", color="C3", lw=1, **upright)
        (self._gaps,) = axes.plot([], [], "|", color=INVALID_COLOUR, ms=10, gid="gaps", **upright)

    def show(self, plot: Plot, limits: Point, is_first: bool) -> None:
        x, y = plot.x, plot.y
        errors = np.nan if plot.errors is None else plot.errors
        self._points.set_data(x, y)
        self._points.set_markersize(3 if len(x) < 200 else 1.5)
        self._bars.set_data(np.repeat(x, 3), np.c_[y - errors, y + errors, y * np.nan].ravel())
        self._fit.set_data(x, x * np.nan if plot.fit is None else plot.fit)
        self._fit.set_linestyle("-" if plot.trusted else "--")
        self._resonance.set_data([plot.resonance] * 2, [0, 1])
        self._gaps.set_data(gaps := x[np.isnan(y)], np.full(len(gaps), 0.02))
        self.axes.set(xlim=_limits(x), ylim=limits, visible=True)
        self.axes.set_xlabel(plot.labels[0], parse_math=False)
        self.axes.set_ylabel(plot.labels[1] * is_first, parse_math=False)
        self.axes.tick_params(labelleft=is_first)


def _extremes(plot: Plot) -> Floats:
    errors = 0 if plot.errors is None else plot.errors
    return np.r_[plot.y - errors, plot.y + errors, () if plot.fit is None else plot.fit]


def _limits(values: Floats) -> Point:
    if not (values := values[np.isfinite(values)]).size:
        return 0.0, 1.0
    margin = 0.05 * np.ptp(values) or 0.05 * abs(values[0]) or 1.0
    return float(values.min() - margin), float(values.max() + margin)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def position(layout: Layout, point: Point) -> str:
    x, y = f"{point[0]:.5g} {layout.x_units}", f"{point[1]:.5g} {layout.y_units}"
    return f"x = {x.strip()}, y = {y.strip()}"


def measured(value: float, error: float | None) -> str:
    """With the digits that two of its error's support."""
    if error is None or not 0 < error < math.inf:
        return f"{value:.6g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"
