"""Joining n × n pixels of a raster. Pixels left over at the far edges are dropped."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..demod.visits import SUMMED, Visits
from ..documents import FIT
from ._reducer import Reducer, Values, summary
from ._zero import zeroed

_ERRORS = {"field": "field_error", "frequency": "field_error", "gradient": "gradient_error"}


def binned_extent(extent: Sequence[Any], n: int) -> list[Any]:
    pixels = extent[2] // n
    centers = np.linspace(*extent)[: pixels * n].reshape(pixels, n).mean(1)
    return [float(centers[0]), float(centers[-1]), pixels]


def bin_rows(events: Iterable[Values], n: int, reducer: Reducer) -> Iterator[Values]:
    def block(values: Values) -> tuple[int | None, int]:
        return values.get("frame"), int(values["row"]) // n

    for (frame, row), group in groupby(events, block):
        if len(rows := list(group)) < n:
            continue
        sides = {}
        for side, one in reducer.sides.items():
            fullest, *others = _layers([Visits.of(values, side) for values in rows], n)
            first = one.absorb(fullest)
            sides[side] = _merged([first, *map(one.preview, others)]) | {n: first[n] for n in FIT}
        merged = reducer.joined(sides)
        for name in rows[0].keys() & {"zero_offset", "zero_error", "reference_field"}:
            merged[name] = float(np.mean([values[name] for values in rows]))
        merged = zeroed(merged)
        if frame is not None:
            merged |= {"frame": frame, "row_time": np.mean([values["row_time"] for values in rows])}
        yield merged | summary(merged) | {"row": row}


def _layers(rows: list[Visits], n: int) -> Iterator[Visits]:
    """Only spectra from one window can be added, so a block gives a layer for each that it used."""
    width = len(rows[0]) // n
    blocks = {
        field.name: np.concatenate(
            [
                (values := getattr(row, field.name))[: width * n].reshape(
                    width, n, *values.shape[1:]
                )
                for row in rows
            ],
            axis=1,
        )
        for field in fields(Visits)
    }
    # A photodiode's counts can fill a visit's 32 bits.
    blocks["spectrum"] = blocks["spectrum"].astype(np.uint64)
    centers, tables, left = blocks["center"], blocks["sweep_table"], blocks["sweeps"].copy()
    while True:
        same = centers[:, :, None] == centers[:, None, :]
        same &= tables[:, :, None] == tables[:, None, :]
        fullest = (same * left[:, None, :]).sum(2).argmax(1)
        members = same[np.arange(width), fullest] & (left > 0)
        sums = {name: np.einsum("pm,pm...->p...", members, blocks[name]) for name in SUMMED}
        yield Visits(
            center=centers[np.arange(width), fullest],
            sweep_table=tables[np.arange(width), fullest],
            locked=np.asarray(blocks["locked"].all(1)),
            repaired=(blocks["repaired"] & members).any(1),
            **sums,
        )
        left[members] = 0
        if not left.any():
            return


def _merged(layers: list[dict[str, NDArray[Any]]]) -> Values:
    """The fullest layer, with the valid estimates of all averaged by their errors."""
    stack = {name: np.array([layer[name] for layer in layers]) for name in layers[-1]}
    merged = {name: values[0] for name, values in stack.items() if values.ndim == 2}
    if len(layers) == 1:
        return merged
    merged["valid"] = stack["valid"].any(0)
    merged["reason"] = np.where(merged["valid"], 0, merged["reason"]).astype(np.uint8)
    merged["sweeps"], merged["repaired"] = (
        stack["sweeps"].sum(0, np.int32),
        stack["repaired"].any(0),
    )
    used = stack["valid"].copy()
    used[0] |= ~merged["valid"]
    for name, error in _ERRORS.items():
        if name in stack:
            weights = used / stack[error] ** 2
            merged[name] = (weights * stack[name]).sum(0) / weights.sum(0)
            merged[error] = weights.sum(0) ** -0.5
    return merged
