"""From many visits to an image or a trace: pure numerics, shared by this package's own parts."""

from ._binning import bin_rows, binned_extent
from ._reducer import Reducer, only_visit

__all__ = ["Reducer", "bin_rows", "binned_extent", "only_visit"]
