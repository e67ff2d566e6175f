"""Where and how to sweep next: pure numerics, shared by this package's own parts.

Users choose with the detector's `tracking` and `sweep_shape` settings.
"""

from ._adaptive import AdaptiveTracker
from ._bayes import BayesTracker
from ._finder import Finder
from ._tables import SWEEP_SHAPES, sweep_tables
from ._tracker import Aim, LastEstimate, Moves, SearchRange, Tracker

__all__ = [
    "SWEEP_SHAPES",
    "AdaptiveTracker",
    "Aim",
    "BayesTracker",
    "Finder",
    "LastEstimate",
    "Moves",
    "SearchRange",
    "Tracker",
    "sweep_tables",
]
