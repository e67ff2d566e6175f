"""A run as it was at one moment: its image, and the way to its spectra."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from ..demod import GYROMAGNETIC_RATIO, Reason
from ..documents import RETRACE, Layout, Quantity, StoredRun, stem_of
from ..documents.picture import SHOWN_UNITS, main_channels, reason_for
from ..store import load_image
from ._catalog import is_image
from ._spectra import Place, Spectra

Progress = list[tuple[int, str]]
# These tell how a pixel was measured, which matters most where it is not valid.
_RECORDS = (
    "valid",
    "reason",
    "count_rate",
    "center",
    "sweeps",
    "locked",
    "repaired",
    "clipped",
    "placement",
    "sweep_table",
    "frames_used",
)


class Layer(NamedTuple):
    """One quantity on (y, x)."""

    name: str
    quantity: Quantity
    values: NDArray[Any]
    errors: NDArray[Any] | None
    reason: NDArray[np.uint8]
    """VALID wherever the value is to be shown."""


def progress_of(run: StoredRun) -> Progress:
    """Changes whenever the run's image does, and is far quicker to read."""
    return [(len(part.columns([])["seq_num"]), part.exit_status) for part in run.parts()]


def shown_unit(units: str) -> tuple[float, str]:
    return SHOWN_UNITS.get(units, (1, units))


class Snapshot:
    def __init__(self, run: Any, progress: Progress) -> None:
        self._run, self.progress = run, progress
        self.combined = load_image(run)
        # After the image, so that each of its pixels has a spectrum even while the run grows.
        first = next(part for part in StoredRun(run).parts() if part.stream is not None)
        layout = Layout.of(first.start, first.descriptor)
        assert layout is not None
        self.layout, self.spectra = layout, Spectra(first, layout)
        self.by_afm = self.spectra.source.start.get("plan_name") == "follow_scan"
        self.frames: list[int] = []
        if self.combined.sizes.get("frame", 1) > 1:
            self.frames = self.combined["frame"].values.tolist()
        self.names = [str(name) for name, one in self.combined.items() if "y" in one.dims]
        self.main = main_channels(self.names)[0]

    @classmethod
    def of(cls, run: Any) -> "Snapshot | None":
        """None for a scan that has yet to store its first row."""
        stored = StoredRun(run)
        if not is_image(stored.start):
            raise ValueError(f"{stored} is not an image. Choose a raster or a grid_scan.")
        progress = progress_of(stored)
        return None if progress == [(0, "unfinished")] else cls(run, progress)

    @property
    def status(self) -> str:
        return self.progress[-1][1]

    @cached_property
    def series(self) -> xarray.Dataset:
        return load_image(self._run, frames=True)

    def image(self, frame: int | None) -> xarray.Dataset:
        return self.combined if frame is None else self.series.sel(frame=frame)

    def layer(self, name: str, frame: int | None) -> Layer:
        image = self.image(frame)
        # A single frame lacks what only combining gives.
        variable = image[name] if name in image else self.combined[name]
        quantity = Quantity("<f8", variable.attrs["units"], 3, variable.attrs["long_name"])
        values = np.broadcast_to(variable.values.reshape(len(self.layout.y), -1), self.layout.shape)
        reason = image[reason_for(name)].values
        if is_record(name):
            reason = reason * (reason == Reason.NOT_SCANNED.value)
        return Layer(name, quantity, values, _errors(image, name), reason)

    def drift(self, frame: int) -> tuple[float, float]:
        """How far along x and y a frame saw the sample from where the combined image has it."""
        x, y = (float(self.combined[f"drift_{axis}"].sel(frame=frame)) for axis in "xy")
        return x, y

    def to_stage(self, frame: int | None) -> tuple[float, float]:
        """From the image's coordinates to where its features were seen last."""
        if not self.frames:
            return self.spectra.origin
        last = self.drift(self.frames[-1])
        shown = (0.0, 0.0) if frame is None else self.drift(frame)
        return last[0] - shown[0], last[1] - shown[1]

    def places(self, row: int, column: int, frame: int | None) -> list[Place]:
        """Where a pixel was measured: in the combined image, once for each frame."""
        if frame is not None or not self.frames:
            return [Place(frame or 0, row, column)]
        steps = [points[:2][-1] - points[0] or np.inf for points in (self.layout.x, self.layout.y)]
        moves = {number: np.rint(np.divide(self.drift(number), steps)) for number in self.frames}
        return [
            Place(n, row + int(down), column + int(right)) for n, (right, down) in moves.items()
        ]


def is_record(name: str) -> bool:
    return stem_of(name) in _RECORDS


def _errors(image: xarray.Dataset, name: str) -> NDArray[Any] | None:
    stem, suffix = name.removesuffix(RETRACE), RETRACE * name.endswith(RETRACE)
    if f"{stem}_error{suffix}" in image:
        return image[f"{stem}_error{suffix}"].values
    # With both transitions, the field's error is that of their mean and not of either one.
    follows_field = "mean_shift" if "mean_shift" in image else "frequency"
    if stem == follows_field and f"field_error{suffix}" in image:
        return image[f"field_error{suffix}"].values * GYROMAGNETIC_RATIO
    return None
