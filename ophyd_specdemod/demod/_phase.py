"""The estimators of Welter et al.: the first harmonic's phase, and a fit of several harmonics.

Both treat the line as periodic, so both are biased where the window cuts its tails. Harmonics
cannot tell a flank or two dips from one dip, so each revises the likelihood's estimates and
keeps its reasons.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._estimates import NO_DIP, NO_IDEA, VALID, Estimates
from ._fold import Records, Rows
from ._line import PROFILES, Floats, Profile, ProfileName
from ._sweep import Sweep

MOST_HARMONICS = 100
_STEPS = 12
# In spans. With a larger error the harmonics are mostly noise, whatever the likelihood sees.
_LARGEST_ERROR = 0.08


def harmonics(folded: Floats, sweep: Sweep, count: int) -> NDArray[Any]:
    """a_0 to a_count in counts a bin, with time running from the chirp's start to bin middles."""
    return (folded @ _waves(sweep, count)).view(complex)


@lru_cache(maxsize=4)
def _waves(sweep: Sweep, count: int) -> Floats:
    middles = sweep.edge_phases()[:-1] + 0.5 / sweep.bins
    return (np.exp(2j * np.pi * np.outer(middles, np.arange(count + 1))) / sweep.bins).view(float)


def revise_by_phase(records: Records, sweep: Sweep, found: Estimates) -> None:
    for rows, folded, _ in records.blocks():
        a0, a1, a2 = harmonics(folded, sweep, 2).T
        mean, first, second = a0.real, np.abs(a1), np.abs(a2)
        with np.errstate(all="ignore"):
            half_width = np.log(first / second) / (2 * np.pi)
            found.contrast[rows] = first**2 / (second * mean * np.pi * half_width)
            error = np.sqrt(mean / (2 * sweep.bins)) / (2 * np.pi * first)
        found.half_width[rows], found.level[rows] = half_width, mean
        _store(found, rows, np.angle(a1), error)


def revise_by_harmonics(
    records: Records,
    sweep: Sweep,
    found: Estimates,
    count: int,
    profile: ProfileName,
    shape_known: bool,
) -> None:
    """Least squares on a_1 to a_count, by Gauss-Newton steps from the likelihood's estimate."""
    # The harmonic at the Nyquist limit has no phase, and a width takes two.
    count = min(count, (sweep.bins - 1) // 2)
    orders = np.arange(1, max(count, 2) + 1)
    used = (orders <= count) * orders
    for rows, folded, photons in records.blocks(width=2 * len(orders)):
        mean = photons / sweep.bins
        # With these signs a centred dip has positive coefficients.
        measured = harmonics(folded, sweep, len(orders))[:, 1:] * -((-1.0) ** orders)
        angle, half_width = 2 * np.pi * found.place[rows], found.half_width[rows].copy()
        sizes = np.abs(measured)
        for step in range(_STEPS):
            if step == 0 or not shape_known:
                model, slope = _coefficients(PROFILES[profile], sweep, half_width, orders)
                norm = (model**2).sum(1) + 1e-200
            turns = np.broadcast_to(np.exp(-1j * angle)[:, None], measured.shape)
            turned = measured * np.cumprod(turns, axis=1)
            amplitude = (model * turned.real).sum(1) / norm
            # No curvature exceeds this one, so no step overshoots.
            angle += (model * turned.imag) @ used / ((np.abs(model) * sizes) @ used**2 + 1e-200)
            if not shape_known:
                across = slope - model * ((slope * model).sum(1) / norm)[:, None]
                scale = np.abs(amplitude) * (across**2).sum(1) + 1e-200
                change = np.clip((across * turned.real).sum(1) / scale, -0.3, 0.3)
                half_width = np.clip(half_width * np.exp(change), 0.1 / sweep.bins, 0.5)
        zeroth = _coefficients(PROFILES[profile], sweep, half_width, np.zeros(1))[0][:, 0]
        level = mean + np.maximum(amplitude, 0) * zeroth
        with np.errstate(all="ignore"):
            noise = np.sqrt(mean / (2 * sweep.bins) * (model**2 @ used**2))
            error = noise / (2 * np.pi * np.maximum((model * turned.real) @ used**2, 0))
        if not shape_known:
            found.half_width[rows] = half_width
            found.contrast[rows] = np.maximum(amplitude, 0) / np.maximum(level, 1e-200)
        found.level[rows] = level
        _store(found, rows, (angle + np.pi) % (2 * np.pi) - np.pi, error)


def _coefficients(
    profile: Profile, sweep: Sweep, half_width: Floats, orders: NDArray[Any]
) -> tuple[Floats, Floats]:
    """Fourier coefficients (pixels, orders) of a unit dip, and their change with log width.

    The change leaves out a part in proportion to the coefficients, which the amplitude absorbs.
    """
    decay = 2 * np.pi * np.outer(half_width, orders)
    area, power = np.pi, 1
    if profile.gaussian:
        decay, area, power = decay**2 / np.log(16), np.sqrt(np.pi / np.log(2)), 2
    beats = np.cos(2 * np.pi * np.outer(orders, profile.shifts) / sweep.span).mean(1)
    model = np.exp(-decay) * np.outer(area * half_width, beats * np.sinc(orders / sweep.bins))
    return model, -power * decay * model


def _store(found: Estimates, rows: Rows, angle: Floats, error: Floats) -> None:
    found.place[rows], found.error[rows] = angle / (2 * np.pi), np.fmin(error, NO_IDEA)
    reason = found.reason[rows]
    found.reason[rows] = np.where((reason == VALID) & ~(error < _LARGEST_ERROR), NO_DIP, reason)
