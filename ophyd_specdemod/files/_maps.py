"""Field maps from other microscopes, as the dataset that `load_image` would give."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import positive
from ._channels import in_si
from ._map_formats import Matrix, read_matrix, read_netcdf, read_npy

if TYPE_CHECKING:
    import xarray

_MAX_BYTES = 1_000_000_000
# A bare matrix counts as tesla only while its values could be a stray field in tesla.
_WIDEST_UNLABELLED, _HIGHEST_UNLABELLED = 0.02, 0.5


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
        In µm, one size or (x, y). Needed for a file whose axes are missing or have no unit, and
        refused for others.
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
        if start.startswith(b"GWYP"):
            from ._gwyddion import read_gwyddion

            image = read_gwyddion(file, channel)
        else:
            image = read_netcdf(file, channel, "scipy" if start.startswith(b"CDF") else "h5netcdf")
        return _with_lengths(image, pixel_size, top_first)
    if channel is not None:
        raise ValueError("It holds a single matrix. Leave out the channel.")
    matrix = read_npy(file) if start.startswith(np.lib.format.MAGIC_PREFIX) else read_matrix(file)
    return _of_matrix(matrix, pixel_size, top_first)


def _of_matrix(matrix: Matrix, pixel_size: Any, top_first: bool) -> "xarray.Dataset":
    import xarray

    if matrix.extent:
        if pixel_size is not None or top_first:
            raise ValueError("Its heading gives its size. Leave out --pixel-size and --top-first.")
        pixel_size, top_first = np.divide(matrix.extent, matrix.values.shape[::-1]), True
    image = xarray.Dataset({"field": (("y", "x"), matrix.values, {"units": matrix.units})})
    return _with_lengths(image, pixel_size, top_first)


def _with_lengths(image: "xarray.Dataset", pixel_size: Any, top_first: bool) -> "xarray.Dataset":
    """Axes that are missing or have no unit get the caller's pixel size."""
    if top_first:
        if "y" in image.coords:
            raise ValueError("It has its own y axis. Leave out --top-first.")
        image = image.isel(y=slice(None, None, -1))
    if all(image[name].attrs.get("units") for name in "xy"):
        if pixel_size is not None:
            raise ValueError("It has its own axes. Leave out --pixel-size.")
        return image
    if pixel_size is None or np.size(pixel_size) not in (1, 2):
        raise ValueError(
            "It has no axes with units. Give --pixel-size in µm, as one size or as x and y."
        )
    for name, size in zip("xy", np.broadcast_to(pixel_size, 2).tolist(), strict=True):
        if image[name].dtype.kind not in "iuf":
            raise ValueError(f"Its {name} axis does not hold numbers. Save positions there.")
        # Scaled and not replaced, so that a reversed or uneven axis stays so.
        places = image[name].values.astype(float)
        step = np.ptp(places) / max(len(places) - 1, 1) or 1.0
        places *= positive("pixel_size", size) / step
        image = image.assign_coords({name: (name, places, {"units": "µm"})})
    return image


def _set_unit(image: "xarray.Dataset", unit: str | None) -> None:
    stated = image.field.attrs.get("units")
    if stated and unit and in_si(unit) != in_si(str(stated)):
        raise ValueError(f"It says that its unit is {stated}, not {unit}. Leave out --unit.")
    values = image.field.values[np.isfinite(image.field.values)]
    if values.size and not (stated or unit):
        low, high = np.percentile(values, [1, 99])
        if high - low > _WIDEST_UNLABELLED or max(-low, high) > _HIGHEST_UNLABELLED:
            raise ValueError(
                f"It states no unit, and its values from {low:.4g} to {high:.4g} are unlike a "
                "stray field in tesla. Give --unit, such as mT or uT."
            )
    image["field"].attrs["units"] = stated or unit or "T"
