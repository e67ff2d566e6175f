"""Whether the model fits, from the residuals of many visits, each aligned on its own resonance."""

import numpy as np

from ._learning import Residuals
from ._line import Floats
from .model import Model
from .spin import GYROMAGNETIC_RATIO

# The edges, in half widths from the resonance, of the cells in which residuals are pooled.
_EDGES = np.array([-2.2, -1.6, -1.15, -0.75, -0.35, 0, 0.35, 0.75, 1.15, 1.6, 2.2])
_CELLS = len(_EDGES) + 1
_FLAWS = (
    "The resonance is skewed, as by microwave power that changes with frequency",
    "The light tilts across the window, as when it changes with the drive's frequency",
    "Each sweep begins with light from the end of the last, as from a delay or a slow spin",
)
_SHAPE = slice(_CELLS + len(_FLAWS), None)
# The scatter of the data counts for more than the model's own after this many visits.
_PRIOR_VISITS = 30
# A flaw must show by this many standard errors, and move the field by this many tesla and this
# share of an error bar. Ideal scans of hematite and CrI3, at 2 to 1,000 px/s, stay quiet.
_SIGNIFICANT, _MATTERS, _MATTERS_SHARE = 4.5, 1.5e-6, 0.04
# A fresh calibration can leave a skew of up to 3 µT at the ends of its range. Another would too.
_MATTERS_CALIBRATED = 4e-6
_POOR_FIT, _POOR_SHARE = 6.0, 0.04
_NOISY, _OUTSIDE = 1.3, 0.05


