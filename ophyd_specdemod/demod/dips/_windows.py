"""One spectrum from overlapping windows, and the dips in it.

Every window has a brightness of its own, so a laser that drifts between windows fakes no dip.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # Its subpackages are slow to import, and load on first use this way.

from .._line import Floats
from .._sweep import Sweep

MAX_LINES = 24
MULTIPLET = 5e6
"""Lines closer than this many Hz may be the hyperfine lines of one transition."""
# The fall in χ² that a new line must bring. Noise brings about 17 somewhere in 1 GHz, and has far
# fewer chances beside a line already found.
_EVIDENCE, _EVIDENCE_NEARBY = 33.0, 20.0
# No real dip is quite a Lorentzian. Doubting this share of it, in each of 50 bins, keeps a bright
# one from being fitted as a comb of narrow lines.
_SHAPE_DOUBT = 0.25
# The step, in bins, of the search for minima.
_FINE = 0.05


@dataclass(frozen=True)
class Dip:
    frequency: float
    frequency_error: float
    linewidth: float
    contrast: float


class Windows:
    """Folded spectra (windows, bins), each taken with `sweep` about its own centre."""

    def __init__(self, spectra: Floats, centers: Floats, sweep: Sweep) -> None:
        phase = (sweep._edge_phases()[:-1] + 0.5 / sweep.bins) % 1
        # A delay puts both ends of the window into one bin.
        kept = np.abs(phase - 0.5) < 0.5 - 0.499 / sweep.bins
        offsets = sweep.signed_span * (phase[kept] - 0.5)
        order = offsets.argsort()
        self.counts = np.asarray(spectra, float)[:, kept][:, order]
        self.frequency = np.asarray(centers, float)[:, None] + offsets[order]
        self.step, self.span = sweep.span / sweep.bins, sweep.span

    def stitched(self, brightness: Floats) -> tuple[Floats, Floats, Floats]:
        """Frequency, counts over each window's `brightness`, and the error of that ratio."""
        cells = np.floor((self.frequency - self.frequency.min()) / self.step + 0.499).astype(int)
        exposure = np.broadcast_to(np.reshape(brightness, (-1, 1)), cells.shape)
        moment, counts, total = (
            np.bincount(cells.ravel(), values.ravel())
            for values in (exposure * self.frequency, self.counts, exposure)
        )
        lit = total > 0
        return moment[lit] / total[lit], counts[lit] / total[lit], counts[lit] ** 0.5 / total[lit]


