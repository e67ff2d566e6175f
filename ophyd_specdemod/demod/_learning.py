"""Learning the line and the noise from visits whose dips lie in different places."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ._line import Floats, LineShape
from .model import Model, scaled
from .visits import Visits

# Old spectra fade once the contrast is known to this relative precision.
_PRECISION = 0.015


@dataclass(frozen=True)
class Residuals:
    """What the model leaves of some visits (visits, bins), in units of shot noise.

    Brightness and position are fitted out of all that is here.
    """

    values: Floats
    shifts: Floats
    """The unit pattern that a shift of each resonance would make."""
    by_shape: Floats
    """(2, visits, bins): the patterns of a change in log linewidth, and in log contrast."""
    paired: Floats
    """1 where the next visit here was a neighbour."""
    visits: Visits
    offsets: Floats
    """Where their resonances were taken to be."""
    deviation: Floats
    """The shot noise of each bin."""
    steepness: Floats
    """The size of the pattern that a shift of 1 Hz would make."""

    @classmethod
    def of(
        cls, model: Model, visits: Visits, nearest: NDArray[np.intp], exact: Floats, paired: Floats
    ) -> "Residuals":
        """The resonances are at the offsets `exact`, or where NaN, at `nearest` on the grid."""
        chances = np.empty(visits.spectrum.shape)
        slopes = np.empty((3, *chances.shape))
        templates, which = model.windows(visits.sweep_table, visits.center)
        for index, one in enumerate(templates):
            rows = which == index
            chances[rows], slopes[:, rows] = (
                one.chances[nearest[rows]],
                one.changes[:, nearest[rows]],
            )
        for table in np.unique(visits.sweep_table[~np.isnan(exact)]).tolist():
            rows = (visits.sweep_table == table) & ~np.isnan(exact)
            light = model.light(exact[rows], table, visits.center[rows])
            chances[rows] = light / light.sum(1, keepdims=True)
        deviation = np.sqrt(visits.spectrum.sum(1, keepdims=True) * chances)
        slopes *= deviation
        steepness = np.linalg.norm(slopes[0], axis=1)
        shifts = slopes[0] / (steepness[:, None] + 1e-300)
        slopes[0] = visits.spectrum / deviation - deviation
        slopes -= shifts * np.einsum("pvb,vb->pv", slopes, shifts)[..., None]
        offsets = np.where(np.isnan(exact), model.offsets[nearest], exact)
        return cls(slopes[0], shifts, slopes[1:], paired, visits, offsets, deviation, steepness)


class ShapeLearner:
    """Recursive Fisher scoring of log linewidth and log contrast."""

    def __init__(self, line: LineShape) -> None:
        self.line = line
        self._information = np.eye(2) / 0.1**2

    def update(self, residuals: Residuals, model: Model) -> None:
        slopes = residuals.by_shape.reshape(2, -1) / model.noise.white**0.5
        fresh = slopes @ slopes.T
        self._information = self._information * np.exp(-fresh[1, 1] * _PRECISION**2) + fresh
        # The residuals are those of the line in force, which lags behind ours.
        ahead = np.log(np.divide(_numbers(self.line), _numbers(model.line)))
        score = slopes @ residuals.values.ravel() / model.noise.white**0.5 - fresh @ ahead
        step = np.linalg.solve(self._information + np.eye(2), score)
        line, sweep = scaled(self.line, *np.exp(np.clip(step, -0.3, 0.3))), model.sweep
        linewidth = float(np.clip(line.linewidth, sweep.span / sweep.bins / 2, 2 * sweep.span))
        self.line = replace(line, linewidth=linewidth)

    def differs_from(self, line: LineShape) -> bool:
        """Templates are kept for each shape, so small changes wait until they add up."""
        return bool(np.abs(np.divide(_numbers(self.line), _numbers(line)) - 1).max() > 0.02)


def _numbers(line: LineShape) -> tuple[float, float]:
    return line.linewidth, line.contrast
