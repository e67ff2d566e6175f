"""Watching a raster's rows for the zigzag of a lagging stage."""

from collections import deque
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..documents import RETRACE
from ._lag import Floats, Shift, zigzag

_KEPT_PIXELS, _LEAST_ROWS = 30_000, 16
_LEAST_WIDTH = 8


class _Row(NamedTuple):
    number: int
    step: int
    field: Floats
    retrace: Floats | None
    noise: float


def flown_field(values: Mapping[str, Any], suffix: str = "") -> Floats:
    """A pass's field: NaN where it is not valid, or was repaired with the stage at rest."""
    used = values["valid" + suffix] & ~values["repaired" + suffix]
    return np.where(used, values["field" + suffix], np.nan)


class ZigzagWatch:
    """Looks at the latest rows after 16 of them, then ever more rarely, and at the end."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._last, self._width = shape[0] - 1, shape[1]
        self._rows: deque[_Row] = deque(maxlen=max(_KEPT_PIXELS // shape[1], _LEAST_ROWS))
        self._seen, self._next_look = 0, _LEAST_ROWS
        self._done = self._width < _LEAST_WIDTH

    def add(self, row: int, step: int, values: Mapping[str, Any]) -> Shift | None:
        """Take a row that was flown along x (`step` 1) or against it (-1). Gives one shift ever."""
        if self._done or not values:
            return None
        retrace = flown_field(values, RETRACE) if "field" + RETRACE in values else None
        errors = values["field_error"][values["valid"]]
        noise = float(errors.mean()) if errors.size else np.nan
        self._rows.append(_Row(row, step, flown_field(values), retrace, noise))
        self._seen += 1
        # Of a scan of many frames, only the first frame's end counts.
        if self._seen < self._next_look and row != self._last:
            return None
        self._next_look, self._last = 4 * self._seen, -1 if row == self._last else self._last
        found = self._look()
        self._done = found is not None
        return found

    def _look(self) -> Shift | None:
        rows = list(self._rows)
        pairs = [(row.field, row.retrace) for row in rows if row.retrace is not None]
        together = 1 if pairs else 2
        for three in zip(rows, rows[1:], rows[2:], strict=False) if not pairs else ():
            if all(b.number == a.number + 1 and b.step != a.step for a, b in pairwise(three)):
                # Against the mean of both neighbours, so that a slanted feature is no zigzag.
                pair = three[1].field, (three[0].field + three[2].field) / 2
                pairs.append(pair if three[1].step > 0 else pair[::-1])
        noises = [row.noise for row in rows if np.isfinite(row.noise)]
        if not (pairs and noises):
            return None
        forth, back = np.array(pairs).swapaxes(0, 1)
        return zigzag(forth, back, float(np.median(noises)), together)
