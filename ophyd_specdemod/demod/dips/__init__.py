"""The dips of a wide spectrum: how many there are, and where."""

from .._sweep import MIN_BINS
from ._estimators import demodulate_line, even_sweep
from ._glitches import dead_points, fit_past_glitches, spikes
from ._spectrum import Doubt, Resonance, SpectrumFit
from ._windows import MULTIPLET, Dip, DipFit, Windows

__all__ = [
    "MIN_BINS",
    "MULTIPLET",
    "Dip",
    "DipFit",
    "Doubt",
    "Resonance",
    "SpectrumFit",
    "Windows",
    "dead_points",
    "demodulate_line",
    "even_sweep",
    "fit_past_glitches",
    "spikes",
]
