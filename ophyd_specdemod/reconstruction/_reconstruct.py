"""`reconstruct`: its arguments, its checks and the dataset that it returns."""

import warnings
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from ..checks import one_of, positive
from ._geometry import Geometry, check_angles, check_thickness
from ._grid import Grid
from ._inversion import CLEAR_BORDER, Inversion, Method, Outcome
from ._map import Array, FieldMap
from ._quality import near_data, taken_border
from ._sources import OUT_OF_PLANE, Current, Magnetization, Source, VectorField

if TYPE_CHECKING:
    import xarray

Kind = Literal["magnetization", "current", "vector"]

_LEAST_SIDE = 8
_KEPT_ATTRS = ("uid", "scan_id", "sample", "angle")
# Past these the error bars stopped covering the truth of simulated flakes.
_COARSEST_PIXEL = 2.5
_WORST_CHI_SQUARE = 4.0
# The share of the border that sources may take before it is in doubt which level is the empty one.
_FULLEST_BORDER = 0.25


def reconstruct(
    image: "xarray.Dataset",
    source: Kind,
    *,
    standoff: float | None = None,
    theta: float | None = None,
    phi: float | None = None,
    standoff_error: float = 0.0,
    theta_error: float = 0.0,
    phi_error: float = 0.0,
    direction: tuple[float, float] | None = None,
    height: float | None = None,
    thickness: float = 0.0,
    empty: ArrayLike | None = None,
    method: Method = "total_variation",
    strength: float | None = None,
    cutoff: float | None = None,
    progress: bool = True,
) -> "xarray.Dataset":
    """The magnetisation, the current or the vector field behind a map of the field.

    Angles and vector components are in the stage's frame, also if the region was turned.

    Parameters
    ----------
    image
        `field` on (y, x), in tesla along the NV axis unless its `units` say otherwise, with evenly
        spaced coordinates that have `units`. `field_error` and `valid` are used if present.
    source
        "magnetization", "current" or "vector".
    standoff
        From the top of the sample to the NV centre, in metres. By default as the run recorded it.
    theta, phi
        The NV axis in degrees, from +z and anticlockwise from +x. By default as recorded.
    standoff_error, theta_error, phi_error
        Their standard deviations, in metres and degrees, which join the result's error bars.
    direction
        (theta, phi) of the moment in degrees. By default it is out of plane.
    height
        Above the sample, in metres, at which to give the vector field. By default the stand-off.
    thickness
        Of the film, in metres. The result is summed over it.
    empty
        Booleans on (y, x), true where there is no moment or current. The result averages to zero
        there. By default its median along the image's border is zero. The error bars take this
        choice as exact.
    method
        "total_variation" weights the pixels and keeps edges sharp. "fourier" inverts plainly.
    strength
        A factor on the smoothing that "total_variation" chooses. The default is 1.
    cutoff
        The wavelength in metres at which the Hann filter of "fourier" reaches zero. By default the
        stand-off.
    progress
        Whether to show a bar once the work has taken two seconds.

    Returns
    -------
    xarray.Dataset
        `magnetization` in A; `current_x` and `current_y` in A/m; or `field_x`, `field_y` and
        `field_z` in T. Each has its `_error`. `field_fit` is the field that they explain,
        `residual` the rest, and `valid` is false far from any measurement. The attributes hold
        `reduced_chi_square`, `resolution` (m), `offset` (T), `noise` (T) and the arguments, and
        a `caution`, which is also raised as a warning, if the result is in doubt.
    """
    one_of("source", source, get_args(Kind))
    one_of("method", method, get_args(Method))
    for name, value, applies, use in (
        ("direction", direction, source == "magnetization", "the source 'magnetization'"),
        ("height", height, source == "vector", "the source 'vector'"),
        ("empty", empty, source != "vector", "a magnetization or a current"),
        ("strength", strength, method == "total_variation", "the method 'total_variation'"),
        ("cutoff", cutoff, method == "fourier", "the method 'fourier'"),
    ):
        if value is not None and not applies:
            raise ValueError(f"{name} is only for {use}. Leave it out.")
    scan = FieldMap.of(image)
    geometry = Geometry.of(
        image.attrs,
        standoff=standoff,
        theta=theta,
        phi=phi,
        standoff_error=standoff_error,
        theta_error=theta_error,
        phi_error=phi_error,
    )
    _check_scales(scan, geometry.standoff)
    common = Grid(scan, geometry.standoff), check_thickness(thickness), _empty_pixels(empty, scan)
    settings: dict[str, Any] = {"reconstructed": source, "method": method, "thickness": thickness}
    model: Source
    if source == "magnetization":
        settings["direction"] = _direction(direction)
        model = Magnetization(*common, settings["direction"])
    elif source == "vector":
        settings["height"] = _length("height", height, geometry.standoff, scan)
        model = VectorField(*common, None if height is None else settings["height"])
    else:
        model = Current(*common)
    if source != "vector":
        settings["zero"] = "border" if empty is None else "empty"
    strength = 1.0 if strength is None else positive("strength", strength)
    cutoff = _length("cutoff", cutoff, geometry.standoff, scan)
    settings |= {"cutoff": cutoff} if method == "fourier" else {"strength": strength}

    inversion = Inversion(scan, model, geometry, method, strength, cutoff)
    quiet = not (progress and inversion.steps)
    with tqdm(
        total=inversion.steps,
        desc="Reconstruct",
        unit=" steps",
        disable=quiet,
        delay=2,
        mininterval=0.5,
    ) as bar:
        outcome = inversion.run(bar.update)
    result = _dataset(image, inversion, outcome, settings)
    if caution := _caution(inversion, outcome):
        result.attrs["caution"] = caution
        warnings.warn(caution, stacklevel=2)
    return result


