"""Every plan beside what a facility adds to a RunEngine."""

import inspect
import threading

import numpy as np
import pytest
from bluesky.preprocessors import SupplementalData
from bluesky.suspenders import SuspendBoolHigh
from ophyd import Signal

from ophyd_specdemod import plans
from ophyd_specdemod.sim import Sample, SimulatedAFM
from tests.support import microwaves_on


def calibrate_lag(scope, **options):
    scope.world.sample = Sample(lambda x, y: 300e-6 * np.sin(9 * x))
    area = (0, 2, 40), (0, 1, 3)
    return plans.calibrate_lag(scope.detector, scope.stage, *area, tolerance=5e-3, **options)


PLANS = {
    "calibrate": lambda s, **o: plans.calibrate(s.detector, 20, tolerance=1e-3, **o),
    "calibrate_lag": calibrate_lag,
    "tune_power": lambda s, **o: plans.tune_power(s.detector, power_time=0.2, **o),
    "follow_scan": lambda s, **o: plans.follow_scan(
        s.detector, SimulatedAFM(s), (0, 1, 16), (0, 1, 12), 100, **o
    ),
    "raster_scan": lambda s, **o: plans.raster_scan(s.detector, s.stage, (0, 1, 6), (0, 1, 4), **o),
    "photoluminescence_scan": lambda s, **o: plans.photoluminescence_scan(
        s.detector, s.stage, (0, 1, 6), (0, 1, 4), **o
    ),
    "iso_b_scan": lambda s, **o: plans.iso_b_scan(
        s.detector, s.stage, (0, 1, 6), (0, 1, 4), [0.0], **o
    ),
    "time_trace": lambda s, **o: plans.time_trace(s.detector, 4.0, 100, **o),
    "sensitivity_benchmark": lambda s, **o: plans.sensitivity_benchmark(
        s.detector, [30e6], [0.01, 0.02, 0.03], 20, **o
    ),
    "calibrate_delay": lambda s, **o: plans.calibrate_delay(s.detector, 4.0, tolerance=2e-5, **o),
    "odmr_spectrum": lambda s, **o: plans.odmr_spectrum(s.detector, 2.9e9, 3.0e9, 0.2, **o),
}


def test_the_table_has_every_plan_that_makes_a_run():
    takes_md = {n for n in plans.__all__ if "md" in inspect.signature(getattr(plans, n)).parameters}
    assert takes_md - {"resume_raster"} == set(PLANS)


@pytest.mark.parametrize("name", PLANS)
def test_a_plan_takes_metadata_a_baseline_and_a_suspension(RE, docs, scope, name):
    temperature, too_hot = Signal(name="temperature", value=4.2), Signal(name="too_hot", value=0)
    RE.preprocessors.append(SupplementalData(baseline=[temperature, scope.stage.x]))
    suspensions = []

    def cool_down():
        suspensions.append(len(docs.of("stop")))
        threading.Timer(0.05, too_hot.put, [0]).start()
        yield from ()

    def overheat(message):
        # Well inside the run, in the middle of a measurement.
        if message.command == "wait" and docs.of("event")[1:] and not tripped:
            tripped.append(message)
            too_hot.put(1)

    tripped = []
    docs("start", {"uid": "earlier", "time": 0})
    RE.install_suspender(SuspendBoolHigh(too_hot, pre_plan=cool_down))
    RE.msg_hook = overheat
    RE(PLANS[name](scope, md={"sample": "film"}))
    docs.validate()
    assert suspensions == [0]
    assert (docs.of("start")[0]["sample"], docs.of("stop")[0]["exit_status"]) == ("film", "success")
    assert docs.column("temperature", "baseline").tolist() == [4.2, 4.2]
    numbers = [event["seq_num"] for event in docs.events()]
    assert np.array_equal(numbers, 1 + np.arange(max(len(numbers), 1)))
    assert not microwaves_on(scope)
