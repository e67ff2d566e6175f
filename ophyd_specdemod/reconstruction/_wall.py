"""A domain wall's width and type, from the field across it."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..checks import not_negative, positive
from . import _profile
from ._edges import EdgeFit
from ._geometry import Geometry, check_thickness
from ._profile import MOMENT_UNIT, NANOMETRE, Panel, Profile, Solution
from ._wall_model import WallModel

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

Character = Literal["Bloch", "clockwise Néel", "anticlockwise Néel", "mixed", "undecided"]

_COS_PSI: dict[Character, float] = {"Bloch": 0, "clockwise Néel": 1, "anticlockwise Néel": -1}
# The rise in χ² that rules a type out: three standard deviations.
_RULED_OUT = 9.0
# That of 300 nm of iron, in amperes. More was probably meant in µB/nm².
_LARGEST_MOMENT = 0.5


@dataclass(frozen=True)
class WallFit:
    """What `fit_wall` finds. Each `_error` is a standard deviation, the calibration's included.

    Parameters
    ----------
    width, width_error
        w in mz = −m tanh(s / w), in metres.
    cos_psi, cos_psi_error
        0 for a Bloch wall. It is +1 for a Néel wall that turns up, right, down from left to right
        (clockwise), and −1 for one that turns the other way. The cut's direction does not matter.
    character
        The one pure type that the data allow. It is "undecided" if they allow several, and "mixed"
        if they allow none.
    candidates
        For each pure type that the data allow, the width that it needs and its error, in metres.
    moment, moment_error
        Per area along +z where the cut starts, in amperes.
    position
        From the start of the cut, in metres.
    reduced_chi_square
        Near 1 for a good fit, and NaN if the cut has no error bars.
    """

    width: float
    width_error: float
    cos_psi: float
    cos_psi_error: float
    character: Character
    candidates: dict[Character, tuple[float, float]]
    moment: float
    moment_error: float
    position: float
    reduced_chi_square: float
    _panel: Panel = field(repr=False, compare=False)

    def plot(self) -> "Figure":
        """The cut with its fit and its residual, and the best wall of each type."""
        return _profile.plot([self._panel], "wall", str(self))

    def __str__(self) -> str:
        types = "\nor ".join(
            f"{name}, {width * 1e9:.1f} ± {error * 1e9:.1f} nm wide"
            for name, (width, error) in self.candidates.items()
        )
        return (
            f"{types or 'No pure type fits'}\n"
            f"with any mixture allowed: cos ψ {self.cos_psi:.2f} ± {self.cos_psi_error:.2f}, "
            f"width {self.width * 1e9:.1f} ± {self.width_error * 1e9:.1f} nm"
        )


def fit_wall(
    cut: "xarray.Dataset",
    calibration: EdgeFit | None = None,
    *,
    standoff: float | None = None,
    theta: float | None = None,
    phi: float | None = None,
    moment: float | None = None,
    width: float | None = None,
    standoff_error: float = 0.0,
    theta_error: float = 0.0,
    phi_error: float = 0.0,
    moment_error: float = 0.0,
    width_error: float = 0.0,
    thickness: float = 0.0,
    sloped: bool = False,
) -> WallFit:
    """The width and the Bloch or Néel character of a wall between out-of-plane domains.

    A Néel wall's field is much like that of a Bloch wall at another stand-off. So give
    `calibration` or `standoff_error`: a value without an error counts as exact.

    Parameters
    ----------
    cut
        From `line_cut`, or a single row or column, across one straight wall at a right angle.
    calibration
        From `fit_edges` on the same film with the same probe. It stands for the stand-off, the
        angles and the moment, with their errors.
    standoff
        From the top of the film to the NV centre, in metres. By default as the run recorded it.
    theta, phi
        The NV axis in degrees, from +z and anticlockwise from +x. By default as recorded.
    moment
        The size of the moment per area, in amperes. By default it is fitted.
    width
        Of the wall in metres, if it is known from exchange and anisotropy. By default it is fitted.
    standoff_error, theta_error, phi_error, moment_error, width_error
        Their standard deviations, in the same units.
    thickness
        Of the film, in metres.
    sloped
        Whether the background may slope, as it does near other walls. It is otherwise level.

    Returns
    -------
    WallFit
        The width, cos ψ and the types of wall that the data allow.
    """
    profile = Profile.of(cut, sloped)
    given = {"standoff": standoff, "theta": theta, "phi": phi}
    errors = {"standoff_error": standoff_error, "theta_error": theta_error, "phi_error": phi_error}
    correlation = np.eye(4)
    if calibration is None:
        geometry = Geometry.of(cut.attrs, **given, **errors)
    elif {moment, *given.values()} != {None} or moment_error or any(errors.values()):
        raise ValueError("calibration holds the stand-off, angles and moment. Give it or them.")
    else:
        geometry = Geometry(**calibration.geometry)
        moment, moment_error = calibration.moment, calibration.moment_error
        correlation = calibration.correlation
    length = np.ptp(profile.distance) * NANOMETRE
    for name, value in (("standoff", geometry.standoff), ("width", width)):
        if value is not None and positive(name, value) > length / 2:
            raise ValueError(
                f"A {name} of {value:g} m is over half the cut's {length:.3g} m. Give it in "
                "metres (80 nm is 80e-9), or make the cut longer."
            )
    if moment is not None and positive("moment", abs(moment)) > _LARGEST_MOMENT:
        raise ValueError(f"moment is in amperes, not {moment:g}. Multiply µB/nm² by BOHR_PER_NM2.")
    model = WallModel(
        profile,
        geometry,
        correlation,
        moment=(moment, not_negative("moment_error", moment_error)),
        width=(width, not_negative("width_error", width_error)),
        thickness=check_thickness(thickness),
    )

    # The noise must be known before the data can be weighed against the calibration.
    rough = 1.0 if profile.has_error_bars else max(float(np.diff(profile.field).std()), 1e-3)
    left = model.misfit(model.fit(model.guess, rough).values)
    freedom = len(left) - model.unknowns
    factor = _profile.noise_factor([profile], float(left @ left), freedom)
    pure = {name: model.fit(model.guess, factor, cos_psi) for name, cos_psi in _COS_PSI.items()}
    free = [model.fit(fit.values, factor) for fit in pure.values()]
    best = min(free, key=lambda fit: fit.chi_square)
    left = model.misfit(best.values)
    _profile.warn_of_misfit([profile], left, "check the calibration, and that there is one wall")
    chi_square = float(left @ left) / freedom if profile.has_error_bars else np.nan
    result = _summary(model, best, free, pure, chi_square)
    if (pixel := profile.pixel * NANOMETRE) > max(result.width, geometry.standoff / 2):
        warnings.warn(
            f"A scan that moves through pixels of {pixel * 1e9:.0f} nm makes even a sharp wall "
            f"seem {pixel * 1e9 / 3:.0f} nm wide, so do not trust the width or the type. Scan with "
            "pixels of a quarter of the stand-off.",
            stacklevel=2,
        )
    return result


def _summary(
    model: WallModel,
    best: Solution,
    free: list[Solution],
    pure: dict[Character, Solution],
    reduced_chi_square: float,
) -> WallFit:
    values, errors = model.quantities(best)
    # χ² can have two valleys: a narrow Néel wall is much like a wide, mixed one. The error bars
    # must reach every wall that fits.
    for other in [*free, *pure.values()]:
        if (rise := other.chi_square - best.chi_square) < _RULED_OUT:
            apart = np.abs(model.quantities(other)[0] - values)
            errors = np.maximum(errors, apart / np.sqrt(max(rise, 1.0)))
    errors[0] = min(errors[0], 2.0)
    candidates = {}
    for name, fit in pure.items():
        if fit.chi_square < best.chi_square + _RULED_OUT:
            size, error = (float(part[1]) * NANOMETRE for part in model.quantities(fit))
            candidates[name] = size, error
    character: Character = "undecided" if candidates else "mixed"
    if len(candidates) == 1:
        (character,) = candidates
    units = [1, NANOMETRE, MOMENT_UNIT, NANOMETRE]
    cos_psi, width, moment, position = np.transpose([values * units, errors * units]).tolist()
    curves = {"Fit": model.field(best.values)}
    curves |= {f"Best {name} wall": model.field(fit.values) for name, fit in pure.items()}
    return WallFit(
        width=width[0],
        width_error=width[1],
        cos_psi=cos_psi[0],
        cos_psi_error=cos_psi[1],
        character=character,
        candidates=candidates,
        moment=moment[0],
        moment_error=moment[1],
        position=position[0],
        reduced_chi_square=reduced_chi_square,
        _panel=Panel("", model.distance(best.values), model.profile.field, curves),
    )
