"""Going back to the pixels of a row that the tracker lost."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ophyd_specdemod.demod import Reason
from ophyd_specdemod.demod.model import Floats
from ophyd_specdemod.demod.series import Series
from ophyd_specdemod.demod.visits import Visits
from ophyd_specdemod.devices.requests import Recover
from ophyd_specdemod.imaging import Reducer

from ._measuring import Plan, measure
from ._scanners import Points, SteppingScanner

_REPAIRABLE = [Reason.NO_DIP, Reason.OUTSIDE_WINDOW, Reason.RETUNING]
# A pixel may be valid and still worth a second look.
_SURE = 0.98
# Log-likelihood ratios of its own. At 10 ms on the imaging probe, over 95 % of the pixels that
# the dip has left fall below the first.
_WEAK, _SELF_EVIDENT = 1.0, 3.0
# A pixel looks bright if it has gained this share of the light that its dip should take. Where
# the row's light is uneven, that rises by so many of its deviations, up to the second share.
_BRIGHT, _DEVIATIONS, _NEIGHBOURS = (0.5, 0.7), 2.0, 4
# The light counts as even up to this many times the variance of shot noise.
_SHOT_NOISE = 1.5


def light_along(series: Series) -> Floats | None:
    """The count rate of a row that has been repaired, if most of it has a dip."""
    known, pixels = np.flatnonzero(series.result.valid), np.arange(len(series.guide))
    if 2 * len(known) < len(pixels):
        return None
    return np.asarray(np.interp(pixels, known, series.result.count_rate[known]))


def _stands_out(light: Floats) -> tuple[Floats, float]:
    """The log of each pixel's light over that of its dimmer neighbours, and the scatter of that."""
    near = sliding_window_view(np.pad(light, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)
    gained = np.log(light / np.quantile(near, 0.3, axis=1))
    return gained, float(np.ptp(np.quantile(gained, [0.16, 0.84]))) / 2


@dataclass
class Repairer:
    scanner: SteppingScanner
    reducer: Reducer
    side: str
    count_rate: float
    faint: bool
    points: Points
    above: Floats | None
    """The resonance along the row before."""
    light_above: Floats | None
    """Its count rate."""

    def search(self, pixel: int, hints: list[float]) -> Plan[Visits | None]:
        hints = hints if self.above is None else [*hints, self.above[pixel]]
        request = Recover(hints, self.count_rate, self.reducer.model, side=self.side)
        return (
            yield from measure(
                self.scanner.detector, request, self.scanner.move(self.points[pixel])
            )
        )

    def repair(self, series: Series, order: slice) -> Plan[Series]:
        """Replace the visits to lost pixels, from where the row ended back to its start."""
        visits = series.visits
        tried = np.zeros(len(visits), bool)
        # Faint pixels are never sure alone, but one firm neighbour can settle several.
        for stride in (3 if self.faint else 1, 1, 1):
            suspect = np.isin(series.result.reason, _REPAIRABLE) | self._doubtful(series)
            lost = np.flatnonzero(suspect & ~tried)[order][::-1]
            if not lost.size:
                break
            known = np.where(series.result.valid, series.guide, np.nan)
            for gap in np.split(lost, np.flatnonzero(np.abs(np.diff(lost)) > 1) + 1):
                chosen = gap[min(stride // 2, len(gap) - 1) :: stride]
                yield from self._repair_gap(chosen.tolist(), visits, known)
                tried[chosen if visits.repaired[chosen].all() else gap] = True
            series = self.reducer.estimate(visits)
        return series

    def _doubtful(self, series: Series) -> NDArray[np.bool_]:
        """Valid, but unsure and bright, or far from the row before on its neighbours' word."""
        # A run of lost pixels seems to end at the first one whose noise looks like a dip.
        beside_lost = np.convolve(~series.result.valid | series.visits.repaired, np.ones(3))[1:-1]
        doubtful = (series.confidence < _SURE) | (series.support < _WEAK) | (beside_lost > 0)
        doubtful &= self._bright(series) & (not self.faint)
        if self.above is not None:
            far = np.abs(series.guide - self.above) > self.scanner.settings.sweep.span / 2
            doubtful |= far & (series.support < _SELF_EVIDENT)
        return doubtful & series.result.valid

    def _bright(self, series: Series) -> NDArray[np.bool_]:
        """A dip that leaves the window leaves more light. So does the sample in places, which is
        why this only chooses what to measure again, and never what is valid."""
        visits, rate = series.visits, np.maximum(series.result.count_rate, 1e-9)
        seconds = np.maximum(visits.sweeps, 1) / self.scanner.settings.sweep.rate
        photons = np.maximum(visits.spectrum.sum(1), 1)
        gained, scatter = _stands_out(rate)
        if self.light_above is not None:
            # Hills of the sample go on from row to row. Without hills, that row only adds noise.
            gained, scatter = min(
                (gained, scatter), _stands_out(rate / self.light_above), key=lambda pair: pair[1]
            )
        uneven = np.sqrt(max(scatter**2 - _SHOT_NOISE / np.median(photons), 0))
        taken = -np.log(np.minimum(photons / (rate * seconds), 1))
        least, most = np.multiply.outer(_BRIGHT, taken)
        return np.asarray(gained > np.minimum(least + _DEVIATIONS * uneven, most))

    def _repair_gap(self, gap: list[int], visits: Visits, known: Floats) -> Plan[None]:
        """Work inward from each end until a search fails: the rest may have no dip at all."""
        for _ in range(2):
            while gap:
                pixel = gap.pop(0)
                sure = np.flatnonzero(~np.isnan(known))
                nearest = sure[np.argsort(np.abs(sure - pixel))[:2]]
                if not (found := (yield from self.search(pixel, known[nearest].tolist()))):
                    break
                visits[pixel : pixel + 1] = found
                known[pixel] = found.center[0]
            gap.reverse()
