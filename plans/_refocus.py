"""Moving to peak brightness."""

import logging
from functools import partial

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Movable

from ophyd_specdemod.checks import positive, whole
from ophyd_specdemod.demod.model import Floats
from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.requests import Record, ScanSettings

from ._measuring import Plan, awaited, check_detector, measure, scanning

_log = logging.getLogger("ophyd_specdemod")


def refocus(
    detector: SpectrumDemodDetector,
    positioner: Movable,
    width: float,
    points: int = 9,
    seconds: float = 0.05,
) -> Plan[float | None]:
    """Step `positioner` across `width` about where it is, and leave it at the brightest place.

    It stays where it was if no peak stands out. Returns the position. It opens no run, so it
    suits `between_lines`.

    Parameters
    ----------
    detector
        Counts the photons.
    positioner
        The axis to focus, such as the objective's z.
    width
        The whole range to try, in the positioner's units.
    points
        How many positions to try.
    seconds
        How long to count at each.
    """
    sweeps = check_detector(detector).settings(integration_time=positive("seconds", seconds)).sweeps
    offsets = np.linspace(-0.5, 0.5, whole("points", points, least=5)) * positive("width", width)
    home = float((yield from bps.rd(positioner)))
    for position in (home + offsets[0], home + offsets[-1]):
        if check := getattr(positioner, "check_value", None):
            yield from awaited(check(position))
    best = home

    def climb() -> Plan[float]:
        nonlocal best
        photons = []
        for offset in offsets.tolist():
            go = partial(bps.mv, positioner, home + offset)
            if visits := (yield from measure(detector, Record(sweeps=sweeps), go)):
                photons.append(visits.spectrum.sum())
        best = home + (_peak(offsets, np.array(photons, float)) if photons else 0.0)
        return best

    def settle() -> Plan[None]:
        while True:
            pauses = detector.pauses
            yield from bps.mv(positioner, best)
            if pauses == detector.pauses:
                return

    return (yield from scanning(detector, bpp.finalize_wrapper(climb(), settle), ScanSettings()))


def _peak(offsets: Floats, photons: Floats) -> float:
    """The top of a Gaussian through the brightest points."""
    if np.ptp(photons) <= 6 * np.sqrt(photons.max()):
        _log.warning("The refocus saw no change in brightness, and stayed where it was.")
        return 0.0
    top = int(photons.argmax())
    first = int(np.clip(top - 2, 0, len(offsets) - 5))
    near, bright = offsets[first : first + 5], np.maximum(photons[first : first + 5], 1)
    curvature, slope, _ = np.polyfit(near, np.log(bright), 2, w=np.sqrt(bright))
    if curvature >= 0:
        return float(offsets[top])
    return float(np.clip(-slope / (2 * curvature), near[0], near[-1]))
