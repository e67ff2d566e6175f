import numpy as np
import pytest

from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope


@pytest.fixture
def slope():
    """A field that names its place, in µm, with no dip beyond x = 8.5 µm."""
    sample = Sample(lambda x, y: 20e-6 * x - 30e-6 * y, contrast=lambda x, y: np.less(x, 8.5) * 1.0)
    return simulated_microscope(0, sample=sample, probe=Probe(count_rate=4e6))


@pytest.fixture
def scan(RE, store):
    """Stores a raster, by default of 4 rows of 12 pixels of 1 µm, and returns its uid."""

    def run(scope, x=(0, 11, 12), y=(0, 3, 4), subs=(), **options):
        plan = raster_scan(scope.detector, scope.stage, x, y, 100, progress=False, **options)
        return RE(plan, [store, *subs])[0]

    return run
