"""Measuring the instruments by way of the probe, trusting neither wiring nor timing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod import Reason, demodulate
from ..demod.delay import ORDER
from ..devices.acquisition import Acquisition
from ..devices.search import LONG_LOOK, QUICK_LOOK, Sighting, outward, sight, sightings

_DRIFT_SECONDS, _DRIFT_BLOCK = 10.0, 0.01
_TEMPLATE_SECONDS, _SURELY_SETTLED = 2.0, 0.5
# Of the share of a sweep that was still in the old window.
_WANTED_ERROR, _USELESS_ERROR = 0.04, 0.14
_MOST_RETUNES = 500
_WATCHED_SECONDS = 0.03
_STEP_SECONDS = 1.5
SIGNIFICANT = 5.0


def spectrum_at(acquisition: Acquisition, center: float, seconds: float) -> NDArray[np.float64]:
    """Mean counts a sweep, waiting long enough for an LO whose settle_time is wrong."""
    acquisition.move_window(center)
    acquisition.counter.sleep(_SURELY_SETTLED)
    sweeps = acquisition.settings.sweeps_in(seconds)
    return acquisition.record(1, sweeps).spectrum[0] / sweeps


def first_harmonic(spectra: NDArray[Any]) -> Any:
    """Its phase advances by 2π as a dip moves from the first bin to the last."""
    bins = spectra.shape[-1]
    return spectra @ np.exp(2j * np.pi * np.arange(bins) / bins)


def find_dip(acquisition: Acquisition, baseband: float) -> Sighting | None:
    """Leave the window on a dip, also where it would appear on the wrong sideband."""
    low, high = acquisition.microwaves.center_range
    expected = outward(acquisition)
    mirrored = [shifted for c in expected if low <= (shifted := c + 2 * baseband) <= high]
    mirrored *= bool(baseband)
    # The mirrored windows come last, since they may hold the other transition.
    for centers, seconds in product((expected, mirrored), (QUICK_LOOK, LONG_LOOK)):
        for _ in sightings(acquisition, centers, seconds):
            if seen := _close_in(acquisition, acquisition.microwaves.center, seconds):
                return seen
    return None


def _close_in(acquisition: Acquisition, center: float, seconds: float) -> Sighting | None:
    # By the dip's strength, since its apparent place is wrong if the sideband or the delay is.
    nearby = center + acquisition.settings.sweep.span / 4 * np.arange(-2, 3)
    strengths = [abs(first_harmonic(spectrum_at(acquisition, c, 2 * seconds))) for c in nearby]
    acquisition.move_window(float(nearby[np.argmax(strengths)]))
    return sight(acquisition, 2 * LONG_LOOK)


def dip_shift_ratio(acquisition: Acquisition) -> float:
    """How far the dip moves in the window for a move of the LO: −1 on the right sideband."""
    sweep, home = acquisition.settings.sweep, acquisition.microwaves.center
    below, above = (
        first_harmonic(spectrum_at(acquisition, home + side * sweep.span / 8, LONG_LOOK))
        for side in (-1, 1)
    )
    acquisition.move_window(home)
    shift = np.angle(above * below.conjugate()) / (2 * np.pi) * sweep.signed_span
    return float(shift / (sweep.span / 4))


def span_ratio(acquisition: Acquisition) -> tuple[float, float]:
    """The true span over the one asked for, and its error, with the LO's steps as the ruler."""
    settings, home = acquisition.settings, acquisition.microwaves.center
    sweep, step = replace(settings.sweep, center=0.0), settings.sweep.span / 2
    spectra, sweeps = np.zeros((2, sweep.bins)), settings.sweeps_in(_STEP_SECONDS)
    # In this order, a smooth drift favours neither window.
    for above in [int(turn == "up") for turn in ORDER]:
        acquisition.move_window(home + (above - 0.5) * step)
        spectra[above] += acquisition.record(1, sweeps).spectrum[0]
    acquisition.move_window(home)
    found = demodulate(spectra, sweep, profile=settings.profile)
    if not np.isin(found.reason, (Reason.VALID, Reason.TWO_DIPS)).all():
        return math.nan, math.nan
    shift = found.frequency[0] - found.frequency[1]
    return float(step / shift), float(step * np.hypot(*found.frequency_error) / shift**2)


def clock_slip(acquisition: Acquisition) -> tuple[float, float]:
    """The seconds a second that the bins lose against the chirp, and the error of that.

    Slipping bins turn the folded spectrum round, so its first harmonic rotates steadily. The
    slip starts afresh with each run of the counter, so this takes one long run.
    """
    rate, sweeps = acquisition.settings.sweep.rate, acquisition.settings.sweeps_in(_DRIFT_BLOCK)
    blocks = max(round(_DRIFT_SECONDS * rate / sweeps), 8)
    spectra = acquisition.record(blocks, sweeps).spectrum
    padded = 256 * blocks
    power = np.abs(np.fft.fft(first_harmonic(spectra), padded))
    turns_a_second = np.fft.fftfreq(padded, sweeps / rate)[power.argmax()]
    phase_error = math.sqrt(spectra.sum() / 2) / power.max()
    error = phase_error * math.sqrt(12) / (2 * np.pi * blocks * sweeps / rate)
    return float(-turns_a_second / rate), float(error / rate)


class Landing(NamedTuple):
    seconds: float
    """From the command's return until the last sweep in the old window ends, within a sweep."""
    in_time: bool
    """Whether the first sweep that tracking would use was in the new window."""
    watched_to_the_end: bool


def retune_landing(
    acquisition: Acquisition,
    move: Callable[[float], None],
    centers: Sequence[float],
    allowed: float,
) -> Landing | None:
    """Move between two windows again and again, as tracking does. None if the dip is too faint."""
    sweep, counter = acquisition.settings.sweep, acquisition.counter
    one, other = (spectrum_at(acquisition, center, _TEMPLATE_SECONDS) for center in centers)
    # Only the lowest harmonics, so that the templates' own noise stays out of the weights.
    harmonics = np.fft.rfft(one - other)
    harmonics[0] = harmonics[3:] = 0
    weights = np.fft.irfft(harmonics, sweep.bins)
    contrast = weights @ (one - other)
    noise = math.sqrt(weights**2 @ (one + other)) / (2 * contrast) if contrast else math.inf
    if noise / math.sqrt(_MOST_RETUNES) > _USELESS_ERROR:
        return None
    rounds = int(np.clip((noise / _WANTED_ERROR) ** 2, 10, _MOST_RETUNES))

    early = int(allowed * sweep.rate)
    late = acquisition.settings.sweeps_in(_WATCHED_SECONDS + allowed) + 4
    margin = (allowed + max(sweep.delay, 0)) * sweep.rate
    scores = np.zeros(early + late)
    with acquisition.recording() as recorder:
        for center, sign in [*zip(centers, (1, -1), strict=True)] * rounds:
            move(center)
            trusted = math.ceil(counter.elapsed_bins() / sweep.bins + margin - 1e-6)
            spectra = recorder.take(trusted + late - recorder.sweeps_read, 1).spectrum
            scores += sign * (spectra[-len(scores) :] @ weights)
    still_old = (1 - scores / rounds / contrast) / 2
    templates = acquisition.settings.sweeps_in(_TEMPLATE_SECONDS)
    stale = np.flatnonzero(still_old > SIGNIFICANT * noise * math.sqrt(1 / rounds + 1 / templates))
    landed = int(stale[-1]) + 1 if len(stale) else 0
    seconds = allowed + (landed - early) / sweep.rate
    return Landing(seconds, landed <= early, landed < len(scores))
