"""Real instruments. Each imports its vendor's library only when it connects.

None of them has run on hardware; docs/drivers.md says how each was tested.
"""

from ._generators import SG380, SGS100A, SMB100A
from ._iq import IQCorrection
from ._nanonis import NanonisScanner
from ._ni_counter import NICounter
from ._ni_fm import NIFM, NIFMStage
from ._ni_photodiode import NIPhotodiode
from ._ni_stage import NIStage, PiezoAxis
from ._signal_lo import SignalLO
from ._spectrum import SpectrumAWG
from ._time_tagger import TimeTaggerCounter

__all__ = [
    "NIFM",
    "SG380",
    "SGS100A",
    "SMB100A",
    "IQCorrection",
    "NICounter",
    "NIFMStage",
    "NIPhotodiode",
    "NIStage",
    "NanonisScanner",
    "PiezoAxis",
    "SignalLO",
    "SpectrumAWG",
    "TimeTaggerCounter",
]
