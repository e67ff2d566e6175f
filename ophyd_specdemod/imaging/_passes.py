"""From an AFM's pulses, as they come, to the passes of its frame. Times are in sweeps.

One pass alone cannot show whether its first or its last pulse is missing. The rhythm of the
turn-arounds can, so the first few passes are held back until they have shown it.
"""

import math
from collections import Counter, deque
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..demod.model import Floats
from ._pulses import (
    MOST_DROPPED,
    TOLERANCE,
    UNUSUAL,
    Heard,
    Pass,
    Placement,
    Usual,
    by_pixel_pulses,
    by_row_pulse,
    even_pass,
)
from ._rhythm import Pattern, Rhythm, rhythm_of, rhythms_within, vagueness

LEAST_PIXELS = 8
"""With fewer pulses in a row, one fault hides how far apart they are."""
# Readings whose costs are closer than this cannot be told apart.
_MARGIN = 0.4
_MOST_HELD, _MOST_TROUBLED = 9, 3
# The factor by which the pixel time may differ from the one that was given.
_WRONG_RATE = 1.6
_ECHO = 0.04
_LOST = 5.0


class _Lost(Exception):
    """The pulses no longer say where the tip is."""


class _Trial(NamedTuple):
    passes: list[Pass]
    lost: _Lost | None
    cost: float


