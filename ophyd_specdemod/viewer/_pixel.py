"""One pixel: its spectrum, the fitted line, and why it is or is not valid."""

from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from ..demod import LineShape, Reason, Sweep
from ..documents import RETRACE, UPPER
from ._detail import Detail, Plot, Point, measured, position
from ._geometry import pixel_at
from ._snapshot import Layer, Snapshot, shown_unit
from ._spectra import Visit

_WHY = {
    Reason.NO_PHOTONS: "The light failed here or next door. Check the laser and the focus.",
    Reason.NO_DIP: (
        "Its photons and its neighbours' do not agree on one. Scan more slowly, or look for an "
        "off-axis field that cuts the contrast."
    ),
    Reason.OUTSIDE_WINDOW: "Only its flank was swept. Turn tracking on, or widen the span.",
    Reason.TWO_DIPS: (
        "The resonance moved within the pixel, or the two transitions overlap. Use smaller "
        "pixels, or more bias."
    ),
    Reason.RETUNING: "No sweep was kept. Scan more slowly, or use an actuator that settles faster.",
    Reason.CLIPPED: "Lower the gain, or widen the input's range.",
}
_COLUMNS = {"frequency": "Hz", "count_rate": "1/s", "count_rate_error": "1/s", "fit": "1/s"}

Columns = dict[str, NDArray[Any]]


def pixel_detail(snapshot: Snapshot, layer: Layer, frame: int | None, point: Point) -> Detail:
    layout, image = snapshot.layout, snapshot.image(frame)
    row, column = pixel_at(layout, point)
    back = RETRACE * layer.name.endswith(RETRACE)
    values = {
        str(name): variable.values[row, column].item()
        for name, variable in image.items()
        if variable.dims == ("y", "x")
    }
    reason = Reason(values["reason" + back])
    sides = {"lower": back, "upper": UPPER + back} if "mean_shift" in values else {"": back}
    places = snapshot.places(row, column, frame) if reason != Reason.NOT_SCANNED else []
    spectra, plots, notes = {}, [], []
    for side, suffix in sides.items():
        if visits := snapshot.spectra.visits(places, suffix):
            resonance = values["frequency" + suffix]
            line = _line(visits[0], values["linewidth" + suffix], values["contrast" + suffix])
            spectra[side] = _spectrum(visits, resonance, line)
            plots.append(_plot(spectra[side], resonance, side, reason == Reason.VALID))
            notes.append(_about(visits, resonance, line, side))
    centre = float(layout.x[column]), float(layout.y[row])
    lines = [
        f"Row {row}, column {column}, at {position(layout, centre)}",
        *([_value(layer, row, column)] if places else []),
        *notes,
        _verdict(reason, values.get("repaired" + back, False), bool(spectra)),
        snapshot.spectra.remark,
    ]
    about = {"row": row, "column": column, "reason": reason.text}
    return Detail(lines, plots, [centre], _dataset(spectra, about))


def _line(visit: Visit, linewidth: float, contrast: float) -> LineShape:
    """The pixel's own. Noise can take its contrast below zero, where no dip is drawn."""
    usual = visit.model.line
    depth = float(np.clip(contrast, 1e-6, 0.95)) if np.isfinite(contrast) else usual.contrast
    return LineShape(linewidth if 0 < linewidth < np.inf else usual.linewidth, depth, usual.profile)


def _spectrum(visits: list[Visit], resonance: float, line: LineShape) -> Columns:
    """By rising frequency. Photons and fitted line are pooled alike, so they stay comparable."""
    each = []
    for counts, center, table, sweeps, model in visits:
        light = model.with_line(line).light(resonance - center, table, center)
        seconds = np.full(len(counts), sweeps * model.sweep.dwell)
        hertz = center + model.bin_offsets(table)
        bins = np.stack([hertz * seconds, seconds, counts, light * counts.sum() / light.sum()])
        points = model.table(table)
        each.append(np.delete(bins, _split_bin(model.sweep) * (points[0] != points[-1]), 1))
    pooled, model = np.hstack(each), visits[0].model
    if len({(visit.center, visit.table) for visit in visits}) == 1:
        cells = np.tile(np.arange(each[0].shape[1]), len(each))
    else:
        drive = pooled[0] / pooled[1]
        steps = np.rint((drive - drive.min()) * model.sweep.bins / model.sweep.span)
        cells = np.unique(steps, return_inverse=True)[1]
    weighted, seconds, counts, expected = np.array([np.bincount(cells, one) for one in pooled])
    scatter = np.sqrt(np.maximum(counts, 1) * model.noise.white)
    order = np.argsort(weighted / seconds, kind="stable")
    sums = weighted, counts, scatter, expected
    return {name: (one / seconds)[order] for name, one in zip(_COLUMNS, sums, strict=True)}


def _split_bin(sweep: Sweep) -> list[int]:
    """The bin in which a delayed sweep flies back. It saw both ends, so it has no one frequency."""
    index, share = divmod(sweep.delay * sweep.rate % 1 * sweep.bins, 1)
    return [int(index)] if 1e-3 < share < 1 - 1e-3 else []


def _plot(spectrum: Columns, resonance: float, side: str, valid: bool) -> Plot:
    scale, unit = shown_unit("1/s")
    hertz, rate, error, fit = spectrum.values()
    drive = f"{side.capitalize()} transition" if side else "Drive frequency"
    return Plot(
        x=hertz * 1e-6,
        y=rate * scale,
        errors=error * scale,
        labels=(f"{drive} (MHz)", f"Count rate ({unit})"),
        fit=fit * scale,
        resonance=resonance * 1e-6,
        trusted=valid,
    )


def _about(visits: list[Visit], resonance: float, line: LineShape, side: str) -> str:
    counts = sum(visit.counts.sum() for visit in visits)
    sweeps = sum(visit.sweeps for visit in visits)
    pooled = f" of {len(visits)} visits" if len(visits) > 1 else ""
    return (
        f"{side.capitalize() or 'Resonance'} {resonance * 1e-6:.2f} MHz, "
        f"{line.linewidth * 1e-6:.1f} MHz wide, {line.contrast * 100:.0f} % deep\n"
        f"{counts:,.0f} counts in {sweeps:,} sweep{'s' * (sweeps != 1)}{pooled}"
    )


def _value(layer: Layer, row: int, column: int) -> str:
    scale, unit = shown_unit(layer.quantity.units)
    error = None if layer.errors is None else float(layer.errors[row, column]) * scale
    value = measured(float(layer.values[row, column]) * scale, error)
    return f"{layer.quantity.label}: {value} {unit}"


def _verdict(reason: Reason, repaired: bool, fitted: bool) -> str:
    again = " It was measured again after a search." if repaired else ""
    if reason == Reason.VALID:
        why = ": one dip, inside the window, with nothing against it" if fitted else ""
        return f"Valid{why}.{again}"
    guess = " The dashed line is only a guess." if fitted else ""
    return f"Not valid: {reason.text}. {_WHY.get(reason, '')}{again}{guess}"


def _dataset(spectra: dict[str, Columns], about: dict[str, Any]) -> xarray.Dataset:
    variables: dict[str, Any] = {
        name: ("bin", np.concatenate([[], *(one[name] for one in spectra.values())]), {"units": u})
        for name, u in _COLUMNS.items()
    }
    if any(spectra):
        sides = [side for side, one in spectra.items() for _ in one["fit"]]
        variables["transition"] = "bin", sides
    return xarray.Dataset(variables, attrs=about)
