"""A user's program, written against release 876e99e. Run it in an empty folder.

It must go on working as it is, so never edit it to suit a change.
"""

from functools import partial
from pathlib import Path

import bluesky.plans as bp
import numpy as np
from bluesky import RunEngine
from lab_instruments import LabAWG, LabCounter, LabLO, LabStage, make_bench, true_field
from ophyd import Signal

import ophyd_specdemod as specdemod
from ophyd_specdemod import callbacks, demod, devices, drivers, files, plans, rack, sim
from ophyd_specdemod.cli import main
from ophyd_specdemod.reprocessing import reprocess
from ophyd_specdemod.store import Store, load_image, load_trace, open_store

RE = RunEngine(context_managers=[])
X, Y = (0, 1, 8), (0, 0.2, 2)
RESULTS = [
    "field",
    "field_error",
    "frequency",
    "linewidth",
    "contrast",
    "count_rate",
    "valid",
    "reason",
]
RAW = ["center", "sweeps", "locked", "repaired"]
SETUP = """
[limits]
max_power = "5 dBm"

[detector]
bias = "2.75 mT"
power = "0 dBm"
span = "30 MHz"
sweep_rate = "1 kHz"
dwell = "20 us"
direction = "up"
delay = "0 us"
integration_time = "20 ms"
drive = true
method = "likelihood"
harmonics = 3
transition = "lower"
zero_field_splitting = "2.87 GHz"
search_range = "5 mT"
min_frequency = "2.5 GHz"
max_frequency = "3.2 GHz"
tracking = "off"
actuator = "hop"
gradiometry = false
fork_frequency = "32768 Hz"
fork_amplitude = "20 nm"
line_profile = "lorentzian"
learned_linewidth = "11 MHz"
learned_contrast = 0.2
"""
SIMULATION = """
[simulation]
seed = 1
sample = "hematite"
pixel_size = "50 nm"
count_rate = "400 kHz"
contrast = 0.2
linewidth = "11 MHz"
delay = "0 us"
lo_latency = "10 ms"
hop_latency = "0.5 ms"
realtime = false
"""


def refuses(kind, action):
    try:
        action()
    except kind:
        return True
    return False


def assert_near(image, truth):
    assert image.valid.mean() > 0.8
    assert (abs(image.field - truth) < 6 * image.field_error).values[image.valid.values].all()


def numerics():
    sweep = demod.Sweep(center=2.87e9, span=30e6, rate=1e3, dwell=20e-6, delay=0, direction="up")
    line = demod.LineShape(linewidth=11e6, contrast=0.2, profile="lorentzian")
    assert (sweep.bins, sweep.signed_span) == (50, 30e6)
    detuning = (np.arange(50) + 0.5) * 0.6e6 - 18e6
    mean = 8 * (1 - 0.2 / (1 + (detuning / 5.5e6) ** 2))
    counts = np.random.default_rng(0).poisson(np.tile(mean, (3, 200)))
    for method in ("likelihood", "phase", "harmonics"):
        assert method in demod.METHODS
        found = demod.demodulate(counts, sweep, method, line, harmonics=3)
        assert isinstance(found, demod.Demodulation)
        assert found.valid.all()
        assert np.allclose(found.frequency, 2.873e9, rtol=0, atol=2e6)
    folded = counts.reshape(3, 200, 50).sum(1)
    found = demod.demodulate(folded, sweep, sweeps=200, profile="lorentzian")
    assert (found.frequency_error < 1e6).all()
    assert np.allclose([found.linewidth / 11e6, found.contrast / 0.2], 1, atol=0.4)
    assert np.allclose(found.count_rate, 400e3, rtol=0.1)
    flat = demod.Reason(demod.demodulate(np.full(50, 1000), sweep).reason)
    assert (flat, bool(flat.text)) == (demod.Reason.NO_DIP, True)
    names = [
        "VALID",
        "NO_PHOTONS",
        "NO_DIP",
        "OUTSIDE_WINDOW",
        "TWO_DIPS",
        "RETUNING",
        "NOT_SCANNED",
    ]
    assert [demod.Reason[name] for name in names] == list(range(7))
    assert (demod.GYROMAGNETIC_RATIO, demod.ZERO_FIELD_SPLITTING) == (28.025e9, 2.87e9)

    bound = demod.cramer_rao_sensitivity(line, 400e3, 30e6, offset=0.0, bins=50)
    assert 0 < demod.slope_sensitivity(line, 400e3) < bound
    assert demod.phase_sensitivity(line, 400e3, 30e6, approximate=False) > 0.9 * bound
    assert demod.fit_sensitivity(line, 400e3, 30e6, approximate=True) > 0
    assert min(demod.slew_limit(30e6, 0.01), demod.top_rate(line, 400e3, 30e6)) > 0
    advice = demod.recommend_settings(line, 400e3, field_range=500e-6, noise=10e-6, bins=50)
    assert isinstance(advice, demod.Recommendation)
    assert min(advice.span, advice.rate, advice.noise) > 0
    noise = np.random.default_rng(1).normal(0, 1e-5, (16, 16))
    times, deviation = demod.allan_deviation(noise.ravel(), sample_time=0.01)[:2]
    assert (times[0], deviation[0] > deviation[-1]) == (0.01, True)
    smooth = demod.denoise(noise, 0 * noise + 1e-5, noise < 1, pixel_size=(1, 1), standoff=None)
    assert smooth.std() < noise.std()


