"""The microwave power with the least noise, from a spectrum at each of several."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ._advice import USABLE, error_model
from ._demodulate import demodulate
from ._line import Floats, LineShape, ProfileName
from ._result import Reason
from ._sweep import Sweep
from ._theory import information
from .model import Model
from .spin import GYROMAGNETIC_RATIO
from .visits import Visits

__all__ = ["Point", "PowerCurve"]

# How much less χ², over all the spectra, a profile needs to take the place of the detector's.
_OTHER_PROFILE = 30.0
# A scan's neighbours rule out false dips about as well as this many times the photons would.
# Tuned on simulated scans of hematite at 10 ms, with narrow lines and with hyperfine lines.
_NEIGHBOURS = 4.0
# The curve is a parabola in the log of width and of contrast, through this many powers.
_FITTED, _CURVE_POINTS = 5, 49


class Point(NamedTuple):
    """NaN where the spectrum showed no dip."""

    linewidth: float = math.nan
    contrast: float = math.nan
    count_rate: float = math.nan
    noise: float = math.nan
    """Tesla, for one measurement."""
    misfit: float = math.nan


@dataclass
class PowerCurve:
    """Of measurements `seconds` long, with `field_range` tesla about the middle of a sawtooth."""

    sweep: Sweep
    seconds: float
    field_range: float
    given_profile: ProfileName
    _points: dict[float, dict[ProfileName, Point]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (needed := self.field_range * GYROMAGNETIC_RATIO / USABLE) > self.sweep.span:
            raise ValueError(
                f"A field_range of {self.field_range * 1e3:g} mT needs a span of "
                f"{needed / 1e6:.3g} MHz. Raise span, or give the range in tesla. With tracking, "
                "give twice the largest step between pixels."
            )

    def add(self, power: float, visit: Visits) -> None:
        profiles = dict.fromkeys([self.given_profile, "lorentzian", "14N", "15N"])
        self._points[power] = {profile: self._fit(visit, profile) for profile in profiles}

    @property
    def profile(self) -> ProfileName:
        """The given one, unless another fits far better."""
        rows = [[point.misfit for point in fits.values()] for fits in self._points.values()]
        misfits = np.array([row for row in rows if not np.isnan(row).any()])
        if not misfits.size:
            return self.given_profile
        totals = misfits.sum(0)
        excess = max(totals.min() / (len(misfits) * self.sweep.bins), 1)
        if totals[0] - totals.min() < _OTHER_PROFILE * excess:
            return self.given_profile
        return list(next(iter(self._points.values())))[totals.argmin()]

    @property
    def points(self) -> dict[float, Point]:
        """By rising power."""
        profile = self.profile
        return {power: self._points[power][profile] for power in sorted(self._points)}

    def worse(self, power: float, factor: float) -> bool:
        """Whether the noise at `power` is known to be over `factor` times the least so far."""
        points = self.points
        noises = [point.noise for point in points.values() if not math.isnan(point.noise)]
        return bool(noises) and not points[power].noise <= factor * min(noises)

    def smoothed(self) -> tuple[Floats, Floats] | None:
        """Powers about the best, and their noise. A minimum is flat, and single points scatter."""
        if not (points := {p: one for p, one in self.points.items() if not math.isnan(one.noise)}):
            return None
        best, profile = min(points, key=lambda power: points[power].noise), self.profile
        near = sorted(points, key=lambda power: abs(power - best))[:_FITTED]
        logs = np.log([points[power][:3] for power in near])
        terms = np.polyfit(np.subtract(near, best), logs, min(2, len(near) - 1))
        powers = np.linspace(min(near), max(near), _CURVE_POINTS)
        shapes = np.exp(np.vander(powers - best, len(terms)) @ terms).tolist()
        noise = [self._noise(LineShape(w, min(c, 0.95), profile), rate) for w, c, rate in shapes]
        return powers, np.array(noise)

    def _fit(self, visit: Visits, profile: ProfileName) -> Point:
        counts, sweep = visit.spectrum[0], replace(self.sweep, center=0.0)
        found = demodulate(counts, sweep, sweeps=visit.sweeps[0], profile=profile)
        # Hyperfine lines look like two dips to the wrong profile.
        if found.reason not in (Reason.VALID, Reason.TWO_DIPS):
            return Point()
        line = LineShape(
            float(found.linewidth), float(np.clip(found.contrast, 1e-4, 0.95)), profile
        )
        expected = Model(sweep, line).light(found.frequency)
        expected *= counts.sum() / expected.sum()
        misfit, rate = float(np.sum((counts - expected) ** 2 / expected)), float(found.count_rate)
        return Point(line.linewidth, line.contrast, rate, self._noise(line, rate), misfit)

    def _noise(self, line: LineShape, count_rate: float) -> float:
        """The bound, or more where a line is so faint or so split that noise can fake it."""
        span, bins, photons = self.sweep.span, self.sweep.bins, count_rate * self.seconds
        spread = max(self.field_range * GYROMAGNETIC_RATIO, span / bins)
        offsets = spread * ((np.arange(8) + 0.5) / 8 - 0.5)
        bound = math.sqrt(np.mean(1 / information(line, span, offsets, bins)) / photons)
        faked = error_model(line, span, offsets, bins)(_NEIGHBOURS * photons)
        return max(bound, math.sqrt(_NEIGHBOURS) * faked) / GYROMAGNETIC_RATIO
