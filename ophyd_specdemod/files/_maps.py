"""Field maps from other microscopes, as the dataset that `load_image` would give."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import positive
from ._map_formats import Matrix, read_matrix, read_netcdf, read_npy

if TYPE_CHECKING:
    import xarray

_MAX_BYTES = 1_000_000_000
# A bare matrix counts as tesla only while its values could be a stray field in tesla.
_LARGEST_UNLABELLED = 0.02


def load_map(
    path: str | os.PathLike[str],
    *,
    pixel_size: float | tuple[float, float] | None = None,
    unit: str | None = None,
    channel: str | None = None,
    top_first: bool = False,
) -> "xarray.Dataset":
    """A map of the field along the NV axis, from a `.nc`, `.gwy` or `.npy` file or a text matrix.

    Parameters
    ----------
    path
        The file. Its content, not its name, says what kind it is.
    pixel_size
        In µm, one size or (x, y). Needed for a file that has no axes, and refused for others.
    unit
        Of the field, such as "µT", for a file that states none. By default tesla.
    channel
        The variable of a `.nc` file or the title in a `.gwy` file. By default `field`, or the
        only one.
    top_first
        Whether the first row of a bare matrix is the top of the picture. By default it is the
        lowest y. The wrong choice mirrors the map, and with it the NV axis.

    Returns
    -------
    xarray.Dataset
        `field` on (y, x), with `field_error` and `valid` if the file has them.
    """
    file = Path(path).expanduser()
    try:
        image = _read(file, pixel_size, channel, top_first)
        _set_unit(image, unit)
    except OSError as error:
        raise type(error)(f"Cannot read {file}: {error.strerror or error}.") from None
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    image.attrs.setdefault("sample", file.stem)
    return image


def _read(file: Path, pixel_size: Any, channel: str | None, top_first: bool) -> "xarray.Dataset":
    if not 0 < (size := file.stat().st_size) <= _MAX_BYTES or not file.is_file():
        problem = "over 1 GB. Crop it" if size > _MAX_BYTES else "empty, or not a file. Name a map"
        raise ValueError(f"It is {problem}.")
    with file.open("rb") as opened:
        start = opened.read(8)
    if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"GWYP")):
        if pixel_size is not None or top_first:
            raise ValueError("It has its own axes. Leave out --pixel-size and --top-first.")
        if start.startswith(b"GWYP"):
            from ._gwyddion import read_gwyddion

            return read_gwyddion(file, channel)
        return read_netcdf(file, channel, "scipy" if start.startswith(b"CDF") else "h5netcdf")
    if channel is not None:
        raise ValueError("It holds a single matrix. Leave out the channel.")
    matrix = read_npy(file) if start.startswith(np.lib.format.MAGIC_PREFIX) else read_matrix(file)
    return _with_axes(matrix, pixel_size, top_first)


def _with_axes(matrix: Matrix, pixel_size: Any, top_first: bool) -> "xarray.Dataset":
    import xarray

    rows, columns = matrix.values.shape
    if matrix.extent:
        if pixel_size is not None or top_first:
            raise ValueError("Its heading gives its size. Leave out --pixel-size and --top-first.")
        dx, dy, top_first = matrix.extent[0] / columns, matrix.extent[1] / rows, True
    elif pixel_size is None or np.size(pixel_size) > 2 or not np.size(pixel_size):
        raise ValueError("It has no axes. Give --pixel-size in µm, as one size or as x and y.")
    else:
        dx, dy = (positive("pixel_size", size) for size in np.broadcast_to(pixel_size, 2).tolist())
    values = matrix.values[::-1] if top_first else matrix.values
    return xarray.Dataset(
        {"field": (("y", "x"), values, {"units": matrix.units})},
        {
            "y": ("y", np.arange(rows) * dy, {"units": "µm"}),
            "x": ("x", np.arange(columns) * dx, {"units": "µm"}),
        },
    )


def _set_unit(image: "xarray.Dataset", unit: str | None) -> None:
    stated = image.field.attrs.get("units")
    if stated and unit and unit != stated:
        raise ValueError(f"It says that its unit is {stated}, not {unit}. Leave out --unit.")
    if not (stated or unit):
        values = image.field.values[np.isfinite(image.field.values)]
        if values.size and (span := np.ptp(np.percentile(values, [1, 99]))) > _LARGEST_UNLABELLED:
            raise ValueError(
                f"It states no unit, and its values span {span:.3g}, which is too much for tesla. "
                "Give --unit, such as mT or uT."
            )
    image["field"].attrs["units"] = stated or unit or "T"