def imaging(store):
    wall = sim.Sample(field=lambda x, y: 100e-6 * np.tanh(x - 0.5), contrast=None, brightness=None)
    probe = sim.Probe(count_rate=400e3, contrast=0.2, linewidth=11e6, isotope="none")
    scope = sim.simulated_microscope(0, sample=wall, probe=probe, bias=2.75e-3, delay=0.0)
    assert isinstance(scope, sim.SimulatedMicroscope)
    nv, stage, height = scope.detector, scope.stage, Signal(name="height", value=2.0)
    assert isinstance(nv, specdemod.SpectrumDemodDetector)
    RE(plans.find_resonance(nv))
    assert abs(nv.learned_linewidth.get() - 11e6) < 4e6

    live = callbacks.LiveFieldImage("field", max_rate=2.0)
    focus = partial(plans.refocus, nv, scope.focus, width=1.0, points=5, seconds=0.02)
    options = {"snake": False, "angle": 0.0, "progress": False}
    scan = plans.raster_scan(
        nv, stage, x=X, y=Y, rate=50, retrace=True, signals=[height], between_lines=focus,
        every=1, md={"sample": "wall"}, **options,
    )  # fmt: skip
    (uid,) = RE(scan, live)
    live.figure.savefig("live.png")
    (header,) = store.db(sample="wall")
    image = specdemod.load_image(header)
    assert {*RESULTS, *RAW, "field_retrace", "height", "repair_time"} <= set(image)
    assert (image.uid, image.exit_status, image.span) == (uid, "success", 30e6)
    assert (image.field.dims, image.field.units, image.x.units) == (("y", "x"), "T", "µm")
    assert_near(image, scope.true_field(image.x, image.y))
    ours = header.start["specdemod"]
    assert (ours["x"], ours["rate"], ours["detector"]) == (list(X), 50, "nv")
    assert {f"nv_{name}" for name in [*RESULTS, *RAW, "row", "spectrum"]} <= set(header.table())
    assert store.client[uid]["primary"]["nv_spectrum"][0].shape == (8, 50)
    replay = callbacks.LiveFieldImage()
    for name, doc in header.documents():
        replay(name, callbacks.deserialize(callbacks.serialize(doc)))
    assert replay.figure.axes

    line = demod.LineShape(11e6, 0.2)
    again = reprocess(header, store, method="harmonics", line=line, delay=0.0, progress=False)
    assert load_image(store.db[again]).source == uid
    binned = specdemod.reprocess(header, store, binning=2, denoise=True, progress=False)
    assert load_image(store.db[binned]).field_denoised.shape == (1, 4)
    for name in ("image.gwy", "image.csv", "image.nc", "image.png"):
        assert Path(files.export_image(image, name, overwrite=True)).stat().st_size

    RE(plans.raster_scan(nv, (stage.x, stage.y), (0, 1, 3), Y, progress=False))
    RE(plans.photoluminescence_scan(nv, stage, X, Y, rate=200, signals=[height], **options))
    assert abs(load_image(store.db[-1]).count_rate.mean() / 400e3 - 1) < 0.1
    RE(plans.iso_b_scan(nv, stage, X, Y, fields=[100e-6, -100e-6], rate=100, **options))
    assert load_image(store.db[-1]).iso_b.notnull().all()
    RE(bp.grid_scan([nv], stage.y, *Y, stage.x, 0, 1, 3, snake_axes=True))
    assert_near(load_image(store.client[-1]), scope.true_field([0, 0.5, 1], [0, 0.2]))

    scope.inject_fault("dark_laser", after=0.4, times=None)
    broken = plans.raster_scan(nv, stage, X, (0, 1, 12), 50, progress=False)
    assert refuses(devices.InstrumentError, lambda: RE(broken))
    scope.clear_faults()
    RE(plans.resume_raster(nv, stage, store.db[-1], every=1, progress=False, md={"again": True}))
    assert load_image(store.db[-1]).field.notnull().all()


