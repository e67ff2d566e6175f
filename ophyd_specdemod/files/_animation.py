"""A series of frames as an animation."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ._channels import pixels, reasons
from ._png import draw_channel, shown_scale

if TYPE_CHECKING:
    import xarray

_MILLISECONDS = 200


def write_animation(series: "xarray.Dataset", channel: str, path: Path) -> None:
    first = next(pictures := _pictures(series, channel))
    first.save(path, "GIF", save_all=True, append_images=pictures, duration=_MILLISECONDS, loop=0)


def _pictures(series: "xarray.Dataset", channel: str) -> Iterator[Image.Image]:
    frames = [series.isel(frame=index) for index in range(series.sizes["frame"])]
    canvas = FigureCanvasAgg(figure := Figure((6.8, 5.0), dpi=100))
    picture = draw_channel(figure, frames[0], channel)
    if legend := picture.axes.get_legend():
        legend.remove()
    title, scale = picture.axes.get_title(), shown_scale(frames[0], channel)[0]
    values = np.array([pixels(frame, channel) for frame in frames]) * scale
    reason = np.array([reasons(frame, channel) for frame in frames])
    # One colour scale for all, or a change would not show.
    picture.show(np.concatenate(values), np.concatenate(reason))
    limits = picture.image.get_clim()
    for frame, its_values, its_reason in zip(frames, values, reason, strict=True):
        picture.show(its_values, its_reason)
        picture.image.set_clim(limits)
        picture.axes.set_title(f"{title}\n{_moment(frame)}".strip(), parse_math=False, size=10)
        canvas.draw()
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _moment(frame: "xarray.Dataset") -> str:
    number = f"frame {frame['frame'].item()}"
    return f"{number}, {frame['row_time'].mean().item():.1f} s" if "row_time" in frame else number
