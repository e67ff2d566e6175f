"""The microwaves' response and the delay, from one resonance seen at several powers.

Ripple in the power skews a line, which can pass for a shift. The narrow line at low power says
where the resonance truly is, and the wings of the wide one at high power show the ripple far from
it. Ripple and baseline are smooth curves, whose size and period the data choose.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._line import Floats, LineShape
from ._sweep import DIRECTIONS
from .model import Model, Response, scaled

_KNOT_SPACING, _MOST_KNOTS = 2.5e6, 160
_STEPS = 12
# Shares of a sweep that are left out: a slow spin or a narrow FM input smears the jump over them.
_BEFORE_JUMP, _AFTER_JUMP = 0.025, 0.045
# What the curves may be like. The sizes are of the logarithm; periods and lengths are in Hz.
_RIPPLES = list(product((0.03, 0.12, 0.4), (np.inf, *np.geomspace(20e6, 200e6, 25))))
_BASELINES = list(product((3e-4, 2e-3, 1e-2), (12e6, 50e6)))
_PLAIN_LENGTH, _TILT_LENGTH = 15e6, 30e6


class Records(NamedTuple):
    """Sawtooths over a resonance that stands still, or drifts steadily."""

    spectra: Floats
    centers: Floats
    signs: NDArray[np.int64]
    """1 for an upward sweep, -1 for a downward one."""
    powers: Floats
    """In dB above the power that is being calibrated."""


class Curves(NamedTuple):
    """For a window centred on each of `resonances`: the error in Hz that the flaws made, and
    how uncertain its correction is."""

    resonances: Floats
    bias: Floats
    bias_error: Floats


@dataclass(frozen=True)
class ResponseFit:
    delay: float
    delay_error: float
    span_scale: float
    line: LineShape
    response: Response
    drive_error: Floats
    """Of the logarithm, at the response's frequencies."""
    resonance: float
    curves: Curves
    chi_square: float
    """Reduced, with the noise that was given."""


def fit_response(
    records: Records,
    model: Model,
    resonances: tuple[float, float],
    covers: tuple[tuple[float, float], ...],
    previous_delay: float,
    free_span: bool,
) -> ResponseFit:
    """`model` has a rough line and delay, and the noise. `resonances` are roughly where ours and
    the other transition are, and `covers` the ranges of resonances that scans will meet."""
    problem = _Problem(records, model, resonances, free_span)
    values, prior = np.zeros(problem.size), problem.prior(_RIPPLES[-26], _BASELINES[2])
    for step in range(_STEPS):
        normal, score, chi_square = problem.linearised(values)
        target = score + normal @ values
        if step in (4, 7):
            prior = problem.likeliest_prior(normal, target)
        covariance = np.linalg.solve(np.eye(problem.size) + prior @ normal, prior).astype(float)
        move = covariance @ target - values
        values = values + move / max(np.abs(move).max() / 0.7, 1)
    return problem.result(values, covariance, chi_square, covers, previous_delay)