def standing_still(store):
    sample = sim.field_map(np.zeros((2, 2)), pixel_size=0.05)
    scope = sim.simulated_microscope(sample=sample, delay=20e-6, fork_amplitude=20e-9)
    nv, printed = scope.detector, []
    RE(plans.odmr_spectrum(nv, 2.75e9, 2.99e9, 0.2, power=0, select="upper"),
       callbacks.LiveSpectrum(out=printed.append))  # fmt: skip
    assert nv.transition.get() == "upper"
    assert abs(nv.start_center.get() - 2.947e9) < 3e6
    RE(plans.calibrate_delay(nv, 20.0, tolerance=5e-6), callbacks.LiveDelay(out=printed.append))
    assert abs(nv.delay.get() - 20e-6) < 15e-6
    RE(plans.sensitivity_benchmark(nv, spans=[30e6], integration_times=[0.01, 0.03], samples=30),
       callbacks.LiveSensitivity(out=printed.append))  # fmt: skip
    assert len(printed) >= 3

    scope.coil.put(50e-6)
    for tracking in ("bayes", "last", "off"):
        nv.tracking.put(tracking)
        RE(plans.time_trace(nv, duration=0.5, rate=50, progress=False), callbacks.LiveTrace(5.0))
        trace = load_trace(store.db[-1])
        assert trace.sizes["time"] == 25
        assert_near(trace, 50e-6)
    nv.configure({"gradiometry": True, "dwell": 5e-6, "fork_amplitude": 20e-9, "fork_phase": 0})
    RE(bp.count([nv], 3))
    assert {"gradient", "gradient_error"} <= set(specdemod.load_trace(store.db[-1]))
    keys = {"nv_sidebands", "nv_fork_weight", "nv_setting_changes"}
    assert keys <= set(store.db[-1].table())
    assert (nv.valid.get(), len(nv.spectrum.get())) == (True, 200)

    dark = sim.simulated_microscope(sample=sim.hematite(seed=1), probe=sim.Probe(contrast=0.0))
    assert refuses(devices.ResonanceNotFound, lambda: RE(plans.find_resonance(dark.detector)))


