"""Storing a run takes seconds, so tests share one, and the others each try several things."""

import numpy as np
import pytest
from bluesky import RunEngine

from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope
from tests.support import Documents


def on_a_slope():
    sample = Sample(lambda x, y: 20e-6 * x - 30e-6 * y, contrast=lambda x, y: np.less(x, 8.5) * 1.0)
    return simulated_microscope(0, sample=sample, probe=Probe(count_rate=4e6))


@pytest.fixture
def slope():
    """A field that names its place, in µm, with no dip beyond x = 8.5 µm."""
    return on_a_slope()


@pytest.fixture(scope="session")
def plain(store):
    """The uid and the spectra of a stored raster of the slope: 4 rows of 12 pixels of 1 µm."""
    scope, documents, engine = on_a_slope(), Documents(), RunEngine(context_managers=[])
    plan = raster_scan(scope.detector, scope.stage, (0, 11, 12), (0, 3, 4), 100, progress=False)
    (uid,) = engine(plan, [store, documents], sample=r"$\no$")
    engine.loop.call_soon_threadsafe(engine.loop.stop)
    return uid, documents.column("nv_spectrum")


@pytest.fixture
def scan(RE, store):
    """Stores a raster and returns its uid."""

    def run(scope, x, y, subs=(), **options):
        plan = raster_scan(scope.detector, scope.stage, x, y, 100, progress=False, **options)
        return RE(plan, [store, *subs])[0]

    return run
