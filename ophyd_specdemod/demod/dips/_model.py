"""Lines on a baseline, and their least-squares fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from .._line import PROFILES, Floats, ProfileName
from ._baseline import MOST_DEGREE, Baseline, Mixtures, cosines, from_cosines

Kind = Literal["dip", "peak", "dispersive"]
CENTER, WIDTH, DEPTH = range(3)
# All in χ². A line and a kink, beside the price of having many places to look. A kink costs far
# more, since a faint dip is much like one.
_LINE_PRICE, _KINK_PRICE = 2.0, 22.0
# What the first line and hyperfine structure cost besides.
_FIRST_PRICE, _MULTIPLET_PRICE = 9.0, 6.0
# The dips of one spectrum are much alike: for a factor of e in width and in depth, and at most.
_UNLIKE_PRICES, _MOST_UNLIKE = np.array([20.0, 10.0]), 22.0
# No real line is quite its model. As a share of the signal's range, this much is always noise.
_SHAPE_DOUBT = 0.003
# In ranges of the signal. A deeper line would only cancel a bend of the baseline.
DEEPEST = 2.0
_MOST_STEPS = 12
_ONE = np.ones(())
# Chebyshev's nodes, whose plain mean is the mean over a bin.
_BIN_NODES = np.array([-0.7947, -0.1876, 0.1876, 0.7947]) / 2


class Points:
    """A spectrum to fit: `y` spans one about its slope."""

    def __init__(self, frequency: Floats, y: Floats, drifts: bool) -> None:
        self.frequency, self.y = frequency, y
        self.low, self.high, self.span = frequency[0], frequency[-1], np.ptp(frequency)
        self.steps = np.maximum(np.gradient(frequency), self.span / len(y) / 100)
        self.mixtures = Mixtures(len(y), drifts)
        x = (frequency - self.low) / self.span - 0.5
        self.powers = cosines(x ** np.arange(1, MOST_DEGREE + 1)[:, None])

    def step_at(self, frequency: Floats) -> Floats:
        return np.interp(frequency, self.frequency, self.steps)


@dataclass(frozen=True)
class Model:
    points: Points
    lines: Floats
    """(lines, 3): centre and full width in Hz, and depth."""
    kind: Kind = "dip"
    profile: ProfileName = "lorentzian"
    gaussian: float = 0.0
    """The share of every line that is Gaussian, so that a blunt dip is not taken for two."""
    kinks: tuple[float, ...] = ()
    """Where the baseline turns sharply, in Hz."""
    bin_width: float = 0.0
    """In Hz, if each point is the mean over a bin."""

    def forms(self, widths: Floats) -> Floats:
        """A unit line so many `widths` off its centre: Lorentzian, and Gaussian less that."""
        both = np.array([PROFILES[form].depth(widths, _ONE) for form in ("lorentzian", "gaussian")])
        both[1] -= both[0]
        # The dispersion curve, and the slope of a line as frequency modulation gives it.
        return both * (
            4 * widths if self.kind == "dispersive" else 1 if self.kind == "peak" else -1
        )

    def detuning(self, frequency: Floats, lines: Floats) -> Floats:
        """In widths, from each of the equal parts of a line: (parts, lines, frequencies)."""
        shifts = np.array(PROFILES[self.profile].shifts)
        if self.bin_width:
            shifts = np.add.outer(shifts, self.bin_width * _BIN_NODES)
        return (frequency - lines[:, :1] - shifts.reshape(-1, 1, 1)) / lines[:, WIDTH, None]

    def each(self, frequency: Floats) -> Floats:
        """What each line adds to the baseline: (lines, frequencies)."""
        plain, blunting = self.forms(self.detuning(frequency, self.lines))
        return (self.lines[:, DEPTH:] / len(plain)) * (plain + self.gaussian * blunting).sum(0)

    @cached_property
    def rest(self) -> Floats:
        """The data less the lines."""
        return self.points.y - self.each(self.points.frequency).sum(0)

    def slopes(self) -> Floats:
        """The lines' derivatives by each of `lines.ravel()`, then by `gaussian`."""
        detuning, nudge = self.detuning(self.points.frequency, self.lines), 1e-5
        (plain, blunting), nudged = self.forms(detuning), self.forms(detuning + nudge)
        unit = plain + self.gaussian * blunting
        scale = self.lines[:, DEPTH:] / (nudge * self.lines[:, WIDTH, None])
        slope = (unit - nudged[0] - self.gaussian * nudged[1]) * scale
        rows = np.concatenate([slope, slope * detuning, unit], 2).sum(0)
        last = self.lines[:, DEPTH] @ blunting.sum(0)
        return np.vstack([rows.reshape(-1, len(last)), last]) / len(detuning)

    def terms(self, degree: int) -> Floats:
        """The baseline's kinks and powers, in cosines."""
        beyond = [(self.points.frequency - kink) / self.points.span for kink in self.kinks]
        # A step at a kink amounts to moving it a little.
        kinks = [cosines(np.array([np.abs(x), np.sign(x)])) for x in beyond]
        return np.vstack([*kinks, self.points.powers[:degree]])

    @cached_property
    def _best(self) -> tuple[float, Baseline]:
        terms, rest = self.terms(MOST_DEGREE), cosines(self.rest)
        return self.points.mixtures.best(terms, rest, _SHAPE_DOUBT**2)

    @property
    def baseline(self) -> Baseline:
        """The form that explains `rest` best."""
        return self._best[1]

    @property
    def cost(self) -> float:
        """Twice the negative log-likelihood, plus a price for each part. The lower the better."""
        size, count = len(self.rest), len(self.lines)
        cost = self._best[0] + _MULTIPLET_PRICE * (self.profile != "lorentzian")
        # With few points to spare, a small residual is no merit.
        spare = np.maximum(size - 5 - 3 * np.arange(count), 0.5)
        cost += (2 * np.log(size) + _LINE_PRICE) * np.sum(size / spare)
        cost += (2 * np.log(size) + _KINK_PRICE) * len(self.kinks)
        if not count:
            return cost
        sizes = np.log(np.abs(self.lines[:, WIDTH:]) + 1e-9)
        unlike = (sizes - np.sort(sizes, 0)[[(count - 1) // 2, count // 2], [0, 1]]) ** 2
        return cost + _FIRST_PRICE + np.minimum(unlike @ _UNLIKE_PRICES, _MOST_UNLIKE).sum()

    def misfit(self, baseline: Baseline) -> float:
        """As `cost`, on a given baseline and without the prices of the lines."""
        doubt = _SHAPE_DOUBT**2 * self.points.mixtures.weights(baseline.mixture)
        squares = self.whitened(self.rest, baseline) ** 2 + doubt
        return len(squares) * np.log(squares.sum()) + baseline.price

    def _weighing(self, baseline: Baseline) -> tuple[Floats, Floats]:
        """Each cosine's factor that makes the noise white, and the weighed terms, orthonormal."""
        root = np.sqrt(self.points.mixtures.weights(baseline.mixture))
        return root, np.linalg.qr((self.terms(baseline.degree) * root).T)[0]

    def whitened(self, values: Floats, baseline: Baseline) -> Floats:
        """The cosines of `values`, less what the baseline explains, with white noise."""
        root, terms = self._weighing(baseline)
        white = cosines(values) * root
        return white - white @ terms @ terms.T

    def residual(self, baseline: Baseline) -> Floats:
        """The data less the lines and the baseline, drift included."""
        return from_cosines(self.whitened(self.rest, baseline) * self._weighing(baseline)[0])

    def refitted(self, **changes: object) -> "Model":
        """The best model near this one, once `changes` are made."""
        model = replace(self, **changes)  # type: ignore[arg-type]
        model = model.descended(self.baseline)
        return model if model.baseline == self.baseline else model.descended(model.baseline)

    def descended(
        self, baseline: Baseline, most_gaussian: float = 1, least_gain: float = 1
    ) -> "Model":
        """Levenberg and Marquardt's descent within bounds, until χ² falls by under `least_gain`.

        SciPy's takes longer to import than this takes to fit a usual spectrum.
        """
        points, count = self.points, len(self.lines)
        deepest = DEEPEST * len(PROFILES[self.profile].shifts)
        least_depth = -deepest if self.kind == "dispersive" else 0
        low = np.tile([points.low - points.span / 4, 0, least_depth], (count, 1))
        low[:, WIDTH] = np.minimum(points.step_at(self.lines[:, CENTER]) / 2, points.span / 10)
        high = np.tile([points.high + points.span / 4, points.span, deepest], count)
        low, high = np.r_[low.ravel(), 0], np.r_[high, most_gaussian]
        root, terms = self._weighing(baseline)

        def white(rows: Floats) -> Floats:
            rows = cosines(rows) * root
            return rows - rows @ terms @ terms.T

        def moved(values: Floats) -> tuple[Floats, "Model", Floats]:
            values = values.clip(low, high)
            model = replace(self, lines=values[:-1].reshape(-1, 3), gaussian=values[-1])
            return values, model, white(model.rest)

        values, model, left = moved(np.r_[self.lines.ravel(), self.gaussian])
        damping = 1e-2
        for _ in range(_MOST_STEPS if count else 0):
            slopes = white(model.slopes())
            pull = slopes @ left
            slopes[np.where(pull > 0, values >= high, values <= low)] = 0
            norms = np.linalg.norm(slopes, axis=1) + 1e-100
            slopes /= norms[:, None]
            normal, pull, misfit = slopes @ slopes.T, slopes @ left, left @ left
            while damping < 1e4:
                step = np.linalg.solve(normal + damping * np.eye(len(pull)), pull) / norms
                trial = moved(values + step)
                if trial[2] @ trial[2] < misfit:
                    (values, model, left), damping = trial, max(damping / 10, 1e-7)
                    break
                damping *= 10
            if misfit - left @ left < least_gain * (misfit / len(left) + 1e-9):
                break
        return model
