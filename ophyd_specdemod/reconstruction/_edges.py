"""The probe's stand-off and axis, from the field across straight edges of a film."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import constants

from . import _profile
from ._geometry import check_thickness
from ._map import Array
from ._profile import MOMENT_UNIT, NANOMETRE, Panel, Profile

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

BOHR_PER_NM2: float = constants.value("Bohr magneton") / NANOMETRE**2
"""One Bohr magneton per square nanometre, in amperes."""

_LEAST_ANGLE = 15.0


@dataclass(frozen=True)
class EdgeFit:
    """What `fit_edges` finds. Each `_error` is a standard deviation.

    Parameters
    ----------
    moment, moment_error
        Per area along +z, in amperes.
    standoff, standoff_error
        From the top of the film to the NV centre, in metres.
    theta, theta_error, phi, phi_error
        The NV axis in degrees, from +z (at most 90) and anticlockwise from +x.
    correlation
        Of the errors of moment, stand-off, theta and phi, as a 4 × 4 matrix.
    reduced_chi_square
        Near 1 for a good fit, and NaN if the cuts have no error bars.
    """

    moment: float
    moment_error: float
    standoff: float
    standoff_error: float
    theta: float
    theta_error: float
    phi: float
    phi_error: float
    correlation: Array = field(repr=False, compare=False)
    reduced_chi_square: float
    _panels: list[Panel] = field(repr=False, compare=False)

    @property
    def geometry(self) -> dict[str, float]:
        """Stand-off and angles with their errors, as keywords of `reconstruct`."""
        names = [name + end for name in ("standoff", "theta", "phi") for end in ("", "_error")]
        return {name: getattr(self, name) for name in names}

    def plot(self) -> "Figure":
        """Each cut with its fit and its residual."""
        return _profile.plot(self._panels, "edge", str(self))

    def __str__(self) -> str:
        return (
            f"moment {self.moment / BOHR_PER_NM2:.2f} ± {self.moment_error / BOHR_PER_NM2:.2f} "
            f"µB/nm², stand-off {self.standoff * 1e9:.1f} ± {self.standoff_error * 1e9:.1f} nm, "
            f"θ {self.theta:.1f} ± {self.theta_error:.1f}°, "
            f"φ {self.phi:.1f} ± {self.phi_error:.1f}°"
        )


def fit_edges(*cuts: "xarray.Dataset", thickness: float = 0.0, sloped: bool = False) -> EdgeFit:
    """The stand-off, the NV axis and the moment of a film that is magnetised out of plane.

    Turning both the moment and the axis round gives the same field. The axis that points up is
    returned, so a negative moment may also mean that the bias field points into the sample.

    Parameters
    ----------
    *cuts
        Two or more, from `line_cut` or single rows or columns. Each starts on the film and crosses
        one straight edge at a right angle. The edges must not all be parallel.
    thickness
        Of the film, in metres. The stand-off is from its top.
    sloped
        Whether each cut's background may slope, as it does near other edges. It is otherwise level.

    Returns
    -------
    EdgeFit
        Its `geometry` goes to `reconstruct`, and the whole of it to `fit_wall`.
    """
    depth = check_thickness(thickness) / NANOMETRE
    profiles = [Profile.of(cut, sloped) for cut in cuts]
    azimuths = np.array([profile.azimuth for profile in profiles])
    if len(cuts) < 2 or np.abs(np.sin(azimuths - azimuths[:, None])).max() < np.sin(
        np.radians(_LEAST_ANGLE)
    ):
        raise ValueError(
            "One direction of edge cannot give both angles. Give cuts across two edges that "
            f"differ by at least {_LEAST_ANGLE:g}°, and best by 90°."
        )
    if len({profile.has_error_bars for profile in profiles}) > 1:
        raise ValueError("Only some of the cuts have field_error. Give it for all or for none.")
    own, standoffs, sizes = zip(*(profile.first_guess("edge") for profile in profiles), strict=True)
    normal = np.real(sizes)
    if min(-normal.min(), normal.max()) > 0.15 * np.abs(sizes).max():
        raise ValueError(
            "The edges step in opposite directions. Start every cut on the film, in domains of "
            "one sign, and end it off the film."
        )
    in_plane = np.linalg.lstsq(
        np.column_stack([np.cos(azimuths), np.sin(azimuths)]), np.imag(sizes)
    )[0]
    ends = np.cumsum([4, *map(len, own)])[:-1]

    # The moment times the NV axis enters linearly, and has no pole at theta = 0.
    def panels(values: Array) -> list[Panel]:
        (*vector, standoff), *rest = np.split(values, ends)
        drawn = []
        for profile, part in zip(profiles, rest, strict=True):
            distance, azimuth, background = profile.unpack(part)
            shape = _profile.edge_shape(distance, abs(standoff), depth)
            fit = _profile.along_axis(shape, np.array(vector), azimuth) + background
            title = f"Edge facing {np.degrees(azimuth).round() % 360:.0f}°"
            drawn.append(Panel(title, distance, profile.field, {"Fit": fit}))
        return drawn

    def residuals(values: Array) -> Array:
        pairs = zip(profiles, panels(values), strict=True)
        return np.concatenate([(p.field - panel.curves["Fit"]) / p.error for p, panel in pairs])

    best = _profile.solve(residuals, np.hstack([in_plane, normal.mean(), np.mean(standoffs), *own]))
    left = residuals(best.values)
    _profile.warn_of_misfit(profiles, left, "each cut should cross one straight edge and no other")
    freedom = len(left) - len(best.values)
    factor = _profile.noise_factor(profiles, best.chi_square, freedom)
    (moment, standoff, theta, phi), slopes = _spherical(best.values[:4])
    covariance = slopes @ best.covariance[:4, :4] @ slopes.T * factor**2
    errors = np.sqrt(np.diag(covariance)).tolist()
    return EdgeFit(
        moment * MOMENT_UNIT,
        errors[0] * MOMENT_UNIT,
        standoff * NANOMETRE,
        errors[1] * NANOMETRE,
        theta,
        errors[2],
        phi,
        min(errors[3], 180.0),
        covariance / np.outer(errors, errors),
        best.chi_square / freedom if profiles[0].has_error_bars else np.nan,
        panels(best.values),
    )


def _spherical(values: Array) -> tuple[list[float], Array]:
    """From a vector and a stand-off to moment, stand-off and an upward axis, with the Jacobian."""
    vector, standoff = values[:3], values[3]
    moment = np.copysign(np.linalg.norm(vector), vector[2])
    axis = vector / moment
    theta, phi = np.arccos(axis[2]), np.arctan2(axis[1], axis[0])
    south = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0]) / max(np.sin(theta), 1e-9)
    slopes = np.zeros((4, 4))
    slopes[[0, 2, 3], :3] = axis, np.degrees(south / moment), np.degrees(east / moment)
    slopes[1, 3] = np.sign(standoff)
    found = np.array([moment, abs(standoff), np.degrees(theta), np.degrees(phi) % 360])
    return found.tolist(), slopes
