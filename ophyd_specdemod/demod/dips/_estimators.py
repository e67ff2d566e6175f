"""Passing one line of a fitted spectrum to the estimators that a scan uses."""

from dataclasses import replace

import numpy as np

from .._demodulate import Method, demodulate
from .._line import Floats, LineShape, ProfileName
from .._result import Demodulation, Reason
from .._sweep import MIN_BINS, Sweep
from ._spectrum import SpectrumFit

_MOST_BINS, _LEAST_POINTS = 400, 16
# How many linewidths either side of a dip are demodulated. The phase gets noisy in a wide window.
_REACH, _PHASE_REACH = 5.0, 2.5
# `demodulate` is made for photon counts, so a dip is rescaled to a contrast and count like theirs.
_CONTRASTS, _MOST_COUNTS = (0.05, 0.8), 1e7
# The share of the points within a linewidth of the dip that a sweep needs for its own estimate.
_LEAST_SEEN = 0.75


def even_sweep(frequency: Floats) -> Sweep:
    """The sweep whose bins are centred on these frequencies.

    Parameters
    ----------
    frequency
        In Hz, evenly spaced.
    """
    bins = len(frequency)
    return Sweep(float(frequency.mean()), np.ptp(frequency) * bins / (bins - 1), 1.0, 1 / bins)


def demodulate_line(
    fit: SpectrumFit, line: int, method: Method, sweeps: Floats | None = None, noise: float = 0.0
) -> Demodulation:
    """Demodulate one line, alone on a level baseline, in even bins.

    Parameters
    ----------
    fit, line
        The spectrum, and the row of its `model.lines`.
    method
        One of `METHODS`.
    sweeps
        (sweeps, points), NaN where not measured: demodulate each, with the shape of the fit.
        By default the fitted signal is demodulated, with a free shape.
    noise
        Of one point of one of `sweeps`, in the signal's unit.
    """
    resonance, (center, width, depth) = fit.resonance(line), fit.model.lines[line]
    distance = np.abs(fit.frequency - center)
    breadth = width + np.ptp([center, *(part.frequency for part in resonance.components)])
    reach = (_PHASE_REACH if method == "phase" else _REACH) * breadth
    near = distance <= max(reach, np.sort(distance)[:_LEAST_POINTS][-1])
    frequency = fit.frequency[near]
    bins = round(np.ptp(frequency) / np.quantile(np.diff(frequency), 0.25)) + 1
    grid = np.linspace(frequency[0], frequency[-1], np.clip(bins, MIN_BINS, _MOST_BINS))
    cells = np.rint((frequency - grid[0]) / (grid[1] - grid[0])).astype(int)
    filled, firsts, sizes = np.unique(cells, return_index=True, return_counts=True)

    residual = (fit.signal if sweeps is None else sweeps) - fit.curve(fit.frequency)
    known = np.isfinite(residual)
    # The brightness drifts between sweeps.
    level = np.nansum(residual, -1, keepdims=True) / np.maximum(known.sum(-1, keepdims=True), 1)
    residual = np.nan_to_num(residual - level)[..., near]
    # Bins without data get the fitted line.
    dip = np.tile(alone := fit.lines(grid)[line], (*residual.shape[:-1], 1))
    dip[..., filled] += np.add.reduceat(residual, firsts, -1) / sizes

    # The noise of a bin that would give the fit's error bar, which allows for the baseline.
    equivalent = resonance.frequency_error * np.linalg.norm(np.gradient(alone, grid)[filled])
    noise = max(equivalent, noise / np.sqrt(sizes.mean()))
    contrast = float(np.clip(resonance.contrast or 0, *_CONTRASTS))
    gain = contrast / max(abs(fit.scale * depth), noise / 10, 1e-6 * abs(fit.scale))
    light = np.maximum(1 + np.sign(fit.scale) * gain * dip, 0)
    wanted = max(light.mean(), 0.1) / max(gain * noise, 1e-12) ** 2
    photons = min(wanted, _MOST_COUNTS)
    blunt = fit.model.profile == "lorentzian" and fit.model.gaussian > 0.5
    profile: ProfileName = "gaussian" if blunt else fit.model.profile
    shape = None if sweeps is None else LineShape(width, contrast, profile)
    found = demodulate(light * photons, even_sweep(grid), method, shape, profile=profile)

    # Gaps are filled from the fit, so a sweep that missed the dip would only echo it.
    seen = known[..., distance <= max(width, distance.min())].mean(-1) >= _LEAST_SEEN
    # The fit has counted the dips already, and allows for more shapes than `demodulate`.
    counted = (found.reason == Reason.TWO_DIPS) & (sweeps is None)
    error = found.frequency_error * np.sqrt(photons / wanted)
    return replace(
        found,
        frequency_error=np.minimum(error, np.ptp(fit.frequency)),
        contrast=found.contrast * (resonance.contrast or np.nan) / contrast,
        reason=np.where(seen, np.where(counted, Reason.VALID, found.reason), Reason.NOT_SCANNED),
    )
