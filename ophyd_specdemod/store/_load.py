"""Images and time traces out of stored runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..demod.calibration import parse
from ..documents import StoredRun, channels, kind_of, motor_channels
from ..imaging import FrameStack, image_builder

if TYPE_CHECKING:
    import xarray


def load_image(run: Any, *, frames: bool = False, register: bool = True) -> "xarray.Dataset":
    """The image of a raster or a `grid_scan`.

    Variables are on (y, x), each with units. A scan that was resumed comes joined. Spectra are
    not read. The detector's settings are in `attrs`. Several frames come combined, with
    `drift_x` and `drift_y` on `frame`.

    Parameters
    ----------
    run
        From ``store.db[...]`` or ``store.client[...]``.
    frames
        Give the frames as they were scanned, on (frame, y, x).
    register
        Correct frames for lateral drift. Turn it off if the sample's own features move.
    """
    parts = StoredRun(run).parts()
    first = next((part for part in parts if part.stream is not None), None)
    if first is None:
        raise ValueError(f"{parts[0]} ended before its first row, so it has no image.")
    builder = image_builder(first.start, first.descriptor, register=register)
    if builder is None:
        raise ValueError(
            f"{first} is not an image. Choose a raster or a grid_scan with a "
            "SpectrumDemodDetector, or use load_trace."
        )
    for part in parts:
        columns = part.columns(builder.keys)
        if len(columns["seq_num"]):
            builder.place(columns, columns["seq_num"])
    attrs = _attrs(first) | {"exit_status": parts[-1].exit_status}
    if frames and isinstance(builder, FrameStack):
        return builder.series(attrs)
    return builder.dataset(attrs).expand_dims(frame=[0]) if frames else builder.dataset(attrs)


def load_trace(run: Any) -> "xarray.Dataset":
    """The measurements of a `time_trace` or a `count`, on `time` in seconds from the start.

    Parameters
    ----------
    run
        From ``store.db[...]`` or ``store.client[...]``.
    """
    import xarray

    stored = StoredRun(run)
    if stored.detector is None or kind_of(stored.start) == "raster":
        raise ValueError(f"{stored} holds no trace. Choose a time_trace or a count.")
    wanted = channels(stored.start, stored.descriptor, stored.detector)
    for key, motor in motor_channels(stored.start, stored.descriptor).items():
        if all(channel.key != key for channel in wanted.values()):
            wanted[f"{key}_motor" if key in (*wanted, "time", "elapsed") else key] = motor
    columns = stored.columns([*(channel.key for channel in wanted.values()), "time"])
    if clock := wanted.pop("elapsed", None):
        time = columns[clock.key].ravel()
    elif all(channel.per_event for channel in wanted.values()):
        time = columns["time"] - columns["time"][:1]
    else:
        raise ValueError(f"{stored} holds no trace. Choose a time_trace or a count.")
    kept = slice(stored.ours.get("samples"))
    variables = {
        name: ("time", np.asarray(columns[c.key], c.quantity.dtype).ravel()[kept], c.attrs)
        for name, c in wanted.items()
    }
    return xarray.Dataset(variables, {"time": ("time", time[kept], {"units": "s"})}, _attrs(stored))


def _attrs(run: StoredRun) -> dict[str, Any]:
    """In the types that netCDF can hold."""
    about = {
        k: str(run.start[k]) for k in ("uid", "scan_id", "plan_name", "sample") if k in run.start
    }
    settings = {k: int(v) if isinstance(v, bool) else v for k, v in run.settings.items()}
    source = {key: run.ours[key] for key in ("source", "lag") if key in run.ours}
    settings.pop("sweep_tables", None)
    if text := settings.pop("calibration", ""):
        settings["calibration"] = parse(text).run
    return settings | about | source | run.fit | {"exit_status": run.exit_status}
