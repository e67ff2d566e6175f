"""The pixels of a raster, and the order that they are visited in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ophyd_specdemod.checks import finite, whole
from ophyd_specdemod.documents import middle_of, stage_positions

MAX_PIXELS = 25_000_000
MAX_ROW_BINS = 50_000_000

Extent = tuple[float, float, int]


def extent(name: str, value: Any) -> Extent:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray) or len(value) != 3:
        raise ValueError(f"{name} must be (start, stop, pixels), not {value!r}.")
    start, stop, pixels = value
    return (
        finite(f"The start of {name}", start),
        finite(f"The stop of {name}", stop),
        whole(f"The number of pixels along {name}", pixels),
    )


@dataclass(frozen=True)
class Raster:
    """Start and stop are the centres of the first and last pixel. Rows run along x."""

    x: Extent
    y: Extent
    snake: bool
    angle: float

    @classmethod
    def of(cls, x: Any, y: Any, snake: bool, angle: float) -> "Raster":
        grid = cls(extent("x", x), extent("y", y), bool(snake), finite("angle", angle))
        if grid.x[2] * grid.y[2] > MAX_PIXELS:
            raise ValueError(
                f"{grid.y[2]:,} × {grid.x[2]:,} pixels is over the limit of {MAX_PIXELS:,}. "
                "Scan the area in tiles."
            )
        return grid

    @property
    def shape(self) -> tuple[int, int]:
        return self.y[2], self.x[2]

    @property
    def metadata(self) -> dict[str, Any]:
        return {"x": list(self.x), "y": list(self.y), "snake": self.snake, "angle": self.angle}

    def order(self, row: int) -> slice:
        """Turns a row from grid order into the order of travel, and back."""
        return slice(None, None, -1 if self.snake and row % 2 else 1)

    def points(self, row: int) -> NDArray[np.float64]:
        """A row's stage positions (pixels, 2), in grid order."""
        start, stop, rows = self.y
        last = stop if rows > 1 else start
        y = last if row == rows - 1 else start + (stop - start) * row / (rows - 1)
        x = np.linspace(*self.x)
        return np.column_stack(
            stage_positions(middle_of(self.x, self.y), self.angle, x, np.full(len(x), y))
        )

    def landmarks(self) -> list[tuple[float, float]]:
        """Up to nine pixels spread over the area, the middle one first."""
        rows, columns = (dict.fromkeys([n // 2, 0, n - 1]) for n in self.shape)
        return [tuple(self.points(row)[column].tolist()) for row in rows for column in columns]