class Diagnosis:
    def __init__(self, model: Model) -> None:
        size = _CELLS + len(_FLAWS) + 2
        self._model, self._usual_excess = model, model.excess_noise
        self._score, self._shifts = np.zeros(size), np.zeros(len(_FLAWS))
        self._information, self._scatter = np.zeros((2, size, size))
        self._visits = self._outside = 0
        self._precision = self._photons = 1e-300

    def update(self, residuals: Residuals, model: Model) -> None:
        self._model = model
        visits, deviation, shifts = residuals.visits, residuals.deviation, residuals.shifts
        bins = np.array([model.bin_offsets(t) for t in range(len(model.tables) + 1)])
        detuning = (bins[visits.sweep_table] - residuals.offsets[:, None]) / model.scale
        patterns = np.zeros((len(self._score), *detuning.shape))
        patterns[:_CELLS] = np.searchsorted(_EDGES, detuning) == np.arange(_CELLS)[:, None, None]
        # A stronger drive widens the line: it darkens the flanks and leaves the centre.
        patterns[_CELLS] = -model.line.contrast * detuning**3 / (1 + detuning**2) ** 2
        patterns[_CELLS + 1] = detuning
        sawtooth = visits.sweep_table == 0
        jump = ((deviation[:, -1] / deviation[:, 1]) ** 2 - 1) * sawtooth
        patterns[_CELLS + 2, :, :2] = jump[:, None] / 2
        patterns *= deviation
        light = deviation / np.linalg.norm(deviation, axis=1, keepdims=True)
        patterns -= light * np.einsum("pvb,vb->pv", patterns, light)[..., None]
        along = np.einsum("pvb,vb->pv", patterns, shifts)
        patterns -= shifts * along[..., None]
        patterns[_SHAPE] = residuals.by_shape

        scores = np.einsum("pvb,vb->pv", patterns, residuals.values)
        self._score += scores.sum(1)
        self._scatter += scores @ scores.T
        self._information += (flat := patterns.reshape(len(patterns), -1)) @ flat.T
        self._shifts += along[_CELLS : _SHAPE.start] @ residuals.steepness
        self._precision += float(residuals.steepness @ residuals.steepness)
        self._photons += (deviation**2).sum()
        self._visits += len(visits)
        if model.response is not None:
            # A calibration's windows reach past its range, so it does not fail at once.
            inside = model.response.holds(visits.center + residuals.offsets, margin=model.scale)
            self._outside += int((~inside).sum())

    @property
    def goodness_of_fit(self) -> float:
        """The reduced chi-square of the pooled residuals: about 1 where the model fits."""
        return self._pooled()[0] if self._visits else 1.0

    def findings(self) -> dict[str, str]:
        """By kind: what is wrong, its likely cause and the remedy."""
        found = {}
        if (excess := self._model.excess_noise) > _NOISY * self._usual_excess:
            found["noise"] = (
                f"Excess noise: the variance is {excess:.1f} times that of shot noise. "
                "The error bars allow for it. To lower it, look for laser noise, hum and "
                "double-counted pulses, or try another sweep_rate."
            )
        if self._visits < _PRIOR_VISITS:
            return found
        if self._outside > _OUTSIDE * self._visits:
            found["range"] = (
                "The resonance has left the range that the calibration covers, so ripple is not "
                "removed there. Run calibrate with a larger field_range, or nearer to this field."
            )
        score, information, covariance = (part[_CELLS:] for part in self._shape_removed())
        significance = np.abs(score) / np.sqrt(np.diag(covariance[:, _CELLS:]) + 1e-300)
        hertz = self._shifts / self._precision
        hertz[2] = self._model.sweep.span / self._model.sweep.bins
        error = np.abs(hertz * score / (np.diag(information[:, _CELLS:]) + 1e-300))
        error_bar = np.sqrt(self._visits / self._precision)
        calibrated = self._model.response is not None
        least = _MATTERS_CALIBRATED if calibrated else _MATTERS
        matters = error > max(least * GYROMAGNETIC_RATIO, _MATTERS_SHARE * error_bar)
        chi_square, share = self._pooled()
        if (
            significance[worst := int((significance * matters).argmax())] * matters[worst]
            > _SIGNIFICANT
        ):
            found["skew"] = (
                f"{_FLAWS[worst]}. This skew may shift the field by about "
                f"{error[worst] / GYROMAGNETIC_RATIO * 1e6:.0f} µT. "
                f"Run calibrate{' again' * calibrated}; reprocess can apply it to this run later."
            )
        elif chi_square > _POOR_FIT and share > _POOR_SHARE:
            found["shape"] = (
                f"The resonance's shape does not fit (goodness of fit {chi_square:.0f}, where 1 is "
                "good). Check line_profile, and run calibrate to remove ripple and skew."
            )
        return found

    def _shape_removed(self) -> tuple[Floats, Floats, Floats]:
        """The score, its information and its covariance, with width and contrast fitted out."""
        information, visits = self._information, self._visits
        fitted = np.linalg.solve(
            information[_SHAPE, _SHAPE] + 1e-9 * np.eye(2), information[_SHAPE]
        )
        rest = np.hstack([np.eye(_SHAPE.start), -fitted.T[: _SHAPE.start]])
        scatter = self._scatter - np.outer(self._score, self._score) / visits
        expected = information * self._model.noise.white
        covariance = (visits * scatter + _PRIOR_VISITS * expected) / (visits - 1 + _PRIOR_VISITS)
        return rest @ self._score, rest @ information @ rest.T, rest @ covariance @ rest.T

    def _pooled(self) -> tuple[float, float]:
        """The reduced chi-square, and the misfit's RMS as a share of the dip's depth."""
        score, information, covariance = self._shape_removed()
        sizes, directions = np.linalg.eigh(information[:_CELLS, :_CELLS])
        # Brightness, position, width and contrast have taken some directions nearly whole.
        free = directions[:, sizes > 0.15 * sizes.max()]
        if not free.size:
            return 1.0, 0.0
        score = score[:_CELLS] @ free
        chi_square, power = (
            float(score @ np.linalg.solve(free.T @ matrix[:_CELLS, :_CELLS] @ free, score))
            for matrix in (covariance, information)
        )
        return chi_square / len(score), (power / self._photons) ** 0.5 / self._model.line.contrast
