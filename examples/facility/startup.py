"""A queue server's start-up script, with a simulated microscope. See docs/facility.md.

SPECDEMOD_DATA       a data folder, or a Tiled server's URL with its key in TILED_API_KEY
SPECDEMOD_PUBLISH    the input address of a 0MQ proxy, if there is one
"""

import functools
import os

from bluesky import RunEngine
from bluesky import plan_stubs as _stubs
from bluesky.callbacks.zmq import Publisher
from bluesky.plans import count, grid_scan, scan  # noqa: F401
from bluesky.preprocessors import SupplementalData
from bluesky_queueserver import parameter_annotation_decorator

from ophyd_specdemod import open_store
from ophyd_specdemod import plans as _plans
from ophyd_specdemod.callbacks import serialize
from ophyd_specdemod.plans import *  # noqa: F403
from ophyd_specdemod.sim import simulated_microscope

# Put your own instruments here. The queue knows each device by its variable's name.
_scope = simulated_microscope(realtime=True)
nv, stage, coil = _scope.detector, _scope.stage, _scope.coil

RE = RunEngine()
RE.preprocessors.append(SupplementalData(baseline=[stage.x, stage.y]))
_store = open_store(os.environ.get("SPECDEMOD_DATA", "specdemod-data"))
RE.subscribe(_store)
if _address := os.environ.get("SPECDEMOD_PUBLISH"):
    RE.subscribe(Publisher(_address, serializer=serialize))


@parameter_annotation_decorator(
    {"parameters": {"detector": {"annotation": "Detector", "devices": {"Detector": ["nv"]}}}}
)
def configure(detector, settings: dict[str, float | str]):
    """Change a detector's settings, such as {"tracking": "bayes"}, for the plans that follow."""
    yield from _stubs.configure(detector, settings)


@functools.wraps(_plans.resume_raster)
def resume_raster(detector, stage, run, **options):
    # A queue carries JSON, so it names the run: by uid, by scan number, or -1 for the latest.
    return (yield from _plans.resume_raster(detector, stage, _store.client[run], **options))
