"""Bluesky plans for a `SpectrumDemodDetector`."""

from ._benchmark import sensitivity_benchmark
from ._calibrate import calibrate
from ._delay import calibrate_delay
from ._follow import follow_scan
from ._lag import calibrate_lag
from ._odmr import odmr_spectrum
from ._power import tune_power
from ._queue import annotate_devices as _annotate_devices
from ._quick_look import iso_b_scan, photoluminescence_scan
from ._raster import raster_scan, resume_raster
from ._refocus import refocus
from ._resonance import find_resonance
from ._time_trace import time_trace
from ._zero import zero_at

__all__ = [
    "calibrate",
    "calibrate_delay",
    "calibrate_lag",
    "find_resonance",
    "follow_scan",
    "iso_b_scan",
    "odmr_spectrum",
    "photoluminescence_scan",
    "raster_scan",
    "refocus",
    "resume_raster",
    "sensitivity_benchmark",
    "time_trace",
    "tune_power",
    "zero_at",
]

_annotate_devices(*(globals()[name] for name in __all__))
