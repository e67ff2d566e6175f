"""From a field map to its sources, and from its cuts to the probe's geometry and a wall's type."""

from ._cut import line_cut
from ._edges import BOHR_PER_NM2, EdgeFit, fit_edges
from ._reconstruct import reconstruct
from ._wall import WallFit, fit_wall

__all__ = [
    "BOHR_PER_NM2",
    "EdgeFit",
    "WallFit",
    "fit_edges",
    "fit_wall",
    "line_cut",
    "reconstruct",
]