def _check_scales(scan: FieldMap, standoff: float) -> None:
    if min(scan.field.shape) < _LEAST_SIDE or scan.usable.sum() < _LEAST_SIDE**2 / 2:
        raise ValueError(
            f"The map is {' × '.join(map(str, scan.field.shape))} pixels, of which "
            f"{scan.usable.sum()} are valid. Scan at least {_LEAST_SIDE} × {_LEAST_SIDE}; "
            "fit_edges and fit_wall take single rows."
        )
    if not max(scan.pixel) / 100 < standoff < max(np.ptp(scan.x), np.ptp(scan.y)):
        raise ValueError(
            f"A stand-off of {standoff:g} m does not suit a map {np.ptp(scan.x):.3g} m wide with "
            f"pixels of {max(scan.pixel):.3g} m. Give it in metres (80 nm is 80e-9), and check "
            "the axes' units."
        )


def _length(name: str, value: float | None, standoff: float, scan: FieldMap) -> float:
    if value is None:
        return standoff
    least, most = standoff / 10, max(np.ptp(scan.x), np.ptp(scan.y))
    if not least <= positive(name, value) <= most:
        raise ValueError(
            f"{name} is in metres, for this map from {least:.3g} to {most:.3g}, not {value:g}."
        )
    return float(value)


def _direction(direction: Any) -> tuple[float, float]:
    if direction is None:
        return OUT_OF_PLANE
    if np.shape(direction) != (2,):
        raise ValueError(
            f"direction is (theta, phi) in degrees, such as (90, 45), not {direction}."
        )
    check_angles("direction's theta", direction[0], "direction's phi", direction[1])
    return float(direction[0]), float(direction[1])


