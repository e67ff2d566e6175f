"""How far averaging helps."""

import numpy as np
from numpy.typing import ArrayLike

from ..checks import positive
from ._line import Floats


def allan_deviation(values: ArrayLike, sample_time: float) -> tuple[Floats, Floats]:
    """Averaging times in seconds, and the overlapping Allan deviation at each.

    The times double from `sample_time` up to a quarter of the record.

    Parameters
    ----------
    values
        Four or more measurements with no gap between them. The deviation is in their units. Set
        those that are not valid to NaN: averages that would hold one are left out.
    sample_time
        Seconds from one measurement to the next.
    """
    positive("sample_time", sample_time)
    series = np.asarray(values, float)
    if series.ndim != 1 or len(series) < 4:
        raise ValueError(f"values must be a row of 4 or more numbers, not shape {series.shape}.")
    known = np.isfinite(series)
    # Taking the mean off keeps the running sum exact enough for GHz values.
    centred = np.where(known, series - (series[known].mean() if known.any() else 0), 0)
    total, gaps = np.cumsum(np.append(0, centred)), np.cumsum(np.append(0, ~known))
    lengths = 2 ** np.arange((len(series) // 4).bit_length())
    deviation = np.full(len(lengths), np.nan)
    for index, n in enumerate(lengths):
        change = (total[2 * n :] - 2 * total[n:-n] + total[: -2 * n]) / n
        if (complete := gaps[2 * n :] == gaps[: -2 * n]).any():
            deviation[index] = np.sqrt(np.mean(change[complete] ** 2) / 2)
    return (lengths * sample_time).astype(float), deviation
