"""Images of brightness alone: photoluminescence and iso-B."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable

from ophyd_specdemod.checks import finite
from ophyd_specdemod.demod import Reason
from ophyd_specdemod.devices import SpectrumDemodDetector, Stage
from ophyd_specdemod.devices.requests import Record

from ._grid import Raster
from ._measuring import Plan, check_detector
from ._scan import Row, Scan


def photoluminescence_scan(
    detector: SpectrumDemodDetector,
    stage: Stage | tuple[Movable, Movable],
    x: tuple[float, float, int],
    y: tuple[float, float, int],
    rate: float | None = None,
    *,
    snake: bool = True,
    angle: float = 0.0,
    signals: Sequence[Readable] | None = None,
    progress: bool = True,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Image `count_rate` with the microwaves off. Strong off-axis fields quench it.

    Parameters
    ----------
    detector
        Counts the photons.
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
    signals
        Other devices to record: at each pixel when stepping, after each row when flying.
    progress
        Show a progress bar with the time left.
    md
        Metadata for the run.
    """
    grid = Raster.of(x, y, snake, angle)
    scan = _BrightnessScan(
        detector, stage, grid, rate, signals, _plain(detector) | {"drive": False}
    )
    scan.frequencies = [scan.settings.sweep.center]
    return (yield from scan.run("photoluminescence_scan", {}, progress, md))


def iso_b_scan(
    detector: SpectrumDemodDetector,
    stage: Stage | tuple[Movable, Movable],
    x: tuple[float, float, int],
    y: tuple[float, float, int],
    fields: Sequence[float],
    rate: float | None = None,
    *,
    snake: bool = True,
    angle: float = 0.0,
    signals: Sequence[Readable] | None = None,
    progress: bool = True,
    md: dict[str, Any] | None = None,
) -> Plan[str | None]:
    """Image contours of the field, with the microwaves held at one frequency.

    Parameters
    ----------
    detector
        Its `bias` and `transition` turn each field into a frequency.
    stage
        A `Stage`, which flies, or a pair of positioners (x, y), which step.
    x
        (start, stop, pixels) in the stage's units. Rows run along x.
    y
        (start, stop, rows).
    fields
        One or two values of the sample's field, in tesla. With one, `count_rate` is dark along that
        contour. With two, each row is scanned at both, and `iso_b` is positive along the first
        contour and negative along the second.
    rate
        Pixels a second, rounded to whole sweeps. By default, the detector's integration time.
    snake
        Scan every other row backwards.
    angle
        Degrees to turn the region by, anticlockwise about its middle.
    signals
        Other devices to record: at each pixel when stepping, after each row when flying.
    progress
        Show a progress bar with the time left.
    md
        Metadata for the run.
    """
    if not isinstance(fields, list | tuple) or len(fields) not in (1, 2):
        raise ValueError(f"fields must be a list of one or two fields in tesla, not {fields!r}.")
    fields = [finite("Each of fields", field) for field in fields]
    settings = check_detector(detector).settings()
    frequencies = [settings.spin.resonance + settings.spin.slope * field for field in fields]
    # The chirp keeps running, since it clocks the counter, but over next to no span.
    changes = _plain(detector) | {"span": 2 * settings.sweep.rate, "start_center": frequencies[0]}
    detector.acquisition(**changes | {"start_center": frequencies[-1]})
    scan = _BrightnessScan(detector, stage, Raster.of(x, y, snake, angle), rate, signals, changes)
    scan.frequencies = frequencies
    return (yield from scan.run("iso_b_scan", {"fields": fields}, progress, md))


def _plain(detector: SpectrumDemodDetector) -> dict[str, Any]:
    return check_detector(detector).plain | {"gradiometry": False}


class _BrightnessScan(Scan):
    frequencies: list[float]

    def take(self, row: int) -> Plan[Row]:
        points, order, rates = self.grid.points(row), self.grid.order(row), []
        lit, clipped = np.ones(len(points), bool), np.zeros(len(points), bool)
        for frequency in self.frequencies:
            visits, others = yield from self.lit_row(points, order, Record(center=frequency))
            if visits is None:
                return dict, others
            rates.append(visits.spectrum.sum(1) / self.settings.sample_time)
            lit &= ~self.dark(visits) & (rates[-1] > 0) & ~visits.clipped
            clipped |= visits.clipped
        mean = np.mean(rates, axis=0)
        # In a photoluminescence image, darkness is a result.
        if self.settings.drive:
            self.count_rate = max(self.count_rate, float(np.median(mean)))
        values: dict[str, Any] = {
            "count_rate": mean.astype(np.float32),
            "valid": lit,
            "valid_share": float(lit.mean()),
            "reason": np.where(lit, Reason.VALID, Reason.NO_PHOTONS).astype(np.uint8),
        }
        values["reason"][clipped] = Reason.CLIPPED
        if len(rates) == 2:
            values["iso_b"] = ((rates[1] - rates[0]) / np.maximum(mean, 1e-9)).astype(np.float32)
        return values.copy, others
