"""The shape of a resonance."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ..checks import one_of, positive

Floats = NDArray[np.float64]
ProfileName = Literal["lorentzian", "gaussian", "14N", "15N"]


@dataclass(frozen=True)
class Profile:
    """Equal components at `shifts` Hz from the resonance, whose depths add up to one."""

    shifts: tuple[float, ...] = (0.0,)
    gaussian: bool = False

    def depth(self, detuning: Floats, linewidth: Floats) -> Floats:
        """The dip at single frequencies: the derivative of `area`."""
        squares = [((detuning - shift) * (2 / linewidth)) ** 2 for shift in self.shifts]
        # Capped, since an exponential that underflows is many times slower.
        dips = [np.exp2(-np.minimum(u, 99)) if self.gaussian else 1 / (1 + u) for u in squares]
        return sum(dips[1:], dips[0]) / len(dips)

    def area(self, detuning: Floats, linewidth: Floats) -> Floats:
        """The antiderivative of the dip."""
        half = linewidth / 2
        component = _gaussian_area if self.gaussian else np.arctan
        total = sum(component((detuning - shift) / half) for shift in self.shifts)
        return total * (half / len(self.shifts))


def _gaussian_area(half_widths: Floats) -> Floats:
    # Imported late: it takes longer than the rest of this package.
    from scipy.special import erf

    return np.sqrt(np.pi / np.log(16)) * erf(np.sqrt(np.log(2)) * half_widths)


PROFILES: dict[ProfileName, Profile] = {
    "lorentzian": Profile(),
    "gaussian": Profile(gaussian=True),
    "14N": Profile((-2.16e6, 0.0, 2.16e6)),
    "15N": Profile((-1.515e6, 1.515e6)),
}


@dataclass(frozen=True)
class LineShape:
    """The shape of a resonance's dip.

    Parameters
    ----------
    linewidth
        The full width at half depth, in Hz. In a multiplet, that of each component.
    contrast
        The depth, as a fraction of the count rate. A multiplet's components share it equally.
    profile
        "lorentzian", "gaussian", or a hyperfine multiplet of Lorentzians: "14N" or "15N".
    """

    linewidth: float
    contrast: float
    profile: ProfileName = "lorentzian"

    def __post_init__(self) -> None:
        positive("linewidth", self.linewidth)
        one_of("profile", self.profile, PROFILES)
        if positive("contrast", self.contrast) >= 1:
            raise ValueError(f"contrast is a fraction below 1 (20 % is 0.2), not {self.contrast}.")
