"""From many visits to an image or a trace: pure numerics, shared by this package's own parts."""

from ._binning import bin_rows, binned_extent
from ._frames import FrameStack, image_builder
from ._lag import shift_between
from ._passes import LEAST_PIXELS, PassFinder
from ._pulses import Pass, Placement, even_pass
from ._realign import moved_visits, realigned
from ._reducer import Reducer, only_visit
from ._rhythm import Pattern
from ._tape import Stretch, Tape, with_placement
from ._zero import ZeroFilter, zeroed
from ._zigzag import ZigzagWatch, flown_field

__all__ = [
    "LEAST_PIXELS",
    "FrameStack",
    "Pass",
    "PassFinder",
    "Pattern",
    "Placement",
    "Reducer",
    "Stretch",
    "Tape",
    "ZeroFilter",
    "ZigzagWatch",
    "bin_rows",
    "binned_extent",
    "even_pass",
    "flown_field",
    "image_builder",
    "moved_visits",
    "only_visit",
    "realigned",
    "shift_between",
    "with_placement",
    "zeroed",
]
