"""One map, one source and one method, from the first fit to the error bars."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from . import _quality
from ._fourier import FourierInversion, fill_gaps
from ._geometry import Geometry
from ._map import Array, FieldMap
from ._sources import OUT_OF_PLANE, Source
from ._variation import Prior, TotalVariation

Method = Literal["total_variation", "fourier"]

# The steps in each pass. Three times as many change the errors of simulated strips by a fiftieth.
_TRIAL_PASSES = 40, 25
_FINAL_PASSES = 100, 60, 60
_ERROR_PASSES = 40, 20, 20
_HELD_OUT = 0.25
# In standard errors. At 40 µT, simulated sharp flakes scored below 0.7, and blurred ones above 1.4.
_CLEARLY_BETTER = 1.0
# The share of the border that noise may seem to take when the source lies within the image.
CLEAR_BORDER = 0.01


@dataclass(frozen=True)
class Outcome:
    maps: Array
    errors: Array
    fit: Array
    """The field that the source and the offset explain."""
    offset: float
    noise: Array
    """As stated, or as found in the map if it was not."""
    excess: float
    """The mean square of the residual, over that of the noise which the error bars allow for."""
    resolution: float
    edges: str
    """The name of the prior that was chosen, if any was."""
    confined: bool
    """Whether the source had to be held within the image."""


class Inversion:
    def __init__(
        self,
        scan: FieldMap,
        source: Source,
        geometry: Geometry,
        method: Method,
        strength: float,
        cutoff: float,
    ) -> None:
        self.scan, self.source, self.geometry = scan, source, geometry
        self._method, self._strength, self._cutoff = method, strength, cutoff
        self._kernel = source.kernel(geometry)
        self._moved = list(geometry.each_moved_by_its_error())
        self._stated = _quality.stated_noise(scan)
        filled = fill_gaps(scan.field, scan.usable)
        self._model_error = _quality.model_error(filled, source.grid, geometry.standoff)
        self._noise = np.hypot(self._stated, self._model_error)
        self._edges, self._confined = "", False
        self._on_step: Callable[[], object] = lambda: None

    @property
    def steps(self) -> int:
        """How often `run` calls `on_step`."""
        repeats = _quality.REPLICAS + len(self._moved) + bool(self._moved)
        trials = len(self.source.priors) * sum(_TRIAL_PASSES)
        fits = 2 if self.source.blindness else 1
        total = trials + fits * sum(_FINAL_PASSES) + repeats * sum(_ERROR_PASSES)
        return 0 if self._method == "fourier" else total

    def run(self, on_step: Callable[[], object]) -> Outcome:
        scan, factor, self._on_step = self.scan, 1.0, on_step
        if self._method == "total_variation":
            self._edges, trial_residual = self._choose_prior()
            factor = _quality.noise_factor(scan, self._stated, trial_residual)
            self._noise = np.hypot(factor * self._stated, self._model_error)
        values = self._final_fit()
        fit, offset = self._explained(values)
        residual = np.where(scan.usable, scan.field - fit, 0)
        clipped = np.clip(residual, -4 * self._noise, 4 * self._noise)
        found = np.maximum(factor * self._stated, 1e-12)
        finest = _quality.resolution(
            fit + clipped, float(np.sqrt(np.mean(found[scan.usable] ** 2))), scan.pixel
        )
        return Outcome(
            maps=self.source.maps(values, self.geometry),
            errors=self._errors(values, clipped),
            fit=fit,
            offset=offset,
            noise=found if scan.error is None else scan.error,
            excess=float(np.mean((residual / self._noise)[scan.usable] ** 2)),
            resolution=max(finest, self._cutoff) if self._method == "fourier" else finest,
            edges=self._edges,
            confined=self._confined,
        )

    def _choose_prior(self) -> tuple[str, Array]:
        """The prior that best predicts pixels which it has not seen, and its residual."""
        scan = self.scan
        held = scan.usable & (np.random.default_rng(0).random(scan.usable.shape) < _HELD_OUT)
        residuals = {}
        for name in self.source.priors:
            trial = self._variation(self.geometry, name, scan.usable & ~held, _TRIAL_PASSES)
            residuals[name] = scan.field - self._explained(trial(scan.field))[0]
        losses = {
            name: np.minimum((residual / self._noise)[held] ** 2, 16)
            for name, residual in residuals.items()
        }
        chosen, *others = losses
        for name in others:
            gain = losses[chosen] - losses[name]
            if len(gain) > 1 and gain.sum() > _CLEARLY_BETTER * gain.std() * np.sqrt(len(gain)):
                chosen = name
        return chosen, residuals[chosen]

    def _final_fit(self) -> Array:
        """A long bar that is magnetised along its length has the field of two opposite bars that
        run from its ends out of the image. The one that lies wholly within it is the likelier.
        """
        source, field = self.source, self.scan.field
        free = self._solver(self.geometry, _FINAL_PASSES)(field)
        if not source.blindness or self._method == "fourier":
            return free
        self._confined = True
        confined = self._solver(self.geometry, _FINAL_PASSES)(field)
        taken = [_quality.taken_border(source.maps(one, self.geometry)) for one in (free, confined)]
        self._confined = taken[1] <= CLEAR_BORDER < taken[0]
        return confined if self._confined else free

    def _errors(self, values: Array, residual: Array) -> Array:
        source, geometry, field = self.source, self.geometry, self.scan.field
        # The replicas start from more than the fit, or they would hide what the method overlooks.
        fuller = values + _quality.left_in_residual(
            residual, source.grid, self._kernel, geometry.standoff
        )
        solve = self._solver(geometry, _ERROR_PASSES)
        errors = _quality.replica_error(
            lambda replica: source.maps(solve(replica), geometry),
            self._explained(fuller)[0],
            source.maps(fuller, geometry),
            self._noise,
        )
        if self._moved:
            unmoved = source.maps(solve(field), geometry)
            for other in self._moved:
                moved = source.maps(self._solver(other, _ERROR_PASSES)(field), other)
                errors = np.hypot(errors, moved - unmoved)
        return errors

    def _explained(self, values: Array) -> tuple[Array, float]:
        """A source's field with the offset that fits best, and that offset."""
        grid = self.source.grid
        stray = grid.filtered(values, self._kernel)[grid.image]
        offset = _quality.offset_of(self.scan.field - stray, self._noise, self.scan.usable)
        return stray + offset, offset

    def _solver(self, geometry: Geometry, passes: tuple[int, ...]) -> Callable[[Array], Array]:
        source, grid, usable = self.source, self.source.grid, self.scan.usable
        if self._method == "total_variation":
            return self._variation(geometry, self._edges, usable, passes)
        upright = grid.k * grid.potential(OUT_OF_PLANE, geometry.standoff, source.thickness).real
        return FourierInversion(grid, source.kernel(geometry), upright, self._cutoff, usable).solve

    def _variation(
        self, geometry: Geometry, edges: str, usable: Array, passes: tuple[int, ...]
    ) -> Callable[[Array], Array]:
        source = self.source
        penalties = {order: self._strength * size for order, size in source.priors[edges].items()}
        prior = Prior(penalties, source.slope_weights(), self._confined)
        variation = TotalVariation(
            source.grid, source.kernel(geometry), geometry.standoff, self._noise, usable, prior
        )
        return partial(variation.solve, passes=passes, on_step=self._on_step)
