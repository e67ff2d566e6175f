"""What an estimator returns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray


class Reason(IntEnum):
    """Why an estimate is not valid. The numbers are stored with runs and never change."""

    VALID = 0
    NO_PHOTONS = 1
    NO_DIP = 2
    OUTSIDE_WINDOW = 3
    TWO_DIPS = 4
    RETUNING = 5
    NOT_SCANNED = 6
    CLIPPED = 7
    UNPLACED = 8

    @property
    def text(self) -> str:
        return _TEXTS[self]


_TEXTS = {
    Reason.VALID: "valid",
    Reason.NO_PHOTONS: "too few photons",
    Reason.NO_DIP: "no dip stands out from the noise",
    Reason.OUTSIDE_WINDOW: "the dip lies outside the window",
    Reason.TWO_DIPS: "more than one dip",
    Reason.RETUNING: "the window was being retuned",
    Reason.NOT_SCANNED: "not scanned",
    Reason.CLIPPED: "the photodiode's signal clipped",
    Reason.UNPLACED: "the AFM's pulses do not say where the tip was",
}


@dataclass(frozen=True)
class Demodulation:
    """One estimate a pixel. `frequency` is the best guess even where `valid` is false.

    Parameters
    ----------
    frequency, frequency_error
        The resonance and its standard deviation, in Hz.
    linewidth
        The dip's full width at half depth, in Hz.
    contrast
        The dip's depth, as a fraction of the count rate.
    count_rate
        Photons a second, off resonance.
    reason
        The number of a `Reason`: 0 where the estimate is valid.
    """

    frequency: NDArray[np.float64]
    frequency_error: NDArray[np.float64]
    linewidth: NDArray[np.float64]
    contrast: NDArray[np.float64]
    count_rate: NDArray[np.float64]
    reason: NDArray[np.uint8]

    @property
    def valid(self) -> NDArray[np.bool_]:
        return self.reason == Reason.VALID.value
