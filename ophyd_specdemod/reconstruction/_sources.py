"""The three things to reconstruct. Each is one number on the grid, and maps that follow from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ._geometry import Geometry, unit_vector
from ._grid import Grid
from ._map import Array
from ._quality import along_border
from ._variation import RAMPS, SMOOTH, STEPS, Penalties

OUT_OF_PLANE = 0.0, 0.0
# On slopes along and across an in-plane moment. Tuned on simulated bars, discs and flakes.
_IN_PLANE_WEIGHTS = 1.2, 0.6


@dataclass(frozen=True)
class Source(ABC):
    grid: Grid
    thickness: float
    empty: Array | None
    """Pixels that are known to hold no source."""

    units: ClassVar[str]
    labels: ClassVar[dict[str, str]]
    priors: ClassVar[dict[str, Penalties]] = {"sharp": STEPS, "smooth": SMOOTH}
    """What the number on the grid may look like. The first holds unless the data say otherwise."""

    def kernel(self, geometry: Geometry) -> Array:
        """From the number on the grid to the field along the NV axis."""
        return self._potential(geometry) * self.grid.along(geometry.theta, geometry.phi)

    def _potential(self, geometry: Geometry) -> Array:
        return self.grid.potential(OUT_OF_PLANE, geometry.standoff, self.thickness)

    @property
    def blindness(self) -> float:
        """1 if a stripe of the source in one direction has no field, and 0 if it has plenty."""
        return 0.0

    def slope_weights(self) -> Array | None:
        """As in `Prior`."""
        return None

    @abstractmethod
    def maps(self, values: Array, geometry: Geometry) -> Array:
        """(labels, y, x)"""

    def _zeroed(self, values: Array) -> Array:
        """A uniform moment or current has no field that varies, so its zero must be chosen."""
        if self.empty is not None:
            return values - values[self.empty].mean()
        return values - np.median(along_border(values))


@dataclass(frozen=True)
class Magnetization(Source):
    direction: tuple[float, float]

    units = "A"
    labels: ClassVar = {"magnetization": "Moment per area"}

    def _potential(self, geometry: Geometry) -> Array:
        return self.grid.potential(self.direction, geometry.standoff, self.thickness)

    @property
    def blindness(self) -> float:
        return max(1 - 2 * abs(float(unit_vector(*self.direction)[2])), 0.0)

    def slope_weights(self) -> Array | None:
        """An edge along an in-plane moment has no field to defend it, so it must cost less."""
        if not self.blindness:
            return None
        x, y, _ = unit_vector(90, self.direction[1] - self.grid.angle)
        along, across = 1 + self.blindness * (np.array(_IN_PLANE_WEIGHTS) - 1)
        return across * np.eye(2) + (along - across) * np.outer([y, x], [y, x])

    def maps(self, values: Array, geometry: Geometry) -> Array:
        return self._zeroed(values[self.grid.image])[None]


class Current(Source):
    """The stream function, at the pixels' corners so that its differences are pixel averages."""

    units = "A/m"
    labels: ClassVar = {"current_x": "Sheet current, x", "current_y": "Sheet current, y"}
    priors: ClassVar = {"sharp": RAMPS}

    def _potential(self, geometry: Geometry) -> Array:
        grid, (dy, dx) = self.grid, self.grid.pixel
        return super()._potential(geometry) * np.exp(-0.5j * (grid.kx * dx + grid.ky * dy))

    def maps(self, values: Array, geometry: Geometry) -> Array:
        dy, dx = self.grid.pixel
        up, right = (values - np.roll(values, 1, axis) for axis in (0, 1))
        own = (up + np.roll(up, 1, 1)) / (2 * dy) - 1j * (right + np.roll(right, 1, 0)) / (2 * dx)
        own = own[self.grid.image]
        current = self._zeroed(own.real) + 1j * self._zeroed(own.imag)
        current *= np.exp(1j * np.radians(self.grid.angle))
        return np.array([current.real, current.imag])


@dataclass(frozen=True)
class VectorField(Source):
    """Any stray field is that of some out-of-plane moment, which gives its other components."""

    height: float | None

    units = "T"
    labels: ClassVar = {"field_x": "Field, x", "field_y": "Field, y", "field_z": "Field, z"}

    def maps(self, values: Array, geometry: Geometry) -> Array:
        grid = self.grid
        potential = grid.potential(OUT_OF_PLANE, self.height or geometry.standoff, self.thickness)
        kernels = (potential * grid.along(*axis) for axis in ((90, 0), (90, 90), OUT_OF_PLANE))
        return np.array([grid.filtered(values, kernel)[grid.image] for kernel in kernels])
