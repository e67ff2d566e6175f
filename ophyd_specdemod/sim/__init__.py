"""A simulated microscope: one probe over one sample, behind the same devices as a real one."""

from ._afm import SimulatedAFM
from ._flaws import Flaws
from ._hematite import hematite
from ._microscope import SimulatedMicroscope, simulated_microscope
from ._probe import Probe
from ._sample import Sample, field_map, read_map
from ._shapes import flake, strip

__all__ = [
    "Flaws",
    "Probe",
    "Sample",
    "SimulatedAFM",
    "SimulatedMicroscope",
    "field_map",
    "flake",
    "hematite",
    "read_map",
    "simulated_microscope",
    "strip",
]