def own_instruments(store):
    Path("lab.toml").write_text(SETUP, encoding="utf-8")
    bench = make_bench()
    parts = {"awg": LabAWG(bench), "lo": LabLO(bench), "counter": LabCounter(bench)}
    with rack.load_microscope("lab.toml", stage=LabStage(bench), **parts) as scope:
        assert isinstance(scope, devices.Microscope)
        assert scope.lo.identify() == "Home-made lo"
        assert refuses(ValueError, lambda: scope.lo.power.put(8))
        scope.awg.load(devices.Chirp(span=30e6, rate=1e3, direction="up", offsets=(0.0,)))
        scope.counter.start(20e-6, fork=False)
        assert (len(scope.counter.read_bins(100)), scope.counter.elapsed_bins()) == (100, 100)
        scope.counter.finish()
        scope.stage.move_to(1.0, 2.0)
        assert (scope.stage.x.position, scope.stage.y.position) == (1.0, 2.0)
        for settings in ({}, {"tracking": "bayes"}, {"gradiometry": True, "dwell": 5e-6}):
            scope.detector.configure(settings)
            RE(plans.raster_scan(scope.detector, scope.stage, (-1, 1, 8), Y, 20, progress=False))
            image = load_image(store.db[-1])
            assert_near(image, true_field(image.x))
            assert (bench.lo["output"], bench.awg["output"]) == (False, False)
    assert sorted(bench.closed) == ["awg", "counter", "lo", "stage"]

    bench = make_bench()
    parts = {"awg": LabAWG(bench), "lo": LabLO(bench), "counter": LabCounter(bench)}
    detector = devices.SpectrumDemodDetector(name="tip", **parts)
    detector.bias.put(2.75e-3)
    RE(bp.count([detector], 2))
    assert store.db[-1].table()["tip_field"].abs().max() < 300e-6


def ready_made_instruments():
    frequency, output = Signal(name="f", value=2700.0), Signal(name="rf", value="OFF")
    lo = drivers.SignalLO(
        frequency=frequency, power=Signal(name="p", value=-20.0), output=output,
        frequency_unit=1e6, output_values=("OFF", "ON"), frequency_range=(2e9, 4e9),
        power_range=(-40, 10), settle_time=5e-3,
    )  # fmt: skip
    lo.frequency.put(2.75e9)
    assert frequency.get() == 2750
    assert drivers.IQCorrection(gain=1.01, phase=2.0, i_offset=0.0, q_offset=0.0).gain == 1.01
    assert drivers.PiezoAxis("ao0", 0.25, (0, 30), voltage_range=(0, 7.5)).volts == (0, 7.5)
    for generator in (drivers.SG380, drivers.SGS100A, drivers.SMB100A):
        assert issubclass(generator, devices.LocalOscillator)
    assert issubclass(drivers.SpectrumAWG, devices.AWG)
    assert issubclass(drivers.NICounter, devices.Counter)
    assert issubclass(drivers.NIStage, devices.Stage)

    Path("simulated.toml").write_text(SETUP + SIMULATION, encoding="utf-8")
    with specdemod.load_microscope("simulated.toml") as scope:
        findings = rack.check_microscope(scope, move_stage=0.0, report=None)
    assert all(isinstance(f, rack.Finding) and f.name and f.detail for f in findings)
    assert [f.remedy for f in findings if not f.passed] == []


def other_programs_files():
    megahertz = np.linspace(2850, 2890, 81)
    volts = 1 - 0.01 / (1 + ((megahertz - 2866) / 4) ** 2)
    volts += np.random.default_rng(0).normal(0, 2e-4, 81)
    np.savetxt("sweep.csv", np.column_stack([megahertz, volts]), delimiter=",")
    found = files.analyze_file(
        "sweep.csv", window=(2.85e9, 2.89e9), method="likelihood", peaks=False, per_sweep=False,
        frequency_column=1, signal_column=2, unit="MHz", plot="fit.png", overwrite=True,
    )  # fmt: skip
    assert isinstance(found, files.Analysis)
    assert (found.valid, found.sweeps) == (True, 1)
    assert abs(found.frequency - 2866e6) < 5 * found.frequency_error
    assert np.allclose([found.linewidth / 8e6, found.contrast / 0.01], 1, atol=0.2)


def commands(uid):
    data = ["--data", "data"]
    assert main(["runs", "wall", *data, "--plan", "raster_scan", "--limit", "0", "--json"]) == 0
    assert main(["export", "out.csv", *data, "--run", uid[:8], "--overwrite"]) == 0
    assert main(["analyze", "sweep.csv", "--unit", "MHz", "--json"]) == 0


numerics()
with open_store("data") as opened:
    assert isinstance(opened, Store)
    assert opened.location == Path("data").resolve()
    RE.subscribe(opened)
    imaging(opened)
    standing_still(opened)
    own_instruments(opened)
    first = next(iter(opened.client))
ready_made_instruments()
other_programs_files()
commands(first)
print("finished")
