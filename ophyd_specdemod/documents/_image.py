"""Putting a run's events in their places in an image, live or from storage."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..demod import Reason
from ._format import (
    EVERY_QUANTITY,
    METADATA_KEY,
    PER_BIN,
    RETRACE,
    SUMMARY,
    Quantity,
    check_version,
    kind_of,
    quantity_of,
    stem_of,
)
from ._placing import AxisPlacer, motor_fields, position_key

if TYPE_CHECKING:
    import xarray

Document = Mapping[str, Any]

_log = logging.getLogger("ophyd_specdemod")


def detector_name(descriptor: Document) -> str | None:
    """The name of the first spectrum-demodulation detector in a stream."""
    for name, configuration in descriptor.get("configuration", {}).items():
        version = configuration.get("data", {}).get(f"{name}_format_version")
        if version is not None and f"{name}_reason" in descriptor["data_keys"]:
            check_version(version)
            return str(name)
    return None


def settings_of(descriptor: Document, detector: str) -> dict[str, Any]:
    recorded = descriptor["configuration"][detector]["data"]
    return {key.removeprefix(f"{detector}_"): value for key, value in recorded.items()}


def middle_of(x: Sequence[float], y: Sequence[float]) -> list[float]:
    """Of a raster whose axes are (start, stop, pixels)."""
    return [(start + stop) / 2 if pixels > 1 else start for start, stop, pixels in (x, y)]


def stage_positions(
    pivot: Sequence[float], angle: float, along: Any, across: Any
) -> tuple[Any, Any]:
    """Where the stage is for a point of a region that is turned by `angle` about `pivot`."""
    if not angle:
        return along, across
    middle = complex(*pivot)
    turned = middle + (along + 1j * across - middle) * np.exp(1j * np.radians(angle))
    return turned.real, turned.imag


@dataclass(frozen=True)
class Layout:
    """The grid of our rasters (an event a line) or of a stock `grid_scan` (an event a pixel)."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    x_units: str
    y_units: str
    by_line: bool
    snake: bool
    angle: float = 0.0
    pivot: Sequence[float] = (0.0, 0.0)
    by_column: bool = False
    position_keys: tuple[str | None, ...] = (None, None)
    """Of a stock grid: the data keys that say where a reading was taken, y and then x."""
    relative: bool = False

    @classmethod
    def of(cls, start: Document, descriptor: Document) -> "Layout | None":
        ours = start.get(METADATA_KEY, {})
        if kind_of(start) == "raster":
            x, y = np.linspace(*ours["x"]), np.linspace(*ours["y"])
            turn = ours.get("angle", 0.0), ours.get("pivot") or middle_of(ours["x"], ours["y"])
            return cls(x, y, ours["x_units"], ours["y_units"], True, ours["snake"], *turn)
        # Not list_grid_scan, whose positions need not be even.
        if start.get("plan_name") == "list_grid_scan" or len(start.get("snaking", ())) != 2:
            return None
        y, x = (
            np.linspace(a, b, n) for (a, b), n in zip(start["extents"], start["shape"], strict=True)
        )
        keys, fields = descriptor["data_keys"], motor_fields(start)
        fields = fields if len(fields) == 2 else ["", ""]
        y_units, x_units = (keys.get(name, {}).get("units") or "" for name in fields)
        # The inner motor is x, unless the motors' names say that it is y.
        if by_column := [name.lower()[-1:] for name in fields] == ["x", "y"]:
            x, y, x_units, y_units, fields = y, x, y_units, x_units, fields[::-1]
        return cls(
            x,
            y,
            x_units,
            y_units,
            by_line=False,
            snake=bool(start["snaking"][1]),
            by_column=by_column,
            position_keys=tuple(position_key(name, keys) for name in fields),
            relative=str(start.get("plan_name")).startswith("rel_"),
        )

    def place_of(self, seq_num: Any) -> tuple[Any, Any]:
        """The row and column of a stock grid's events, if none was skipped or repeated."""
        length = len(self.y if self.by_column else self.x)
        outer, inner = np.divmod(np.asarray(seq_num, int) - 1, length)
        inner = np.where(self.snake & (outer % 2 == 1), length - 1 - inner, inner)
        return (inner, outer) if self.by_column else (outer, inner)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def coordinates(self) -> dict[str, Any]:
        coords: dict[str, Any] = {
            "y": ("y", self.y, {"units": self.y_units}),
            "x": ("x", self.x, {"units": self.x_units}),
        }
        if self.angle:
            x, y = stage_positions(self.pivot, self.angle, *np.meshgrid(self.x, self.y))
            coords["stage_x"] = ("y", "x"), x, {"units": self.x_units}
            coords["stage_y"] = ("y", "x"), y, {"units": self.y_units}
        return coords


@dataclass(frozen=True)
class Channel:
    key: str
    quantity: Quantity
    per_event: bool
    """One value an event, not an array of them."""

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"units": self.quantity.units, "long_name": self.quantity.label}
        if stem_of(self.key).endswith("_reason"):
            attrs["flag_values"] = np.array(list(Reason), np.uint8)
            attrs["flag_meanings"] = " ".join(reason.name.lower() for reason in Reason)
        return attrs


