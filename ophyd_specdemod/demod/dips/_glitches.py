"""Points that are faults of the instrument, and no part of any line."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from .._line import Floats
from .._sweep import MIN_BINS
from ._spectrum import SpectrumFit

Mask = NDArray[np.bool_]
# A spike's jump is this many standard deviations, plus this many times the steps beside it. The
# bottom of a Lorentzian one step wide jumps by under six times those steps.
_SPIKE_NOISE, _SPIKE_STEEPNESS = 7.0, 12.0
# Beside lines this many steps wide, one narrower than a step is a glitch.
_WELL_SAMPLED = 3.5
# A dropout leaves under this share of the signal around it.
_LEAST_LEFT = 0.85


def spikes(signal: Floats) -> Mask:
    """Single points that stand far from neighbours which show no sign of them.

    Parameters
    ----------
    signal
        By rising frequency, in any unit.
    """
    padded = np.pad(signal, 2, mode="reflect")
    before, after, steps = signal - padded[1:-3], signal - padded[3:-1], np.abs(np.diff(padded))
    jump = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    beside = np.maximum(steps[:-3], steps[3:])
    noise = np.quantile(steps, 0.8) / 1.8
    found = jump > _SPIKE_NOISE * noise + _SPIKE_STEEPNESS * beside
    return found & (noise > 0) & (np.sum(~found) >= 2 * MIN_BINS)


def dead_points(signal: Floats) -> Mask:
    """No resonance takes all of the light at once, so these are a shutter's or a counter's.

    Parameters
    ----------
    signal
        By rising frequency, in any unit.
    """
    level = np.median(signal)
    dead = np.abs(signal) < 0.02 * level
    return dead & np.all(signal[~dead] > 0.5 * level) & (1 < dead.sum() <= len(signal) - MIN_BINS)


def _dropouts(signal: Floats) -> Mask:
    """Brief losses of much of the signal, if they are more than an ensemble has dips."""
    envelope = signal
    for extreme in (np.max, np.min):
        envelope = extreme(sliding_window_view(np.pad(envelope, 2, mode="edge"), 5), 1)
    noise = np.quantile(np.abs(np.diff(signal, 2)), 0.25)
    lost = signal < _LEAST_LEFT * envelope - _SPIKE_NOISE * noise
    return lost & (signal.min() >= 0) & (noise > 0) & (np.sum(lost[1:] > lost[:-1]) > 8)


def fit_past_glitches(
    fit_points: Callable[[Mask], SpectrumFit], signal: Floats
) -> tuple[SpectrumFit, Mask]:
    """The fit and its points, without lines narrower than a step if the rest are far wider.

    Parameters
    ----------
    fit_points
        Fits the points that a mask chooses.
    signal
        Of all points by rising frequency, in any unit.
    """
    kept = ~_dropouts(signal)
    first = fit = fit_points(kept)
    whole = kept.all()
    for _ in range(4):
        widths = fit.steps_across()
        narrow = [line for line, steps in widths.items() if steps < 1]
        if not narrow or any(1.5 < steps < _WELL_SAMPLED for steps in widths.values()):
            break
        depths = np.abs(fit.lines(fit.frequency)[narrow])
        kept[kept] = ~(depths > depths.max(1, keepdims=True) / 3).any(0)
        if kept.sum() < 2 * MIN_BINS:
            break
        fit = fit_points(kept)
    if kept.sum() >= 2 * MIN_BINS and max(fit.steps_across().values(), default=0) > _WELL_SAMPLED:
        return fit, kept
    kept[:] = True
    return first if whole else fit_points(kept), kept