class _Problem:
    """The unknowns are scaled to about 1: named numbers, then the two curves' logarithms."""

    def __init__(
        self, records: Records, model: Model, resonances: tuple[float, float], free_span: bool
    ) -> None:
        self._records, self._model, self._resonances = records, model, resonances
        self._excess = max(model.templates().excess(model.noise)[1], 1e-3)
        span, bins = model.sweep.span, model.sweep.bins
        phase = ((np.arange(bins) + 0.5) / bins - model.sweep.delay * model.sweep.rate) % 1
        self._kept = (phase > _AFTER_JUMP) & (phase < 1 - _BEFORE_JUMP)
        low, high = records.centers.min() - 0.6 * span, records.centers.max() + 0.6 * span
        count = int(np.clip((high - low) / _KNOT_SPACING, 4, _MOST_KNOTS))
        self._knots = np.linspace(low, high, count)
        other_seen = np.abs(records.centers - resonances[1]).min() < span / 2
        # The width of each number's prior. Frequencies are in half widths.
        self._widths = {"center": 3, "drift": 0.3, "width": 1, "depth": 1, "saturation": 2.5}
        self._widths |= {"other": 3 * other_seen, "other_depth": 0.3, "delay": 3, "tilt": 0.05}
        self._widths |= {"span": 0.2 * free_span, "gain": 0}
        for power in set(records.powers.tolist()) - {0}:
            # Amplifiers compress, and spins answer faster when they are driven harder.
            others = {"gain": 0.08, "width": 0.01, "depth": 0.01, "delay": 0.1, "tilt": 0.02}
            self._widths |= {f"{name} {power}": width for name, width in others.items()}
        self._drive = slice(len(self._widths), len(self._widths) + count)
        self._baseline = slice(self._drive.stop, self._drive.stop + count)
        self.size = self._baseline.stop

    def prior(self, ripple: tuple[float, float], baseline: tuple[float, float]) -> Floats:
        apart = self._knots - self._knots[:, None]

        def smooth(length: float) -> Floats:
            return np.exp(-0.5 * (apart / length) ** 2)

        size, period = ripple
        # A standing wave keeps its period for a few cycles, and never quite alone.
        wave = smooth(2.5 * period) * np.cos(2 * np.pi * apart / period)
        plain = 1.0 if np.isinf(period) else 0.01
        prior = np.diag(np.r_[np.square([*self._widths.values()]), np.zeros(2 * len(apart))])
        prior[self._drive, self._drive] = size**2 * (wave + plain * smooth(_PLAIN_LENGTH))
        prior[self._baseline, self._baseline] = baseline[0] ** 2 * smooth(baseline[1])
        return prior

    def likeliest_prior(self, normal: Floats, target: Floats) -> Floats:
        def evidence(prior: Floats) -> float:
            matrix = np.eye(self.size) + normal @ prior
            return float(target @ prior @ np.linalg.solve(matrix, target) - _log_det(matrix))

        ripple = max(_RIPPLES, key=lambda one: evidence(self.prior(one, _BASELINES[0])))
        return max((self.prior(ripple, one) for one in _BASELINES), key=evidence)

    def linearised(self, values: Floats) -> tuple[Floats, Floats, float]:
        """Fisher's information, the score, and the reduced chi-square."""
        here, steps = self._log_light(values), np.eye(self.size)[: self._drive.start + 1]
        steps[-1, self._drive] = 1
        *by_number, by_drive = ((self._log_light(values + 1e-4 * s) - here) / 1e-4 for s in steps)
        normal, score, squares = np.zeros((self.size, self.size)), np.zeros(self.size), 0.0
        for index, (counts, center, sign, _) in enumerate(zip(*self._records, strict=True)):
            shares = self._shares(self._tuned(values, 0, sign), center)
            numbers = np.array([change[index] for change in by_number]).T
            slopes = np.hstack([numbers, by_drive[index, :, None] * shares, shares])
            counts, slopes, light = counts[self._kept], slopes[self._kept], here[index, self._kept]
            chances = np.exp(light) / np.exp(light).sum()
            slopes -= chances @ slopes
            expected = counts.sum() * chances + 1e-9
            normal += (slopes.T * expected) @ slopes
            score += slopes.T @ (counts - expected)
            squares += ((counts - expected) ** 2 / expected).sum()
        freedom = len(here) * (self._kept.sum() - 1)
        return normal / self._excess, score / self._excess, squares / self._excess / freedom

    def result(
        self,
        values: Floats,
        covariance: Floats,
        chi_square: float,
        covers: tuple[tuple[float, float], ...],
        previous_delay: float,
    ) -> ResponseFit:
        sign, delay = DIRECTIONS[self._model.sweep.direction], list(self._widths).index("delay")
        model, resonance = self._tuned(values, 0, sign), self._places(values, 0.0)[0]
        assert model.response is not None
        # From here on the line is the one at the resonance, where the drive counts as 1.
        width, contrast, level = map(float, model.response.acting_on(model.line, resonance))
        drive = float(np.interp(resonance, self._knots, model.response.drive))
        response = Response(
            tuple(np.rint(self._knots).tolist()),
            tuple(np.round(np.divide(model.response.drive, drive), 4).clip(1e-4).tolist()),
            tuple(np.round(np.divide(model.response.baseline, level), 6).tolist()),
            model.response.saturation * drive,
            covers,
        )
        places = np.concatenate([np.linspace(*cover, 41) for cover in covers])
        effects = np.array([self._effect(values, sign, place) for place in places])
        flaws = values.copy()
        flaws[delay] = (model.sweep.delay - previous_delay) / self._delay_unit
        errors = np.sqrt(np.abs(((effects @ covariance) * effects).sum(1)))
        variance = np.diag(covariance[self._drive, self._drive])
        nearest = int(np.abs(self._knots - resonance).argmin())
        relative = variance + variance[nearest] - 2 * covariance[self._drive, self._drive][nearest]
        return ResponseFit(
            delay=model.sweep.delay,
            delay_error=float(np.sqrt(covariance[delay, delay])) * self._delay_unit,
            span_scale=round(model.sweep.span / self._model.sweep.span, 6),
            line=replace(model.line, linewidth=width, contrast=min(contrast, 0.95)),
            response=response,
            drive_error=np.sqrt(np.abs(relative)),
            resonance=float(resonance),
            curves=Curves(places, effects @ flaws, errors),
            chi_square=chi_square,
        )

    @property
    def _delay_unit(self) -> float:
        return self._model.scale / (self._model.sweep.span * self._model.sweep.rate)

    def _number(self, values: Floats, name: str, power: float = 0) -> float:
        numbers = dict(zip(self._widths, values.tolist(), strict=False))
        return numbers[name] + numbers.get(f"{name} {power}", 0.0)

    def _tuned(self, values: Floats, power: float, sign: int) -> Model:
        """The model of the records at one power and in one direction."""
        width, depth, delay, tilt, span, saturation = (
            self._number(values, name, power)
            for name in ("width", "depth", "delay", "tilt", "span", "saturation")
        )
        sweep = replace(
            self._model.sweep,
            span=self._model.sweep.span * float(np.exp(span)),
            delay=self._model.sweep.delay + delay * self._delay_unit,
            direction="up" if sign > 0 else "down",
        )
        slope = tilt * (self._knots - self._resonances[0]) / _TILT_LENGTH
        drive = np.exp(values[self._drive] + self._number(values, "gain", power)) * 10 ** (
            power / 10
        )
        baseline = np.exp(values[self._baseline] + slope)
        curves = (tuple(curve.tolist()) for curve in (self._knots, drive, baseline))
        response = Response(
            next(curves), next(curves), next(curves), 10 * float(np.exp(saturation))
        )
        return Model(sweep, scaled(self._model.line, *np.exp([width, depth])), (), response)

    def _places(self, values: Floats, times: Floats | float) -> tuple[Floats, Floats]:
        ours, other, drift = (self._number(values, name) for name in ("center", "other", "drift"))
        moves = (ours + drift * np.asarray(times), other + drift * np.asarray(times))
        first, second = (
            r + m * self._model.scale for r, m in zip(self._resonances, moves, strict=True)
        )
        return first, second

    def _log_light(self, values: Floats) -> Floats:
        records, light = self._records, np.empty(self._records.spectra.shape)
        ours, other = self._places(values, np.linspace(-1, 1, len(light)))
        depth = np.exp(self._number(values, "other_depth"))
        for power, sign in set(zip(records.powers.tolist(), records.signs.tolist(), strict=True)):
            rows = (records.powers == power) & (records.signs == sign)
            model, centers = self._tuned(values, power, sign), records.centers[rows]
            near, far, flat = (
                model.light(place - centers, 0, centers)
                for place in (ours[rows], other[rows], 1e13)
            )
            light[rows] = near + depth * (far - flat)
        return np.log(np.maximum(light, 1e-3))

    def _shares(self, model: Model, center: float) -> Floats:
        """(bins, knots): how much each knot of a curve counts in each bin."""
        place = (center + model.bin_offsets() - self._knots[0]) / (self._knots[1] - self._knots[0])
        return np.maximum(1 - np.abs(place[:, None] - np.arange(len(self._knots))), 0)

    def _effect(self, values: Floats, sign: int, resonance: float) -> Floats:
        """How far each flaw moves the estimate of a resonance in the middle of its window."""
        model, step, effect = (
            self._tuned(values, 0, sign),
            self._model.scale / 1000,
            np.zeros(self.size),
        )
        here, chances = model.log_shares(0, 0, resonance), model.light(0, 0, resonance)
        slope = (model.log_shares(step, 0, resonance) - here) / step
        weights = chances * slope / (chances * slope**2).sum()
        harder = values.copy()
        harder[self._drive] += 1e-4
        by_drive = np.log(self._tuned(harder, 0, sign).light(0, 0, resonance) / chances) / 1e-4
        shares, names = self._shares(model, resonance), list(self._widths)
        effect[self._drive], effect[self._baseline] = (
            (weights * by_drive) @ shares,
            weights @ shares,
        )
        effect[names.index("tilt")] = weights @ model.bin_offsets() / _TILT_LENGTH
        effect[names.index("delay")] = sign * self._model.scale
        return effect


def _log_det(matrix: Floats) -> float:
    return float(np.linalg.slogdet(matrix)[1])
