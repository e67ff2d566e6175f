"""One plan, one field map: through the simulator, and through the drivers over the fakes."""

import numpy as np
import pytest
from bluesky.utils import RunEngineInterrupted
from ophyd import SoftPositioner

from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.fakes.rack import FM_WITH_PHOTODIODE, PHOTODIODE, SHARED_REFERENCE, TIME_TAGGER
from tests.support import rms

SLOW, EXHAUSTIVE = pytest.mark.slow, pytest.mark.exhaustive


def waves(peak):
    return lambda x, y: peak * np.sin(2 * np.pi * x / 4) * np.cos(2 * np.pi * y / 5)


def errors(RE, docs, scope, field, rows, **settings):
    for name, value in settings.items():
        getattr(scope.detector, name).put(value)
    extents = {"x": (0, 4.95, 100), "y": (0, (rows - 1) * 0.05, rows)}
    RE(raster_scan(scope.detector, scope.stage, **extents, rate=100, progress=False))
    image = docs.image()
    error = image.field.values - field(*np.meshgrid(image.x, image.y))
    return error[image.valid.values], image.valid.values.mean()


@pytest.mark.parametrize(
    ("peak", "rows", "tracking", "actuator", "changes"),
    [
        pytest.param(0.25e-3, 8, "off", "hop", None, id="fixed, small"),
        pytest.param(1.2e-3, 8, "bayes", "hop", None, id="hopping, small"),
        pytest.param(0.25e-3, 40, "off", "hop", None, id="fixed", marks=EXHAUSTIVE),
        pytest.param(0.25e-3, 40, "off", "hop", SHARED_REFERENCE, id="reference", marks=SLOW),
        pytest.param(1.2e-3, 40, "bayes", "hop", None, id="hopping", marks=EXHAUSTIVE),
        pytest.param(1.2e-3, 40, "bayes", "lo", None, id="retuning", marks=EXHAUSTIVE),
    ],
)
def test_drivers_image_as_well_as_the_simulator(
    RE, docs, rack, peak, rows, tracking, actuator, changes
):
    rack.bench.field = field = waves(peak)
    settings = {"tracking": tracking, "actuator": actuator}
    real = rack.load(changes)
    twin = simulated_microscope(
        sample=Sample(field), lo_latency=real.lo.settle_time, hop_latency=real.awg.hop_latency
    )
    error, valid = errors(RE, docs, real, field, rows, **settings)
    simulated, simulated_valid = errors(RE, docs, twin, field, rows, **settings)
    print(
        f"drivers {rms(error) * 1e6:.1f} µT RMS, {valid:.2%} valid; "
        f"simulator {rms(simulated) * 1e6:.1f} µT RMS, {simulated_valid:.2%} valid"
    )
    chance = 5 / np.sqrt(len(error))
    assert rms(error) < min(rms(simulated) * (1 + chance), 60e-6)
    assert abs(error.mean()) < rms(error) * chance
    assert valid > max(simulated_valid - 0.01, 0.98)
    assert not rack.bench.microwaves_on
    assert rack.bench.piezo.largest_jump < 0.005
    assert rack.bench.piezo.top_speed < 50.05
    assert rack.board.tasks == []


RACKS = {
    "AWG": lambda rack: rack.load(),
    "FM": lambda rack: rack.load_fm(),
    "photodiode": lambda rack: rack.load(None, PHOTODIODE),
    "FM and photodiode": lambda rack: rack.load_fm(FM_WITH_PHOTODIODE),
}
MODES = {
    "fixed": {},
    "tracked": {"tracking": "bayes"},
    "triangle": {"tracking": "bayes", "sweep_shape": "triangle"},
    "adaptive": {"sweep_shape": "adaptive"},
    "adaptive, within the hops": {"sweep_shape": "adaptive"},
    "both": {"tracking": "bayes", "transition": "both"},
}


