"""The ways in which an AFM's pulses can be read as one pass along a row. Times are in sweeps.

Each reading has a cost, which counts the faults that it has to assume. A missing or an extra
pulse costs 1, and a turn-around of unusual length up to 1.5.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod.model import Floats

# In pixels: how far from its time a pulse may come, and the longest silence that is surely
# dropped pulses rather than an AFM that stood still.
TOLERANCE, MOST_DROPPED = 0.25, 4
UNUSUAL = 1.5
_MOST_DOUBT = 1.6
_ANCHORS = 3


class Placement(IntEnum):
    """How a pixel got its sweeps. The numbers are stored with runs and never change."""

    CLOCKED = 0
    MENDED = 1
    UNSURE = 2
    NOT_SCANNED = 3


class Usual(NamedTuple):
    """What earlier passes in one direction were like. NaN until there have been some."""

    period: float = math.nan
    gap: float = math.nan
    """From the end of the pass before."""
    slack: float = math.inf
    """How much that varies."""

    def surprise(self, gap: float) -> float:
        miss = (gap - self.gap) / (2 * self.slack)
        return 0.0 if math.isnan(miss) else UNUSUAL * min(miss**2, 1)


@dataclass(frozen=True)
class Pass:
    """A trace or a retrace, in the order of travel."""

    edges: Floats
    """When each pixel began, and the last one ended."""
    placement: NDArray[np.uint8]
    gap: float
    cost: float
    sure: bool = True
    timed: bool = True
    """Whether its ends were heard, so that it shows how long a turn-around takes."""
    open_ended: bool = False
    """Its last pulses are missing. Only a later one shows that the AFM went on."""
    ignored: int = 0

    @property
    def start(self) -> float:
        return float(self.edges[0])

    @property
    def end(self) -> float:
        return float(self.edges[-1])

    @property
    def last_heard(self) -> int:
        """The last pixel that does not rest on the timing alone."""
        return int(np.flatnonzero(self.placement != Placement.MENDED).max(initial=0))

    @property
    def period(self) -> float:
        return (self.end - self.start) / len(self.placement)


class Heard(NamedTuple):
    """The pulses since the pass before, which ended `after`: NaN for the frame's first."""

    pulses: Floats
    after: float
    now: float
    final: bool


def even_pass(start: float, period: float, pixels: int, placement: Placement) -> Pass:
    edges = start + period * np.arange(pixels + 1)
    return Pass(edges, np.full(pixels, placement, np.uint8), math.nan, 0.0, timed=False)


def by_row_pulse(heard: Heard, pixels: int, period: float, usual: Usual) -> list[Pass]:
    """A pulse begins the pass, and the rest follows from the pixel time."""
    pulses, readings = heard.pulses, []
    for anchor in _anchors(heard, usual):
        even = even_pass(pulses[anchor], period, pixels, Placement.CLOCKED)
        within = int(np.searchsorted(pulses, even.end - row_tolerance(pixels) * period))
        gap = even.start - heard.after
        cost = within - 1 + usual.surprise(gap)
        sure = within - anchor <= 3
        readings.append(Pass(even.edges, even.placement, gap, cost, sure, ignored=within - 1))
    return readings


def row_tolerance(pixels: int) -> float:
    """In pixels. With no pulses between, the error of the pixel time adds up along a row."""
    return TOLERANCE + 0.002 * pixels


def by_pixel_pulses(
    heard: Heard, pixels: int, period: float, usual: Usual, rests: bool
) -> list[Pass]:
    """A pulse begins each pixel. `rests` says that a turn-around is known to follow."""
    pulses, readings = heard.pulses, []
    regular = np.abs(np.diff(pulses[: 2 * pixels]) / period - 1) < TOLERANCE
    first_regular = np.flatnonzero(regular[:-1] & regular[1:])[:1].tolist()
    for anchor in sorted({*_anchors(heard, usual), *first_regular}):
        slots, times = _chain(pulses[anchor : anchor + 3 * pixels], period, pixels)
        # How many pulses may have been dropped before the anchor.
        leads, short = {0, int(math.isnan(heard.after))}, pixels - 1 - int(slots[-1])
        if short <= MOST_DROPPED:
            leads.add(short)
        if math.isfinite(late := (times[0] - heard.after - usual.gap) / period):
            leads.add(round(late))
        for lead in sorted(leads):
            if 0 <= lead < pixels and not times[0] - (lead - 0.5) * period < heard.after:
                inside = slots + lead < pixels
                hits = slots[inside] + lead, times[inside]
                readings.append(_judged(heard, *hits, pixels, period, usual, rests))
    return readings


