"""An AFM's pulses with faults in them: each pixel is placed right, or it is marked."""

import numpy as np
import pytest

from ophyd_specdemod.imaging import PassFinder, Pattern, Placement

PERIOD, PIXELS, ROWS = 7.3, 24, 8
# In pixels, before each trace and each retrace.
GAPS = {
    "none": (0, 0),
    "one pixel": (1, 1),
    "whole pixels": (3, 3),
    "odd": (6.4, 2.7),
    "after the row only": (5.5, 0),
    "flyback": (30.2, 30.2),
}


def slow(values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


SOME_GAPS = ["none", "odd", *slow(gaps for gaps in GAPS if gaps not in ("none", "odd"))]


def frame(gaps, seed=0, retrace=True, scatter=0.0, speed=1.0):
    """(passes, pixels + 1): the true edges, with 1 % jitter."""
    random = np.random.default_rng(seed)
    times = PERIOD * (1 + 0.01 * random.standard_normal((ROWS * (1 + retrace), PIXELS + 1)))
    times[1::2] /= speed
    times[:, 0] = PERIOD * (np.resize(gaps[: 1 + retrace], len(times)))
    times[:, 0] += PERIOD * scatter * random.random(len(times))
    return 500 + times.cumsum().reshape(times.shape)


def found(edges, pulses, by_row=False, pixels=PIXELS, period=PERIOD, cut=np.inf):
    finder = PassFinder(Pattern(pixels, ROWS, len(edges) > ROWS, by_row, period, 500))
    pulses, now = np.sort(pulses), 0
    while not finder.ending and now < min(cut, 1e5):
        finder.hear(pulses[(now <= pulses) & (pulses < now + 90)], now + 90)
        now += 90
    finder.close()
    return finder


def placed(finder, edges):
    """How many pixels were placed. Fails if any was placed wrongly."""
    count = 0
    for one, true in zip(finder.settled, edges, strict=False):
        kept = one.placement < Placement.UNSURE
        assert np.abs(one.edges - true)[:-1][kept].max(initial=0) < 0.3 * PERIOD
        count += kept.sum()
    return count


def pulses_of(edges, by_row=False):
    return edges[:, : 1 if by_row else -1].ravel()


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("retrace", [False, True])
@pytest.mark.parametrize("gaps", SOME_GAPS)
def test_a_clean_frame(gaps, retrace, by_row):
    edges = frame(GAPS[gaps], retrace=retrace)
    finder = found(edges, pulses_of(edges, by_row), by_row)
    assert (finder.ending, placed(finder, edges)) == ("complete", edges[:, 1:].size)
    assert not any(one.placement.any() for one in finder.settled)


@pytest.mark.parametrize("gaps", SOME_GAPS)
@pytest.mark.parametrize("index", [0, 11, *slow([1, 2])])
def test_a_dropped_pulse_is_mended_wherever_it_is(gaps, index):
    edges = frame(GAPS[gaps])
    # With no turn-around at all, nothing can show that the frame's very first pulse is missing.
    for pixel in [0, 9, PIXELS - 1][gaps == "none" and not index :]:
        finder = found(edges, np.delete(pulses_of(edges), index * PIXELS + pixel))
        assert placed(finder, edges) == edges[:, 1:].size
        assert finder.settled[index].placement[pixel] == Placement.MENDED


@pytest.mark.parametrize("gaps", SOME_GAPS)
@pytest.mark.parametrize("index", [1, *slow([0, 11])])
def test_an_extra_pulse_is_ignored_wherever_it_is(gaps, index):
    edges = frame(GAPS[gaps])
    for pixels in [-1, -1.6, 0.01, 0.15, 9.5, 9.9, PIXELS - 0.6, PIXELS][gaps == "none" :]:
        finder = found(edges, np.r_[pulses_of(edges), edges[index, 0] + pixels * PERIOD])
        assert placed(finder, edges) == edges[:, 1:].size, pixels


@pytest.mark.parametrize("retrace", [False, True])
@pytest.mark.parametrize("gaps", ["none", "odd", "flyback"])
@pytest.mark.parametrize("index", [1, *slow([2, 5])])
def test_row_pulses_are_mended_from_their_rhythm(gaps, index, retrace):
    edges = frame(GAPS[gaps], retrace=retrace)
    pulses = pulses_of(edges, True)
    for faulty in (np.delete(pulses, index), *(np.r_[pulses, pulses[index] + t] for t in (-9, 60))):
        assert placed(found(edges, faulty, True), edges) == edges[:, 1:].size


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("index", [0, 1, 10])
def test_a_stop_keeps_what_is_known_to_have_been_scanned(index, by_row):
    edges = frame(GAPS["odd"])
    pulses = pulses_of(edges, by_row)
    finder = found(edges, pulses[pulses < edges[index, 13] + 2], by_row)
    # A row pulse cannot show how far the tip got.
    assert placed(finder, edges) == index * PIXELS + 13 * (not by_row)
    assert finder.ending == "stopped" or not (finder.settled or index)


def test_a_fast_retrace_and_a_rate_that_is_only_roughly_known():
    edges = frame(GAPS["odd"], speed=4)
    finder = found(edges, np.delete(pulses_of(edges), [30, 100]), period=10)
    assert placed(finder, edges) == edges[:, 1:].size


def test_with_no_rhythm_a_missing_end_marks_its_row_alone():
    edges = frame(GAPS["odd"], scatter=12)
    finder = found(edges, np.delete(pulses_of(edges), 11 * PIXELS))
    assert placed(finder, edges) == edges[:, 1:].size - PIXELS
    assert (finder.settled[11].placement == Placement.UNSURE).all()


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"pixels": 23}, "groups of 24"),
        ({"pixels": 32}, "groups of 24"),
        ({"period": 20}, "times the rate"),
        ({"by_row": True}, "out of step"),
    ],
)
@pytest.mark.parametrize("gaps", ["whole pixels", "odd"])
def test_another_frame_than_the_one_given_places_nothing(options, problem, gaps):
    edges = frame(GAPS[gaps])
    finder = found(edges, pulses_of(edges), **options)
    assert (finder.ending, placed(finder, edges)) == ("lost", 0)
    assert problem in finder.problem


