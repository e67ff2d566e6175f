"""How far rows that were flown in opposite directions are out of register."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

Floats = NDArray[np.float64]

# Pixels over which slopes are taken: the noisier the image, the wider serves best.
_SCALES = (1.0, 2.5, 6.0)
# Pixels between the two directions at which to look for a zigzag, and the most.
_GAPS, _WIDEST_GAP = (5, 7, 10, 14, 19, 25, 33, 44, 58), 70
_BLOCK = 16
"""Pixels along a row whose errors may go together."""
# How many standard errors the slopes that both directions share must stand out by. Tuned on 4 rows
# of 100 pixels: hematite at 10 ms passes, and noise alone in under 1 trial in 200.
_STRUCTURE = 8.0
# Shifts whose mismatches differ by fewer standard errors than this fit equally well.
_TIE = 3.0
# The chance, at each look and scale, that rows in register pass for a zigzag.
_FALSE_ALARM = 3e-4
# A zigzag matters if it adds 5 % to the RMS error. Under a tenth of a pixel, the sweeps that
# tracking drops can be the cause.
_MATTERS, _LEAST_SHIFT = 0.32, 0.1


@dataclass(frozen=True)
class Shift:
    """Each row shows its features `pixels` too far along its direction of travel."""

    pixels: float
    error: float


def shift_between(forth: Floats, back: Floats, least: float, most: float) -> Shift | None:
    """The shift of rows (rows, pixels) from `least` to `most`; None without enough structure.

    Pixels that are not valid are NaN. Of the shifts that fit a repeating pattern, the least wins.
    """
    reach = forth.shape[1] // 2
    gaps = np.arange(max(int(np.floor(2 * least)), -reach), min(int(np.ceil(2 * most)), reach) + 1)
    return _Rows(forth, back).best_shift(gaps, gaps[0]) if len(gaps) else None


def zigzag(forth: Floats, back: Floats, noise: float, together: int) -> Shift | None:
    """The shift, if it is beyond chance and matters beside a pixel's `noise`.

    Each `together` consecutive pairs of rows share their errors.
    """
    rows, reach = _Rows(forth, back), min(forth.shape[1] // 2, _WIDEST_GAP)
    # Rows far out of register are unlike where they meet, and show it only at about their gap.
    looks = [(0, scale) for scale in _SCALES]
    looks += [(gap, max(gap / 8, 1.5)) for gap in _GAPS if gap <= reach]
    if not any(rows.lean(*look, together) for look in looks):
        return None
    shift = rows.best_shift(np.arange(-reach, reach + 1), 0)
    if shift is None or (size := abs(shift.pixels)) < max(_LEAST_SHIFT, 3 * shift.error):
        return None
    step = max(round(size), 1)
    added = np.sqrt(rows.change(round(2 * shift.pixels), step)) * size / step
    return shift if added > _MATTERS * noise else None


class _Rows:
    def __init__(self, forth: Floats, back: Floats) -> None:
        self._known = np.isfinite(forth), np.isfinite(back)
        self._filled = _filled(forth), _filled(back)

    def aligned(self, gap: int) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """Both sets of rows where they overlap, once one is moved by `gap` pixels."""
        width = self._known[0].shape[1]
        one, other = (slice(max(k, 0), width + min(k, 0)) for k in (gap, -gap))
        known = self._known[0][:, one] & self._known[1][:, other]
        return self._filled[0][:, one], self._filled[1][:, other], known

    def best_shift(self, gaps: NDArray[np.int64], usual: int) -> Shift | None:
        """From among `gaps`, which are twice the shift. Of equals, that nearest `usual` wins."""
        found = [shift for scale in _SCALES if (shift := self._shift(gaps, usual, scale))]
        return min(found, key=lambda shift: shift.error, default=None)

    def _shift(self, gaps: NDArray[np.int64], usual: int, scale: float) -> Shift | None:
        if (gap := self._best_gap(gaps, usual, scale)) is None:
            return None
        for _ in range(3):
            forth, back, known = self.aligned(gap)
            if not known.any():
                return None
            slopes = _smooth(forth, scale, 1) * known, _smooth(back, scale, 1) * known
            shared, slope = np.sum(slopes[0] * slopes[1]), (slopes[0] + slopes[1]) / 2
            # Slopes of smoothed noise stay alike over about twice the scale.
            chance = np.sum((slopes[0] - slopes[1]) ** 2) / 2 * np.sqrt(2 * scale / known.sum())
            if shared <= _STRUCTURE * chance:
                return None
            pulls = _smooth(back - forth, scale) * slope
            exact = gap + pulls.sum() / shared
            if abs(exact - gap) < 0.6:
                break
            gap = int(np.clip(round(exact), gaps[0], gaps[-1]))
        else:
            return None
        left = (back - forth - (exact - gap) * slope)[known]
        by_noise = np.mean(left**2) * np.sum(_smooth(slope, scale) ** 2)
        by_scatter = np.sum(_blocks(pulls - (exact - gap) * slopes[0] * slopes[1], scale, 1) ** 2)
        return Shift(float(exact / 2), float(np.sqrt(max(by_noise, by_scatter)) / shared / 2))

    def lean(self, gap: int, scale: float, together: int) -> bool:
        """Whether they are out of register by more than the scatter of the image's parts."""
        forth, back, known = self.aligned(0)
        if gap:
            forth, back = _smooth(forth, scale, 1) * known, _smooth(back, scale, 1) * known
            pulls = forth[:, gap:] * back[:, :-gap] - forth[:, :-gap] * back[:, gap:]
        else:
            pulls = _smooth(back - forth, scale) * _smooth(back + forth, scale, 1) * known
        blocks = _blocks(pulls, scale, together)
        if len(blocks := blocks[blocks != 0]) < 4:
            return False
        # The root keeps a few sharp features from setting the scatter all alone.
        blocks = np.sign(blocks) * np.sqrt(np.abs(blocks))
        # Neighbouring blocks of a snake scan share a row, which hides a quarter of the variance.
        error = blocks.std(ddof=1) * np.sqrt((4 / 3 if together > 1 else 1) / len(blocks))
        enough = -special.stdtrit(len(blocks) - 1, _FALSE_ALARM / 2) * error
        return bool(abs(blocks.mean()) > enough)

    def change(self, gap: int, step: int) -> float:
        """The mean square by which the field changes over `step` pixels, free of the noise."""
        forth, back, known = self.aligned(gap)
        products = (forth[:, step:] - forth[:, :-step]) * (back[:, step:] - back[:, :-step])
        both = known[:, step:] & known[:, :-step]
        return max(float(products[both].mean()), 0.0) if both.any() else 0.0

    def _best_gap(self, gaps: NDArray[np.int64], usual: int, scale: float) -> int | None:
        mismatch = np.full(len(gaps), np.inf)
        for index, gap in enumerate(gaps.tolist()):
            forth, back, known = self.aligned(gap)
            if known.sum() >= _BLOCK:
                mismatch[index] = np.mean(_smooth(forth - back, scale)[known] ** 2)
        if not np.isfinite(best := mismatch.min()):
            return None
        close = mismatch <= best * (1 + _TIE * np.sqrt(5 * scale / self._known[0].sum()))
        # A repeating pattern rarely repeats in whole pixels, so allow for half a pixel's misfit.
        forth, back, _ = self.aligned(int(gaps[mismatch.argmin()]))
        close |= mismatch <= best + np.mean(_smooth(forth, scale, 1) * _smooth(back, scale, 1)) / 4
        runs = ndimage.label(close)[0]
        chosen = runs == runs[np.where(close, np.abs(gaps - usual), np.inf).argmin()]
        return int(gaps[np.where(chosen, mismatch, np.inf).argmin()])


def _filled(rows: Floats) -> Floats:
    filled, pixels = np.nan_to_num(rows), np.arange(rows.shape[1])
    for row, known in zip(filled, np.isfinite(rows), strict=True):
        if known.any() and not known.all():
            row[:] = np.interp(pixels, pixels[known], row[known])
    return filled


def _smooth(rows: Floats, scale: float, order: int = 0) -> Floats:
    return ndimage.gaussian_filter1d(rows, scale, axis=1, order=order, mode="reflect")


def _blocks(values: Floats, scale: float, rows: int) -> Floats:
    """Sums over patches of `rows` rows, each wide enough to be on its own."""
    count = max(int(values.shape[1] / max(_BLOCK, 5 * scale)), 1)
    across = np.add.reduceat(values, np.arange(count) * values.shape[1] // count, 1)
    return np.add.reduceat(across, np.arange(0, len(values), rows)).ravel()
