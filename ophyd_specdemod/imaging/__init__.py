"""From many visits to an image or a trace: pure numerics, shared by this package's own parts."""

from ._binning import bin_rows, binned_extent
from ._lag import shift_between
from ._realign import moved_visits, realigned
from ._reducer import Reducer, only_visit
from ._zero import ZeroFilter, zeroed
from ._zigzag import ZigzagWatch, flown_field

__all__ = [
    "Reducer",
    "ZeroFilter",
    "ZigzagWatch",
    "bin_rows",
    "binned_extent",
    "flown_field",
    "moved_visits",
    "only_visit",
    "realigned",
    "shift_between",
    "zeroed",
]
