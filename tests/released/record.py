"""Records what a release stores and offers. Run with that release installed: record.py OUT

`data.zip`, `loaded.zip` and `api.json` were recorded with commit 876e99e, and never change.
"""

import importlib
import inspect
import json
import shutil
import sys
import tempfile
import zipfile
from contextlib import suppress
from pathlib import Path

import bluesky.plans as bp
import numpy as np
from bluesky import RunEngine, SupplementalData
from ophyd import Signal

from ophyd_specdemod import load_image, load_trace, open_store, reprocess
from ophyd_specdemod.plans import find_resonance, raster_scan, resume_raster, time_trace
from ophyd_specdemod.sim import simulated_microscope

PACKAGES = ["", ".callbacks", ".cli", ".demod", ".devices", ".drivers", ".files", ".plans"]
PACKAGES += [".rack", ".reprocessing", ".sim", ".store"]
X, Y = (0, 0.5, 12), (0, 0.1, 3)


def scan_everything(store):
    def run(label, plan, baseline=(), watcher=None, **settings):
        scope, engine = simulated_microscope(fork_amplitude=20e-9), RunEngine(context_managers=[])
        engine.preprocessors.append(SupplementalData(baseline=list(baseline)))
        engine(find_resonance(scope.detector))
        scope.detector.configure(settings)
        engine(plan(scope.detector, scope.stage), [store, *filter(None, [watcher])], label=label)

    def raster(rate=50, **options):
        return lambda nv, stage: raster_scan(nv, stage, X, Y, rate, progress=False, **options)

    def fail_after_a_line(name, doc):
        if name == "event":
            raise InterruptedError

    height = Signal(name="height", value=1.5)
    run("flown", raster(md={"sample": "film µ"}), baseline=[Signal(name="note", value="tip A")])
    run("tracked", raster(), tracking="bayes")
    run("retrace", raster(retrace=True, angle=30, signals=[height]))
    run("gradiometry", raster(20), gradiometry=True, dwell=5e-6)
    run("trace", lambda nv, _: time_trace(nv, 0.6, 50, progress=False))
    run("count", lambda nv, _: bp.count([nv, height], 4))
    run("grid", lambda nv, s: bp.grid_scan([nv], s.y, 0, 0.1, 2, s.x, 0, 0.2, 3, snake_axes=True))
    reprocess(store.db[-1], store, method="harmonics", progress=False)
    with suppress(InterruptedError):
        run("interrupted", raster(), watcher=fail_after_a_line)
    run("resumed", lambda nv, stage: resume_raster(nv, stage, store.db[-1], progress=False))


def loaded(store):
    """Each run's documents without their events, and every array that can be read from it."""
    runs, arrays = {}, {}
    for uid, run in store.client.items():
        documents = [pair for pair in run.documents() if pair[0] != "event"]
        is_trace = run.start["label"] in ("trace", "count")
        dataset = (load_trace if is_trace else load_image)(run)
        runs[uid] = {"documents": documents, "attrs": dataset.attrs}
        arrays |= {f"{uid}/loaded/{k}": v.values for k, v in dataset.variables.items()}
        for stream in run:
            arrays |= {
                f"{uid}/{stream}/{k}": v.values for k, v in run[stream].read().variables.items()
            }
    return runs, arrays


def scan_what_the_catalog_refuses(folder):
    """Keys that differ only in case left a run half in the catalog, and whole in its journal."""
    scope, engine, fields = simulated_microscope(), RunEngine(context_managers=[]), []
    baseline = [Signal(name="T", value=4.2), Signal(name="t", value=1.0)]
    engine.preprocessors.append(SupplementalData(baseline=baseline))
    engine.subscribe(lambda _, doc: fields.append(doc["data"].get("nv_field")), "event")
    with open_store(folder) as store:
        engine(raster_scan(scope.detector, scope.stage, X, Y, progress=False), store)
    return np.array([line for line in fields if line is not None])


def parameters_of(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    marks = {"POSITIONAL_OR_KEYWORD": "", "KEYWORD_ONLY": "*"}
    return " ".join(
        marks[p.kind.name] + p.name + "=" * (p.default is not p.empty)
        for p in found
        if p.kind.name in marks
    )


def public_api():
    """Parameters by dotted name. * marks one that is keyword-only, and = one with a default."""
    api = {}
    for package in PACKAGES:
        module = importlib.import_module(f"ophyd_specdemod{package}")
        for name in module.__all__:
            item = getattr(module, name)
            api[f"{module.__name__}:{name}"] = parameters_of(item)
            for member in vars(item) if inspect.isclass(item) and package else ():
                if not member.startswith("_"):
                    api[f"{module.__name__}:{name}.{member}"] = parameters_of(getattr(item, member))
    return api


def record(out):
    with tempfile.TemporaryDirectory() as scratch:
        with open_store(Path(scratch, "data")) as store:
            scan_everything(store)
            runs, arrays = loaded(store)
        arrays["stuck/field"] = scan_what_the_catalog_refuses(Path(scratch, "stuck"))
        shutil.make_archive(out / "data", "zip", scratch)
    with zipfile.ZipFile(out / "loaded.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("runs.json", json.dumps(runs))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w") as file:
                np.save(file, array, allow_pickle=False)
    (out / "api.json").write_text(json.dumps(public_api(), indent=0) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
