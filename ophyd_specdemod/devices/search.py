"""Finding the resonance and learning its shape, with nothing known about either."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..demod import LineShape, Reason, demodulate
from ..demod.model import Floats, Model
from ..demod.series import evidence_per_photon, learn_line
from ..demod.visits import Visits
from ..documents import UPPER
from ..tracking import Finder
from .acquisition import Acquisition
from .errors import ResonanceNotFound
from .settings import Settings

QUICK_LOOK, LONG_LOOK = 0.1, 1.0
_LEARNING_BLOCKS, _FINER = 50, 8
# Enough photons for a 20 % dip to give its shape to about 5 %.
_LEARNING_PHOTONS = 3e5
_LONGEST_LEARNING = 10.0
# Expected log-likelihood ratios: of one glance in a repair, and of the spectrum that it keeps.
_GLANCE, _KEPT = 3.5, 7.0
_MOST_GLANCES = 80
_log = logging.getLogger("ophyd_specdemod")


@dataclass(frozen=True)
class Sighting:
    frequency: float
    line: LineShape
    count_rate: float


def sight(acquisition: Acquisition, seconds: float) -> Sighting | None:
    """What one record of the present window shows."""
    return _dip_in(
        acquisition.settings, acquisition.record(1, acquisition.settings.sweeps_in(seconds))
    )


def sightings(
    acquisition: Acquisition, centers: Iterable[float], seconds: float
) -> Iterator[Sighting]:
    """Try windows in turn. Each sighting comes with the window still where it was made."""
    for center in centers:
        acquisition.move_window(center)
        if seen := sight(acquisition, seconds):
            yield seen


def search(
    acquisition: Acquisition, seconds: float, centers: Iterable[float] | None = None
) -> Sighting | None:
    """Centre the window on the first dip at `centers`, by default outward from the start."""
    home, settings = acquisition.microwaves.center, acquisition.settings
    for first in sightings(acquisition, centers or outward(acquisition), seconds):
        # A second look, centred, tells a dip from a fluke or from the flank of one further out.
        for seen in sightings(acquisition, [first.frequency], seconds):
            if centers or on_our_side(settings, seen.frequency):
                acquisition.move_window(seen.frequency)
                return seen
    acquisition.move_window(home)
    return None


def look(acquisition: Acquisition, seconds: float) -> Sighting | None:
    """The dip in the present window, which stays where it is."""
    home = acquisition.microwaves.center
    seen = search(acquisition, seconds, [home])
    acquisition.move_window(home)
    return seen


def ensure_line(acquisition: Acquisition) -> None:
    """Try once to learn the line and find the second transition, for plans that do neither."""
    settings = acquisition.settings
    if not settings.drive or acquisition.looked_for_line:
        return
    if settings.line is None:
        first_try = look if settings.tracking == "off" else search
        if seen := first_try(acquisition, QUICK_LOOK) or look(acquisition, LONG_LOOK):
            learn(acquisition, seen)
    if settings.both:
        # A field across the axis moves it away from the first one's mirror image.
        acquisition.turn_to(UPPER)
        mirror, photons = acquisition.microwaves.center, acquisition.record().spectrum.sum() + 1
        found = recover(
            acquisition, acquisition.model, np.array([mirror]), photons / settings.sample_time
        )
        acquisition.move_window(found.center[0] if found else mirror)
    acquisition.looked_for_line = True


def learn(acquisition: Acquisition, seen: Sighting) -> None:
    """Measure and adopt the shape with the dip centred, then put the window back."""
    sweep, home = acquisition.settings.sweep, acquisition.microwaves.center
    seconds = min(_LEARNING_PHOTONS / seen.count_rate, _LONGEST_LEARNING)
    acquisition.move_window(seen.frequency)
    sweeps = max(round(seconds * sweep.rate / _LEARNING_BLOCKS), 1)
    visits = acquisition.record(_LEARNING_BLOCKS, sweeps)
    # The sum gives the best start, unless the field moved and smeared it.
    starts = [
        sighting.line for sighting in (_dip_in(acquisition.settings, visits), seen) if sighting
    ]
    model = learn_line(visits, acquisition.reducer.model, *starts)
    line = model.line
    if line.linewidth > sweep.span / 2:
        # A field that swings within a block, as mains hum does, makes a line look wide.
        visits = acquisition.record(2 * _LEARNING_BLOCKS * _FINER, max(round(sweeps / _FINER), 1))
        if _swings(visits):
            line = learn_line(visits, model.with_line(replace(line, linewidth=sweep.span / 3))).line
    acquisition.move_window(home)
    if line.linewidth > sweep.span:
        _log.warning(
            "The dip looks %.3g MHz wide, more than the span, so fields will be poor. Lower "
            "power, raise span, or run find_resonance while the field is still.",
            line.linewidth / 1e6,
        )
    acquisition.use_line(line)


def recover(acquisition: Acquisition, model: Model, hints: Floats, count_rate: float) -> Visits:
    """One visit, or none, to a resonance of known shape that is most likely near `hints`."""
    settings = acquisition.settings
    evidence = evidence_per_photon(model) * count_rate / settings.sweep.rate
    glance = int(
        np.ceil(min(_GLANCE / evidence, 10 * settings.visit_sweeps + settings.sweep.rate / 10))
    )
    if settings.fork:
        glance = max(glance, min(settings.visit_sweeps, 4))
    enough = max(settings.visit_sweeps, glance * _KEPT / _GLANCE)
    finder, kept = Finder(model, acquisition.search_range, hints), None
    acquisition.microwaves.load(model, model.usual_table)
    for _ in range(_MOST_GLANCES):
        acquisition.move_window(finder.wanted(acquisition.microwaves.center))
        stayed = kept is not None and acquisition.microwaves.center == kept.center[0]
        missing = int(enough - kept.sweeps[0]) if kept and stayed and finder.found else 0
        visit = acquisition.record(1, max(glance, missing), model)
        finder.observe(visit.spectrum[0], acquisition.microwaves.aim)
        if kept and stayed:
            visit.add(kept)
        kept, found = visit, finder.found
        if found and abs(found - kept.center[0]) < model.window / 3 and kept.sweeps[0] >= enough:
            kept.repaired[:] = True
            return kept
        if finder.hopeless:
            break
    return Visits.empty(0, 0)


def not_found(settings: Settings) -> ResonanceNotFound:
    reach = settings.search_range * abs(settings.spin.slope) + settings.sweep.span / 2
    return ResonanceNotFound(
        f"No resonance within {reach / 1e6:.0f} MHz of {settings.sweep.center / 1e9:.4f} GHz, as "
        "far as the instruments reach. Check the laser and the microwave power, correct bias and "
        "transition, or raise search_range."
    )


def _dip_in(settings: Settings, visits: Visits) -> Sighting | None:
    sweep = replace(settings.sweep, center=float(visits.center[0]))
    found = demodulate(
        visits.spectrum.sum(0), sweep, sweeps=visits.sweeps.sum(), profile=settings.profile
    )
    # A moving field or hyperfine structure can make one resonance look like two.
    if found.reason not in (Reason.VALID, Reason.TWO_DIPS):
        return None
    contrast = float(np.clip(found.contrast, 1e-4, 0.95))
    line = LineShape(float(found.linewidth), contrast, settings.profile)
    return Sighting(float(found.frequency), line, float(found.count_rate))


def _swings(visits: Visits) -> bool:
    """Whether the first harmonic scatters five standard errors more than shot noise makes it."""
    counts = visits.spectrum.astype(float)
    scatter = np.fft.rfft(counts)[:, 1].var()
    return bool(scatter > counts.sum(1).mean() * (1 + 5 / np.sqrt(len(counts))))


def on_our_side(settings: Settings, frequency: float) -> bool:
    """Beyond the zero-field splitting lies the other transition."""
    in_first_window = abs(frequency - settings.sweep.center) <= settings.sweep.span / 2
    return in_first_window or bool(settings.spin.clearance(frequency) > 0)


def outward(acquisition: Acquisition) -> list[float]:
    settings = acquisition.settings
    step = settings.sweep.span / 2
    count = int(min(settings.search_range * abs(settings.spin.slope), 20e9) / step)
    centers = settings.sweep.center + step * np.array(sorted(range(-count, count + 1), key=abs))
    low, high = acquisition.microwaves.center_range
    return [float(c) for c in centers if low <= c <= high and on_our_side(settings, c)]
