"""Finding the resonance, so that nobody has to type it in."""

from collections.abc import Sequence

import bluesky.plan_stubs as bps

from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.requests import LearnLine, MoveWindow, ScanSettings, Search
from ophyd_specdemod.devices.search import LONG_LOOK, QUICK_LOOK, Sighting, not_found

from ._measuring import Plan, Step, measure, scanning

Places = Sequence[Step | None]
Seen = list[tuple[Sighting, Step | None]]


def find_resonance(detector: SpectrumDemodDetector) -> Plan[float | None]:
    """Find the resonance, learn its shape, and centre the detector on it.

    It searches outward from the expected frequency. Returns the resonance in Hz. It opens no run.

    Parameters
    ----------
    detector
        Its `start_center`, `learned_linewidth` and `learned_contrast` are set.
    """
    seen = yield from scanning(detector, survey(detector), ScanSettings())
    yield from bps.configure(detector, {"start_center": seen[0].frequency})
    return seen[0].frequency


def survey(
    detector: SpectrumDemodDetector,
    places: Places = (None,),
    looks: Sequence[float] = (QUICK_LOOK, LONG_LOOK),
) -> Plan[list[Sighting]]:
    """Look for the dip at each place that a step moves to, and learn its shape at the best."""
    for seconds in looks:
        seen = yield from _look_around(detector, places, Search(seconds))
        # A few places, since a magnet can quench the signal at any one.
        for place in places[:2]:
            if not seen and (
                found := (yield from _look_around(detector, [place], Search(seconds, True)))
            ):
                seen = (yield from _look_around(detector, places, Search(seconds))) or found
        if seen:
            break
    else:
        raise not_found(detector.settings())
    best, place = min(seen, key=lambda pair: abs(pair[0].frequency - detector.window_center))
    yield from measure(detector, LearnLine(best), place)
    return [sighting for sighting, _ in seen]


def center_on_resonance(detector: SpectrumDemodDetector) -> Plan[Sighting]:
    (seen,) = yield from survey(detector)
    yield from measure(detector, MoveWindow(seen.frequency))
    return seen


def _look_around(detector: SpectrumDemodDetector, places: Places, search: Search) -> Plan[Seen]:
    seen: Seen = []
    for place in places:
        sightings = yield from measure(detector, search, place)
        if sightings is None:
            # A dry run goes on as if the dip were where it is expected.
            sightings = [Sighting(detector.window_center, detector.settings().model.line, 1e6)]
        seen += [(sighting, place) for sighting in sightings]
    return seen
