"""Estimates for consecutive visits: a row of an image, a time trace, or triggers one by one.

Each value comes from its own visit's photons. The neighbours decide whether it is valid, and
where in the window its dip is to be looked for.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._demodulate import Method, check_harmonics, check_line, demodulate
from ._estimates import NO_IDEA
from ._fold import Records
from ._learning import Residuals, ShapeLearner
from ._line import Floats, LineShape
from ._noise import NoiseLearner
from ._own import Scored, misfits, needs_polish, own_estimates, polish
from ._result import Demodulation, Reason
from ._smoother import Belief, Guide, smooth
from ._sweep import Sweep
from .diagnosis import Diagnosis
from .gradient import Fork
from .model import Model
from .spin import Spin
from .visits import Visits

__all__ = [
    "DARK",
    "Series",
    "SeriesEstimator",
    "check_harmonics",
    "demodulate_series",
    "evidence_per_photon",
    "learn_line",
]

# The thresholds of validity were tuned on the imaging probe at 10 ms, for under 2 % of a patch
# with no dip to be valid and over 99 % of the hematite sample. benchmarks/thresholds.py shows
# what each does.
_CONFIDENCE = 0.9
# A visit is not valid if its own photons oppose the neighbours' dip by this log ratio.
_VETO = -4.0
# Nor if it is part of a run, of one of these lengths, that does so together.
_RUNS = (2, 3, 4, 6, 8)
# Below this expected log ratio a visit says nothing, whatever its neighbours do.
_LEAST_EVIDENCE = 0.03
DARK = 0.1
"""The share of the usual brightness below which the light counts as off."""
# In linewidths from the zero-field splitting: closer than this, both transitions make one dip.
_OVERLAP = 1.25
# The model learns from at most this many bins of each series, in runs of neighbours.
_LESSON_BINS, _LESSON_RUN = 12_800, 8
# A long series is taken in blocks of this many grid points, with this many visits either side.
_BLOCK, _MARGIN = 160_000, 50


@dataclass(frozen=True)
class Series:
    result: Demodulation
    guide: Floats
    """The resonance in Hz as all visits together see it; NaN where they cannot tell."""
    confidence: Floats
    """The chance that the resonance lies within a linewidth of `guide`."""
    support: Floats
    """The visit's own log-likelihood ratio for a dip there."""
    gradient: tuple[Floats, Floats] | None
    """The resonance's gradient in Hz/m and its error, with gradiometry."""
    visits: Visits
    smoothed: Guide
    belief: Belief


