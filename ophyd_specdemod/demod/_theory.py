"""What shot noise allows.

A sensitivity is the standard deviation of the resonance frequency times the root of the
integration time, in Hz √s. Divide by `GYROMAGNETIC_RATIO` for T √s.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ..checks import finite, positive, whole
from ._line import Floats, LineShape
from ._sweep import MAX_BINS, MIN_BINS, Sweep
from .model import Model

_FINE_BINS = 5000


def phase_sensitivity(
    line: LineShape, count_rate: float, span: float, *, approximate: bool = False
) -> float:
    """The sensitivity of the first harmonic's phase, in Hz √s.

    It holds for a centred resonance and small phase noise.

    Parameters
    ----------
    line
        The resonance's shape.
    count_rate
        Photons a second, off resonance.
    span
        The window's width, in Hz.
    approximate
        Use the formula of Welter et al. It takes the dip for a Lorentzian whose tails wrap round
        the window, and so overstates the noise of narrow windows.
    """
    unit, alpha = _unit(line, count_rate), positive("span", span) / line.linewidth
    if approximate:
        growth = math.exp(math.pi / alpha) if alpha > 0.005 else math.inf
        return unit * alpha**2 * growth / (math.sqrt(2) * math.pi**2)
    level = light(line, span, 0.0, _FINE_BINS)
    angle = 2 * np.pi * (np.arange(_FINE_BINS) + 0.5) / _FINE_BINS
    noise = math.sqrt(np.mean(level * np.sin(angle) ** 2) / count_rate)
    return float(span / (2 * np.pi) * noise / abs(np.mean(level * np.cos(angle))))


def fit_sensitivity(
    line: LineShape, count_rate: float, span: float, *, approximate: bool = False
) -> float:
    """The sensitivity of a least-squares fit, in Hz √s.

    It holds for a centred resonance, with every bin as noisy as the undimmed light.

    Parameters
    ----------
    line
        The resonance's shape.
    count_rate
        Photons a second, off resonance.
    span
        The window's width, in Hz.
    approximate
        Use a Lorentzian's limit for wide windows.
    """
    unit, alpha = _unit(line, count_rate), positive("span", span) / line.linewidth
    if approximate:
        return unit * math.sqrt(2 * alpha / math.pi)
    return 1 / math.sqrt(count_rate * np.mean(_slope(line, span, 0.0, _FINE_BINS) ** 2))


def slope_sensitivity(line: LineShape, count_rate: float) -> float:
    """The sensitivity of counting at the dip's steepest point with no sweep, in Hz √s.

    Parameters
    ----------
    line
        The resonance's shape.
    count_rate
        Photons a second, off resonance.
    """
    _unit(line, count_rate)
    # The margin takes in the hyperfine lines.
    steepest = np.abs(_slope(line, 2 * line.linewidth + 5e6, 0.0, _FINE_BINS)).max()
    return float(1 / (steepest * math.sqrt(count_rate)))


def cramer_rao_sensitivity(
    line: LineShape, count_rate: float, span: float, offset: float = 0.0, *, bins: int = 50
) -> float:
    """The best sensitivity of any unbiased estimator, in Hz √s.

    The estimator knows the dip's shape, but not the brightness.

    Parameters
    ----------
    line
        The resonance's shape.
    count_rate
        Photons a second, off resonance.
    span
        The window's width, in Hz.
    offset
        From the window's centre to the resonance, in Hz.
    bins
        How many a sweep holds.
    """
    _unit(line, count_rate)
    per_photon = information(line, positive("span", span), finite("offset", offset), bins)
    return 1 / math.sqrt(count_rate * per_photon) if per_photon > 0 else math.inf


def slew_limit(span: float, integration_time: float) -> float:
    """The fastest change, in Hz/s, that re-centring on each last estimate can follow.

    Parameters
    ----------
    span
        The window's width, in Hz.
    integration_time
        Seconds for each estimate.
    """
    return positive("span", span) / (2 * positive("integration_time", integration_time))


def top_rate(line: LineShape, count_rate: float, span: float) -> float:
    """The measurements a second at which the phase is no better than random.

    It uses the approximate formula of `phase_sensitivity`.

    Parameters
    ----------
    line
        The resonance's shape.
    count_rate
        Photons a second, off resonance.
    span
        The window's width, in Hz.
    """
    sensitivity = phase_sensitivity(line, count_rate, span, approximate=True)
    return (span / sensitivity) ** 2 / 12


def light(line: LineShape, span: float, offset: ArrayLike, bins: int) -> Floats:
    """Each bin's brightness relative to the undimmed light: shape (..., bins)."""
    if whole("bins", bins, MIN_BINS) > MAX_BINS:
        raise ValueError(f"bins must be at most {MAX_BINS}, not {bins}.")
    sweep = Sweep(center=0.0, span=span, rate=1.0, dwell=1 / bins)
    return Model(sweep, line).light(offset)


def information(line: LineShape, span: float, offset: ArrayLike, bins: int) -> Floats:
    """Fisher information on the frequency, for each photon of undimmed light."""
    level, slope = light(line, span, offset, bins), _slope(line, span, offset, bins)
    # The second term is what an unknown brightness takes away.
    return np.mean(slope**2 / level, -1) - np.mean(slope, -1) ** 2 / np.mean(level, -1)


def _slope(line: LineShape, span: float, offset: ArrayLike, bins: int) -> Floats:
    step = 1e-3 * line.linewidth
    above, below = (light(line, span, np.add(offset, shift), bins) for shift in (step, -step))
    return (above - below) / (2 * step)


def _unit(line: LineShape, count_rate: float) -> float:
    if not isinstance(line, LineShape):
        raise TypeError(f"line must be a LineShape, not {line!r}.")
    return line.linewidth / (line.contrast * math.sqrt(positive("count_rate", count_rate)))