@pytest.mark.parametrize(
    ("name", "mode", "rows"),
    [
        ("FM", "tracked", 4),
        ("photodiode", "fixed", 4),
        pytest.param("AWG", "adaptive", 12, marks=SLOW),
        *(pytest.param("AWG", mode, 12, marks=EXHAUSTIVE) for mode in ("triangle", "both")),
        *(pytest.param("FM", mode, 12, marks=EXHAUSTIVE) for mode in MODES),
        *(pytest.param("photodiode", mode, 12, marks=SLOW) for mode in ("fixed", "tracked")),
        pytest.param("FM and photodiode", "adaptive", 12, marks=SLOW),
    ],
)
def test_every_rack_and_sweep_images_as_well_as_the_simulator(RE, docs, rack, name, mode, rows):
    rack.bench.field = field = waves(
        0.25e-3 if mode in ("fixed", "adaptive, within the hops") else 1.2e-3
    )
    real = RACKS[name](rack)
    twin = simulated_microscope(
        sample=Sample(field),
        lo_latency=real.lo.settle_time,
        hop_latency=real.awg.hop_latency,
        source="fm" if "FM" in name else "awg",
    )
    twin.detector.delay.put(real.detector.delay.get())
    error, valid = errors(RE, docs, real, field, rows, **MODES[mode])
    simulated, simulated_valid = errors(RE, docs, twin, field, rows, **MODES[mode])
    print(
        f"{name}, {mode}: drivers {rms(error) * 1e6:.1f} µT RMS, {valid:.1%} valid; "
        f"simulator {rms(simulated) * 1e6:.1f} µT RMS, {simulated_valid:.1%} valid"
    )
    chance = 4 / np.sqrt(len(error))
    assert rms(error) < min(rms(simulated) * (1 + chance), 60e-6)
    assert abs(error.mean()) < rms(error) * chance
    assert valid > 0.98
    assert (rack.bench.microwaves_on, rack.board.tasks) == (False, [])
    assert rack.bench.piezo.largest_jump < 0.005
    assert rack.bench.piezo.top_speed < 50.05


@SLOW
@pytest.mark.parametrize(
    ("peak", "tracking", "actuator"),
    [
        pytest.param(0.25e-3, "off", "hop", id="fixed", marks=EXHAUSTIVE),
        pytest.param(1.2e-3, "bayes", "hop", id="hopping"),
        pytest.param(1.2e-3, "bayes", "lo", id="retuning", marks=EXHAUSTIVE),
    ],
)
def test_time_tagger_images_as_well_as_the_ni_counter(RE, docs, rack, peak, tracking, actuator):
    field, results = waves(peak), []
    for changes in (TIME_TAGGER, None):
        x, y = (SoftPositioner(name=name, init_pos=0.0, egu="µm") for name in "xy")
        rack.bench.field = lambda *_, x=x, y=y: field(x.position, y.position)
        with rack.load(changes, stage=(x, y)) as scope:
            results.append(errors(RE, docs, scope, field, 10, tracking=tracking, actuator=actuator))
    (error, valid), (ni_error, ni_valid) = results
    print(
        f"Time Tagger {rms(error) * 1e6:.1f} µT RMS, {valid:.2%} valid; "
        f"NI {rms(ni_error) * 1e6:.1f} µT RMS, {ni_valid:.2%} valid"
    )
    chance = 4 / np.sqrt(len(error))
    assert rms(error) < min(rms(ni_error) * (1 + chance), 60e-6)
    assert abs(error.mean()) < rms(error) * chance
    assert valid >= 0.97
    assert (rack.bench.microwaves_on, rack.tagger.streams) == (False, [])


def test_abort_within_a_line_leaves_it_safe_and_the_next_scan_does_not_jump(RE, docs, rack):
    scope, photons = rack.load(), rack.bench.photons

    def pause_in_flight(*arguments):
        if scope.stage._task is not None and RE.state == "running" and not requested:
            requested.append(RE.loop.call_soon_threadsafe(RE.loop.create_task, pause()))
            assert scope.detector._worker.cancel.wait(60)
        return photons(*arguments)

    async def pause():
        await RE._request_pause_coro(False)

    def scan():
        return raster_scan(scope.detector, scope.stage, (0, 3, 60), (0, 0.1, 2), progress=False)

    requested, rack.bench.photons = [], pause_in_flight
    with pytest.raises(RunEngineInterrupted):
        RE(scan())
    RE.abort()
    assert 0.1 < rack.bench.position[0] < 2.9
    assert (rack.bench.microwaves_on, rack.board.tasks) == (False, [])
    RE(scan())
    assert docs.image().valid.mean() > 0.95
    assert rack.bench.piezo.largest_jump < 0.01


@pytest.mark.parametrize("changes", [None, TIME_TAGGER], ids=["NI", "Time Tagger"])
def test_any_pair_of_positioners_steps(RE, docs, rack, changes):
    x, y = (SoftPositioner(name=name, init_pos=0.0, egu="mm") for name in "xy")
    rack.bench.field = lambda *_: 100e-6 * (x.position - y.position)
    scope = rack.load(changes, stage=(x, y))
    RE(raster_scan(scope.detector, scope.stage, (0, 2, 3), (0, 1, 2), rate=5, progress=False))
    expected = 100e-6 * np.array([[0, 1, 2], [-1, 0, 1]])
    assert docs.image().field.values == pytest.approx(expected, abs=35e-6)
