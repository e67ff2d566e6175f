"""An image as a figure for a paper."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy import constants

from ..demod import Reason
from ..documents import Quantity
from ..documents.picture import INVALID_COLOUR, SHOWN_UNITS, Picture, run_title
from ._channels import as_text, in_si, pixels, reasons, units_of

if TYPE_CHECKING:
    import xarray

_INCHES = 6.4, 5.0
_DPI = 300, 900
_BOHR_PER_NM2 = constants.value("Bohr magneton") / 1e-18
_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def write_png(image: "xarray.Dataset", figure: Figure, path: Path) -> None:
    # At least one dot for each pixel, or a fine scan would lose lines.
    box = figure.axes[0].get_position()
    needed = max(
        image.sizes["x"] / box.width / _INCHES[0], image.sizes["y"] / box.height / _INCHES[1]
    )
    figure.savefig(path, format="png", dpi=int(np.clip(needed + 1, *_DPI)), bbox_inches="tight")


def draw_image(image: "xarray.Dataset", channel: str) -> Figure:
    figure = Figure(_INCHES)
    draw_channel(figure, image, channel)
    return figure


def draw_channel(figure: FigureBase, image: "xarray.Dataset", channel: str) -> Picture:
    values, reason = pixels(image, channel).astype(float), reasons(image, channel)
    axis_units = units_of(image, "x"), units_of(image, "y")
    scale, units = shown_scale(image, channel)
    label = as_text(image[channel].attrs.get("long_name") or channel)
    quantity = Quantity("<f8", units, 0, label)
    picture = Picture(figure, image.x.values, image.y.values, axis_units, channel, quantity)
    picture.show(values * scale, reason)
    assert picture.image.colorbar
    picture.image.colorbar.ax.yaxis.label.set_parse_math(False)
    picture.axes.set_title(as_text(_title(image)), parse_math=False)
    _add_scale_bar(picture.axes, axis_units[0])
    invalid = np.count_nonzero((reason != 0) & (reason != Reason.NOT_SCANNED.value))
    if invalid:
        picture.axes.legend(
            handles=[Patch(color=INVALID_COLOUR, label=f"Not valid ({invalid:,} px)")],
            loc="upper right",
            bbox_to_anchor=(1, 0),
            borderaxespad=2.6,
            borderpad=0,
            fontsize="small",
            frameon=False,
            handlelength=0.8,
        )
    return picture


def shown_scale(image: "xarray.Dataset", channel: str) -> tuple[float, str]:
    if channel.startswith("magnetization") and units_of(image, channel) == "A":
        return 1 / _BOHR_PER_NM2, "µB/nm²"
    values = pixels(image, channel).astype(float)[reasons(image, channel) == 0]
    return _shown(units_of(image, channel), values)


def _title(image: "xarray.Dataset") -> str:
    title = run_title(image.attrs) if "uid" in image.attrs else str(image.attrs.get("sample", ""))
    angle = image.attrs.get("angle")
    return f"{title}, turned by {angle:g}°".lstrip(", ") if angle else title


def _shown(units: str, values: np.ndarray) -> tuple[float, str]:
    """A factor and unit that make the colour bar's numbers short, unless a Picture has its own."""
    # Most of a map of currents is empty.
    rank = 99 if units == "A/m" else 50
    size = float(np.percentile(np.abs(values), rank)) if values.size else 0
    return _prefixed(size, units) if size and units not in SHOWN_UNITS else (1, units)


def _prefixed(size: float, units: str) -> tuple[float, str]:
    factor, base = in_si(units)
    power = int(np.floor(np.log10(size * factor) / 3 + 1e-9))
    if power not in _PREFIXES or in_si(f"m{base}")[0] == 1:
        return 1, units
    return factor / 1000.0**power, _PREFIXES[power] + base


def _add_scale_bar(axes: Axes, units: str) -> None:
    room = np.ptp(axes.get_xlim()) / 3.5
    decade = 10 ** np.floor(np.log10(room))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= room * (1 + 1e-9))
    scale, shown = _prefixed(length, units)
    bar = AnchoredSizeBar(
        axes.get_xaxis_transform(),
        length,
        f"{length * scale:g} {shown}".strip(),
        "lower right",
        pad=0.35,
        borderpad=0.5,
        sep=3,
    )
    bar.size_bar.get_children()[0].set(linewidth=3, joinstyle="bevel")
    bar.txt_label.get_children()[0].set_parse_math(False)
    bar.patch.set(alpha=0.85, linewidth=0)
    axes.add_artist(bar)
