"""Which pixel each reading of a stock grid belongs to, going by where the motors were."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]
# Where a motor records its target, that names the pixel better than a noisy readback does.
_TARGETS = ("_user_setpoint", "_setpoint", "")


def motor_fields(start: Mapping[str, Any]) -> list[str]:
    """The data key of each scanned motor, outermost first."""
    dimensions = start.get("hints", {}).get("dimensions", [])
    return [next(iter(names), "") for names, _ in dimensions] or list(start.get("motors", ()))


def position_key(field: str, data_keys: Mapping[str, Any]) -> str | None:
    for key in (field + suffix for suffix in _TARGETS):
        if data_keys.get(key, {}).get("dtype") in ("number", "integer"):
            return key
    return None


class AxisPlacer:
    """One axis of a grid. A relative scan does not record its origin, so its readings give it."""

    def __init__(self, points: NDArray[np.float64], key: str | None, relative: bool) -> None:
        self._first, self._count = points[0], len(points)
        self._step = points[1] - points[0] if len(points) > 1 else 0.0
        self._floating = relative
        self._origin: float | None = None
        self._seen: list[float] = []
        self.key = key if self._step else None

    def place(self, data: Mapping[str, Any], by_order: Indices) -> tuple[Indices, int]:
        """Each reading's index, -1 if off the grid, and by how much earlier readings must move.

        `by_order` is where the readings would be if no point had been skipped or repeated.
        """
        if self.key is None or self.key not in data:
            return (by_order if self._count > 1 else np.zeros_like(by_order)), 0
        steps = (np.array(data[self.key], np.float64, ndmin=1) - self._first) / self._step
        known = np.isfinite(steps)
        if self._origin is None and known.any():
            self._floating |= not self._is_inside(np.rint(steps[known])).all()
            self._origin = (steps - by_order)[known][0] if self._floating else 0.0
        index = np.rint(steps - (self._origin or 0.0))
        shift = self._shift_to_fit(index[known]) if self._floating and known.any() else 0
        return np.where(self._is_inside(index + shift), index + shift, -1).astype(np.intp), shift

    def _shift_to_fit(self, index: NDArray[np.float64]) -> int:
        """The first reading was not the grid's first point if a later one falls outside."""
        assert self._origin is not None
        low, high = min([index.min(), *self._seen]), max([index.max(), *self._seen])
        if high - low >= self._count:
            return 0
        shift = int(max(-low, 0) - max(high - self._count + 1, 0))
        self._origin -= shift
        self._seen = [low + shift, high + shift]
        return shift

    def _is_inside(self, index: NDArray[np.float64]) -> NDArray[np.bool_]:
        return (index >= 0) & (index < self._count)