def test_pulses_beyond_the_frame_are_noticed():
    edges = frame((3, 3))
    assert found(edges[:ROWS], pulses_of(edges)).ending == "overran"


@pytest.mark.parametrize("by_row", [False, True])
@pytest.mark.parametrize("seed", [0, *slow(range(1, 40))])
def test_an_afm_that_stands_still_ends_the_frame(seed, by_row):
    random = np.random.default_rng([seed, 7])
    edges = frame(GAPS["odd"], seed)
    index, pixel = random.integers(6, 12), random.integers(1, PIXELS - 5)
    edges.ravel()[index * (PIXELS + 1) + pixel :] += PERIOD * random.uniform(16, 22)
    finder = found(edges, pulses_of(edges, by_row), by_row)
    assert finder.ending == "lost"
    assert index * PIXELS <= placed(finder, edges) <= index * PIXELS + pixel


@pytest.mark.parametrize("seed", [0, *slow(range(1, 100))])
def test_any_two_faults_shear_nothing(seed):
    random = np.random.default_rng([seed, 8])
    gaps = list(GAPS.values())[random.integers(1, len(GAPS))]
    edges = frame(gaps, seed, bool(random.integers(2)), scatter=random.choice([0, 0, 4]))
    pulses = pulses_of(edges)
    for kind in random.integers(3, size=2):
        at = random.integers(len(pulses))
        if kind:
            pulses = np.delete(pulses, slice(at, at + (1 if kind == 1 else random.integers(2, 12))))
        else:
            pulses = np.sort(np.r_[pulses, random.uniform(edges[0, 0], edges[-1, 0])])
    finder = found(edges, pulses)
    assert placed(finder, edges) >= edges[:, 1:].size - 3 * PIXELS or finder.problem