def _empty_pixels(empty: Any, scan: FieldMap) -> Array | None:
    if empty is None:
        return None
    if dims := getattr(empty, "dims", None):
        sizes = dict(zip("yx", scan.field.shape, strict=True))
        if set(dims) <= set(sizes) and all(empty.sizes[name] == sizes[name] for name in dims):
            empty = getattr(empty, "variable", empty).set_dims(sizes)
    mask = np.asarray(empty)
    if mask.dtype != bool or mask.shape != scan.field.shape or not mask.any():
        raise ValueError(
            f"empty must be booleans of the image's shape {scan.field.shape}, with at least one "
            "true, such as image.x < 0.5."
        )
    return mask[scan.order]


def _caution(inversion: Inversion, outcome: Outcome) -> str:
    scan, source, standoff = inversion.scan, inversion.source, inversion.geometry.standoff
    cautions = []
    if (coarseness := max(scan.pixel) / standoff) > _COARSEST_PIXEL:
        cautions.append(
            f"The pixels are {coarseness:.1f} times the stand-off, so the field of an edge can "
            "fall between them and the error bars are too small. Scan with finer pixels."
        )
    if outcome.excess > _WORST_CHI_SQUARE:
        cautions.append(
            f"The residual is {np.sqrt(outcome.excess):.1f} times the noise that the error bars "
            "allow for, so they are too small. Look at it, and check the stand-off, the angles and "
            "which pixels are valid."
        )
    taken = 0.0 if isinstance(source, VectorField) else taken_border(outcome.maps, outcome.errors)
    if outcome.confined:
        cautions.append(
            "The magnet was taken to lie wholly within the image, though one that leaves it along "
            "the moment fits too. If it leaves, the result is wrong: scan a larger region."
        )
    elif source.blindness and taken > CLEAR_BORDER:
        cautions.append(
            "An in-plane moment reaches the border. A stripe along it has no field, so any such "
            "stripe may be missing or false. Scan a region that holds the whole magnet."
        )
    elif source.empty is None and taken > _FULLEST_BORDER:
        cautions.append(
            "Sources lie along much of the border, so the zero may be wrong: only differences "
            "hold. Name a region that has no source with empty (--empty)."
        )
    return " ".join(cautions)


def _dataset(
    image: "xarray.Dataset", inversion: Inversion, outcome: Outcome, settings: dict[str, Any]
) -> "xarray.Dataset":
    import xarray

    scan, model = inversion.scan, inversion.source

    def variable(values: Array, units: str, label: str) -> tuple[Any, ...]:
        return ("y", "x"), values[scan.order], {"units": units, "long_name": label}

    valid = near_data(scan, inversion.geometry.standoff)
    variables = {}
    for (name, label), values in zip(model.labels.items(), outcome.maps, strict=True):
        variables[name] = variable(values, model.units, label)
    # The replicas know nothing of what a gap hides. It may be as strong as anything seen.
    errors = np.where(valid, outcome.errors, np.hypot(outcome.errors, np.abs(outcome.maps).max()))
    for (name, label), error in zip(model.labels.items(), errors, strict=True):
        variables[f"{name}_error"] = variable(error, model.units, f"{label}, error")
    residual = np.where(scan.usable, scan.field - outcome.fit, np.nan)
    variables |= {
        "field_fit": variable(outcome.fit, "T", "Field, fitted"),
        "residual": variable(residual, "T", "Residual"),
        "valid": variable(valid, "1", "Valid"),
    }
    geometry = {
        key if key.startswith("standoff") else f"nv_{key}": float(value)
        for key, value in asdict(inversion.geometry).items()
    }
    attrs = {key: image.attrs[key] for key in _KEPT_ATTRS if key in image.attrs}
    attrs |= {"angle": scan.angle} if scan.angle else {}
    attrs |= settings | geometry | ({"edges": outcome.edges} if outcome.edges else {})
    attrs |= {
        "reduced_chi_square": float(np.nanmean((residual / outcome.noise) ** 2)),
        "resolution": float(outcome.resolution),
        "offset": outcome.offset,
        "noise": float(np.median(outcome.noise[scan.usable])),
    }
    return xarray.Dataset(variables, image.field.coords, attrs)
