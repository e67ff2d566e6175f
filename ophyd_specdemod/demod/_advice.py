"""Choosing a span and a pixel rate for a probe and a sample."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # Its subpackages are slow to import, and load on first use this way.

from ..checks import not_negative, positive
from ._line import Floats, LineShape
from ._theory import cramer_rao_sensitivity, information, light
from .spin import GYROMAGNETIC_RATIO

# The share of the window in which the likelihood estimator is free of bias.
USABLE = 0.8
# In a window of fewer linewidths than this, width and contrast cannot be told apart.
_LEAST_ALPHA = 2.0
# How far over the Cramér-Rao bound false dips may push the noise.
_EXCESS = 1.2
_LONGEST_PIXEL = 1000.0


@dataclass(frozen=True)
class Recommendation:
    """What `recommend_settings` advises.

    Parameters
    ----------
    span
        The window's width, in Hz.
    rate
        Pixels a second, each a whole number of sweeps.
    noise
        The RMS error of a pixel over the field range, in tesla.
    """

    span: float
    rate: float
    noise: float


def recommend_settings(
    line: LineShape,
    count_rate: float,
    field_range: float,
    noise: float | None = None,
    *,
    sweep_rate: float = 1e3,
    bins: int = 50,
    max_span: float = 180e6,
) -> Recommendation:
    """The best window for a range of fields, and the fastest useful pixel rate.

    The rate is the highest at which noise rarely fakes a dip and the error is at most `noise`. It
    assumes the likelihood method, and a fixed window centred on the range.

    Parameters
    ----------
    line
        The resonance's shape.
    count_rate
        Photons a second, off resonance.
    field_range
        The sample's field from peak to peak, in tesla.
    noise
        The largest RMS error of a pixel to accept, in tesla. By default, any.
    sweep_rate
        Sweeps a second.
    bins
        How many a sweep holds.
    max_span
        The widest window that the source can sweep, in Hz.
    """
    cramer_rao_sensitivity(line, count_rate, positive("max_span", max_span), bins=bins)
    spread = not_negative("field_range", field_range) * GYROMAGNETIC_RATIO
    wanted = math.inf if noise is None else positive("noise", noise) * GYROMAGNETIC_RATIO
    if spread / USABLE > max_span:
        raise ValueError(
            f"A field range of {field_range * 1e3:g} mT needs a span over {max_span / 1e6:g} MHz. "
            "Use tracking, and give twice the largest step between pixels as field_range (tesla)."
        )
    offsets = spread * ((np.arange(16) + 0.5) / 16 - 0.5)
    least = min(max(spread / USABLE, _LEAST_ALPHA * line.linewidth), max_span)
    spans = np.minimum(np.ceil(least * np.geomspace(1, 2, 15) / 1e5) * 1e5, max_span)
    variances = [np.mean(1 / information(line, span, offsets, bins)) for span in spans]
    span, variance = float(spans[np.argmin(variances)]), min(variances)
    with_false_dips = error_model(line, span, offsets, bins)

    longest = max(_LONGEST_PIXEL * positive("sweep_rate", sweep_rate), 1)
    for sweeps in np.unique(np.geomspace(1, longest, 700).round()).tolist():
        photons = count_rate * sweeps / sweep_rate
        bound = math.sqrt(variance / photons)
        if bound > min(wanted, span / 10):
            continue
        error = max(bound, with_false_dips(photons))
        if error <= min(wanted, _EXCESS * bound):
            return Recommendation(span, sweep_rate / sweeps, error / GYROMAGNETIC_RATIO)
    raise ValueError(
        f"This probe would need over {_LONGEST_PIXEL:g} s a pixel. Allow more noise (tesla), "
        "or check count_rate (1/s) and the linewidth (Hz)."
    )


def error_model(
    line: LineShape, span: float, offsets: Floats, bins: int
) -> Callable[[float], float]:
    """RMS error against photons, after Ziv and Zakai: from the odds of preferring a wrong dip."""
    room = np.array([-span / 2, span / 2]) - offsets[:, None]
    steps = room[..., None] * np.geomspace(1e-4, 1, 80)
    true = light(line, span, offsets, bins)[:, None, None]
    wrong = light(line, span, offsets[:, None, None] + steps, bins)
    wrong *= true.mean(-1, keepdims=True) / wrong.mean(-1, keepdims=True)
    separation = np.sqrt(np.mean((np.sqrt(wrong) - np.sqrt(true)) ** 2, -1))
    # Their bound counts one rival dip, but far off there are many. The 4 is fitted to simulations.
    rivals = np.maximum(1, 4 * np.abs(steps) / line.linewidth)

    def error(photons: float) -> float:
        chance = scipy.special.ndtr(-separation * math.sqrt(photons))
        return math.sqrt(np.trapezoid(steps * rivals * chance, steps).mean())

    return error
