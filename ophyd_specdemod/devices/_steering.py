"""Moving the window while the counter runs, and knowing which sweeps were taken where."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..demod.model import Model
from ..tracking import Aim, Moves, Tracker
from ._counter import Counter
from .microwaves import Microwaves

# How fast it learns how many sweeps a hop costs, and forgets it without one.
_LEARNING_RATE, _FORGETTING = 0.1, 0.03
# In sweeps: once hops cost this much and their commands are this late, deciding must begin earlier.
_LATE = 0.15


class _Stretch(NamedTuple):
    """From sweep `first` until the next stretch, the window is `aim`, or None if unsure."""

    first: int
    aim: Aim | None


class Steering:
    """For one run of the counter, whose sweeps are numbered from 0.

    The counter runs on through a move. Its position before and after the command brackets the
    moment that the window moved, and the sweeps in between belong to no window.
    """

    def __init__(self, counter: Counter, microwaves: Microwaves, tracker: Tracker) -> None:
        self._counter, self._microwaves, self._tracker = counter, microwaves, tracker
        self._sweep = microwaves.settings.sweep
        self._stretches = [_Stretch(0, microwaves.aim)]
        self._hop_loss, self._late = 0.0, False

    def lead(self, sweeps: int) -> int:
        """How many sweeps before a visit's end to `steer`, for a hop to land between visits.

        Only adaptive sweeps hop often enough for that to matter.
        """
        if self._microwaves.settings.sweep_shape != "adaptive":
            return 0
        lead = max(math.ceil(self._microwaves.hop_time * self._sweep.rate), 1)
        return lead if 2 * lead <= sweeps else 0

    def head_start(self, sweeps: int) -> int:
        """How many sweeps before the `lead` to `decide`, so that the command is not held up."""
        lead = self.lead(sweeps)
        return int(self._late and 0 < lead <= sweeps / 2 - 1)

    def longest(self, begin: int, end: int) -> tuple[Aim | None, range]:
        """The longest run among these sweeps that is sure to share one window."""
        return max(
            ((aim, run) for aim, run in self._runs(begin, end) if aim and run),
            key=lambda pair: (len(pair[1]), pair[1].start),
            default=(None, range(0)),
        )

    def within(self, aim: Aim | None, begin: int, end: int) -> range:
        """The run among these sweeps that is sure to be of `aim`."""
        runs = (run for its, run in self._runs(begin, end) if aim and its == aim and run)
        return next(runs, range(0))

    def observe(self, spectrum: NDArray[Any], sweeps: int, aim: Aim | None, model: Model) -> bool:
        """Show the tracker a visit. Gives whether it is locked."""
        self._tracker.use(model)
        self._tracker.observe(spectrum, sweeps, aim or self._microwaves.aim)
        return self._tracker.locked

    def decide(self, sweeps: int) -> Aim:
        """The window that the tracker asks for, with visits of `sweeps` each."""
        microwaves, rate = self._microwaves, self._sweep.rate
        usual = microwaves.hop_time + 1 / rate if microwaves.hop_step else microwaves.settle_time
        losses = self._hop_loss / sweeps, (microwaves.settle_time * rate + 1) / sweeps
        moves = Moves(usual * rate / sweeps, microwaves.windows, *losses)
        return self._tracker.aim(microwaves.aim, moves)

    def steer(self, read: int, sweeps: int, decided: Aim | None = None) -> None:
        """Move as the tracker asks, with `read` sweeps read and visits of `sweeps` each."""
        if read <= self._stretches[-1].first:
            return
        microwaves, rate, bins = self._microwaves, self._sweep.rate, self._sweep.bins
        old, wanted = microwaves.aim, decided or self.decide(sweeps)
        if not microwaves.must_move(wanted):
            # Only a hop shows what hops cost, so one late hop must not prevent all others.
            self._hop_loss *= 1 - _FORGETTING
            return
        unsure = self._counter.elapsed_bins() // bins
        if hopped := microwaves.move(wanted):
            # A hop waits for the sweep's end, so the sweep under way is whole.
            unsure += 1
        latency = microwaves.hop_time if hopped else microwaves.settle_time
        latest = self._counter.elapsed_bins() / bins + (latency + max(self._sweep.delay, 0)) * rate
        landed = max(math.ceil(latest - 1e-6), unsure)
        self._stretches = [
            _Stretch(read, old),
            _Stretch(unsure, None),
            _Stretch(landed, microwaves.aim),
        ]
        if hopped:
            boundary = read + self.lead(sweeps)
            lost = min(max(landed, boundary) - min(unsure, boundary), sweeps)
            self._hop_loss += _LEARNING_RATE * (lost - self._hop_loss)
            behind = self._counter.elapsed_bins() / bins - read
            self._late |= min(self._hop_loss, behind) > _LATE

    def _runs(self, begin: int, end: int) -> list[tuple[Aim | None, range]]:
        ends = [stretch.first for stretch in self._stretches[1:]] + [end]
        return [
            (aim, range(max(first, begin), min(last, end)))
            for (first, aim), last in zip(self._stretches, ends, strict=True)
        ]
