"""The frames of a repeated raster as one image: live, from storage, and for the plan itself."""

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..demod import Reason
from ..demod.model import Floats
from ..documents import (
    METADATA_KEY,
    QUANTITIES,
    RETRACE,
    Channel,
    ImageBuilder,
    Layout,
    Quantity,
    stem_of,
)
from ._drift import Drift, Frame, find_drift
from ._merging import NEEDED, Layer, merge
from ._warp import Warp

if TYPE_CHECKING:
    import xarray

Document = Mapping[str, Any]

_FRAMES_USED = Channel("", Quantity("<i4", "1", 0, "Frames used"), False)
# A wait this many times as long as any other between a frame's rows is a pause.
_PAUSE = 5.0


class Combined(NamedTuple):
    arrays: dict[str, NDArray[Any]]
    numbers: list[int]
    """Of the frames that have a row."""
    drift: Floats
    """(frames, 2): pixels along y and x since the scan began, on average over each frame."""
    drift_error: Floats
    latest: Floats
    """The drift at the last row."""

    @property
    def caption(self) -> str:
        if len(self.numbers) < 2:
            return "first frame"
        x, y = (f"{pixels:+z.1f}" for pixels in self.latest[::-1].tolist())
        drift = f"drift {x} px along x, {y} px along y"
        if not np.isfinite(self.drift_error).any():
            drift = "no feature to show drift"
        elif x == y == "+0.0":
            drift = "no drift seen"
        return f"{len(self.numbers)} frames, {drift}"


