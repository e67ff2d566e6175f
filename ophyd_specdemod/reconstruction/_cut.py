"""The pixels along a line through an image."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..checks import finite, not_negative
from ._map import FieldMap, metres_per_unit

if TYPE_CHECKING:
    import xarray

LEAST_POINTS = 12


def line_cut(
    image: "xarray.Dataset",
    start: tuple[float, float] | None = None,
    stop: tuple[float, float] | None = None,
    width: float = 0.0,
) -> "xarray.Dataset":
    """The valid pixels in a band from `start` to `stop`, for `fit_edges` and `fit_wall`.

    Nothing is interpolated or averaged, so each point keeps its own, independent error.

    Parameters
    ----------
    image
        As for `reconstruct`. It may be a single row or column.
    start, stop
        (x, y) in the units of the image's axes. By default the ends of a single row or column,
        in the order in which it is stored.
    width
        Of the band, in the units of x. It is at least one pixel. From three pixels on, the fits
        also find how far the band is from crossing at a right angle.

    Returns
    -------
    xarray.Dataset
        `field`, and `field_error` if the image has it, in tesla. `distance` runs along the cut and
        `across` to its left, in metres. `azimuth` is its direction on the stage, in degrees, and
        `pixel` is a pixel's length along it, in metres.
    """
    import xarray

    scan = FieldMap.of(image)
    if start is None and stop is None and 1 in scan.field.shape:
        start, stop = ((float(image.x[end]), float(image.y[end])) for end in (0, -1))
    scales = metres_per_unit(image, "x"), metres_per_unit(image, "y")
    first, last = _place("start", start, scales), _place("stop", stop, scales)
    if first == last:
        raise ValueError("The cut has no length. Give a stop that differs from its start.")
    heading = (last - first) / abs(last - first)
    own = (scan.x + 1j * scan.y[:, None] - first) / heading
    dy, dx = scan.pixel
    one_pixel = max(abs(heading.real) * dy, abs(heading.imag) * dx)
    half, slack = max(not_negative("width", width) * scales[0], one_pixel) / 2, 1e-6 * one_pixel
    chosen = scan.usable & (np.abs(own.imag - slack) <= half)
    chosen &= (own.real >= -slack) & (own.real <= abs(last - first) + slack)
    if chosen.sum() < LEAST_POINTS:
        raise ValueError(
            f"The cut holds {chosen.sum()} valid pixels and needs {LEAST_POINTS}. Give start and "
            "stop as (x, y) in the image's own units, or make it longer or wider."
        )
    order = np.argsort(own.real[chosen], kind="stable")

    def points(values: Any, units: str) -> tuple[Any, ...]:
        return "point", values[chosen][order], {"units": units}

    variables = {"field": points(scan.field, "T")}
    if scan.error is not None:
        variables["field_error"] = points(scan.error, "T")
    coords = {"distance": points(own.real, "m"), "across": points(own.imag, "m")}
    azimuth = float(np.angle(heading, deg=True) + scan.angle) % 360
    wide = bool(np.ptp(own.imag[chosen]) > 1.9 * one_pixel)
    step = float(np.hypot(heading.real * dx, heading.imag * dy))
    attrs = image.attrs | {"azimuth": azimuth, "wide": int(wide), "pixel": step}
    return xarray.Dataset(variables, coords, attrs)


def _place(name: str, point: Any, scales: tuple[float, float]) -> complex:
    if np.shape(point) != (2,):
        raise ValueError(f"{name} is (x, y) in the image's units, such as (1.5, 0.2), not {point}.")
    return complex(finite(name, point[0]) * scales[0], finite(name, point[1]) * scales[1])
