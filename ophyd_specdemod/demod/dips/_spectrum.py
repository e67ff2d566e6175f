"""The resonances of one measured spectrum, on any frequency axis and in any unit of signal."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from .._line import PROFILES, Floats
from ._baseline import Baseline, cosines
from ._model import DEPTH, Kind, Model, Points
from ._search import has_ridge, listed, rises, search

Doubt = Literal["faint", "dispersive", "inverted", "bent end", "wide", "edge", "narrow", "drift"]
# In χ²: what a drift or bend, a Gaussian share and a slope must gain to move the estimate.
# The error bars allow for them regardless.
_DRIFT_GAIN, _SHAPE_GAIN, _SLOPE_GAIN = 10.0, 6.0, 6.0
# In χ², beyond its price: what a dip must gain to stand alone on a baseline that drifts or bends.
_LEAD_OVER_DRIFT = 12.0
# As a share of the sweep: the widest lone dip on a baseline that bends by a third of its depth,
# and the widest that a kink may explain nearly as well, which is to within this much in χ².
_WIDEST_ON_BEND, _WIDEST_AS_KINK, _LEAD_OVER_KINK = 0.33, 0.5, 16.0


@dataclass(frozen=True)
class Resonance:
    """One dip, or one hyperfine multiplet.

    Parameters
    ----------
    frequency, frequency_error
        The centre and its standard deviation, in Hz.
    linewidth
        The full width at half depth in Hz, if known. For a resolved multiplet, that of one line.
    contrast
        The depth as a fraction of the baseline, unless that is too near zero to be light.
    components
        The lines of a resolved multiplet, by rising frequency.
    """

    frequency: float
    frequency_error: float
    linewidth: float | None
    contrast: float | None
    components: tuple["Resonance", ...] = field(default=(), kw_only=True)


class SpectrumFit:
    """As many lines as the data call for, on a baseline that may slope, bend and drift.

    Parameters
    ----------
    frequency
        Of each point in Hz, rising.
    signal
        In any unit.
    peaks
        Whether resonances raise the signal. "Dip" then means a peak throughout.
    noise
        The least standard deviation of a point, in the signal's unit.
    drifts
        False where the sweeps are too fast for the light to drift in one.
    bin_width
        In Hz, if each point is the mean over a bin.
    kinds
        What else the lines might be than dips.
    """

    def __init__(
        self,
        frequency: Floats,
        signal: Floats,
        *,
        peaks: bool = False,
        noise: float = 0.0,
        drifts: bool = True,
        bin_width: float = 0.0,
        kinds: tuple[Kind, ...] = ("peak", "dispersive"),
    ) -> None:
        self.frequency, self.signal = frequency, signal
        x, y = frequency - frequency.mean(), signal - signal.mean()
        swing = max(np.ptp(y - x * (x @ y) / (x @ x)), 1e-6 * np.ptp(y)) or 1.0
        self.scale = float(-swing if peaks else swing)
        """The signal that a line of unit depth takes away."""
        points = Points(frequency, y / self.scale, drifts)
        self._best, guess = search(points, kinds)
        self.model, baseline = _plainest(self._best, bin_width)
        self._found: list[int] = listed(self.model).tolist()
        if not self._found:
            self.model, baseline = _plainest(guess, bin_width)
        residual = self.scale * self.model.residual(baseline)
        self._baseline = signal - residual - self.lines(frequency).sum(0)
        slopes = cosines(self.model.slopes()[: None if self.model.gaussian else -1])
        slopes = np.vstack([slopes, self.model.terms(max(baseline.degree, 1))])
        errors = points.mixtures.errors(slopes, cosines(self.model.rest), noise / swing)
        self._errors = np.minimum(errors[: self.model.lines.size : 3], points.span)

    def lines(self, frequency: Floats) -> Floats:
        """What each line of `model` adds to the signal: (lines, frequencies).

        Parameters
        ----------
        frequency
            In Hz.
        """
        return self.scale * self.model.each(frequency)

    def baseline(self, frequency: Floats) -> Floats:
        """The signal without its resonances, drift and pedestals included.

        Parameters
        ----------
        frequency
            In Hz.
        """
        beneath = np.delete(self.lines(frequency), self._found if self._found else 0, 0)
        return np.interp(frequency, self.frequency, self._baseline) + beneath.sum(0)

    def curve(self, frequency: Floats) -> Floats:
        """The fitted signal.

        Parameters
        ----------
        frequency
            In Hz.
        """
        return np.interp(frequency, self.frequency, self._baseline) + self.lines(frequency).sum(0)

    @property
    def main_line(self) -> int:
        """The row of `model.lines` that is the best guess at a single resonance."""
        return max(self._found, key=lambda line: abs(self.model.lines[line, DEPTH]), default=0)

    def resonances(self) -> dict[int, Resonance]:
        """By rising frequency, each under its row of `model.lines`. Of `model.kind`."""
        if self.model.kind == "peak" and self._found and not rises(self._best):
            return dict(enumerate(self._between_ridges()))
        return {line: self.resonance(line) for line in self._found}

    def resonance(self, line: int) -> Resonance:
        """The measures of a row of `model.lines`.

        Parameters
        ----------
        line
            The number of the row.
        """
        (center, width, _), shifts = self.model.lines[line], PROFILES[self.model.profile].shifts
        error, detuning = float(self._errors[line]), np.linspace(0, width + max(shifts), 501)
        depth = np.abs(self.scale * replace(self.model, bin_width=0).each(center + detuning)[line])
        light = abs(self.baseline(np.array([center])).item())
        contrast = float(depth.max() / light) if 0 < depth.max() < light else None
        whole = Resonance(float(center), error, float(width), contrast)
        if len(shifts) == 1:
            return whole
        if has_ridge(self.model, [line]):
            own = float(abs(self.scale) * self.model.lines[line, DEPTH] / len(shifts) / light)
            each = replace(whole, contrast=contrast and own)
            parts = (replace(each, frequency=whole.frequency + shift) for shift in shifts)
            return replace(whole, components=tuple(parts))
        return replace(whole, linewidth=float(2 * detuning[depth >= depth.max() / 2][-1]))

    def pedestals(self) -> list[float]:
        """The centres in Hz of lines that count as baseline, though as deep as a resonance."""
        centers, _, depths = self.model.lines.T
        deep = depths > depths[self._found].max(initial=0) / 2
        deep &= (self.frequency[0] < centers) & (centers < self.frequency[-1])
        deep[self._found] = False
        return sorted(centers[deep]) if self._found and self.model.kind == "dip" else []

    def _between_ridges(self) -> list[Resonance]:
        """Dips of no known shape: the lowest points either side of each ridge."""
        ridges = self.model.lines[self._found]
        centers, widths, _ = ridges[ridges[:, DEPTH] > ridges[:, DEPTH].max() / 3].T
        edges = np.r_[centers[0] - 4 * widths[0], centers, centers[-1] + 4 * widths[-1]]
        places = np.linspace(edges[:-1], edges[1:], 200).T.clip(*self.frequency[[0, -1]])
        lowest = [each[(self.curve(each) / self.scale).argmin()] for each in places]
        # What is lowest at a ridge itself is only a slope.
        error = float(widths.min()) / 2
        return [Resonance(float(at), error, None, None) for at in lowest if at not in centers]

    def doubt(self, line: int | None = None) -> Doubt | None:
        """Why the resonances are not dips, or why `line` is not to be trusted, if so.

        Parameters
        ----------
        line
            The row of `model.lines` that would be reported as the one resonance.
        """
        best, frequency = self._best, self.frequency
        if not len(best.lines):
            return "wide" if best.kinks or best.baseline.degree > 1 else "faint"
        row = self.main_line if self._found else best.lines[:, DEPTH].argmax()
        center, width, _ = best.lines[row if line is None else line]
        width += np.ptp(PROFILES[best.profile].shifts)
        detuning = (frequency - center) / max(width, best.points.step_at(center))
        flanks = all(np.any((side * detuning > 0.25) & (side * detuning < 2)) for side in (-1, 1))
        if best.kind != "dip" and not (flanks and self._found):
            return "faint" if flanks else "bent end"
        if best.kind == "dispersive":
            return "dispersive"
        if best.kind == "peak":
            return "inverted" if rises(best) else None
        if not self._found:
            return "wide" if flanks else "edge"
        if line is None:
            return None
        if not flanks or np.abs(detuning).min() > 0.6:
            return "edge"
        # The wider a dip, the less its flanks say of the baseline beneath it.
        beneath = self.baseline(frequency) / self.scale
        bend = np.ptp(beneath - np.interp(frequency, frequency[[0, -1]], beneath[[0, -1]]))
        _, fitted_width, depth = self.model.lines[line]
        bent, share = bend > depth / 3, max(width, fitted_width) / best.points.span
        without = replace(best, lines=np.delete(best.lines, line, 0), kinks=())
        kinked = replace(without, kinks=(*best.kinks, center)).cost - best.cost < _LEAD_OVER_KINK
        if (bent and (kinked or share > _WIDEST_ON_BEND)) or (kinked and share > _WIDEST_AS_KINK):
            return "wide"
        if self.steps_across()[line] < 1.05:
            return "narrow"
        lead = without.cost - best.cost
        return "drift" if best.baseline.price and lead < _LEAD_OVER_DRIFT else None

    def steps_across(self) -> dict[int, float]:
        """The width of each resonance in steps of the sweep, under its row of `model.lines`."""
        centers, widths, _ = self.model.lines.T
        widths = widths + np.ptp(PROFILES[self.model.profile].shifts)
        return {
            line: widths[line] / self.model.points.step_at(centers[line]) for line in self._found
        }


def _plainest(model: Model, bin_width: float) -> tuple[Model, Baseline]:
    """Lorentzians on a level baseline, as far as the data allow."""
    baseline, most_gaussian = model.baseline, 1.0
    model = replace(model, bin_width=bin_width).descended(baseline, least_gain=0.01)
    for simpler, share, gain in (
        (Baseline(), None, _DRIFT_GAIN),
        (None, 0.0, _SHAPE_GAIN),
        (Baseline(degree=0), None, _SLOPE_GAIN),
    ):
        options = simpler or baseline, most_gaussian if share is None else share
        trial = model.descended(*options, least_gain=0.01)
        if trial.misfit(options[0]) < model.misfit(baseline) + gain:
            model, (baseline, most_gaussian) = trial, options
    return model, baseline
