"""How long an AFM's pixels and turn-arounds take, going by its passes. Times are in sweeps."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median, median_low

from ._pulses import TOLERANCE, Pass, Usual, row_tolerance

Rhythm = list[Usual]
"""Of the trace, and of the retrace if that gives pulses."""
_REMEMBERED = 16


@dataclass(frozen=True)
class Pattern:
    """The pulses that a frame should give."""

    pixels: int
    rows: int
    retrace: bool
    by_row: bool
    period: float
    """Of a pixel. With pixel pulses, only roughly."""
    turnaround: float
    """The longest that the AFM may rest between passes."""

    @property
    def directions(self) -> int:
        return 1 + self.retrace

    @property
    def tolerance(self) -> float:
        """How far from its time a pass may begin, in pixels."""
        return row_tolerance(self.pixels) if self.by_row else TOLERANCE

    @property
    def patience(self) -> float:
        """The silence that means a stop. It outlasts a row whose pulses were dropped."""
        one = self.pixels * self.period * (2 - self.retrace) + self.turnaround
        return 3 * one if self.by_row else one + self.pixels * self.period


def rhythm_of(passes: list[Pass], pattern: Pattern, before: Rhythm) -> Rhythm:
    """From the latest passes. What they do not show stays as it was `before`."""
    recent = range(max(len(passes) - _REMEMBERED, 0), len(passes))
    good = [index for index in recent if passes[index].sure and passes[index].timed]
    rhythm, misses = [], []
    for direction, usual in enumerate(before):
        own = [index for index in good if index % pattern.directions == direction]
        if own:
            usual = usual._replace(period=median(passes[index].period for index in own))
        gaps = [passes[index].gap for index in own if index - 1 in good]
        if gaps := [gap for gap in gaps if math.isfinite(gap)]:
            usual = usual._replace(gap=median_low(gaps))
            misses += sorted(abs(gap - usual.gap) for gap in gaps)[1:]
        rhythm.append(usual)
    if not misses:
        return rhythm
    # The median is deaf to the odd gap that a fault leaves. Few gaps may lie close by chance, so
    # any real scatter is taken to be wide.
    scatter = 6 * median_low(misses)
    slacks = [(pattern.tolerance * usual.period, 3 * usual.period) for usual in rhythm]
    return [
        usual._replace(slack=max(scatter, wide) if scatter > 2 * least else least)
        for usual, (least, wide) in zip(rhythm, slacks, strict=True)
    ]


def rhythms_within(passes: list[Pass], pattern: Pattern) -> list[Rhythm]:
    """Others to try with row pulses, where a missing one swaps traces and retraces."""
    gaps, period = [one.gap for one in passes[1:]], pattern.period
    if len(gaps) < 3:
        return []
    orders = [pair[::way] for pair in pairwise(gaps) for way in (1, -1)]
    distinct = {
        tuple(round(gap / period * 4) for gap in pair[: pattern.directions]): pair
        for pair in orders
    }
    steady = [
        [Usual(period, gap, pattern.tolerance * period) for gap in pair[: pattern.directions]]
        for pair in distinct.values()
    ]
    longest = sorted(gaps)[1] + 0.5 * pattern.pixels * period
    short = [one if one.gap < longest else replace(one, gap=math.nan) for one in passes]
    return [*steady, rhythm_of(short, pattern, [Usual()] * pattern.directions)]


def vagueness(rhythm: Rhythm, pattern: Pattern) -> float:
    """A cost for each pass, since a rhythm with much slack fits anything."""
    slack = max(usual.slack for usual in rhythm) / (pattern.tolerance * pattern.period)
    return min(0.2 * math.log(max(slack, 1)), 1.0)
