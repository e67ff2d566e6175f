"""The drift of the zero, from noisy readings of one spot."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..demod.model import Floats
from ..documents import RETRACE
from ._reducer import Values, summary

# A bank of Kalman filters, from a still microscope to one that warms by a kelvin a second. Each
# has a typical rate of drift in T/s, and the seconds in which that rate changes.
_RATES, _TIMES = (
    grid.ravel() for grid in np.meshgrid(np.geomspace(1e-9, 3e-6, 8), [30.0, 300.0, 3000.0])
)
# Each reading leaves this much of what the earlier ones said about which filter fits.
_MEMORY = 0.98
_UNKNOWN = 1e-2
"""Tesla: far more than any drift."""
_READ = np.array([1.0, 1.0, 0.0])


def zeroed(values: Mapping[str, Any]) -> Values:
    """A row's values with its `zero_offset`, if it has one, taken from the field."""
    row = dict(values)
    if "zero_offset" not in row:
        return row
    for name in row.keys() & {"field", "field" + RETRACE}:
        row[name] = row[name] - row["zero_offset"]
    return row | summary(row)


class ZeroFilter:
    """The state is the spot's own field, the drift since the first reading, and its rate.

    With the spot's field known from an earlier run, as `reference`, the drift is counted from then.
    """

    def __init__(self, reference: float | None = None) -> None:
        self._state, self._spread = np.zeros((len(_RATES), 3)), np.zeros((len(_RATES), 3, 3))
        self._state[:, 0] = reference or 0.0
        unknown = 0 if reference is None else 1
        self._spread[:, unknown, unknown], self._spread[:, 2, 2] = _UNKNOWN**2, _RATES**2
        self._fit = np.zeros(len(_RATES))
        self._time: float | None = None

    @property
    def reference(self) -> float:
        """The spot's field when the drift was zero, in tesla."""
        return float(self._weights() @ self._state[:, 0])

    def at(self, time: float) -> tuple[float, float]:
        """The drift and its error in tesla, at a time in seconds."""
        return self._mean(time, np.array([0.0, 1.0, 0.0]))

    def surprise(self, time: float, field: float, error: float) -> float:
        """By how many standard errors a reading differs from what is expected."""
        expected, doubt = self._mean(time, _READ)
        return abs(field - expected) / float(np.hypot(doubt, error))

    def allow_step(self, size: float) -> None:
        """The zero may have jumped by about `size` tesla."""
        self._spread[:, 1, 1] += size**2

    def observe(self, time: float, field: float, error: float) -> None:
        state, spread = self._predicted(time)
        shared, miss = spread @ _READ, field - state @ _READ
        variance = shared @ _READ + error**2
        gain = shared / variance[:, None]
        self._state = state + gain * miss[:, None]
        self._spread = spread - gain[:, :, None] * shared[:, None, :]
        self._fit = _MEMORY * self._fit - (miss**2 / variance + np.log(variance)) / 2
        self._time = time

    def _weights(self) -> Floats:
        weights = np.exp(self._fit - self._fit.max())
        return weights / weights.sum()

    def _mean(self, time: float, of: Floats) -> tuple[float, float]:
        (state, spread), weights = self._predicted(time), self._weights()
        mean = weights @ (values := state @ of)
        variance = weights @ (spread @ of @ of + (values - mean) ** 2)
        return float(mean), max(float(variance), 0.0) ** 0.5

    def _predicted(self, time: float) -> tuple[Floats, Floats]:
        gap = 0.0 if self._time is None else time - self._time
        move, added = np.tile(np.eye(3), (len(_RATES), 1, 1)), np.zeros_like(self._spread)
        # A rate is not carried on for much longer than it takes to change.
        move[:, 1, 2] = np.clip(gap, -_TIMES, _TIMES)
        span = abs(gap)
        added[:, 1:, 1:] = np.multiply.outer(
            _RATES**2 / _TIMES, [[span**3 / 3, gap * span / 2], [gap * span / 2, span]]
        )
        state = np.einsum("fij,fj->fi", move, self._state)
        return state, move @ self._spread @ move.swapaxes(1, 2) + added
