"""The samples of an IQ chirp, whichever AWG plays them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import finite
from ..demod.model import DIRECTIONS
from ..devices import Chirp

TIMEBASE_RATE = 10e6
"""Hz, of the square wave that an AWG plays beside the chirp for the counter to bin by."""


@dataclass(frozen=True)
class IQCorrection:
    """Cancels a mixer's image and its leakage of the LO.

    Parameters
    ----------
    gain : float
        What Q is multiplied by, 0.5 to 2.
    phase : float
        How far Q is advanced, in degrees.
    i_offset, q_offset : float
        The DC added to I and Q, in volts.
    """

    gain: float = 1.0
    phase: float = 0.0
    i_offset: float = 0.0
    q_offset: float = 0.0

    def __post_init__(self) -> None:
        if not 0.5 <= finite("iq_gain", self.gain) <= 2:
            raise ValueError(f"iq_gain is a ratio from 0.5 to 2, not {self.gain:g}.")
        if abs(finite("iq_phase", self.phase)) > 45:
            raise ValueError(f"iq_phase must lie within ±45°, not {self.phase:g}°.")
        finite("i_offset", self.i_offset)
        finite("q_offset", self.q_offset)


def chirp_share(correction: IQCorrection, amplitude: float) -> float:
    """The share of `amplitude` volts that the offsets leave to the chirp."""
    offset = math.hypot(correction.i_offset, correction.q_offset)
    if offset > amplitude / 2:
        raise ValueError(
            f"i_offset and q_offset come to {offset * 1e3:.0f} mV, over half of the amplitude. "
            "A mixer's leakage takes a few mV to cancel: check their unit."
        )
    return 1 - offset / amplitude


def iq_samples(
    chirp: Chirp,
    center: float,
    phase: NDArray[np.float64],
    correction: IQCorrection,
    amplitude: float,
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """I and Q as shares of `amplitude` volts, at `phase` (0 to 1) of a sweep about `center` Hz.

    A sweep holds center / rate cycles. While that is whole, every chirp ends at the phase where
    any other begins.
    """
    slope = DIRECTIONS[chirp.direction] * chirp.span / 2
    cycles = (center + slope * (phase - 1)) * phase / chirp.rate
    angle = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    scale = chirp_share(correction, amplitude) / max(correction.gain, 1.0)
    quadrature = np.sin(angle + math.radians(correction.phase))
    return (
        np.cos(angle) * scale + correction.i_offset / amplitude,
        quadrature * (correction.gain * scale) + correction.q_offset / amplitude,
    )
