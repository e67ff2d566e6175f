"""The sweeps that are preloaded beside the sawtooth."""

from functools import lru_cache

import numpy as np

from ..demod import LineShape, Sweep
from ..demod.model import PROFILES, ProfileName, Table

SWEEP_SHAPES = ("sawtooth", "triangle", "adaptive")

# From sure to unsure: the power of the information that the time follows, and the share of the
# time that is left for the wings, where the light proves the dip. Tuned on the hematite sample.
_FLANKS = ((12.0, 0.05), (1.5, 0.1))
# A sawtooth does best at about this many linewidths, given an ordinary prediction.
_NARROW = 1.45
_MOST_PIECES = 200
# Widths that differ by less than this share their tables, which then need no new upload.
_SAME_WIDTH = 0.1


def sweep_tables(
    shape: str, sweep: Sweep, line: LineShape | None, any_table: bool
) -> tuple[Table, ...]:
    """A lone table takes the sawtooth's place in measurements. Of several, a tracker chooses.

    `any_table` is false for a source that plays only sawtooths.
    """
    half = sweep.signed_span / 2
    if shape == "triangle":
        return ((-half, half, -half),)
    if shape == "sawtooth" or line is None:
        return ()
    width = float(np.exp(round(np.log(line.linewidth) / _SAME_WIDTH) * _SAME_WIDTH))
    if any_table:
        return _flanks(half, min(sweep.bins, _MOST_PIECES), width, line.profile)
    span = _NARROW * width + np.ptp(PROFILES[line.profile].shifts)
    half *= min(round(span, -4) / sweep.span, 1.0) or 1.0
    return ((-half, half),)


@lru_cache(maxsize=16)
def _flanks(half: float, pieces: int, linewidth: float, profile: ProfileName) -> tuple[Table, ...]:
    edges = np.linspace(-abs(half), abs(half), 2001)
    depth = PROFILES[profile].depth(edges, np.array(linewidth))
    information, wings = np.diff(depth) ** 2, (1.001 - (depth[1:] + depth[:-1]) / 2) ** 8
    tables = []
    for power, share in _FLANKS:
        flanks = (information / information.max()) ** power
        time = (1 - share) * flanks / flanks.sum() + share * wings / wings.sum()
        table = np.interp(np.linspace(0, 1, pieces + 1), np.cumsum(np.r_[0, time]), edges)
        # Exactly odd, so that a sweep holds the same whole number of cycles as the sawtooth.
        tables.append(tuple((np.rint((table - table[::-1]) / 2) * np.sign(half)).tolist()))
    return tuple(tables)
