import os
from pathlib import Path

# Two test workers on small machines run faster without BLAS threads of their own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"
# Where caproto is installed, importing Ophyd would open a socket on every interface.
os.environ["OPHYD_CONTROL_LAYER"] = "dummy"

import pytest
from bluesky import RunEngine
from hypothesis import settings

from ophyd_specdemod import open_store
from ophyd_specdemod.sim import simulated_microscope
from tests.support import FLAT, Documents

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("exhaustive"):
            item.add_marker("slow")


@pytest.fixture
def RE():
    engine = RunEngine(context_managers=[])
    yield engine
    if engine.state == "paused":
        engine.halt()
    engine.loop.call_soon_threadsafe(engine.loop.stop)


@pytest.fixture
def docs(RE):
    documents = Documents()
    RE.subscribe(documents)
    return documents


@pytest.fixture
def scope():
    """A microscope over a sample with no field."""
    return simulated_microscope(seed=0, sample=FLAT)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Shared, since opening one takes seconds. Look runs up by uid."""
    with open_store(tmp_path_factory.mktemp("store")) as opened:
        yield opened


@pytest.fixture
def measured():
    folder = os.environ.get("SPECDEMOD_MEASURED_DATA")
    if not folder:
        pytest.skip("SPECDEMOD_MEASURED_DATA does not name the folder of measured data")
    return Path(folder)