class PassFinder:
    """Give it pulses with `hear`, and take the passes that are settled from `settled`."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self.settled: deque[Pass] = deque()
        self.passes: list[Pass] = []
        """All so far, those that may yet be read otherwise included."""
        self.ending: Literal["complete", "overran", "stopped", "lost"] | None = None
        self.problem = ""
        """Why it is lost."""
        self._total = pattern.rows * pattern.directions
        self._pulses: Floats = np.zeros(0)
        self._rhythm: Rhythm = [Usual()] * pattern.directions
        self._learned = self._final = False
        self._now = self._due = 0.0
        self._released = 0

    @property
    def begun(self) -> bool:
        return bool(len(self._pulses))

    @property
    def needed_from(self) -> float:
        """No pass that is still to be settled begins before this."""
        if self._released:
            return self.passes[self._released - 1].end - self.pattern.period
        first = self._pulses[0] if self.begun else self._now
        return float(first - _WRONG_RATE * self.pattern.pixels * self.pattern.period)

    def beat(self) -> tuple[float, float]:
        """A moment at which a pixel began, and how long pixels take at present."""
        pulses, period = self._pulses, self.pattern.period
        known = self._rhythm[len(self.passes) % self.pattern.directions].period
        if math.isfinite(known):
            period = known
        elif len(pulses) > 5 and not self.pattern.by_row:
            period = min(float(np.median(np.diff(pulses[-6:]))), _WRONG_RATE * period)
        return float(pulses[-1]) if self.begun else 0.0, period

    def next_start(self) -> float | None:
        """Roughly when the pass after the last of `passes` began, if it has."""
        heard, usual = self._heard(self.passes), self._usual(self._rhythm, len(self.passes))
        expected = heard.after + usual.gap
        if self._now > expected + usual.slack + usual.period and usual.slack < usual.period:
            return expected
        return float(heard.pulses[0]) if len(heard.pulses) else None

    def hear(self, pulses: Floats, now: float) -> None:
        """Take the pulses that came since the last call, up to `now`."""
        pattern, self._now = self.pattern, now
        if self.ending:
            return
        if len(pulses):
            before = self._pulses[-1] if self.begun else -math.inf
            echo = pattern.period * (1 if pattern.by_row else _ECHO)
            self._pulses = np.r_[self._pulses, pulses[np.diff(pulses, prepend=before) > echo]]
            self._due = self._due if math.isfinite(self._due) else now
        if self.begun and now - self._pulses[-1] > pattern.patience:
            if self.passes or len(self._pulses) > (1 if pattern.by_row else 3):
                self.close()
                return
            # A glitch, before the frame.
            self._pulses = np.zeros(0)
        if self.begun and now >= self._due:
            self._advance()

    def close(self) -> None:
        """Settle all that has been heard, since no more will be."""
        if not self.ending:
            self._final = True
            self._advance()

    def _advance(self) -> None:
        try:
            if not self._learned and self._enough_to_learn():
                self._learn()
            while self._learned and len(self.passes) < self._total:
                if not (one := self._next(self.passes, self._rhythm)):
                    break
                self.passes.append(one)
                self._rhythm = rhythm_of(self.passes, self.pattern, self._rhythm)
                self._release()
        except _Lost as lost:
            self.ending, self.problem = "lost", self._wrong_groups() or str(lost)
            if self._learned:
                self._release(last=True)
            return
        if self._final or len(self.passes) == self._total:
            self._finish()

    def _finish(self) -> None:
        pattern, passes = self.pattern, self.passes
        whole = len(passes) == self._total and not passes[-1].open_ended
        whole = whole and self._now > passes[-1].end - pattern.period
        if whole:
            # Listen for as long as another row would take to begin.
            gap = np.nan_to_num(self._rhythm[0].gap) + min(self._rhythm[0].slack, pattern.period)
            self._due = passes[-1].end + gap + 5 * pattern.period
            self._release(last=True, complete=True)
            if self._now >= self._due or self._final:
                more = len(self._heard(passes).pulses) > (0 if pattern.by_row else 2)
                self.ending = "overran" if more else "complete"
        else:
            self.ending = "stopped"
            self._release(last=True)

    def _release(self, last: bool = False, complete: bool = False) -> None:
        """Only the next pass shows that the AFM went on after the last pulse of this one."""
        pattern, passes = self.pattern, self.passes
        for index in range(self._released, len(passes)):
            one, following = passes[index], passes[index + 1 : index + 2]
            unheard = 0 if pattern.by_row else one.last_heard
            vouched = unheard == pattern.pixels - 1 or (complete and not following)
            if not (vouched or following or last):
                break
            if following and pattern.by_row:
                usual = self._usual(self._rhythm, index + 1)
                late = following[0].gap - usual.gap > max(2 * usual.slack, one.period)
                vouched = not late and (following[0].timed or following[0].sure)
            elif following:
                # `_next` has seen to that.
                vouched = True
            placement = one.placement.copy()
            if not (one.sure and vouched):
                doubtful = placement[unheard if one.sure else 0 :]
                doubtful[:] = np.maximum(doubtful, np.uint8(Placement.UNSURE))
            self.settled.append(replace(one, placement=placement))
            self._released = index + 1
        if self._released:
            self._pulses = self._pulses[self._pulses >= passes[self._released - 1].start]

    def _next(self, passes: list[Pass], rhythm: Rhythm) -> Pass | None:
        """The pass after `passes`. None until enough has been heard, which sets when that is."""
        pattern, usual = self.pattern, self._usual(rhythm, len(passes))
        recent = passes[-_MOST_TROUBLED:]
        troubled = sum(not one.sure or (pattern.by_row and one.ignored > 0) for one in recent)
        if troubled == _MOST_TROUBLED:
            raise _Lost(f"the pulses of {troubled} passes in a row do not fit the frame")
        after_doubt = bool(passes) and not passes[-1].sure
        if after_doubt and not pattern.by_row and all(u.gap < u.period / 2 for u in rhythm):
            raise _Lost("pulses were missed, and the rows have no turn-around to count from")
        if not (readings := self._readings(passes, rhythm)):
            self._due = math.inf
            return None
        best, *rivals = readings
        unheard = 0
        if passes and passes[-1].sure and not pattern.by_row:
            unheard = pattern.pixels - 1 - passes[-1].last_heard
        if not unheard and (hidden := self._hidden(passes, rhythm, best)):
            return hidden
        # After a stray pulse in a long turn-around, the true one is still to come.
        expected = best.start - best.gap + usual.gap + min(usual.slack, pattern.turnaround)
        self._due = max(best.end + best.period / 2, np.nan_to_num(expected))
        if not self._final and (self._now < self._due or best.open_ended):
            self._due = self._due if self._now < self._due else math.inf
            return None
        # The AFM may have stood still within the pass before, and this may be the rest of it.
        whole = best.timed or (usual.slack < usual.period and best.last_heard == pattern.pixels - 1)
        in_step = whole and best.sure and usual.surprise(best.gap) < UNUSUAL
        if unheard > MOST_DROPPED:
            in_step = in_step and (best.placement[pattern.pixels // 4 :] == Placement.CLOCKED).all()
        first_look = rhythm is self._rhythm and not self._learned
        if (after_doubt or unheard) and not (in_step or first_look):
            raise _Lost("the pulses fell out of step")
        tied = any(one.cost < best.cost + _MARGIN and _differ(best, one.start) for one in rivals)
        return replace(best, sure=best.sure and not tied and not (after_doubt and best.cost >= 1))

    def _hidden(self, passes: list[Pass], rhythm: Rhythm, best: Pass) -> Pass | None:
        """A pass that gave no pulse, if there was time for one before `best`."""
        pattern, index = self.pattern, len(passes)
        usual = self._usual(rhythm, index)
        starts = [best.start - best.gap + usual.gap]
        while starts[-1] < best.start:
            this, following = (self._usual(rhythm, index + len(starts) - k) for k in (1, 0))
            starts.append(starts[-1] + pattern.pixels * this.period + following.gap)
        if len(starts) < 2 or math.isnan(starts[-1]):
            return None
        if best.start - starts[0] < (0.5 if pattern.by_row else 0.9) * (starts[1] - starts[0]):
            return None
        slack = max(one.slack for one in rhythm)
        steady = slack <= 2 * pattern.tolerance * usual.period
        # With much slack, an AFM that was paused would often come back in step by chance.
        telling = steady or slack < 0.03 * (starts[1] - starts[0])
        if not telling or min(abs(best.start - start) for start in starts[1:]) > 2 * slack:
            raise _Lost("the pulses stopped for a while, and came back out of step")
        one = even_pass(starts[0], usual.period, pattern.pixels, Placement.MENDED)
        return replace(one, sure=steady, cost=_MARGIN / 2)

    def _readings(self, passes: list[Pass], rhythm: Rhythm) -> list[Pass]:
        """The cheapest first."""
        pattern, heard, index = self.pattern, self._heard(passes), len(passes)
        usual, following = self._usual(rhythm, index), self._usual(rhythm, index + 1)
        if not len(heard.pulses):
            return []
        if pattern.by_row:
            readings = by_row_pulse(heard, pattern.pixels, pattern.period, usual)
        else:
            period = usual.period if math.isfinite(usual.period) else self._period(heard, index)
            if period is None:
                return []
            rests = following.gap > period / 2
            readings = by_pixel_pulses(heard, pattern.pixels, period, usual, rests)
        return sorted(readings, key=lambda one: one.cost)

    def _period(self, heard: Heard, index: int) -> float | None:
        given, wanted = self.pattern.period, min(self.pattern.pixels, 16)
        if len(heard.pulses) < wanted and not self._final:
            return None
        if len(heard.pulses) < 4:
            return given
        period = float(np.median(np.diff(heard.pulses[:wanted])))
        if not index and not 1 / _WRONG_RATE < period / given < _WRONG_RATE:
            raise _Lost(f"the pulses come at {given / period:.3g} times the rate that was given")
        return period

    def _heard(self, passes: list[Pass]) -> Heard:
        if not passes:
            return Heard(self._pulses, math.nan, self._now, self._final)
        early = self.pattern.tolerance * passes[-1].period
        first = np.searchsorted(self._pulses, passes[-1].end - early)
        return Heard(self._pulses[first:], passes[-1].end, self._now, self._final)

    def _usual(self, rhythm: Rhythm, index: int) -> Usual:
        return rhythm[index % self.pattern.directions]

    def _enough_to_learn(self) -> bool:
        """Read on with no rhythm to go by. Few passes do, if nothing has been amiss."""
        self.passes, lost = self._grown(self.passes, self._rhythm)
        passes, directions = self.passes, self.pattern.directions
        if lost and not passes:
            raise lost
        if lost or self._final or len(passes) >= min(_MOST_HELD, self._total):
            return True
        pairs = zip(passes[1:], passes[1 + directions :], strict=False)
        alike = all(abs(a.gap - b.gap) < TOLERANCE * a.period for a, b in pairs)
        if self.pattern.by_row and len(passes) > 2:
            alike &= abs(passes[1].gap - passes[2].gap) < (passes[0].end - passes[0].start) / 2
        return len(passes) > 2 * directions and alike and not any(one.cost for one in passes)

    def _learn(self) -> None:
        """Read the passes so far again in the light of their rhythm, which refines that."""
        if problem := self._wrong_groups():
            raise _Lost(problem)
        trial = _Trial(self.passes, None, 0.0)
        for attempt in range(3 if self.passes else 0):
            rhythms = [rhythm_of(trial.passes, self.pattern, self._rhythm)]
            if self.pattern.by_row and not attempt:
                rhythms += rhythms_within(trial.passes, self.pattern)
            trial = min(map(self._best_start, rhythms), key=lambda trial: trial.cost)
            if trial.lost:
                break
        self.passes, self._learned, self._due = trial.passes, True, self._now
        self._rhythm = rhythm_of(self.passes, self.pattern, self._rhythm)
        if trial.lost:
            raise trial.lost
        self._release()

    def _best_start(self, rhythm: Rhythm) -> _Trial:
        """The first pass has no turn-around before it, so those after it must vouch for it."""
        firsts, by_row = self._readings([], rhythm), self.pattern.by_row
        trials = [self._grown([one], rhythm) for one in firsts if one.cost <= firsts[0].cost + 2]
        length = firsts[0].end - firsts[0].start
        until = min((passes[-1].end for passes, lost in trials if not lost), default=math.inf)

        def cost(trial: tuple[list[Pass], _Lost | None]) -> float:
            shared = (one.cost for one in trial[0] if one.start < until - length / 2)
            return _LOST + trial[0][0].cost if trial[1] else sum(shared)

        best, *rivals = sorted(trials, key=cost)
        (first, *rest), lost = best
        near = cost(best) + (UNUSUAL - 0.95 if by_row else _MARGIN)
        others = [rival[0][0].start for rival in rivals if cost(rival) < near]
        plain = first is firsts[0] and first.timed
        vouched = (
            plain or first.open_ended or (rest and rest[0].timed and rest[0].sure and not lost)
        )
        if not vouched or any(_differ(first, start) for start in others):
            first = replace(first, sure=False)
        # A stray row pulse cannot be told from a row.
        others += [self._pulses[0]] if by_row else []
        if any(abs(start - first.start) > 0.9 * length for start in others):
            return _Trial([], _Lost("either of two pulses may have begun the frame"), cost(best))
        return _Trial(
            [first, *rest], lost, cost(best) + vagueness(rhythm, self.pattern) * len(rest)
        )

    def _grown(self, passes: list[Pass], rhythm: Rhythm) -> tuple[list[Pass], _Lost | None]:
        passes = list(passes)
        try:
            while len(passes) < self._total and (one := self._next(passes, rhythm)):
                passes.append(one)
        except _Lost as lost:
            return passes, lost
        return passes, None

    def _wrong_groups(self) -> str:
        """A wrong number of pixels would otherwise pass for a fault in every row."""
        pattern, steps = self.pattern, np.diff(self._pulses)
        if pattern.by_row or self._learned or len(steps) < LEAST_PIXELS:
            return ""
        longer = np.maximum(np.r_[steps[1:], steps[-1]], np.r_[steps[0], steps[:-1]])
        sizes = np.diff(np.flatnonzero(steps > 1.2 * longer), prepend=-1).tolist()
        size, times = next(iter(Counter(sizes).most_common(1)), (0, 0))
        expected = (pattern.pixels, pattern.pixels * pattern.directions)
        if times >= max(2, 0.75 * len(sizes)) and size not in expected:
            return f"the pulses come in groups of {size}, and a row has {pattern.pixels} pixels"
        return ""


def _differ(one: Pass, start: float) -> bool:
    return abs(one.start - start) > one.period / 2