class DipFit:
    """As many Lorentzians as the counts call for. Lines are rows of (centre, width, depth)."""

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        self._counts = windows.counts
        # In bins from the first, so that the optimiser sees numbers of a modest size.
        self._origin = windows.frequency.min()
        self._x = (windows.frequency - self._origin) / windows.step
        self._widest = 2 * windows.span / windows.step
        self._lines = np.empty((0, 3))
        self._weigh(0.0)
        while len(self._lines) < MAX_LINES:
            trial = max(map(self._refined, self._guesses()), key=self._merit)
            if not self._merit(trial) > 1:
                break
            self._lines = trial
            self._weigh(_SHAPE_DOUBT)
            self._lines = self._refined(trial)
        self._weigh(0.0)
        if len(self._lines):
            self._lines = self._refined(self._lines)

    @property
    def brightness(self) -> Floats:
        """Each window's counts a bin without microwaves."""
        return self._counts.sum(1) / _light(self._x, self._lines).sum(1)

    def light(self, frequency: Floats) -> Floats:
        return _light((frequency - self._origin) / self._windows.step, self._lines)

    def dips(self) -> list[Dip]:
        """The fitted curve's minima, in order. Lines that merge into one minimum are one dip."""
        lines, step = self._lines, self._windows.step
        x = np.arange(0, self._x.max(), _FINE)
        depth = 1 - _light(x, lines)
        peaks, _ = scipy.signal.find_peaks(depth)
        if not len(peaks):
            return []
        widths, _, left, right = np.multiply(scipy.signal.peak_widths(depth, peaks), _FINE)
        distance = np.abs(lines[:, :1] - x[peaks])
        jacobian = self._jacobian(lines.ravel()) / self._excess_noise(lines) ** 0.5
        norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
        errors = np.diag(np.linalg.pinv((jacobian / norms).T @ (jacobian / norms))) ** 0.5 / norms
        dips = []
        for index, peak in enumerate(peaks):
            close = distance[:, index] < np.maximum(widths[index], lines[:, 1])
            ours = np.flatnonzero(close & (distance.argmin(1) == index))
            if len(ours) == 1:
                (center, width, contrast), error = lines[ours[0]], errors[3 * ours[0]]
            elif len(ours):
                center, width = (left[index] + right[index]) / 2, widths[index]
                contrast, error = depth[peak], 1 / np.linalg.norm(jacobian[:, 3 * ours].sum(1))
            else:
                continue
            values = self._origin + center * step, error * step, width * step, contrast
            dips.append(Dip(*map(float, values)))
        return dips

    def _weigh(self, doubt: float) -> None:
        mean = np.maximum(self._counts.mean(1, keepdims=True), 1)
        dip = mean * _light(self._x, self._lines).std(1, keepdims=True)
        self._sigma = np.sqrt(mean + (doubt * dip) ** 2 * self._x.shape[1] / 50)

    def _merit(self, trial: Floats) -> float:
        """Over 1 if `trial` fits enough better to justify its extra line."""
        distance = np.abs(trial[:, :1] - self._lines[:, 0]).min(1, initial=np.inf)
        nearby = distance.max() * self._windows.step < MULTIPLET
        needed = (_EVIDENCE_NEARBY if nearby else _EVIDENCE) * self._excess_noise(trial)
        return (self._misfit(self._lines) - self._misfit(trial)) / needed

    def _residual(self, flat: Floats) -> Floats:
        light = _light(self._x, flat.reshape(-1, 3))
        expected = light * (self._counts.sum(1) / light.sum(1))[:, None]
        return ((expected - self._counts) / self._sigma).ravel()

    def _jacobian(self, flat: Floats) -> Floats:
        lines = flat.reshape(-1, 3)
        light, slopes = _light(self._x, lines)[..., None], _slopes(self._x, lines)
        total = light.sum(1, keepdims=True)
        slopes -= light * slopes.sum(1, keepdims=True) / total
        slopes *= (self._counts.sum(1, keepdims=True) / self._sigma)[..., None] / total
        return slopes.reshape(-1, len(flat))

    def _misfit(self, lines: Floats) -> float:
        return float(np.sum(self._residual(lines) ** 2))

    def _excess_noise(self, lines: Floats) -> float:
        """The variance from bin to bin, in units of the expected one, if clearly above it."""
        steps = np.diff(self._residual(lines).reshape(self._x.shape))
        return max(float(np.mean(steps**2)) / 2 - 2 / steps.size**0.5, 1.0)

    def _refined(self, lines: Floats) -> Floats:
        low = np.tile([-self._widest / 4, 0.3, 0], len(lines))
        high = np.tile([self._x.max() + self._widest / 4, self._widest, 0.9], len(lines))
        start = np.clip(lines.ravel(), low + 1e-6, high - 1e-6)
        fit = scipy.optimize.least_squares(
            self._residual,
            start,
            self._jacobian,
            (low, high),
            x_scale="jac",
            max_nfev=40,
            ftol=1e-6,
        )
        return fit.x.reshape(-1, 3)

    def _guesses(self) -> list[Floats]:
        """A new line where the residual looks most like one, or the nearest old line split."""
        new = self._best_match()
        guesses = [np.vstack([self._lines, new])]
        if len(self._lines):
            nearest = np.argmin(np.abs(self._lines[:, 0] - new[0]) / self._lines[:, 1])
            center, width, depth = self._lines[nearest]
            halves = [(center + side * width / 4, width / 2, depth) for side in (-1, 1)]
            guesses.append(np.vstack([np.delete(self._lines, nearest, 0), halves]))
        return guesses

    def _best_match(self) -> tuple[float, float, float]:
        residual = self._residual(self._lines).reshape(self._x.shape)
        offsets = self._x[0] - self._x[0, 0]
        best = (-np.inf, 0.0, 0.0, 0.0)
        for width in np.geomspace(1, self._widest / 2, 9):
            spacing = max(width / 4, 0.5, len(offsets) / 200)
            places = np.arange(-width, offsets[-1] + width, spacing)
            shapes = _lorentzian(offsets - places[:, None], width)
            shapes -= shapes.mean(1, keepdims=True)
            cells = np.rint((self._x[:, :1] + places + width) / spacing).astype(int).clip(0).ravel()
            score = np.bincount(cells, (self._sigma * (residual @ shapes.T)).ravel())
            weight = np.bincount(cells, (self._sigma**2 * (shapes**2).sum(1)).ravel()) + 1e-12
            cell = np.argmax(significance := score / np.sqrt(weight))
            found = significance[cell], cell * spacing - width, width, score[cell] / weight[cell]
            best = max(best, found)
        return best[1:]


def _lorentzian(detuning: Floats, width: Floats | float) -> Floats:
    """The mean of a unit Lorentzian over a bin of unit width."""
    half = width / 2
    return half * np.arctan2(half, half**2 + detuning**2 - 0.25)


def _light(x: Floats, lines: Floats) -> Floats:
    light = np.ones(x.shape)
    for center, width, depth in lines:
        light -= depth * _lorentzian(x - center, width)
    return np.maximum(light, 1e-3)


def _slopes(x: Floats, lines: Floats) -> Floats:
    """The derivatives of `_light`, along a last axis ordered as `lines.ravel()`."""
    center, width, depth = lines.T
    detuning = x[..., None] - center
    shape = _lorentzian(detuning, width)
    upper, lower = (1 / (1 + (2 * (detuning + edge) / width) ** 2) for edge in (0.5, -0.5))
    by_width = (shape - (detuning + 0.5) * upper + (detuning - 0.5) * lower) / width
    return np.stack([depth * (upper - lower), -depth * by_width, -shape], -1).reshape(*x.shape, -1)
