"""The lag from chirp to counter, from upward and downward sweeps of one line.

A downward sweep shows the mirror image of an upward one, whatever the line's shape and place.
The mirror stands at the instant when the chirp's start reaches the counter.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ._demodulate import demodulate
from ._line import Floats, LineShape
from ._result import Reason
from ._sweep import DIRECTIONS, Direction, Sweep
from .model import Model

ORDER: list[Direction] = ["down" if index.bit_count() % 2 else "up" for index in range(16)]
"""Thue and Morse's, in which a smooth drift favours neither direction."""
SHIFTS = np.array([-0.4, 0.4, 0.0])
"""The windows that `possible_delays` needs to settle on one value, in spans from the dip."""
_OVERSAMPLING = 32
# The lead in log-likelihood that one delay needs: over noise, and over flaws in the line shape.
_LEAST_LEAD, _LEAD_SHARE = 10.0, 0.1


def possible_delays(
    up: Floats, down: Floats, centers: Floats, sweep: Sweep, line: LineShape
) -> list[float]:
    """The one or two delays, within half a sweep either way, that fit. `line` may be rough.

    `up` and `down` are (windows, bins), taken at `centers`. A delay half a sweep longer mirrors
    just as well, with the dip half a span away; which windows hold the dip tells them apart.
    """
    product = (np.fft.rfft(up) * np.fft.rfft(down)).sum(0)
    product[0] = 0
    overlap = np.fft.irfft(product, sweep.bins * _OVERSAMPLING)
    # The middles of bins i and j mirror each other about (i + j + 1) / 2.
    mirror = (overlap.argmax() / _OVERSAMPLING + 1) / (2 * sweep.bins)
    places = centers.mean() + np.linspace(-1, 1, 4 * min(sweep.bins, 200) + 1) * sweep.span

    def evidence(delay: float) -> float:
        ratio = np.zeros(len(places))
        for direction, spectra in zip(DIRECTIONS, (up, down), strict=True):
            trial = replace(sweep, delay=delay, direction=direction)
            for center, counts in zip(centers, spectra, strict=True):
                ratio += Model(trial, line).log_shares(places - center) @ counts
        return float(ratio.max())

    candidates = [float((mirror + half) % 1 - 0.5) / sweep.rate for half in (0, 0.5)]
    (worse, _), (better, delay) = sorted((evidence(delay), delay) for delay in candidates)
    return [delay] if better - worse > max(_LEAST_LEAD, _LEAD_SHARE * better) else candidates


def refined_delay(
    spectra: Floats, signs: NDArray[np.int64], sweep: Sweep, line: LineShape
) -> tuple[float, float]:
    """The delay near `sweep.delay` at which both directions agree, and its error.

    `spectra` (records, bins) are evenly spaced in time, and `signs` is 1 where one swept up and
    -1 where down. A steady drift of the field cancels, and an unsteady one widens the error.
    Both values are NaN until four records, of both directions, show a dip.
    """
    delay, speed = sweep.delay, sweep.span * sweep.rate
    design = np.column_stack([signs, np.ones(len(signs)), np.arange(len(signs))])
    gain, last = 1.0, None
    for _ in range(5):
        offset, error = np.zeros((2, len(signs)))
        seen = np.zeros(len(signs), bool)
        for direction, sign in DIRECTIONS.items():
            if (these := signs == sign).any():
                trial = replace(sweep, center=0.0, delay=delay, direction=direction)
                found = demodulate(spectra[these], trial, "likelihood", line)
                offset[these], error[these] = found.frequency, found.frequency_error
                seen[these] = found.valid | (found.reason == Reason.TWO_DIPS)
        if seen.sum() < 4 or len(set(signs[seen])) < 2:
            return np.nan, np.nan
        rows, values = design[seen] / error[seen, None], offset[seen] / error[seen]
        covariance = np.linalg.inv(rows.T @ rows)
        fit = covariance @ rows.T @ values
        # Off centre, the sawtooth's jump can double the effect of a delay: hence secant steps.
        miss = fit[0] / speed
        if last is not None and abs(delay - last[0]) > 1e-4 * sweep.dwell:
            gain = float(np.clip((last[1] - miss) / (delay - last[0]), 0.5, 5))
        last, delay = (delay, miss), delay + miss / gain
    scatter = np.sum((values - rows @ fit) ** 2) / (seen.sum() - 3)
    return float(delay), float(np.sqrt(covariance[0, 0] * max(scatter, 1)) / speed)
