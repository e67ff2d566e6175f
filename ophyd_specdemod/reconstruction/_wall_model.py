"""The field across a domain wall, fitted together with what is known of probe and film."""

import numpy as np

from . import _profile
from ._geometry import Geometry, unit_vector
from ._map import Array
from ._profile import MOMENT_UNIT, NANOMETRE, Profile, Solution

_WIDEST_IN_STANDOFFS = 20
# Beyond 1, so that a wrong calibration shows, but finite: a narrow wall fixes only w cos ψ.
_LARGEST_COS_PSI = 1.5


class WallModel:
    """Its parameters are cos ψ, five shifts, and the cut's own.

    The shifts move the width, moment, stand-off, theta and phi. For those that are known, a shift
    is in standard deviations and adds its square to χ².
    """

    def __init__(
        self,
        profile: Profile,
        geometry: Geometry,
        correlation: Array,
        moment: tuple[float | None, float],
        width: tuple[float | None, float],
        thickness: float,
    ) -> None:
        """`moment` and `width` are a value in SI units, or None to fit it, and its error."""
        self.profile, self._thickness = profile, thickness / NANOMETRE
        own, _, size = profile.first_guess("wall")
        x, y, z = unit_vector(geometry.theta, geometry.phi)
        seen = complex(z, x * np.cos(profile.azimuth) + y * np.sin(profile.azimuth))
        if abs(seen) < 0.05:
            raise ValueError("The NV axis lies along this wall and cannot see it. Choose another.")
        step = (size / seen).real / 2 * MOMENT_UNIT
        # A known moment is that of either domain, and the cut shows which one it starts in.
        sign = 1 if moment[0] is None else np.sign(step * moment[0])
        means, errors = np.transpose(
            [
                (geometry.standoff / 3, NANOMETRE) if width[0] is None else width,
                (step, MOMENT_UNIT) if moment[0] is None else moment,
                (geometry.standoff, geometry.standoff_error),
                (geometry.theta, geometry.theta_error),
                (geometry.phi, geometry.phi_error),
            ]
        ) / [NANOMETRE, MOMENT_UNIT * sign, NANOMETRE, 1, 1]
        self._means, self._root = means, np.diag(errors)
        self._root[1:, 1:] = self._root[1:, 1:] @ np.linalg.cholesky(correlation + 1e-9 * np.eye(4))
        self._known = np.array([width[0] is not None, moment[0] is not None, True, True, True])
        self.guess = np.hstack([np.zeros(6), own])
        self.unknowns = 1 + int((~self._known).sum()) + len(own)

    def distance(self, values: Array) -> Array:
        return self.profile.unpack(values[6:])[0]

    def field(self, values: Array) -> Array:
        width, moment, standoff, theta, phi = self._means + self._root @ values[1:6]
        distance, azimuth, background = self.profile.unpack(values[6:])
        standoff = max(standoff, 1.0)
        width = np.clip(abs(width), 1e-6, _WIDEST_IN_STANDOFFS * standoff)
        # A wall is a row of small edges, and of line charges whose field is an edge's times −i.
        spacing = min(0.5, standoff / width / 3)
        nodes = np.arange(-round(12 / spacing), round(12 / spacing) + 1) * spacing
        sizes = spacing * (1 / np.cosh(nodes) - 1j * values[0] * np.tanh(nodes)) / np.cosh(nodes)
        shape = _profile.edge_shape(distance[:, None] - nodes * width, standoff, self._thickness)
        return (
            moment * _profile.along_axis(shape @ sizes, unit_vector(theta, phi), azimuth)
            + background
        )

    def misfit(self, values: Array) -> Array:
        return (self.profile.field - self.field(values)) / self.profile.error

    def fit(self, guess: Array, noise_factor: float, cos_psi: float | None = None) -> Solution:
        """With `cos_psi` held there, if it is given."""
        held = [] if cos_psi is None else [cos_psi]

        def residuals(free: Array) -> Array:
            values = np.hstack([held, free])
            return np.hstack([self.misfit(values) / noise_factor, values[1:6][self._known]])

        limits = np.hstack([_LARGEST_COS_PSI, np.full(len(guess) - 1, np.inf)])
        found = _profile.solve(residuals, guess[len(held) :], limits[len(held) :])
        covariance = np.pad(found.covariance, (len(held), 0))
        return Solution(np.hstack([held, found.values]), covariance, found.chi_square)

    def quantities(self, solution: Solution) -> tuple[Array, Array]:
        """cos ψ, width, moment and position, and their errors."""
        slopes = np.zeros((4, len(solution.values)))
        slopes[0, 0], slopes[1:3, 1:6], slopes[3, 6] = 1, self._root[:2], 1
        values = slopes @ solution.values + [0, *self._means[:2], 0]
        values[1] = abs(values[1])
        errors = np.sqrt(np.abs(np.diag(slopes @ solution.covariance @ slopes.T)))
        # The field is level in the width at zero, but a wall as wide as the stand-off would show.
        errors[1] = min(errors[1], max(values[1], self._means[2]))
        return values, errors
