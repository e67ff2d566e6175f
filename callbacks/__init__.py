"""Live plots. They see only documents, so they work live, in another process and in replay."""

from ophyd_specdemod.documents import deserialize, serialize

from ._calibration import LiveCalibration
from ._delay import LiveDelay
from ._image import LiveFieldImage
from ._lag import LiveLag
from ._power import LivePower
from ._sensitivity import LiveSensitivity
from ._spectrum import LiveSpectrum
from ._trace import LiveTrace

__all__ = [
    "LiveCalibration",
    "LiveDelay",
    "LiveFieldImage",
    "LiveLag",
    "LivePower",
    "LiveSensitivity",
    "LiveSpectrum",
    "LiveTrace",
    "deserialize",
    "serialize",
]
