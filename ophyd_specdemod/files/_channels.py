"""What an image holds, in the terms that every export needs."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..demod import Reason
from ..documents import RETRACE

if TYPE_CHECKING:
    import xarray

# `valid` judges the resonance. It says nothing of the count rate, or of a height beside it.
_FROM_RESONANCE = ("field", "frequency", "linewidth", "contrast", "gradient", "iso_b")
_RECONSTRUCTED = ("magnetization", "current_x", "current_y")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3}
_PREFIXES |= {"k": 1e3, "M": 1e6, "G": 1e9}
_BASES = {"m", "V", "A", "Hz", "T", "s", "N", "W", "K", "rad", "T/m", "A/m"}
_SPELLED = {"micron": "µm", "microns": "µm", "micrometer": "µm", "micrometre": "µm"}


def channels(image: "xarray.Dataset") -> list[str]:
    """The numbers that belong to pixels or lines: variables, then coordinates such as stage_x."""
    return [
        str(name)
        for name in [*image.data_vars, *image.coords]
        if name not in ("x", "y")
        and set(image[name].dims) in ({"y", "x"}, {"y"}, {"x"})
        and image[name].dtype.kind in "biuf"
    ]


def pixels(image: "xarray.Dataset", name: str) -> NDArray[Any]:
    """A channel on (y, x). A value for a whole line is repeated along it."""
    return image[name].variable.set_dims({"y": image.sizes["y"], "x": image.sizes["x"]}).values


def units_of(image: "xarray.Dataset", name: str) -> str:
    return str(image[name].attrs.get("units") or "")


def in_si(units: str) -> tuple[float, str]:
    """A factor and a unit without prefix: nm is 1e-9 m. Units that are not known stay."""
    units = _SPELLED.get(units, units)
    if units[:1] in _PREFIXES and units[1:] in _BASES:
        return _PREFIXES[units[0]], units[1:]
    return 1.0, units


def reasons(image: "xarray.Dataset", name: str) -> NDArray[np.uint8]:
    """For each pixel of a channel, the `Reason` why it should not be trusted."""
    suffix = RETRACE if name.endswith(RETRACE) else ""
    reason = np.zeros((image.sizes["y"], image.sizes["x"]), np.uint8)
    only_light = name.startswith("count_rate") and "field" not in image and "iso_b" not in image
    derived = "reconstructed" in image.attrs and name.startswith(_RECONSTRUCTED)
    if (name.startswith(_FROM_RESONANCE) or only_light or derived) and f"valid{suffix}" in image:
        reason[pixels(image, f"valid{suffix}") == 0] = Reason.NO_DIP
    reason[~np.isfinite(pixels(image, name))] = Reason.NO_DIP
    if f"reason{suffix}" in image:
        unscanned = pixels(image, f"reason{suffix}") == Reason.NOT_SCANNED.value
        reason[unscanned] = Reason.NOT_SCANNED
    return reason


def as_text(value: Any) -> str:
    """Text that every format can hold. Anything but a string is written as JSON."""
    if not isinstance(value, str):
        value = json.dumps(value, ensure_ascii=False, default=_plain)
    return value.replace("\0", "\ufffd").encode("utf-8", "replace").decode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else str(value)
