"""What the fits of cuts share. Lengths are in nanometres and fields in microtesla, to be near 1."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import constants, optimize

from ._cut import line_cut
from ._map import Array

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

NANOMETRE, MICROTESLA = 1e-9, 1e-6
# Amperes of moment per area for which `edge_shape` is in microtesla.
MOMENT_UNIT = MICROTESLA * NANOMETRE * 2 * np.pi / constants.mu_0
# Noise alone, with every place and width tried, does not lower χ² by this much.
_LEAST_EVIDENCE = 50.0
_WORST_CHI_SQUARE = 2.0


def edge_shape(distance: Array, standoff: float, thickness: float) -> Array:
    """Bz + i Bs above the edge of an out-of-plane film that lies at negative distances."""
    place = distance + 1j * standoff
    return -np.log1p(1j * thickness / place) / (1j * thickness) if thickness else -1 / place


def along_axis(shape: Array, axis: Array, azimuth: float) -> Array:
    """The part of Bz + i Bs along `axis`, with s at `azimuth` radians."""
    return shape.real * axis[2] + shape.imag * (
        axis[0] * np.cos(azimuth) + axis[1] * np.sin(azimuth)
    )


@dataclass(frozen=True)
class Profile:
    """A cut. Its own parameters are the feature's position, an offset, a tilt and a slope."""

    distance: Array
    across: Array
    field: Array
    error: Array
    has_error_bars: bool
    azimuth: float
    pixel: float
    free: Array
    """Which of its four parameters are fitted."""

    @classmethod
    def of(cls, cut: "xarray.Dataset", sloped: bool) -> "Profile":
        if "distance" not in getattr(cut, "coords", ()):
            if 1 not in getattr(cut, "sizes", {}).values():
                raise ValueError(
                    "A cut is a single row or column, or comes from line_cut(image, start, stop)."
                )
            cut = line_cut(cut)
        field, stated = cut.field.values / MICROTESLA, "field_error" in cut
        return cls(
            cut.distance.values / NANOMETRE,
            cut.across.values / NANOMETRE,
            field,
            cut.field_error.values / MICROTESLA if stated else np.ones_like(field),
            stated,
            np.radians(cut.azimuth),
            cut.pixel / NANOMETRE,
            np.array([True, True, bool(cut.wide), sloped]),
        )

    def unpack(self, values: Array) -> tuple[Array, float, Array]:
        """Each point's distance from the feature, the azimuth of its normal, and the background."""
        every = np.zeros(4)
        every[self.free] = values
        position, offset, tilt, slope = every
        distance = (self.distance - position) * np.cos(tilt) + self.across * np.sin(tilt)
        return distance, self.azimuth + tilt, offset + slope * distance / 1000

    def first_guess(self, feature: str) -> tuple[Array, float, complex]:
        """Its own parameters, the stand-off and mz + i ms of the edge that fits best."""
        length = np.ptp(self.distance)
        some = slice(None, None, len(self.field) // 1000 + 1)
        distance, weight = self.distance[some], 1 / self.error[some]
        data = self.field[some] * weight
        best = np.inf, np.zeros(3), 0.0, 0.0
        for standoff in length * np.geomspace(0.004, 0.25, 10):
            positions = np.arange(distance[0], distance[-1], standoff / 2)
            shapes = edge_shape(distance - positions[:, None], standoff, 0)
            design = (
                np.stack([shapes.real, shapes.imag, np.ones(shapes.shape)], -1) * weight[:, None]
            )
            sizes = np.linalg.pinv(design) @ data
            misfit = ((np.einsum("pni,pi->pn", design, sizes) - data) ** 2).sum(1)
            if misfit[at := misfit.argmin()] < best[0]:
                best = misfit[at], sizes[at], positions[at], standoff
        least, (normal, in_plane, offset), position, standoff = best
        flat = np.sum((data - weight * (data @ weight) / (weight @ weight)) ** 2)
        if flat - least <= _LEAST_EVIDENCE * max(least / (len(data) - 5), 1e-12):
            raise ValueError(
                f"The cut shows no {feature} above its noise. Lay it across one, or make it wider."
            )
        return np.array([position, offset, 0, 0])[self.free], standoff, complex(normal, in_plane)


@dataclass(frozen=True)
class Solution:
    values: Array
    covariance: Array
    chi_square: float


def solve(
    residuals: Callable[[Array], Array], guess: Array, limits: Array | float = np.inf
) -> Solution:
    """Least squares, with each parameter's size kept within its limit."""
    found = optimize.least_squares(
        residuals, guess, bounds=(-limits, limits), x_scale="jac", max_nfev=100
    )
    scale = np.maximum(np.linalg.norm(found.jac, axis=0), 1e-30)
    _, singular, directions = np.linalg.svd(found.jac / scale, full_matrices=False)
    # What the data leave open must get a huge error, not the zero of a pseudo-inverse.
    root = directions / np.maximum(singular, 1e-12)[:, None] / scale
    return Solution(found.x, root.T @ root, 2 * float(found.cost))


def noise_factor(profiles: Sequence[Profile], chi_square: float, freedom: int) -> float:
    """What to multiply the error bars by. Stated ones are never made smaller."""
    factor = max(float(np.sqrt(chi_square / freedom)), 1e-6)
    return max(factor, 1.0) if profiles[0].has_error_bars else factor


def warn_of_misfit(profiles: Sequence[Profile], residuals: Array, advice: str) -> None:
    """Without error bars, a misfit still shows as residuals that follow their neighbours."""
    chance = 4 * np.sqrt(2 / len(residuals))
    noise = 1.0 if profiles[0].has_error_bars else np.mean(np.diff(residuals) ** 2) / 2 + 1e-3
    if (excess := np.mean(residuals**2) / noise) > max(_WORST_CHI_SQUARE, 1 + chance):
        warnings.warn(
            f"The fit misses the data by {np.sqrt(excess):.1f} times the noise, so do not trust "
            f"its values. Look at its plot; {advice}.",
            stacklevel=3,
        )


@dataclass(frozen=True)
class Panel:
    """The points of one cut, by their distance from the feature, and curves through them."""

    title: str
    distance: Array
    field: Array
    curves: dict[str, Array]


def plot(panels: Sequence[Panel], feature: str, title: str) -> "Figure":
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(
        2,
        len(panels),
        figsize=(1.5 + 4 * len(panels), 4.8),
        height_ratios=[3, 1],
        sharex="col",
        squeeze=False,
        layout="constrained",
    )
    for panel, (top, bottom) in zip(panels, grid.T, strict=True):
        order = np.argsort(panel.distance)
        top.plot(panel.distance, panel.field, ".", color="0.5", markersize=4, label="Data")
        for label, curve in panel.curves.items():
            style = {"color": "k", "zorder": 3} if label == "Fit" else {"ls": "--", "lw": 1}
            top.plot(panel.distance[order], curve[order], label=label, **style)
        top.set(title=panel.title, ylabel="Field (µT)")
        top.legend(fontsize="small", frameon=False)
        bottom.axhline(0, color="k", linewidth=0.8)
        bottom.plot(
            panel.distance, panel.field - panel.curves["Fit"], ".", color="0.5", markersize=4
        )
        bottom.set(xlabel=f"Distance from the {feature} (nm)", ylabel="Residual (µT)")
    figure.suptitle(title, fontsize="medium")
    return figure