class FrameStack:
    """Stands in for an `ImageBuilder`. Its image depends on the events alone, not on when it is
    asked for, and it may be asked for on another thread."""

    def __init__(
        self, layout: Layout, detector: str, wanted: Mapping[str, Channel], register: bool = True
    ) -> None:
        self.layout, self.detector, self._register = layout, detector, register
        self._wanted = wanted
        self.channels = {n: c for n, c in wanted.items() if n != "row_time"}
        self.channels["frames_used"] = _FRAMES_USED
        self._frames: dict[int, ImageBuilder] = {}
        self._times: dict[int, Floats] = {}
        self._placed = 0
        self._combined: tuple[int, Combined] | None = None

    @classmethod
    def for_names(cls, layout: Layout, detector: str, names: Collection[str]) -> "FrameStack":
        """For the field alone, out of events that hold these quantities."""
        kinds = QUANTITIES | {"sweep_table": QUANTITIES["reason"]}
        wanted = {
            name: Channel(f"{detector}_{name}", kinds[stem_of(name)], False)
            for name in names
            if stem_of(name) in NEEDED and not name.endswith(RETRACE)
        }
        return cls(layout, detector, wanted)

    @property
    def keys(self) -> list[str]:
        """The data keys that `place` needs."""
        own = (f"{self.detector}_{name}" for name in ("frame", "row", "row_time"))
        return list(dict.fromkeys([*own, *(channel.key for channel in self._wanted.values())]))

    def place(self, data: Document, seq_num: Any = None) -> None:
        """Place one event's data, or many events' stacked."""
        numbers = np.asarray(data[f"{self.detector}_frame"], int)
        for number in np.unique(numbers).tolist():
            ours = data
            if numbers.ndim:
                ours = {key: data[key][numbers == number] for key in self.keys if key in data}
            if number not in self._frames:
                self._frames[number] = self._blank()
                self._times[number] = np.full(len(self.layout.y), np.nan)
            self._frames[number].place(ours, None)
            # Last, since its time tells another thread that the row is whole.
            self._times[number][ours[f"{self.detector}_row"]] = ours[f"{self.detector}_row_time"]
        self._placed += 1

    @property
    def arrays(self) -> dict[str, NDArray[Any]]:
        return self.combined().arrays

    def combined(self) -> Combined:
        placed = self._placed
        if self._combined is None or self._combined[0] != placed:
            self._combined = placed, self._combine()
        return self._combined[1]

    def _drift(self) -> dict[str, Any]:
        """Dataset variables on `frame`, along the image's axes and in their units."""
        combined, variables = self.combined(), {}
        for axis, name in ((1, "x"), (0, "y")):
            points, units = getattr(self.layout, name), getattr(self.layout, f"{name}_units")
            step, error = points[:2][-1] - points[0], combined.drift_error[:, axis]
            for suffix, values in (
                ("", combined.drift[:, axis] * step),
                ("_error", error * (abs(step) or np.inf)),
            ):
                about = {"units": units, "long_name": f"Drift{suffix.replace('_', ' ')}, {name}"}
                variables[f"drift_{name}{suffix}"] = "frame", values, about
        return variables

    def dataset(self, attrs: Document) -> "xarray.Dataset":
        """The combined image."""
        image = ImageBuilder(self.layout, self.detector, self.channels)
        image.arrays = self.arrays
        return self._with_drift(image.dataset(attrs))

    def series(self, attrs: Document) -> "xarray.Dataset":
        """The frames as they were scanned, on (frame, y, x)."""
        import xarray

        frames = [self._frames[number].dataset(attrs) for number in self.combined().numbers]
        options: Any = {"data_vars": "all", "coords": "minimal", "compat": "override"}
        return self._with_drift(xarray.concat(frames, "frame", join="override", **options))

    def _with_drift(self, image: "xarray.Dataset") -> "xarray.Dataset":
        numbers = self.combined().numbers
        image = image.assign(self._drift()).assign_coords(frame=numbers)
        return image.assign_attrs(frames=len(numbers))

    def _blank(self) -> ImageBuilder:
        return ImageBuilder(self.layout, self.detector, self._wanted)

    def _combine(self) -> Combined:
        height, width = self.layout.shape
        parts = [
            (
                number,
                {n: a for n, a in self._frames[number].arrays.items() if n != "row_time"},
                part,
            )
            for number, times in sorted(self._times.copy().items())
            for part in _unbroken(times.copy())
        ]
        if not parts:
            blank = ImageBuilder(self.layout, self.detector, self.channels).arrays
            return Combined(blank, [], np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(2))
        frames, rows = [], np.array([~np.isnan(times) for *_, times in parts])
        for (_, arrays, times), scanned in zip(parts, rows, strict=True):
            valid = (arrays["reason"] == Reason.VALID.value) & scanned[:, None]
            frames.append(Frame(arrays["field"], arrays["field_error"], valid, times))
        drift = find_drift(frames) if self._register else Drift.none(len(frames), height)
        layers = [
            Layer(arrays, scanned, Warp(moved, width))
            for (_, arrays, _), scanned, moved in zip(parts, rows, drift.rows, strict=True)
        ]
        owners = np.array([number for number, *_ in parts])
        numbers = np.unique(owners).tolist()
        means = [drift.rows[rows & (owners == number)[:, None]].mean(0) for number in numbers]
        errors = [drift.error[owners == number].min(0) for number in numbers]
        return Combined(
            merge(layers), numbers, np.array(means), np.array(errors), drift.rows[-1, -1]
        )


def _unbroken(times: Floats) -> Iterator[Floats]:
    """A frame's times, cut in two at a pause, after which the sample may be anywhere."""
    scanned = times[~np.isnan(times)]
    waits = np.diff(scanned)
    if len(waits) > 1 and waits.max() > _PAUSE * np.sort(waits)[-2]:
        last = scanned[waits.argmax()]
        yield from (np.where(part, times, np.nan) for part in (times <= last, times > last))
    elif len(scanned):
        yield times


def image_builder(
    start: Document,
    descriptor: Document,
    names: Collection[str] | None = None,
    register: bool = True,
) -> ImageBuilder | FrameStack | None:
    """What makes a stream's image, with at least the variables `names`. None if it has none."""
    if start.get(METADATA_KEY, {}).get("frames", 1) == 1:
        return ImageBuilder.of(start, descriptor, names)
    if (every := ImageBuilder.of(start, descriptor)) is None:
        return None
    wanted = {
        name: channel
        for name, channel in every.channels.items()
        if names is None or name in names or stem_of(name) in NEEDED
    }
    return FrameStack(every.layout, every.detector, wanted, register)