class SeriesEstimator:
    """Owns the model. `estimate` changes nothing; `absorb` lets the model follow the data."""

    def __init__(
        self,
        model: Model,
        method: Method = "likelihood",
        harmonics: int = 3,
        fork: Fork | None = None,
        spin: Spin | None = None,
        hold_line: bool = False,
    ) -> None:
        self.model = model
        self._method, self._harmonics, self._fork, self._spin = method, harmonics, fork, spin
        self._shape = None if hold_line else ShapeLearner(model.line)
        self._noise, self._usual_noise = NoiseLearner(), model.noise
        self._brightness = 0.0
        self._belief: Belief | None = None
        self.diagnosis: Diagnosis | None = None
        """If there is one, it is shown the residuals."""

    def reduce(self, visits: Visits, continues: bool = True, known: Series | None = None) -> Series:
        """Estimate, unless that is `known` already, and absorb."""
        series, before, belief = known or self.estimate(visits, continues), self.model, self._belief
        self.absorb(series)
        ratio = self.model.templates().excess(self.model.noise)[1]
        if not 0.8 < ratio / before.templates().excess(before.noise)[1] < 1.25:
            # These very visits showed that the noise is not what it was taken for.
            self._belief = belief
            series = self.estimate(visits, continues)
            self._belief = series.belief
        return series

    def estimate(self, visits: Visits, continues: bool = True) -> Series:
        """`continues` says that the first visit is next to the last one absorbed."""
        model, sweep, grid = self.model, self.model.sweep, self.model.offsets
        scored, log_ratio = self._score(visits)
        tolerance = min(model.line.linewidth, sweep.span / 2)
        before = self._belief if continues else None
        guide, belief = self._smooth(visits, log_ratio, before, tolerance)
        agreed = guide.confidence > _CONFIDENCE
        own = own_estimates(model, scored, guide, agreed)
        expected, offset = (grid[0] + model.spacing * place for place in (guide.place, own.place))
        error = np.minimum(own.error * model.spacing, NO_IDEA * sweep.span)
        level = scored.photons / (own.light * sweep.bins * sweep.dwell)
        found = Demodulation(
            offset,
            error,
            np.full(len(offset), model.line.linewidth),
            own.contrast,
            level / np.maximum(visits.sweeps, 1),
            np.full(len(offset), Reason.NO_DIP, np.uint8),
        )
        lone = len(visits) == 1 and before is None
        self._look_closer(visits, scored, guide, found, lone)
        # Without a dip that the neighbours agree on, a step from their guess means nothing.
        guessed = (visits.sweeps == 0) | (guide.confidence < 0.5) & (self._method == "likelihood")
        guessed &= ~found.valid & (not lone)
        offset[guessed] = np.clip(expected[guessed], -sweep.span / 2, sweep.span / 2)
        error[guessed] = NO_IDEA * sweep.span

        support = log_ratio[np.arange(len(offset)), guide.peak].astype(float)
        contradicted = _vetoed(support) | (np.abs(offset - expected) > tolerance + error)
        # In rising order of precedence. With no neighbours to ask, a visit's own verdict stands.
        verdicts = [
            (~(agreed | lone & found.valid) | contradicted, Reason.NO_DIP),
            (agreed & (guide.inside <= _CONFIDENCE), Reason.OUTSIDE_WINDOW),
            (found.reason == Reason.TWO_DIPS.value, Reason.TWO_DIPS),
            (self._dark(scored, visits.sweeps), Reason.NO_PHOTONS),
            (visits.clipped, Reason.CLIPPED),
            (visits.sweeps == 0, Reason.RETUNING),
        ]
        offset += visits.center
        if self._spin is not None:
            merged = self._spin.clearance(offset) < _OVERLAP * model.line.linewidth
            verdicts.insert(0, (merged, Reason.TWO_DIPS))
        found.reason.fill(Reason.VALID)
        for where, reason in verdicts:
            found.reason[where] = reason
        gradient = None
        if self._fork is not None:
            near = np.abs(grid - grid[guide.peak, None]) <= tolerance
            gradient = self._fork.gradient(model, visits, guide.posterior * near)
        expected = np.where(agreed, visits.center + expected, np.nan)
        return Series(found, expected, guide.confidence, support, gradient, visits, guide, belief)

    def absorb(self, series: Series) -> None:
        self._belief, model = series.belief, self.model
        if (rates := series.result.count_rate[series.result.valid]).size:
            self._brightness = float(rates.mean()) / model.sweep.rate
        if (lesson := self._lesson(series)) is None:
            return
        if self._shape is not None:
            self._shape.update(lesson, model)
            if self._shape.differs_from(model.line):
                self.model = model.with_line(self._shape.line)
        self._noise.update(lesson.values, lesson.shifts, lesson.paired)
        self.model = replace(self.model, noise=self._noise.noise(self._usual_noise))
        if self.diagnosis is not None:
            self.diagnosis.update(lesson, self.model)

    def _score(self, visits: Visits) -> tuple[Scored, NDArray[np.float32]]:
        """The one place where a spectrum meets the model's likelihood."""
        counts = np.asarray(visits.spectrum, float)
        photons = counts @ np.ones(counts.shape[1])
        templates, which = self.model.windows(visits.sweep_table, visits.center)
        scores = counts @ templates[0].shares.T
        log_ratio = templates[0].log_ratio(scores, photons, self.model.noise)
        for index, one in enumerate(templates[1:], 1):
            rows = which == index
            scores[rows] = counts[rows] @ one.shares.T
            log_ratio[rows] = one.log_ratio(scores[rows], photons[rows], self.model.noise)
        return Scored(counts, photons, scores, templates, which), log_ratio

    def _smooth(
        self, visits: Visits, log_ratio: NDArray[np.float32], before: Belief | None, near: float
    ) -> tuple[Guide, Belief]:
        model, grid = self.model, self.model.offsets
        if self._spin is not None and self._spin.clearance(visits.center).min() < grid[-1]:
            beyond = self._spin.clearance(visits.center[:, None] + grid) < 0
            log_ratio[beyond] = np.minimum(log_ratio[beyond], 2 * _VETO)
        if visits.repaired.any():
            # A search has put the window on the resonance.
            searched = np.outer(visits.repaired, (4 * grid / model.sweep.span) ** 2)
            log_ratio = (log_ratio - 0.5 * searched).astype(np.float32)
        guide, belief = smooth(
            log_ratio,
            visits.center / model.spacing,
            model.line.linewidth / model.spacing,
            visits.repaired,
            before and replace(before, center=before.center / model.spacing),
            int(near / model.spacing + 1e-6),
            np.abs(grid) <= model.sweep.span / 2,
        )
        return guide, replace(belief, center=visits.center[-1])

    def _look_closer(
        self, visits: Visits, scored: Scored, guide: Guide, found: Demodulation, lone: bool
    ) -> None:
        """Revise `found` where the grid is too coarse, the line misfits, or by another method."""
        model, tables, offset = self.model, visits.sweep_table, found.frequency
        coarse = needs_polish(model, found.frequency_error) & (guide.confidence > _CONFIDENCE)
        for table in np.unique(tables[coarse]).tolist():
            rows = coarse & (tables == table)
            offset[rows] = polish(
                model, scored.counts[rows], offset[rows], table, visits.center[rows]
            )
        excess = scored.templates[0].excess(model.noise)[1]
        doubtful = tables == 0
        if self._method == "likelihood" and not lone:
            doubtful &= misfits(model, scored, offset, excess)
        if not (rows := np.flatnonzero(doubtful)).size:
            return
        alone = demodulate(
            scored.counts[rows] / excess,
            replace(model.sweep, center=0.0),
            self._method,
            model.line,
            sweeps=visits.sweeps[rows],
            harmonics=self._harmonics,
        )
        found.reason[rows] = alone.reason
        # Its own shape counts where that has overruled ours, unless a calibration knows better.
        overruled = alone.valid & ~np.isclose(alone.linewidth, model.line.linewidth)
        taken = overruled & (model.response is None) | (self._method != "likelihood")
        taken |= lone & (guide.confidence[rows] <= _CONFIDENCE)
        if self._method == "harmonics":
            taken &= np.abs(alone.frequency - offset[rows]) < 0.6 * model.line.linewidth
        names = ["frequency", "frequency_error", "linewidth"] + ["contrast"] * (
            self._method == "phase"
        )
        for name in names:
            getattr(found, name)[rows[taken]] = getattr(alone, name)[taken]
        found.count_rate[rows[taken]] = alone.count_rate[taken] * excess

    def _dark(self, scored: Scored, sweeps: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Dark visits, and those beside them, where light coming or going can fake a dip."""
        photons = scored.photons
        evidence = photons * evidence_per_photon(self.model)
        usual = max(self._brightness, np.median(photons / np.maximum(sweeps, 1))) * sweeps
        dimmed = (photons < DARK * usual) & (evidence < -_VETO)
        dark = (dimmed | (evidence < _LEAST_EVIDENCE)) & (sweeps > 0)
        return np.convolve(dark, np.ones(3))[1:-1] > 0 if dark.any() else dark

    def _lesson(self, series: Series) -> Residuals | None:
        """The residuals of some visits whose dips the neighbours place in the window."""
        model, guide, visits = self.model, series.smoothed, series.visits
        lit = (visits.sweeps > 0) & (series.result.reason != Reason.NO_PHOTONS.value)
        rows = np.flatnonzero((guide.inside > _CONFIDENCE) & lit & ~visits.clipped)
        stride = -(-len(rows) // max(_LESSON_BINS // model.sweep.bins, _LESSON_RUN))
        if not stride:
            return None
        rows = rows[np.arange(len(rows)) // _LESSON_RUN % stride == 0]
        # A draw from the posterior leaves residuals like those of the true resonance.
        chances = guide.posterior[rows].cumsum(1, float)
        quantile = (rows + visits.spectrum[rows].sum(1)) * 0.6180339887 % 1 * chances[:, -1]
        drawn = (chances[:, :-1] < quantile[:, None]).sum(1)
        own = series.result.frequency[rows] - visits.center[rows]
        sharp = series.result.frequency_error[rows] < model.spacing / 2
        exact = np.where(sharp & (self._method == "likelihood"), own, np.nan)
        nearest = np.where(np.isnan(exact), drawn, guide.peak[rows])
        return Residuals.of(model, visits[rows], nearest, exact, (np.diff(rows) == 1) * 1.0)


def evidence_per_photon(model: Model) -> float:
    """The expected log-likelihood ratio of a dip in the middle of the window, against none."""
    templates = model.templates(model.usual_table)
    return float(templates.evidence[len(model.offsets) // 2] / templates.excess(model.noise)[1])


def _vetoed(support: Floats) -> NDArray[np.bool_]:
    """Visits that oppose the neighbours' dip, alone or as a short run."""
    vetoed, sums = support < _VETO, np.cumsum(np.r_[0, support])
    for length in _RUNS:
        if (opposed := sums[length:] - sums[:-length] < _VETO).any():
            vetoed |= (np.convolve(opposed, np.ones(length)) > 0) & (support < 0)
    return vetoed


def learn_line(visits: Visits, model: Model, *starts: LineShape) -> Model:
    """Refine the likeliest start on consecutive short visits, in which a dip may drift."""

    def likelihood(trial: Model) -> float:
        one, counts = trial.templates(0, visits.center[0]), visits.spectrum.astype(float)
        log_ratio = one.log_ratio(counts @ one.shares.T, counts.sum(1), trial.noise).astype(float)
        inside = log_ratio[:, np.abs(trial.offsets) <= trial.sweep.span / 2]
        mean = np.logaddexp.reduce(inside, 1) - np.log(inside.shape[1])
        return float(np.logaddexp(mean, np.log(0.01)).sum())

    model = max([*map(model.with_line, starts), model], key=likelihood)
    for _ in range(12):
        estimator = SeriesEstimator(model)
        estimator.absorb(estimator.estimate(visits))
        if estimator.model.line == model.line:
            break
        model = model.with_line(estimator.model.line)
    return model


def demodulate_series(counts: ArrayLike, sweep: Sweep, line: LineShape) -> Demodulation:
    """Find the resonance in consecutive pixels or moments, as scans do.

    Each value comes from its own photons and is unbiased, however few they are. The neighbours
    show where to look and whether there is a dip. Error bars follow the noise in the data.

    Parameters
    ----------
    counts
        Photons of shape (measurements, bins), each a whole number of sweeps.
    sweep
        How they were taken.
    line
        The resonance's shape.
    """
    records = Records(counts, sweep.bins)
    if len(records.shape) != 1:
        raise ValueError(
            f"counts must have the shape (measurements, bins), not {np.shape(counts)}."
        )
    estimator = SeriesEstimator(Model(sweep, check_line(line)), hold_line=True)
    total, size = records.pixels, max(_BLOCK // len(estimator.model.offsets), 4 * _MARGIN)
    columns: list[Any] = [*np.empty((5, total)), np.empty(total, np.uint8)]
    result = Demodulation(*columns)
    for first in range(0, total, size):
        begin = max(first - _MARGIN, 0)
        spectra: Any = records.folded(slice(begin, min(first + size + _MARGIN, total)))
        visits = replace(Visits.empty(len(spectra), 0), spectrum=spectra)
        visits.center[:], visits.sweeps[:] = sweep.center, records.sweeps
        found = estimator.reduce(visits, continues=False).result
        for name, values in vars(result).items():
            values[first : first + size] = getattr(found, name)[first - begin :][:size]
    return result
