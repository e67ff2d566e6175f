"""An image as a Gwyddion file, and back."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gwyfile
import numpy as np
from gwyfile.objects import GwyContainer, GwyDataField

from ..documents.picture import pixel_edges
from ._channels import as_text, channels, in_si, pixels, reasons, units_of
from ._map_formats import check_size, choose_channel, companions
from ._text import is_number

if TYPE_CHECKING:
    import xarray

_SPELLINGS = {"1": "", "1/s": "s^-1"}
_NUMERIC_SETTINGS = ("angle", "standoff", "nv_theta", "nv_phi")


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


def read_gwyddion(path: Path, channel: str | None) -> "xarray.Dataset":
    """The picture as Gwyddion shows it, with y upwards. Masked pixels are not valid."""
    import xarray

    damaged = "It is cut off or damaged. Save it again from Gwyddion."
    try:
        entries = gwyfile.load(str(path))
    except Exception:  # gwyfile raises whatever its parser runs into.
        raise ValueError(damaged) from None
    roots = [key.removesuffix("/data") for key in entries if re.fullmatch(r"/\d+/data", key)]
    titles = [str(entries.get(f"{root}/data/title", root[1:])) for root in roots]
    # Gwyddion lets channels share a title.
    keys = {
        title if titles.count(title) == 1 else f"{title} {root[1:]}": root
        for title, root in zip(titles, roots, strict=True)
    }
    name = choose_channel(list(keys), channel)
    root = keys[name]
    try:
        field = entries[f"{root}/data"]
        shape = field.data.shape
        arrays = {
            ours: (other.data[::-1].copy(), _unit(other, "si_unit_z"))
            for theirs, ours in companions(name).items()
            if theirs in keys and (other := entries[f"{keys[theirs]}/data"]).data.shape == shape
        }
        valid = arrays.pop("valid", (np.ones(shape),))[0] > 0
        if f"{root}/mask" in entries:
            valid &= entries[f"{root}/mask"].data[::-1] <= 0
        x = field.get("xoff", 0.0) + (np.arange(shape[1]) + 0.5) * field["xreal"] / shape[1]
        y = field.get("yoff", 0.0) + (np.arange(shape[0]) + 0.5) * field["yreal"] / shape[0]
        lateral, meta = _unit(field, "si_unit_xy"), dict(entries.get(f"{root}/meta", {}))
    except (KeyError, ValueError, TypeError, AttributeError):
        raise ValueError(damaged) from None
    check_size(shape)
    scale, lateral = (1e6, "µm") if lateral == "m" else (1, lateral)
    attrs = {key: meta[key] for key in ("uid", "scan_id", "sample") if key in meta}
    for key in _NUMERIC_SETTINGS:
        if is_number(text := str(meta.get(key))) and "," not in text:
            attrs[key] = float(text)
    variables: dict[str, Any] = {
        ours: (("y", "x"), values, {"units": unit}) for ours, (values, unit) in arrays.items()
    }
    axes = {"y": -y[::-1], "x": x}
    coords = {axis: (axis, values * scale, {"units": lateral}) for axis, values in axes.items()}
    return xarray.Dataset(variables | {"valid": (("y", "x"), valid)}, coords, attrs)


def _unit(field: GwyDataField, key: str) -> str:
    return str(field.get(key, {}).get("unitstr", ""))
