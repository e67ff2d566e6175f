"""The samples of an IQ chirp, whichever AWG plays them."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..checks import finite
from ..demod.model import Floats, Table

TIMEBASE_RATE = 10e6
"""Hz, of the square wave that an AWG plays beside the chirp for the counter to bin by."""
# Steps of 0.05 mrad, finer than those of the converter.
_ANGLE_BITS = 17
_CHUNK = 1 << 15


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


def swept(table: Table, phase: Floats) -> Floats:
    """A table's integral in Hz × sweeps, up to each `phase` (0 to 1). Its mean is taken out."""
    pieces, hertz = len(table) - 1, np.array(table, float)
    hertz -= np.mean(hertz[1:] + hertz[:-1]) / 2
    before = np.cumsum(np.r_[0, hertz[1:] + hertz[:-1]]) / 2
    piece = np.minimum((phase * pieces).astype(np.intp), pieces - 1)
    into = phase * pieces - piece
    return (before[piece] + into * (hertz[piece] + np.diff(hertz)[piece] * into / 2)) / pieces


def table_turns(table: Table, rate: float, samples: int) -> NDArray[np.uint32]:
    """The angle at each sample of a sweep about 0 Hz, in 2⁻³² turns. It ends where it began."""
    angles = np.empty(samples, np.uint32)
    for first in range(0, samples, _CHUNK):
        phase = np.arange(first, min(first + _CHUNK, samples)) / samples
        angles[first : first + _CHUNK] = swept(table, phase) / rate % 1 * 2**32 // 1 % 2**32
    return angles


def iq_circle(correction: IQCorrection, amplitude: float) -> Floats:
    """(angles, 2): I and Q as shares of `amplitude` volts, for `fill_sweep` to look up."""
    angle = 2 * np.pi * (np.arange(1 << _ANGLE_BITS) + 0.5) / (1 << _ANGLE_BITS)
    scale = chirp_share(correction, amplitude) / max(correction.gain, 1.0)
    quadrature = np.sin(angle + math.radians(correction.phase)) * correction.gain
    offsets = np.array([correction.i_offset, correction.q_offset]) / amplitude
    return np.column_stack([np.cos(angle), quadrature]) * scale + offsets


def fill_sweep(
    words: NDArray[np.uint32], circle: NDArray[np.uint32], angles: NDArray[np.uint32], cycles: int
) -> None:
    """Fill `words` from `circle`, at a table's `angles` plus a carrier of `cycles` a sweep.

    Since those are whole, every sweep ends at the phase where any other begins.
    """
    samples = len(words)
    carrier = ((np.arange(_CHUNK) * cycles % samples << 32) // samples).astype(np.uint32)
    for first in range(0, samples, _CHUNK):
        part = angles[first : first + _CHUNK] + carrier[: samples - first]
        part += np.uint32((first * cycles % samples << 32) // samples)
        part >>= 32 - _ANGLE_BITS
        circle.take(part, out=words[first : first + _CHUNK], mode="clip")
