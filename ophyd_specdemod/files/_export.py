"""Writing an image to a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import one_of
from ._channels import as_text, channels
from ._target import check_target, replacing

if TYPE_CHECKING:
    import xarray

_SUFFIXES = (".nc", ".gwy", ".csv", ".png", ".gif")


def export_image(
    image: "xarray.Dataset",
    path: str | os.PathLike[str],
    overwrite: bool = False,
    *,
    channel: str | None = None,
) -> Path:
    """Write an image in the format that the suffix names. The file appears whole or not at all.

    Parameters
    ----------
    image
        From `load_image` or `reconstruct`, or any dataset with variables on (y, x).
    path
        `.nc`, `.gwy` and `.csv` hold every variable, and `.png` is a figure. A series on
        (frame, y, x) goes to `.nc`, or to `.gif` as an animation.
    overwrite
        Whether to replace a file that exists.
    channel
        The variable that a `.png` or `.gif` shows. By default it is the first, or all the
        components of a reconstructed current or field.
    """
    target = check_export(path, overwrite, channel)
    sizes, variables = getattr(image, "sizes", {}), getattr(image, "data_vars", {})
    series = any({"frame", "y", "x"} <= set(variables[name].dims) for name in variables)
    one = image.isel(frame=0) if series and sizes["frame"] else image
    if not (variables and sizes.get("x") and sizes.get("y") and channels(one)):
        raise ValueError("image must be a Dataset with variables on (y, x), as load_image gives.")
    _check_series(target, series)
    # Each writer's library is imported only when it is needed.
    with replacing(target) as partial:
        match target.suffix.lower():
            case ".nc":
                _write_netcdf(image, partial)
            case ".gwy":
                from ._gwyddion import write_gwyddion

                write_gwyddion(image, partial)
            case ".csv":
                from ._csv import write_csv

                write_csv(image, partial)
            case ".gif":
                from ._animation import write_animation

                names = sorted(channels(one), key=lambda name: -one[name].ndim)
                write_animation(image, one_of("channel", channel or names[0], names), partial)
            case ".png":
                from ._png import draw_image, write_png
                from ._source_figure import draw_source, is_source

                names = sorted(channels(image), key=lambda name: -image[name].ndim)
                if not channel and is_source(image):
                    figure = draw_source(image)
                else:
                    figure = draw_image(image, one_of("channel", channel or names[0], names))
                write_png(image, figure, partial)
    return target


def check_export(path: str | os.PathLike[str], overwrite: bool, channel: str | None) -> Path:
    """Raise now what `export_image` would raise of these arguments, before any long work.

    Parameters
    ----------
    path
        The file to be written, ending in `.nc`, `.gwy`, `.csv`, `.png` or `.gif`.
    overwrite
        Whether it may replace a file that exists.
    channel
        The variable that a `.png` or `.gif` is to show, or None.
    """
    target = check_target(path, _SUFFIXES, overwrite)
    if channel is not None and target.suffix.lower() not in (".png", ".gif"):
        raise ValueError(f"A {target.suffix} file holds every channel. Choose one only for a .png.")
    return target


def _check_series(target: Path, series: bool) -> None:
    if series and target.suffix.lower() not in (".nc", ".gif"):
        raise ValueError(
            f"A {target.suffix} file holds one image. Write frames to .nc or .gif, or choose one, "
            "as in frames.sel(frame=0)."
        )
    if not series and target.suffix.lower() == ".gif":
        raise ValueError("A .gif shows frames. Give load_image(run, frames=True).")


def _write_netcdf(image: "xarray.Dataset", path: Path) -> None:
    image = image.copy()
    image.attrs = _netcdf_attrs(image.attrs)
    for variable in image.variables.values():
        variable.attrs = _netcdf_attrs(variable.attrs)
    image.to_netcdf(path, engine="h5netcdf")


def _netcdf_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """netCDF holds text, numbers and lists of numbers, and no booleans."""

    def storable(value: Any) -> Any:
        items = value if isinstance(value, list | tuple) else [value]
        if all(isinstance(item, int | float | np.generic | np.ndarray) for item in items):
            array = np.asarray(value)
            if array.dtype.kind in "biuf" and array.ndim < 2 and array.size:
                return (array.astype(np.int8) if array.dtype == bool else array)[()]
        return as_text(value)

    return {str(key): storable(value) for key, value in attrs.items() if value is not None}
