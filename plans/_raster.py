"""Imaging the field, a row at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from bluesky.protocols import Movable, Readable

from ophyd_specdemod.devices import SpectrumDemodDetector, Stage
from ophyd_specdemod.documents import StoredRun

from ._field_scan import FieldScan
from ._frames import FrameScan, repeats
from ._grid import Raster
from ._measuring import Plan
from ._zero import resumed_zero

# Start-document keys that the RunEngine or the plan itself fills in.
_NOT_CARRIED_OVER = (
    "uid",
    "time",
    "scan_id",
    "versions",
    "plan_type",
    "plan_name",
    "plan_args",
    "motors",
    "hints",
)


def raster_scan(
    detector: SpectrumDemodDetector,
    stage: Stage | tuple[Movable, Movable],
    x: tuple[float, float, int],
    y: tuple[float, float, int],
    rate: float | None = None,
    *,
    snake: bool = True,
    angle: float = 0.0,
    retrace: bool = False,
    frames: int | None = None,
    noise: float | None = None,
    signals: Sequence[Readable] | None = None,
    between_lines: Callable[[], Plan[Any]] | None = None,
    every: int = 1,
    progress: bool = True,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Image the field, after finding the resonance and learning its shape.

    Parameters
    ----------
    detector
        Its settings apply, tracking and gradiometry among them.
    stage
        A `Stage`, which flies, or a pair of positioners (x, y), which step.
    x
        (start, stop, pixels) in the stage's units. Rows run along x.
    y
        (start, stop, rows).
    rate
        Pixels a second, rounded to whole sweeps. By default, the detector's integration time.
    snake
        Scan every other row backwards.
    angle
        Degrees to turn the region by, anticlockwise about its middle.
    retrace
        Scan each row forwards and then backwards, and keep both.
    frames
        How often to scan the area. `load_image` combines the frames, corrected for drift. By
        default once, or with `noise`, up to 100 times.
    noise
        Tesla. Later frames skip the rows that are this quiet, and the scan ends once all are.
    signals
        Other devices to record: at each pixel when stepping, after each row when flying.
    between_lines
        A function that returns a plan to run between rows, or `zero_at`.
    every
        How many rows to scan between runs of that plan.
    progress
        Show a progress bar with the time left.
    md
        Metadata for the run.
    """
    grid = Raster.of(x, y, snake and not retrace, angle)
    again = repeats(grid, frames, noise)
    make = partial(FrameScan, about=again) if again else FieldScan
    scan = make(detector, stage, grid, rate, signals, {}, bool(retrace))
    ours = {"retrace": bool(retrace), **again}
    return (yield from scan.run("raster_scan", ours, progress, md, None, between_lines, every))


def resume_raster(
    detector: SpectrumDemodDetector,
    stage: Stage | tuple[Movable, Movable],
    run: Any,
    *,
    signals: Sequence[Readable] | None = None,
    between_lines: Callable[[], Plan[Any]] | None = None,
    every: int = 1,
    progress: bool = True,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Scan the rows that an unfinished `raster_scan` lacks, as a new run in the same store.

    The detector takes the recorded settings for that long. `load_image` of either run gives the
    joined image.

    Parameters
    ----------
    detector
        The detector of the first run, or one of the same name.
    stage
        As for `raster_scan`.
    run
        The unfinished run, such as ``store.db[-1]``.
    signals
        As for `raster_scan`. Give them again, or the new rows have none.
    between_lines
        As for `raster_scan`.
    every
        As for `raster_scan`.
    progress
        Show a progress bar with the time left.
    md
        Metadata, beside that of the first run.
    """
    parts = StoredRun(run).parts()
    first, ours = parts[0], parts[0].ours
    if "retrace" not in ours or "source" in ours:
        raise ValueError(f"{first} is not a raster_scan, so it cannot be resumed.")
    if ours["detector"] != detector.name:
        raise ValueError(f"{first} used the detector '{ours['detector']}'. Give that one.")
    grid, key = (
        Raster.of(ours["x"], ours["y"], ours["snake"], ours["angle"]),
        f"{detector.name}_row",
    )
    done = {int(row) for part in parts for row in part.columns([key]).get(key, ())}
    rows = [row for row in range(grid.shape[0]) if row not in done]
    recorded = next((part.settings for part in parts if part.settings), {})
    if recorded:
        # Format 1 had neither setting, and the new rows must match its own.
        recorded = {"calibration": "", "sweep_shape": "sawtooth"} | recorded
    changes = {
        name: recorded[name]
        for name in detector.setting_names
        if name in recorded and not name.startswith("learned_")
    }
    if signals:
        _check_same_sampling(parts, stage)
    again = repeats(grid, ours.get("frames"), ours.get("noise"))
    make = partial(FrameScan, about=again) if again else FieldScan
    scan = make(detector, stage, grid, ours["rate"], signals, changes, ours["retrace"])
    if isinstance(scan, FrameScan):
        rows = scan.take_over(parts)
    if not rows:
        raise ValueError(f"{first} has all of its lines, so there is nothing to resume.")
    units = yield from scan.scanner.units()
    # Format 1 took no units from `describe`.
    if ours["x_units"] and units != (ours["x_units"], ours["y_units"]):
        raise ValueError(
            f"{first} was in {ours['x_units']} and this stage is in {units[0]}. "
            "Give the same stage."
        )
    between_lines = resumed_zero(parts, detector, stage, between_lines)
    carried = {k: v for k, v in first.start.items() if k not in _NOT_CARRIED_OVER}
    link = {"retrace": ours["retrace"], **again, "continues": first.start["uid"]}
    return (
        yield from scan.run(
            "resume_raster", link, progress, carried | (md or {}), rows, between_lines, every
        )
    )


def _check_same_sampling(parts: list[StoredRun], stage: Any) -> None:
    """Signals have a value a line when flying and a pixel when stepping, which cannot be joined."""
    for part in parts:
        if part.descriptor and part.ours["signals"]:
            flew = not part.descriptor["data_keys"][part.ours["signals"][0]]["shape"]
            if flew != isinstance(stage, Stage):
                raise ValueError(
                    f"{part} read its signals at each {'line' if flew else 'pixel'}. Give "
                    f"{'the stage itself' if flew else '(stage.x, stage.y)'}, or leave signals out."
                )
