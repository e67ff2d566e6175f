"""A reconstruction as a figure: a moment, a current with streamlines, or a vector field."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from ..documents.picture import Picture, panels
from ._channels import as_text, in_si, pixels, reasons, units_of
from ._png import draw_channel

if TYPE_CHECKING:
    import xarray

_COMPONENTS = {
    "magnetization": ["magnetization"],
    "current": ["current_x", "current_y"],
    "vector": ["field_x", "field_y", "field_z"],
}
# Below this share of the colour scale, a streamline would only trace noise.
_WEAKEST_STREAM = 0.15
_STREAMLINES = 6


def is_source(image: "xarray.Dataset") -> bool:
    names = _COMPONENTS.get(str(image.attrs.get("reconstructed")))
    return names is not None and all(name in image for name in names)


def draw_source(image: "xarray.Dataset") -> Figure:
    figure, kind = Figure((6.4, 5.0)), image.attrs["reconstructed"]
    if kind == "current":
        size = np.hypot(image.current_x, image.current_y)
        # Under a name that `valid` applies to, and that is not drawn as signed.
        named = image.assign(
            current_x_size=size.assign_attrs(units="A/m", long_name="Sheet current")
        )
        pictures = [draw_channel(figure, named, "current_x_size")]
        _add_streamlines(pictures[0].axes, image)
    else:
        names = _COMPONENTS[kind]
        rooms = panels(figure, len(names))
        pictures = [
            draw_channel(room, image, name) for room, name in zip(rooms, names, strict=True)
        ]
    top = max(map(_strongest, pictures)) or 1.0
    for picture in pictures:
        picture.image.set_clim(0 if kind == "current" else -top, top)
    if caution := image.attrs.get("caution"):
        text = textwrap.fill(as_text(caution), 90)
        figure.text(0.02, -0.03, text, va="top", color="firebrick", size="small", parse_math=False)
    return figure


def _strongest(picture: Picture) -> float:
    """A source may fill under 1 % of the image, so a percentile of all pixels would clip it."""
    sizes = np.abs(np.ma.compressed(np.ma.asarray(picture.image.get_array())))
    return _plateau(sizes) if sizes.size else 0.0


def _plateau(sizes: np.ndarray) -> float:
    return float(np.percentile(sizes[sizes >= 0.05 * np.percentile(sizes, 99.99)], 98))


def _add_streamlines(axes: Axes, image: "xarray.Dataset") -> None:
    """Contours of the stream function, so that equal currents flow between neighbouring lines."""
    image = image.sortby(["y", "x"])
    if min(image.sizes["x"], image.sizes["y"]) < 2:
        return
    # The components are the stage's, and the picture's axes are the region's.
    current = pixels(image, "current_x") + 1j * pixels(image, "current_y")
    current = np.nan_to_num(current) * np.exp(-1j * np.radians(image.attrs.get("angle", 0.0)))
    x, y = image.x.values, image.y.values
    x_metres, y_metres = (in_si(units_of(image, axis))[0] for axis in "xy")
    size = np.abs(current)
    strong = (size > _WEAKEST_STREAM * _plateau(size)) & (reasons(image, "current_x") == 0)
    if not strong.any():
        return
    stream = _stream_function(current, (y[1] - y[0]) * y_metres, (x[1] - x[0]) * x_metres)
    low, high = np.percentile(stream[strong], [1, 99])
    if not high > low:
        return
    levels = low + (high - low) * (np.arange(_STREAMLINES) + 0.5) / _STREAMLINES
    shown = np.ma.array(stream, mask=~strong)
    lines = axes.contour(x, y, shown, levels, colors="k", linewidths=0.5, linestyles="solid")
    for number, level in enumerate(lines.allsegs):
        for line in (line for line in level if len(line) > 12):
            at = int((len(line) - 3) * (0.2 + 0.6 * number / _STREAMLINES))
            tail, head = line[at], line[at + 2]
            here = np.argmin(np.abs(y - tail[1])), np.argmin(np.abs(x - tail[0]))
            step = complex(*(head - tail) * [x_metres, y_metres])
            if (step * current[here].conjugate()).real < 0:
                tail, head = head, tail
            arrow = {"arrowstyle": "-|>", "color": "k", "lw": 0, "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", head, tail, arrowprops=arrow | {"mutation_scale": 9})


def _stream_function(current: np.ndarray, dy: float, dx: float) -> np.ndarray:
    """g with J = (∂g/∂y, −∂g/∂x), summed along the first row and then up each column."""
    rise = current.real * dy
    run = -current.imag[0] * dx
    stream = np.cumsum(rise, 0) - (rise + rise[0]) / 2 + np.cumsum(run) - run / 2
    return ndimage.uniform_filter(stream, 3, mode="nearest")
