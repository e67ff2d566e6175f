"""Where to put the window next: pure numerics, shared by this package's own parts.

Users choose a tracker with the detector's `tracking` setting.
"""

from ._bayes import BayesTracker
from ._finder import Finder
from ._tracker import LastEstimate, SearchRange, Tracker

__all__ = ["BayesTracker", "Finder", "LastEstimate", "SearchRange", "Tracker"]
