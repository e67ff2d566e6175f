"""From photon counts to the resonance: pure numerics, vectorised over pixels."""

from ._advice import Recommendation, recommend_settings
from ._allan import allan_deviation
from ._demodulate import METHODS, Method, demodulate
from ._denoise import denoise
from ._line import LineShape
from ._result import Demodulation, Reason
from ._sweep import Sweep
from ._theory import (
    cramer_rao_sensitivity,
    fit_sensitivity,
    phase_sensitivity,
    slew_limit,
    slope_sensitivity,
    top_rate,
)
from .series import demodulate_series
from .spin import GYROMAGNETIC_RATIO, ZERO_FIELD_SPLITTING

__all__ = [
    "GYROMAGNETIC_RATIO",
    "METHODS",
    "ZERO_FIELD_SPLITTING",
    "Demodulation",
    "LineShape",
    "Method",
    "Reason",
    "Recommendation",
    "Sweep",
    "allan_deviation",
    "cramer_rao_sensitivity",
    "demodulate",
    "demodulate_series",
    "denoise",
    "fit_sensitivity",
    "phase_sensitivity",
    "recommend_settings",
    "slew_limit",
    "slope_sensitivity",
    "top_rate",
]
