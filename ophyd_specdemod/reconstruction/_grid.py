"""The periodic grid that sources live on: the image, and a margin for what lies beyond it."""

import numpy as np
from scipy import constants, fft

from ._geometry import unit_vector
from ._map import Array, FieldMap


class Grid:
    """The image takes the first rows and columns; the margin wraps round to its other sides."""

    def __init__(self, scan: FieldMap, standoff: float) -> None:
        self.pixel, self.angle = scan.pixel, scan.angle
        extent = max(np.ptp(scan.y), np.ptp(scan.x))
        margin = np.clip(extent / 4, 10 * standoff, 40 * standoff)
        rows, columns = (
            fft.next_fast_len(pixels + 2 * int(np.clip(margin / step, 12, 160)), real=True)
            for pixels, step in zip(scan.field.shape, self.pixel, strict=True)
        )
        self.shape = rows, columns
        self.image = slice(len(scan.y)), slice(len(scan.x))
        self.ky = 2 * np.pi * fft.fftfreq(rows, self.pixel[0])[:, None]
        self.kx = 2 * np.pi * fft.rfftfreq(columns, self.pixel[1])
        self.k = np.hypot(self.kx, self.ky)

    def beyond_image(self) -> Array:
        """How far each cell lies outside the image, in metres."""
        y, x = (
            np.clip(np.minimum(np.arange(cells) - part.stop + 1, cells - np.arange(cells)), 0, None)
            for cells, part in zip(self.shape, self.image, strict=True)
        )
        return np.hypot(y[:, None] * self.pixel[0], x * self.pixel[1])

    def along(self, theta: float, phi: float) -> Array:
        """Minus the derivative of a potential above the sample, along a direction of the stage."""
        x, y, z = unit_vector(theta, phi - self.angle)
        return self.k * z - 1j * (self.kx * x + self.ky * y)

    def potential(self, direction: tuple[float, float], height: float, thickness: float) -> Array:
        """µ0 times the scalar potential at `height`, for a unit moment per area."""
        k = np.maximum(self.k, 1e-9 / height)
        depth = -np.expm1(-k * thickness) / (k * thickness) if thickness else 1.0
        return constants.mu_0 / 2 * np.exp(-k * height) * depth * self.along(*direction) / k

    def filtered(self, values: Array, kernel: Array) -> Array:
        """Values on the grid, or on the image with an empty margin, times a kernel in k."""
        return fft.irfft2(fft.rfft2(values, self.shape) * kernel, self.shape)
