"""One spectrum from overlapping windows, and the dips in it.

Every window has a brightness of its own, so a laser that drifts between windows fakes no dip.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._fold import fold
from .._line import Floats
from .._sweep import Sweep
from ._spectrum import SpectrumFit

MULTIPLET = 5e6
"""Lines closer than this many Hz may be the hyperfine lines of one transition."""


@dataclass(frozen=True)
class Dip:
    """One line.

    Parameters
    ----------
    frequency, frequency_error
        The centre and its standard deviation, in Hz.
    linewidth
        The full width at half depth, in Hz.
    contrast
        The depth, as a fraction of the light.
    """

    frequency: float
    frequency_error: float
    linewidth: float
    contrast: float


class Windows:
    """Spectra with a frequency for each bin: `counts` and `frequency`, by rising frequency.

    Parameters
    ----------
    spectra
        Folded photon counts: (windows, bins).
    centers
        Of each window, in Hz.
    sweep
        What each window was taken with, about its own centre.
    """

    def __init__(self, spectra: Floats, centers: Floats, sweep: Sweep) -> None:
        phase = (sweep.edge_phases()[:-1] + 0.5 / sweep.bins) % 1
        # A delay puts both ends of the window into one bin.
        kept = np.abs(phase - 0.5) < 0.5 - 0.499 / sweep.bins
        offsets = sweep.signed_span * (phase[kept] - 0.5)
        order = offsets.argsort()
        self.counts = np.asarray(spectra, float)[:, kept][:, order]
        self.frequency = np.asarray(centers, float)[:, None] + offsets[order]
        self.step, self.span = sweep.span / sweep.bins, sweep.span

    @classmethod
    def of_record(cls, counts: np.ndarray, sweep: Sweep) -> "Windows":
        """A window for each sweep of a record.

        Parameters
        ----------
        counts
            Photons in each bin of whole sweeps.
        sweep
            What they were taken with.
        """
        fold(counts, sweep.bins)  # For its checks: whole sweeps, none negative or NaN.
        sweeps = counts.reshape(-1, sweep.bins)
        return cls(sweeps, np.full(len(sweeps), sweep.center), sweep)

    def stitched(self, brightness: Floats) -> tuple[Floats, Floats, Floats]:
        """Frequency in Hz, counts over the brightness, and the error of that ratio.

        Parameters
        ----------
        brightness
            Each window's counts a bin without microwaves.
        """
        cells = np.floor((self.frequency - self.frequency.min()) / self.step + 0.499).astype(int)
        exposure = np.broadcast_to(np.reshape(brightness, (-1, 1)), cells.shape)
        moment, counts, total = (
            np.bincount(cells.ravel(), values.ravel())
            for values in (exposure * self.frequency, self.counts, exposure)
        )
        lit = total > 0
        return moment[lit] / total[lit], counts[lit] / total[lit], counts[lit] ** 0.5 / total[lit]


class DipFit:
    """The dips that `SpectrumFit` finds once the windows' brightness is evened out.

    Parameters
    ----------
    windows
        Their photon counts. Neighbours should overlap.
    """

    def __init__(self, windows: Windows) -> None:
        self._windows = windows
        order = windows.frequency.argsort(axis=None, kind="stable")
        light = (windows.counts / _relative_brightness(windows)[:, None]).ravel()[order]
        frequency = windows.frequency.ravel()[order]
        self._fit = SpectrumFit(frequency, light, bin_width=windows.step, kinds=())

    @property
    def brightness(self) -> Floats:
        """Each window's counts a bin without microwaves."""
        return self._windows.counts.sum(1) / self.light(self._windows.frequency).sum(1)

    def light(self, frequency: Floats) -> Floats:
        """The fitted light, as a fraction of that without microwaves.

        Parameters
        ----------
        frequency
            In Hz, of any shape.
        """
        flat = np.ravel(frequency)
        dips = self._fit.lines(flat)[list(self._fit.resonances())].sum(0)
        light = 1 + dips / np.maximum(self._fit.baseline(flat), 1e-9)
        return np.maximum(light, 1e-3).reshape(np.shape(frequency))

    def dips(self) -> list[Dip]:
        """By rising frequency. Each line of a resolved multiplet is a dip of its own."""
        resonances = self._fit.resonances().values()
        lines = [line for each in resonances for line in each.components or [each]]
        return [
            Dip(line.frequency, line.frequency_error, line.linewidth or 0.0, line.contrast or 1.0)
            for line in sorted(lines, key=lambda line: line.frequency)
        ]


def _relative_brightness(windows: Windows) -> Floats:
    """From the counts that each window and the next have in the range that they share."""
    half = windows.step / 2
    edges = np.column_stack([windows.frequency - half, windows.frequency[:, -1] + half])
    sums = np.pad(windows.counts.cumsum(1), ((0, 0), (1, 0)))
    brightness = np.ones(len(edges))
    for pair in pairwise(edges[:, 0].argsort()):
        shared = edges[pair[1], 0], edges[pair[0], -1]
        lower, upper = (np.diff(np.interp(shared, edges[i], sums[i])).item() for i in pair)
        brightness[pair[1]] = brightness[pair[0]] * (upper / lower if min(lower, upper) > 0 else 1)
    return brightness
