"""From points on an image to its pixels, to a line cut, and to the scan that zooms in."""

import math
from typing import Any

import numpy as np
import xarray

from ..demod import Reason
from ..documents import Layout, stage_positions
from ..documents.picture import pixel_edges
from ._detail import Detail, Plot, Point, position, with_unit
from ._snapshot import Layer, shown_unit


def pixel_at(layout: Layout, point: Point) -> tuple[int, int]:
    """Row and column."""
    x, y = layout.x, layout.y
    for name, value, edges in (
        ("x", point[0], pixel_edges(x, y)),
        ("y", point[1], pixel_edges(y, x)),
    ):
        if not min(edges) <= value <= max(edges):
            raise ValueError(
                f"{name} = {value:g} is off the image. Give {min(edges):g} to {max(edges):g}."
            )
    return _nearest(layout, point)


def _nearest(layout: Layout, point: Point) -> tuple[int, int]:
    return int(np.abs(layout.y - point[1]).argmin()), int(np.abs(layout.x - point[0]).argmin())


def cut_detail(layout: Layout, layer: Layer, start: Point, end: Point) -> Detail:
    """Through the nearest pixels. Interpolation would make the error bars too small."""
    first, last = np.array(_nearest(layout, start)), np.array(_nearest(layout, end))
    if (count := int(np.abs(last - first).max()) + 1) < 2:
        raise ValueError("Both ends of the cut are in one pixel. Draw a longer line.")
    rows, columns = np.rint(np.linspace(first, last, count)).astype(int).T
    x, y = layout.x[columns], layout.y[rows]
    unit = layout.x_units if first[1] != last[1] else layout.y_units
    path = x + 1j * y
    if layout.x_units != layout.y_units and (first != last).all():
        unit, path = "pixels", columns + 1j * rows
    distance = ((path - path[0]) / np.exp(1j * np.angle(path[-1] - path[0]))).real
    values = layer.values[rows, columns].astype(float)
    errors = None if layer.errors is None else layer.errors[rows, columns]
    shown = layer.reason[rows, columns] == Reason.VALID.value

    scale, shown_as = shown_unit(layer.quantity.units)
    plot = Plot(
        x=distance,
        y=np.where(shown, values * scale, np.nan),
        errors=None if errors is None else errors * scale,
        labels=(with_unit("Distance", unit), with_unit(layer.quantity.label, shown_as)),
    )
    ends = [(float(x[i]), float(y[i])) for i in (0, -1)]
    lines = [
        f"Cut through {count} pixels",
        f"From {position(layout, ends[0])}",
        f"To {position(layout, ends[1])}",
        "This quantity has no error." if errors is None else "Bars are one standard deviation.",
        "" if shown.all() else f"Grey ticks mark the {(~shown).sum()} that are not valid.",
    ]
    units = {"units": layer.quantity.units}
    variables: dict[str, Any] = {
        "x": ("distance", x, {"units": layout.x_units}),
        "y": ("distance", y, {"units": layout.y_units}),
        "value": ("distance", values, units),
        **({} if errors is None else {"error": ("distance", errors, units)}),
        "valid": ("distance", shown),
    }
    along = {"distance": ("distance", distance, {"units": unit})}
    return Detail(lines, [plot], ends, xarray.Dataset(variables, along, {"quantity": layer.name}))


def box_detail(
    layout: Layout, corner: Point, opposite: Point, shift: Point, by_afm: bool = False
) -> Detail:
    """`shift`, along the image's axes, leads from its coordinates to where the stage must go."""
    axes = layout.x, layout.y
    # Within the old scan, which the stage could reach, and in its direction.
    spans = [
        np.sort(np.clip(ends, points.min(), points.max()))[:: -1 if points[-1] < points[0] else 1]
        for points, *ends in zip(axes, corner, opposite, strict=True)
    ]
    shares = [
        np.ptp(span) / (np.ptp(points) or 1) for span, points in zip(spans, axes, strict=True)
    ]
    if not max(shares):
        raise ValueError("The box holds no part of the image. Draw it over the image.")
    # A scan turns about its own middle, so the new one's must be where the box's is on the stage.
    middle = [span.mean() for span in spans]
    on_stage = stage_positions(layout.pivot, layout.angle, *np.add(middle, shift))
    arguments: dict[str, Any] = {}
    for i, name in enumerate("xy"):
        steps = max(round((len(axes[i]) - 1) * shares[i] / max(shares)), int(shares[i] > 0))
        pixel = np.ptp(spans[i]) / max(steps, 1)
        digits = 2 - math.floor(math.log10(pixel)) if pixel else 15
        start, stop = (round(float(v), digits) + 0.0 for v in spans[i] + (on_stage[i] - middle[i]))
        arguments[name] = start, stop, steps + 1
    if layout.angle:
        arguments["angle"] = layout.angle
    (left, right), (bottom, top) = spans
    outline = [(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)]
    plan, mover = ("follow_scan", "scanner") if by_afm else ("raster_scan", "stage")
    words = ["detector", mover, *(f"{name}={value!r}" for name, value in arguments.items())]
    first = "set this frame on the AFM and " * by_afm
    lines = [f"To zoom in there, {first}run this yourself. The viewer moves nothing."]
    return Detail(lines, [], outline, None, arguments, f"RE({plan}({', '.join(words)}))")