def channels(start: Document, descriptor: Document, detector: str) -> dict[str, Channel]:
    """By variable name: all that a stream holds for each sample, but for spectra and motors."""
    keys, ours, others = descriptor["data_keys"], {}, {}
    for key, about in keys.items():
        name, shape = key.removeprefix(f"{detector}_"), about.get("shape") or ()
        if name != key and (quantity := quantity_of(name)):
            if stem_of(name) not in ("row", "frame", "setting_changes", *SUMMARY, *PER_BIN):
                ours[name] = Channel(key, quantity, not shape)
        elif key in start.get(METADATA_KEY, {}).get("signals", ()) or (
            about["dtype"] in ("number", "integer")
            and about.get("object_name") in start.get("detectors", ())
        ):
            others[key] = Channel(key, Quantity("<f8", about.get("units") or "", 3, key), not shape)
    # A catalog does not keep the keys' order.
    first = sorted(
        ours,
        key=lambda name: (
            name.endswith(RETRACE),
            name.removeprefix(stem_of(name)),
            list(EVERY_QUANTITY).index(stem_of(name)),
        ),
    )
    taken = {*ours, "x", "y", "time"}
    return {name: ours[name] for name in first} | {
        name: others[name] for name in sorted(others) if name not in taken
    }


def motor_channels(start: Document, descriptor: Document) -> dict[str, Channel]:
    """By data key: the readings of whatever a stock plan scanned."""
    fields = {key for names, _ in start.get("hints", {}).get("dimensions", []) for key in names}
    return {
        key: Channel(key, Quantity("<f8", about.get("units") or "", 3, key), True)
        for key, about in sorted(descriptor["data_keys"].items())
        if about["dtype"] in ("number", "integer", "boolean")
        and (key in fields or about.get("object_name") in start.get("motors", ()))
    }


class ImageBuilder:
    """Arrays on (y, x) that fill as events come. Pixels not scanned are NaN and not valid."""

    def __init__(self, layout: Layout, detector: str, wanted: Mapping[str, Channel]) -> None:
        self.layout, self.detector, self.channels = layout, detector, wanted
        self.arrays = {
            name: _blank(
                name, channel, layout.shape[: 1 if layout.by_line and channel.per_event else 2]
            )
            for name, channel in wanted.items()
        }
        self._axes = [
            AxisPlacer(points, key, layout.relative)
            for points, key in zip((layout.y, layout.x), layout.position_keys, strict=True)
        ]
        self._warned = False

    @classmethod
    def of(
        cls, start: Document, descriptor: Document, names: Collection[str] | None = None
    ) -> "ImageBuilder | None":
        """None unless the stream makes an image."""
        detector, layout = detector_name(descriptor), Layout.of(start, descriptor)
        if detector is None or layout is None:
            return None
        every = channels(start, descriptor, detector)
        return cls(
            layout, detector, {n: c for n, c in every.items() if names is None or n in names}
        )

    @property
    def keys(self) -> list[str]:
        """The data keys that `place` needs."""
        row = [f"{self.detector}_row"] if self.layout.by_line else []
        positions = [axis.key for axis in self._axes if axis.key]
        return row + positions + [channel.key for channel in self.channels.values()]

    def place(self, data: Document, seq_num: Any) -> None:
        """Place one event's data, or many events' stacked. A pixel keeps its latest reading."""
        if not self.layout.by_line:
            self._place_readings(data, seq_num)
            return
        rows = np.asarray(data[f"{self.detector}_row"], int)
        for name, array in self.arrays.items():
            if (key := self.channels[name].key) in data:
                array[rows] = np.asarray(data[key], array.dtype)

    def _place_readings(self, data: Document, seq_num: Any) -> None:
        by_order = self.layout.place_of(np.atleast_1d(seq_num))
        (rows, down), (columns, right) = (
            axis.place(data, index) for axis, index in zip(self._axes, by_order, strict=True)
        )
        height, width = self.layout.shape
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        if not (inside.all() or self._warned):
            self._warned = True
            _log.warning("Some readings were taken off the grid. Only the run's table has them.")
        for name, array in self.arrays.items():
            if down or right:
                array[:] = np.roll(array, (down, right), (0, 1))
            if (key := self.channels[name].key) in data:
                values = np.atleast_1d(np.asarray(data[key], array.dtype))
                array[rows[inside], columns[inside]] = values[inside]

    def dataset(self, attrs: Document) -> "xarray.Dataset":
        import xarray

        variables = {
            name: (("y", "x")[: array.ndim], array, self.channels[name].attrs)
            for name, array in self.arrays.items()
        }
        turned = {"angle": self.layout.angle} if self.layout.angle else {}
        return xarray.Dataset(variables, self.layout.coordinates(), {**attrs, **turned})


def _blank(name: str, channel: Channel, shape: tuple[int, ...]) -> NDArray[Any]:
    dtype = np.dtype(channel.quantity.dtype)
    unscanned = Reason.NOT_SCANNED if stem_of(name) == "reason" else 0
    return np.full(shape, np.nan if dtype.kind == "f" else unscanned, dtype)
