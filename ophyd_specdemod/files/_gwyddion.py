"""An image as a Gwyddion file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from gwyfile.objects import GwyContainer, GwyDataField

from ..documents.picture import pixel_edges
from ._channels import as_text, channels, in_si, pixels, reasons, units_of

if TYPE_CHECKING:
    import xarray

_SPELLINGS = {"1": "", "1/s": "s^-1"}


def write_gwyddion(image: "xarray.Dataset", path: Path) -> None:
    (x_factor, x_unit), (y_factor, y_unit) = (in_si(units_of(image, axis)) for axis in "xy")
    about = dict(image.attrs)
    if x_unit != y_unit:
        # Gwyddion has one unit for both axes.
        about |= {"x units": x_unit, "y units": y_unit}
    x, y = image.x.values * x_factor, image.y.values * y_factor
    # Gwyddion's y runs down the screen. With -y there, the picture is not mirrored.
    columns, rows = _rising(x), _rising(-y)
    borrowed = (np.zeros(1), np.zeros(1)) if x_unit != y_unit else (y, x)
    left, right = _extent(x[columns], borrowed[0], x_factor)
    top, bottom = _extent(-y[rows], borrowed[1], y_factor)

    def data_field(values: np.ndarray, unit: str) -> GwyDataField:
        lateral = x_unit if x_unit == y_unit else ""
        size = right - left, bottom - top, left, top
        return GwyDataField(values[rows, columns], *size, as_text(lateral), as_text(unit))

    entries: dict[str, Any] = {}
    for number, name in enumerate(channels(image)):
        factor, unit = in_si(units_of(image, name))
        values = np.multiply(pixels(image, name), factor, dtype=float)
        masked = (reasons(image, name) > 0) & (not name.startswith(("valid", "reason")))
        # Gwyddion has no NaN.
        if not (finite := np.isfinite(values)).all():
            values[~finite] = np.median(values[~masked]) if not masked.all() else 0
        entries[f"/{number}/data"] = data_field(values, _SPELLINGS.get(unit, unit))
        entries[f"/{number}/data/title"] = as_text(name)
        entries[f"/{number}/data/visible"] = number == 0
        entries[f"/{number}/data/realsquare"] = bool(0.1 < (right - left) / (bottom - top) < 10)
        entries[f"/{number}/meta"] = _container({as_text(k): as_text(v) for k, v in about.items()})
        if masked.any():
            entries[f"/{number}/mask"] = data_field(masked.astype(float), "")
    _container(entries).tofile(str(path))


def _rising(axis: np.ndarray) -> slice:
    return slice(None, None, -1 if axis[-1] < axis[0] else 1)


def _extent(axis: np.ndarray, other: np.ndarray, factor: float) -> tuple[float, float]:
    """Outer edges, such that a lone pixel is one of the positioner's units wide, not a metre."""
    low, high = pixel_edges(axis / factor, other / factor)
    return low * factor, high * factor


def _container(entries: dict[str, Any]) -> GwyContainer:
    # Left to guess, gwyfile writes a string of one letter as a byte.
    strings = {key: "s" for key, value in entries.items() if isinstance(value, str)}
    return GwyContainer(entries, strings)
