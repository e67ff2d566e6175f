"""What lies under the probe."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..checks import positive

Map = Callable[[NDArray[np.float64], NDArray[np.float64]], NDArray[np.float64]]

MAX_MAP_ELEMENTS = 25_000_000


@dataclass(frozen=True)
class Sample:
    """What lies under the probe, as functions of arrays of x and y in µm.

    Parameters
    ----------
    field
        Gives tesla along the NV axis.
    contrast, brightness
        Each gives a factor on the probe's own. By default 1.
    """

    field: Map
    contrast: Map | None = None
    brightness: Map | None = None


def field_map(values: ArrayLike | os.PathLike[str], pixel_size: float = 0.05) -> Sample:
    """A sample from a map of its field. Beyond the map, the edge values continue.

    Parameters
    ----------
    values
        Tesla on (y, x), as an array or a `.npy` file. The field is constant over each element.
    pixel_size
        In µm. Element (i, j) is centred on x = j × `pixel_size`, y = i × `pixel_size`.
    """
    positive("pixel_size", pixel_size)
    tesla = read_map(values)

    def field(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        row = np.clip(np.rint(np.divide(y, pixel_size)), 0, tesla.shape[0] - 1)
        column = np.clip(np.rint(np.divide(x, pixel_size)), 0, tesla.shape[1] - 1)
        return tesla[row.astype(int), column.astype(int)]

    return Sample(field)


def read_map(source: ArrayLike | os.PathLike[str]) -> NDArray[np.float64]:
    """A checked map of tesla, as `field_map` takes it.

    Parameters
    ----------
    source
        A 2-D array, or a `.npy` file that holds one.
    """
    if isinstance(source, str | os.PathLike):
        try:
            values: NDArray[Any] = np.lib.format.open_memmap(source, mode="r")
        except FileNotFoundError:
            raise ValueError(
                f"No sample {source}. Give hematite, flake, strip or a .npy file."
            ) from None
        except (ValueError, OSError, EOFError) as error:
            raise ValueError(
                f"Cannot read {source} as a field map ({error}). "
                "Save a 2-D array of tesla with numpy.save."
            ) from error
    else:
        values = np.asarray(source)
    if values.ndim != 2 or values.dtype.kind not in "iuf" or not values.size:
        raise ValueError(
            f"A field map is a 2-D array of real numbers, not {values.dtype} {values.shape}."
        )
    if values.size > MAX_MAP_ELEMENTS:
        raise ValueError(f"The field map has over {MAX_MAP_ELEMENTS:,} elements. Crop it.")
    if not np.isfinite(values).all():
        raise ValueError("The field map holds NaN or infinity. Fill those elements.")
    if (peak := np.abs(values).max()) > 0.1:
        raise ValueError(f"The field map reaches {peak:g} T. Convert it to tesla (at most 0.1 T).")
    return np.array(values, float)
