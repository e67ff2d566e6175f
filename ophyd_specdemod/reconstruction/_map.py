"""A dataset as plain arrays in SI units, after checking that it is a map of a field."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..checks import finite

if TYPE_CHECKING:
    import xarray

Array = NDArray[Any]

MAX_PIXELS = 2048 * 2048
MAX_SIDE = 8192
_METRES = {"m": 1.0, "mm": 1e-3, "µm": 1e-6, "um": 1e-6, "nm": 1e-9, "pm": 1e-12}
_METRES |= dict.fromkeys(["micron", "microns", "micrometer", "micrometre"], 1e-6)
_TESLA = {"T": 1.0, "mT": 1e-3, "µT": 1e-6, "uT": 1e-6, "nT": 1e-9, "G": 1e-4, "mG": 1e-7}
_TESLA |= {"tesla": 1.0, "Tesla": 1.0, "gauss": 1e-4, "Gauss": 1e-4}
# Allows for positions that were rounded when they were saved.
_UNEVEN_PIXELS = 0.05
_STRONGEST_CONTRAST = 0.5


@dataclass(frozen=True)
class FieldMap:
    """Arrays on (y, x) in tesla and metres. Both axes ascend."""

    field: Array
    error: Array | None
    usable: Array
    y: Array
    x: Array
    angle: float
    """Of the image's x axis from the stage's, in degrees."""
    order: tuple[slice, slice]
    """Turns an array from the dataset's order into this one, and back."""

    @classmethod
    def of(cls, image: "xarray.Dataset") -> "FieldMap":
        _check_shape(image)
        y, x = (_positions(image, name) for name in "yx")
        rows, columns = (slice(None, None, -1 if axis[-1] < axis[0] else 1) for axis in (y, x))

        def values(name: str) -> Array:
            if not set(image[name].dims) <= {"y", "x"} or image[name].dtype.kind not in "biuf":
                raise ValueError(f"{name} must hold real numbers on (y, x). Select one image.")
            spread = image[name].variable.set_dims({"y": len(y), "x": len(x)})
            return np.array(spread.values[rows, columns], float)

        tesla = _factor(image, "field", _TESLA, 1.0)
        field, error = values("field") * tesla, None
        usable = np.isfinite(field)
        if "valid" in image:
            usable &= values("valid") > 0
        if "field_error" in image:
            stated = values("field_error") * _factor(image, "field_error", _TESLA, tesla)
            known = np.isfinite(stated) & (stated > 0)
            # Error bars that are all zero or NaN are a placeholder.
            if (usable & known).any():
                usable &= known
                error = np.where(usable, stated, np.median(stated[usable]))
        if not usable.any():
            raise ValueError("The image has no valid pixel. Choose another scan.")
        if (contrast := np.ptp(np.percentile(field[usable], [1, 99]))) > _STRONGEST_CONTRAST:
            raise ValueError(
                f"The field varies by {contrast:.3g} T, which no NV centre can follow. "
                "Give it in tesla, or state its units, such as µT."
            )
        field[~usable] = np.median(field[usable])
        return cls(field, error, usable, y[rows], x[columns], _angle(image), (rows, columns))

    @property
    def pixel(self) -> tuple[float, float]:
        """(dy, dx). An axis of one position borrows the other's."""
        dy, dx = (float(np.ptp(axis)) / max(len(axis) - 1, 1) for axis in (self.y, self.x))
        return dy or dx, dx or dy

    def scatter(self, error: Array | float = 1.0) -> float:
        """The white noise in units of `error`, or NaN if too few usable pixels are neighbours.

        A stray field is smooth over the stand-off, so the finest ripple of a map is noise.
        """
        second = np.array([1.0, -2.0, 1.0])
        stencil = np.outer(second, second)
        whole = ndimage.binary_erosion(self.usable, np.ones_like(stencil))
        if whole.sum() < 25:
            return np.nan
        variance = ndimage.convolve(np.broadcast_to(error, whole.shape) ** 2, stencil**2)
        return robust_rms((ndimage.convolve(self.field, stencil) / np.sqrt(variance))[whole])


def robust_rms(values: Array) -> float:
    """The standard deviation of Gaussian noise about zero, whatever a few outliers do."""
    return 1.4826 * float(np.median(np.abs(values)))


def metres_per_unit(image: "xarray.Dataset", axis: str) -> float:
    return _factor(image, axis, _METRES)


def _check_shape(image: "xarray.Dataset") -> None:
    if "field" not in getattr(image, "data_vars", ()) or set(image.field.dims) != {"y", "x"}:
        raise ValueError("image must be a Dataset with `field` on (y, x), as load_image gives.")
    rows, columns = image.sizes["y"], image.sizes["x"]
    if not 0 < rows * columns <= MAX_PIXELS or max(rows, columns) > MAX_SIDE:
        raise ValueError(
            f"The map has {rows} × {columns} pixels, and the limit is {MAX_PIXELS:,} in all and "
            f"{MAX_SIDE} a side. Crop or bin it."
        )


def _positions(image: "xarray.Dataset", name: str) -> Array:
    factor = metres_per_unit(image, name)
    axis = np.asarray(image[name].values, float) * factor
    step = abs(axis[-1] - axis[0]) / max(len(axis) - 1, 1)
    astray = np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max()
    if not astray <= _UNEVEN_PIXELS * step or (len(axis) > 1 and not step):
        raise ValueError(
            f"The {name} axis is not evenly spaced. Interpolate the map onto an even grid first."
        )
    return axis


def _factor(
    image: "xarray.Dataset", name: str, known: Mapping[str, float], default: float | None = None
) -> float:
    # The Greek letter and the micro sign look alike.
    units = str(image[name].attrs.get("units") or "").strip().replace("\u03bc", "µ")
    if factor := known.get(units) if units else default:
        return factor
    raise ValueError(
        f"{name} has {f'the unknown units {units!r}' if units else 'no units'}. Convert it to one "
        f"of {', '.join(list(known)[:5])}, and name that in image.{name}.attrs['units']."
    )


def _angle(image: "xarray.Dataset") -> float:
    # Arithmetic on a dataset may drop its attributes, but it keeps the coordinates.
    turned = {"stage_x", "stage_y"} <= set(image.variables) and image.sizes["x"] > 1
    if turned and "angle" not in image.attrs:
        row = (image.stage_x + 1j * image.stage_y).isel(y=0).values
        return float(np.angle((row[-1] - row[0]) / float(image.x[-1] - image.x[0]), deg=True))
    return finite("The image's angle", image.attrs.get("angle", 0.0))
