"""The one door to the estimators."""

from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ..checks import one_of, whole
from ._fold import Records
from ._likelihood import estimate_likelihood
from ._line import PROFILES, LineShape, ProfileName
from ._phase import MOST_HARMONICS, revise_by_harmonics, revise_by_phase
from ._result import Demodulation
from ._sweep import Direction, Sweep

Method = Literal["likelihood", "phase", "harmonics"]
METHODS: tuple[Method, ...] = get_args(Method)


def demodulate(
    counts: ArrayLike,
    sweep: Sweep,
    method: Method = "likelihood",
    line: LineShape | None = None,
    *,
    sweeps: ArrayLike = 1,
    harmonics: int = 3,
    profile: ProfileName = "lorentzian",
) -> Demodulation:
    """Find the resonance in each record of photon counts, by itself.

    Parameters
    ----------
    counts
        Photons of shape (..., bins). Each record is a whole number of sweeps.
    sweep
        How they were taken.
    method
        "likelihood", "phase" or "harmonics".
    line
        The resonance's shape. By default its width and contrast are estimated too.
    sweeps
        If the counts are sums of several sweeps already, of how many. Only `count_rate` depends on
        it.
    harmonics
        How many the method "harmonics" fits.
    profile
        The dip's profile, as in `LineShape`. A `line` brings its own.
    """
    one_of("method", method, METHODS)
    one_of("profile", profile, PROFILES)
    if line is not None:
        profile = check_line(line).profile
    if method == "harmonics":
        harmonics = check_harmonics(harmonics, sweep)
    records = Records(counts, sweep.bins)
    window = _centred(sweep.span, sweep.rate, sweep.dwell, sweep.delay, sweep.direction)
    found = estimate_likelihood(records, window, line, profile)
    if method == "phase":
        revise_by_phase(records, window, found)
    elif method == "harmonics":
        revise_by_harmonics(records, window, found, harmonics, profile, line is not None)

    # In place, so that the result is all the memory that a large image takes.
    found.place *= sweep.signed_span
    found.place += sweep.center
    found.error *= sweep.span
    found.half_width *= 2 * sweep.span
    count_rate = found.level.reshape(records.shape)
    count_rate /= np.maximum(sweeps, 1) * (records.sweeps * sweep.dwell)
    return Demodulation(
        frequency=found.place.reshape(records.shape)[()],
        frequency_error=found.error.reshape(records.shape)[()],
        linewidth=found.half_width.reshape(records.shape)[()],
        contrast=found.contrast.reshape(records.shape)[()],
        count_rate=count_rate[()],
        reason=found.reason.reshape(records.shape)[()],
    )


def check_line(line: LineShape) -> LineShape:
    if not isinstance(line, LineShape):
        raise ValueError(f"line must be a LineShape, not {line!r}.")
    return line


def check_harmonics(harmonics: int, sweep: Sweep) -> int:
    most = min(sweep.bins // 2, MOST_HARMONICS)
    if whole("harmonics", harmonics) > most:
        raise ValueError(
            f"harmonics must be {most} or fewer for a sweep of {sweep.bins} bins, not {harmonics}."
        )
    return int(harmonics)


@lru_cache(maxsize=32)
def _centred(span: float, rate: float, dwell: float, delay: float, direction: Direction) -> Sweep:
    """The sweep without its centre, so that tables outlive a move of the window."""
    return Sweep(0.0, span, rate, dwell, delay, direction)
