"""Ophyd bases for the instruments, and the detector that is composed of them."""

from ._afm import AFMScanner, Frame
from ._awg import AWG, Chirp
from ._counter import Counter
from ._detector import SpectrumDemodDetector
from ._flight import Flight
from ._lo import LocalOscillator
from ._microscope import Microscope
from ._photodiode import Photodiode
from ._stage import Stage
from .errors import InstrumentError, ResonanceNotFound
from .requests import Measurements

__all__ = [
    "AWG",
    "AFMScanner",
    "Chirp",
    "Counter",
    "Flight",
    "Frame",
    "InstrumentError",
    "LocalOscillator",
    "Measurements",
    "Microscope",
    "Photodiode",
    "ResonanceNotFound",
    "SpectrumDemodDetector",
    "Stage",
]
