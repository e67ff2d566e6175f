"""The record of a measurement: what was counted, and in which window."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

SUMMED = ("spectrum", "sweeps", "sidebands", "fork_weight", "clipped")


@dataclass
class Visits:
    """One visit to each of consecutive pixels. An image is computed from these alone."""

    spectrum: NDArray[np.uint32]
    """(visits, bins): photon counts summed over the sweeps that were kept."""
    center: NDArray[np.float64]
    """The window's centre in Hz."""
    sweep_table: NDArray[np.uint8]
    """Which of the model's sweep tables was played. 0 is the sawtooth."""
    sweeps: NDArray[np.int32]
    """How many sweeps were kept."""
    locked: NDArray[np.bool_]
    """Whether the tracker believed that it had the resonance; true without tracking."""
    repaired: NDArray[np.bool_]
    """Measured again, after a search had found the resonance in the window."""
    sidebands: NDArray[np.float32]
    """(visits, bins): the counts weighted by the fork's sine. No bins without gradiometry."""
    fork_weight: NDArray[np.float32]
    """The sum over sweeps of those weights' squares."""
    clipped: NDArray[np.bool_]
    """Whether a photodiode's signal was out of range in any of the sweeps kept."""

    @classmethod
    def of(cls, values: Mapping[str, Any], suffix: str = "") -> "Visits":
        """From stored arrays, whose names end in `suffix`."""
        blank = vars(cls.empty(len(values["center"]), 0))
        return cls(**{n: np.asarray(values.get(n + suffix, v), v.dtype) for n, v in blank.items()})

    @classmethod
    def empty(cls, visits: int, bins: int, gradiometry: bool = False) -> "Visits":
        return cls(
            spectrum=np.zeros((visits, bins), np.uint32),
            center=np.zeros(visits),
            sweep_table=np.zeros(visits, np.uint8),
            sweeps=np.zeros(visits, np.int32),
            locked=np.ones(visits, bool),
            repaired=np.zeros(visits, bool),
            sidebands=np.zeros((visits, bins * gradiometry), np.float32),
            fork_weight=np.zeros(visits, np.float32),
            clipped=np.zeros(visits, bool),
        )

    @classmethod
    def join(cls, parts: Sequence["Visits"]) -> "Visits":
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def add(self, other: "Visits") -> None:
        """Add more sweeps of the same pixels in the same windows."""
        for name in SUMMED:
            getattr(self, name)[...] += getattr(other, name)

    def __len__(self) -> int:
        return len(self.center)

    def __getitem__(self, index: Any) -> "Visits":
        return Visits(**{name: values[index].copy() for name, values in vars(self).items()})

    def __setitem__(self, index: Any, other: "Visits") -> None:
        for name, values in vars(self).items():
            values[index] = getattr(other, name)