def _anchors(heard: Heard, usual: Usual) -> list[int]:
    """The pulses that could be the first of the pass."""
    anchors = set(range(min(len(heard.pulses), _ANCHORS)))
    if math.isfinite(expected := heard.after + usual.gap):
        anchors.add(int(np.abs(heard.pulses - expected).argmin()))
    return sorted(anchors)


def _chain(pulses: Floats, period: float, pixels: int) -> tuple[NDArray[np.intp], Floats]:
    """The pulses that keep step with the first, and how many pixels after it each comes."""
    steps = np.diff(pulses[:pixels]) / period
    if (np.abs(steps - 1) < TOLERANCE / 2).all():
        return np.arange(len(steps) + 1), pulses[:pixels]
    slots, times, expected = [0], [float(pulses[0])], float(pulses[0])
    for time in pulses[1:].tolist():
        exact = (time - times[-1]) / period
        if not (step := round(exact)):
            # Of two pulses for one pixel, the more punctual is the true one.
            if abs(time - expected) < abs(times[-1] - expected):
                times[-1] = time
        elif slots[-1] + step >= pixels:
            break
        elif abs(exact - step) <= TOLERANCE:
            expected = times[-1] + step * period
            slots.append(slots[-1] + step)
            times.append(time)
    return np.array(slots), np.array(times)


def _judged(
    heard: Heard,
    slots: NDArray[np.intp],
    times: Floats,
    pixels: int,
    period: float,
    usual: Usual,
    rests: bool,
) -> Pass:
    pulses, lead, last = heard.pulses, int(slots[0]), int(slots[-1])
    if last - lead >= pixels / 2:
        period = (times[-1] - times[0]) / (last - lead)
    every = np.arange(pixels + 1)
    edges = np.interp(every, slots, times) + period * (every - np.clip(every, lead, last))
    placement = np.full(pixels, Placement.MENDED, np.uint8)
    placement[slots] = Placement.CLOCKED
    margin = TOLERANCE * period
    before, within, beyond = np.searchsorted(
        pulses, [edges[0] - margin, edges[-1] - margin, edges[-1] + margin]
    ).tolist()
    # The pulses that are overdue at its end.
    tail = max(int(np.searchsorted(edges[:-1], heard.now - margin)) - 1 - last, 0)
    open_ended = last < pixels - 1 and within == len(pulses)
    if open_ended and heard.final:
        placement[last:] = Placement.NOT_SCANNED
        tail *= pixels - 1 - last <= MOST_DROPPED
    holes = np.diff(slots) - 1
    missing, extra = lead + int(holes.sum()) + tail, within - before - len(slots)
    # A pulse where the turn-around should begin: the AFM may be behind our count.
    overshoots = rests and beyond > within
    gap = edges[0] - heard.after
    doubt = bool(lead) + bool(tail) + overshoots + usual.surprise(gap)
    faults = int(np.count_nonzero(holes)) + extra
    checked = rests and not open_ended
    # With no rest before or after it, a hole may be a turn-around that we are out of step with.
    unrested = gap < period / 2 or (
        beyond > within and math.isfinite(gap) and math.isnan(usual.gap)
    )
    adrift = holes.any() and unrested and not usual.gap < period / 2
    sure = (
        doubt <= _MOST_DOUBT
        and faults <= max(pixels / 4, 2)
        and missing <= pixels / 2
        and not adrift
        and not (overshoots and missing)
        and (max(lead, tail, holes.max(initial=0)) <= MOST_DROPPED or (checked and not extra))
    )
    # Of two readings alike, the one that leaves a pulse out stays in step with what follows.
    cost = doubt + 0.9 * before + faults + 4 * max(missing - MOST_DROPPED, 0) / min(pixels, 16)
    timed = not lead and last == pixels - 1
    return Pass(edges, placement, gap, cost, sure, timed, open_ended, before + extra)
