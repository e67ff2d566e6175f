"""How well each tracker holds the resonance, all simulated.

python -m benchmarks.tracking [coil] [slew] [relock] [maps] [cost] [--seeds N] [--map MAP.npy ...]
"""

import time
from itertools import product
from unittest import mock

import numpy as np

from benchmarks.scans import RE, WRONG, main, over_map, scan
from ophyd_specdemod.plans import find_resonance, time_trace
from ophyd_specdemod.plans._repair import Repairer
from ophyd_specdemod.sim import Probe, Sample, simulated_microscope

FLAT = Sample(lambda x, y: 0 * x)
COIL_PROBE = Probe(count_rate=950e3, contrast=0.18, linewidth=12e6)
TRACKERS = ("last", "bayes")


def run(plan):
    events = []
    RE(plan, {"event": lambda _, doc: events.append(doc["data"])})
    return {key[3:]: np.array([event[key] for event in events]) for key in events[0]}


def tones(amplitude, speed=1.0):
    return lambda t: amplitude * sum(np.sin(2 * np.pi * f * speed * t) for f in (0.8, 4))


def locked_on(seed, tracking, actuator="hop", probe=None):
    scope = simulated_microscope(seed, sample=FLAT, probe=probe)
    RE(find_resonance(scope.detector))
    scope.detector.configure({"tracking": tracking, "actuator": actuator})
    return scope


def trace(scope, waveform, rate, duration=5.0):
    """The trace's values, and each sample's error."""
    origin = scope.counter.now()
    scope.coil.play(waveform)
    values = run(time_trace(scope.detector, duration, rate, progress=False))
    values = {name: array.ravel() for name, array in values.items()}
    values["time"] = values["elapsed"] + scope.counter.started_at - origin
    return values, np.abs(values["field"] - waveform(values["time"]))


def score(results):
    error = np.concatenate([error.ravel() for _, error in results])
    valid = np.concatenate([values["valid"].ravel() for values, _ in results])
    worst = max(np.mean(error > WRONG) for _, error in results)
    return (
        f"wrong {np.mean(error > WRONG):7.3%} (worst seed {worst:7.3%})  "
        f"wrong yet valid {np.mean(valid & (error > WRONG)):6.3%}  valid {valid.mean():7.2%}  "
        f"median {np.median(error) * 1e6:5.1f} µT"
    )


def coil(seeds, _):
    cases = [
        (50, 0.2e-3, "lo", COIL_PROBE, ["off"]),
        (50, 0.8e-3, "lo", COIL_PROBE, ["off", *TRACKERS]),
        (50, 0.8e-3, "hop", COIL_PROBE, TRACKERS),
        (200, 0.8e-3, "hop", None, TRACKERS),
        (1000, 0.8e-3, "hop", None, TRACKERS),
    ]
    for rate, amplitude, actuator, probe, trackers in cases:
        for tracking in trackers:
            scopes = [locked_on(seed, tracking, actuator, probe) for seed in seeds]
            results = [trace(scope, tones(amplitude), rate) for scope in scopes]
            name = f"{'coil' if probe else 'imaging'} probe, {rate} Hz, {amplitude * 1e3} mT"
            print(f"{name:31} {actuator:3} {tracking:5} {score(results)}")


def slew(seeds, _):
    for speed in (0.25, 0.5, 1.0):
        for rate in (100, 200, 500, 1000):
            for tracking in TRACKERS:
                waveform = tones(0.8e-3, speed)
                results = [trace(locked_on(s, tracking, "lo"), waveform, rate) for s in seeds]
                peak = 0.8 * 2 * np.pi * 4.8 * speed
                print(f"LO alone, {peak:3.0f} mT/s, {rate:4} Hz {tracking:5} {score(results)}")


def relock(seeds, _):
    for event in ("3 mT jump", "0.5 s dark"):
        for rate, actuator in [(100, "hop"), (100, "lo"), (1000, "hop")]:
            for tracking in TRACKERS:
                delays = [_relock(locked_on(s, tracking, actuator), event, rate) for s in seeds]
                print(f"{event}, {rate:4} Hz, {actuator:3} {tracking:5} within {max(delays):.2f} s")


def _relock(scope, event, rate):
    """Seconds from the disturbance's end until a tenth of a second passes with nothing wrong."""
    if event == "3 mT jump":
        values, error = trace(scope, lambda t: 3e-3 * (t > 1), rate, 3.0)
    else:
        for after, light in ((0.5, 0.0), (1.0, 1.0)):
            scope.world.laser.change(scope.counter.now() + after, light)
        # The field moves on by 2 mT in the dark.
        values, error = trace(scope, lambda t: np.interp(t, [0.5, 1], [0, 2e-3]), rate, 3.0)
    after, length = values["time"] > 1, rate // 10
    held = np.convolve(error[after] < WRONG, np.ones(length), "valid") == length
    return values["time"][after][held.argmax()] - 1 if held.any() else np.inf


def maps(seeds, paths):
    """Only `bayes` goes back for lost pixels, so it is also shown without that."""
    cases = [
        ("last", "last", True),
        ("bayes, no repairs", "bayes", False),
        ("bayes", "bayes", True),
    ]
    for path, rate, (name, tracking, repairs) in product(paths, (100, 500), cases):
        repair = Repairer.repair if repairs else _no_repair
        with mock.patch.object(Repairer, "repair", repair):
            scans = [scan(*over_map(s, path, {"tracking": tracking}), rate) for s in seeds]
        results = [(one.values, np.abs(one.error)) for one in scans]
        spent = max(one.values["repair_time"].sum() * rate / len(one.truth) for one in scans)
        print(f"{path.stem}, {rate} px/s {name:17} {score(results)}  repairs +{spent:.1%}")


def _no_repair(self, series, order):
    yield from ()
    return series


def cost(*_):
    """Time from one pixel's bins arriving to asking for the next, plus its share of estimating."""
    for tracking in TRACKERS:
        scope = locked_on(0, tracking)
        stamps = []

        def timed_read(count, read=scope.counter.read_bins, stamps=stamps):
            stamps.append(time.perf_counter())
            bins = read(count)
            stamps.append(time.perf_counter())
            return bins

        scope.counter.read_bins = timed_read
        trace(scope, tones(0.8e-3, 0.25), 100, 20.0)
        deciding = np.median(np.diff(stamps)[1::2])
        acquisition = scope.detector.acquisition()
        acquisition.microwaves.switch_on()
        visits = acquisition.record(50)
        began = time.perf_counter()
        for _ in range(20):
            acquisition.reducer.reduce({"": visits})
        estimating = (time.perf_counter() - began) / 1000
        print(
            f"{tracking:5} deciding {deciding * 1e6:4.0f} µs, "
            f"estimating {estimating * 1e6:3.0f} µs a pixel: "
            f"{(deciding + estimating) / 0.01:.1%} of its 10 ms"
        )


if __name__ == "__main__":
    main(__doc__, coil, slew, relock, maps, cost)
