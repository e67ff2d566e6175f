"""Where the NV centre is, and which way it points."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import finite, not_negative, positive
from ._map import Array

# For each argument, the detector's setting and what that holds until it is given.
_RECORDED = {"standoff": ("standoff", 0), "theta": ("nv_theta", -999), "phi": ("nv_phi", -999)}
_STANDOFFS = 1e-9, 1e-3


@dataclass(frozen=True)
class Geometry:
    """In metres and degrees, in the stage's frame. Errors are standard deviations."""

    standoff: float
    theta: float
    phi: float
    standoff_error: float = 0.0
    theta_error: float = 0.0
    phi_error: float = 0.0

    def __post_init__(self) -> None:
        if not _STANDOFFS[0] <= positive("standoff", self.standoff) <= _STANDOFFS[1]:
            raise ValueError(
                f"standoff is in metres, from 1e-9 to 1e-3, not {self.standoff:g}. "
                "For 80 nm, give 80e-9."
            )
        check_angles("theta", self.theta, "phi", self.phi)
        for name in _RECORDED:
            not_negative(f"{name}_error", getattr(self, f"{name}_error"))
        if self.standoff_error >= self.standoff:
            raise ValueError(
                f"standoff_error is in metres and below the stand-off, not "
                f"{self.standoff_error:g}. For 5 nm, give 5e-9."
            )

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], **given: Any) -> "Geometry":
        """What is given, or else what the run recorded."""
        for name, (setting, unset) in _RECORDED.items():
            if given[name] is None and attrs.get(setting, unset) != unset:
                given[name] = attrs[setting]
        if missing := [name for name in _RECORDED if given[name] is None]:
            raise ValueError(
                f"The image does not record the probe's {', '.join(missing)}. Give the stand-off "
                "in metres and the NV axis in degrees (--standoff, --theta, --phi), or set the "
                "detector's standoff, nv_theta and nv_phi before a scan; fit_edges measures them."
            )
        return cls(**given)

    def each_moved_by_its_error(self) -> Iterator["Geometry"]:
        for name in _RECORDED:
            if error := getattr(self, f"{name}_error"):
                value = getattr(self, name)
                step = error if name == "standoff" or value < 90 else -error
                exact = {f"{other}_error": 0.0 for other in _RECORDED}
                yield replace(self, **exact, **{name: value + step})


def check_angles(theta_name: str, theta: float, phi_name: str, phi: float) -> None:
    if not 0 <= finite(theta_name, theta) <= 180:
        raise ValueError(f"{theta_name} is in degrees from +z, from 0 to 180, not {theta:g}.")
    if abs(finite(phi_name, phi)) > 720:
        raise ValueError(f"{phi_name} is in degrees from +x, such as 30 or -90, not {phi:g}.")


def check_thickness(thickness: float) -> float:
    if not_negative("thickness", thickness) > _STANDOFFS[1]:
        raise ValueError(f"thickness is in metres, not {thickness:g}. For 10 nm, give 10e-9.")
    return float(thickness)


def unit_vector(theta: float, phi: float) -> Array:
    polar, azimuth = np.radians([theta, phi])
    in_plane = np.sin(polar)
    return np.array([in_plane * np.cos(azimuth), in_plane * np.sin(azimuth), np.cos(polar)])
