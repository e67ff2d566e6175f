"""Drawing an image: the same picture live, in replay and in an export."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from ..demod import Reason
from ._format import EVERY_QUANTITY, RETRACE, Quantity

SHOWN_UNITS = {"T": (1e6, "µT"), "Hz": (1e-6, "MHz"), "1/s": (1e-3, "kcounts/s"), "1": (1, "")}
_SIGNED: tuple[str, ...] = (
    "field",
    "field_denoised",
    "gradient",
    "iso_b",
    "magnetization",
    "field_fit",
    "residual",
)
_SIGNED += ("current_x", "current_y", "field_x", "field_y", "field_z")
INVALID_COLOUR = "0.45"
_MOST_FOR_LIMITS = 20_000


def run_title(start: Mapping[str, Any]) -> str:
    parts = [str(start["sample"])[:60]] if start.get("sample") else []
    return ", ".join([*parts, f"scan {start.get('scan_id', '?')} [{start.get('uid', '')[:8]}]"])


def main_channels(names: Collection[str]) -> list[str]:
    """The variables that a scan was made for."""
    main = [name for name in ("field", "gradient", "iso_b") if name in names]
    return main or ["count_rate"]


def reason_for(name: str) -> str:
    return f"reason{RETRACE}" if name.endswith(RETRACE) else "reason"


def panels(figure: Figure, count: int) -> list[FigureBase]:
    """Clear the figure and make room for `count` pictures side by side."""
    figure.clear()
    if figure.get_figwidth() < 6.4 * count:
        figure.set_size_inches(6.4 * count, 5.0)
    return [figure] if count == 1 else list(figure.subfigures(1, count, squeeze=False)[0])


class Picture:
    """Axes and a colour bar for one quantity on (y, x). Invalid pixels grey, unscanned blank."""

    def __init__(
        self,
        figure: FigureBase,
        x: NDArray[np.float64],
        y: NDArray[np.float64],
        units: tuple[str, str],
        name: str = "field",
        quantity: Quantity | None = None,
    ) -> None:
        quantity = quantity or EVERY_QUANTITY[name]
        self._scale, unit = SHOWN_UNITS.get(quantity.units, (1, quantity.units))
        self._signed = name.removesuffix(RETRACE) in _SIGNED
        self.axes = figure.add_axes((0.12, 0.11, 0.69, 0.8))
        self.axes.set_facecolor("0.93")
        colours = colormaps["RdBu_r" if self._signed else "viridis"]
        x_edges, y_edges = pixel_edges(x, y), pixel_edges(y, x)
        ratio = abs(np.diff(x_edges)[0] / np.diff(y_edges)[0])
        self.image = self.axes.imshow(
            np.full((1, 1), np.nan),
            cmap=colours.with_extremes(bad=INVALID_COLOUR),
            origin="lower",
            extent=(*x_edges, *y_edges),
            interpolation="nearest",
            aspect="equal" if units[0] == units[1] and 0.1 < ratio < 10 else "auto",
        )
        self._edges = x_edges, y_edges
        self.axes.set(xlim=sorted(x_edges), ylim=sorted(y_edges), autoscale_on=False)
        self.axes.set_xlabel(_label("x", units[0]), parse_math=False)
        self.axes.set_ylabel(_label("y", units[1]), parse_math=False)
        bar = self.axes.inset_axes((1.03, 0, 0.04, 1))
        figure.colorbar(self.image, cax=bar, label=_label(quantity.label, unit))

    def show(self, values: NDArray[Any], reason: NDArray[np.uint8]) -> None:
        rows = np.flatnonzero((reason != Reason.NOT_SCANNED.value).any(1))
        self.image.set_visible(len(rows) > 0)
        if not len(rows):
            return
        scanned = slice(rows[0], rows[-1] + 1)
        valid = reason[scanned] == Reason.VALID.value
        shown = np.multiply(values[scanned], self._scale, dtype=np.float32)
        good = shown[valid]
        shown[~valid] = np.nan
        self.image.set_data(shown)
        bottom, top = np.interp([scanned.start, scanned.stop], [0, len(values)], self._edges[1])
        self.image.set_extent((*self._edges[0], bottom, top))
        if good.size:
            self.image.set_clim(self._limits(good[:: good.size // _MOST_FOR_LIMITS + 1]))

    def _limits(self, values: NDArray[np.float32]) -> tuple[float, float]:
        low, high = np.nanpercentile(values, [1, 99]).tolist()
        # White means zero, unless the field has an offset that would wash the picture out.
        if self._signed and low < 0 < high:
            return -max(-low, high), max(-low, high)
        return (low, high) if high > low else (low - 1, low + 1)


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def pixel_edges(centers: NDArray[np.float64], other: NDArray[np.float64]) -> tuple[float, float]:
    """Outer pixel edges. An axis of one position borrows the other's pixel size."""
    step, borrowed = ((axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in (centers, other))
    half = (step or abs(borrowed) or 1.0) / 2
    return float(centers[0] - half), float(centers[-1] + half)
