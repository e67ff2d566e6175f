"""Demodulating a stored run again, into a new run."""

import time
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import fields
from itertools import chain, groupby
from typing import Any

import event_model
import numpy as np
from tqdm.auto import tqdm

from ..checks import finite, one_of, whole
from ..demod import METHODS, LineShape, Method
from ..demod import denoise as denoised
from ..demod.calibration import parse
from ..demod.visits import Visits
from ..devices.settings import Settings
from ..documents import (
    FORMAT_VERSION,
    METADATA_KEY,
    PER_BIN,
    RESULTS,
    Layout,
    StoredRun,
    calibration_text,
    data_key,
    kind_of,
    middle_of,
    quantity_of,
    stem_of,
)
from ..imaging import bin_rows, binned_extent, only_visit, with_placement, zeroed
from ._lag import LagCorrection

Values = dict[str, Any]
_READ_BYTES = 8_000_000
_RAW = [field.name for field in fields(Visits)]


def reprocess(
    run: Any,
    store: Callable[[str, Any], object],
    *,
    method: Method | None = None,
    line: LineShape | None = None,
    delay: float | None = None,
    calibration: Any = None,
    lag: float | None = None,
    binning: int = 1,
    denoise: bool = False,
    progress: bool = True,
) -> str:
    """Demodulate `run` again and give the result to `store` as a new run. Returns its uid.

    Settings left out stay as recorded. The new run names its source and holds no spectra;
    reprocessing it starts from that source again.

    Parameters
    ----------
    run
        A stored image, trace or count, such as ``store.db[-1]``.
    store
        Takes the new run's documents.
    method
        "likelihood", "phase" or "harmonics".
    line
        The resonance's shape, which is then held fixed and not followed.
    delay
        Seconds by which the counter lagged the sweep.
    calibration
        A stored run of `calibrate`, or "" for none. It brings its delay.
    lag
        Seconds by which the stage really lagged. A raster's rows are moved to match.
    binning
        Join this many pixels along each axis of a raster.
    denoise
        Add `field_denoised` to a raster.
    progress
        Show a progress bar.
    """
    source = StoredRun(run)
    if "source" in source.ours:
        source = source.sibling(source.ours["source"])
    parts = [part for part in source.parts() if part.stream is not None]
    changes = _calibrated(calibration) | _changes(method, line, delay)
    binning = whole("binning", binning)
    _check(source, parts, binning, denoise)
    first = parts[0]
    ours = {**first.ours, "format_version": FORMAT_VERSION, "source": first.start["uid"]}
    ours["kind"] = kind_of(first.start)
    ours.pop("continues", None)
    ours.pop("bytes", None)

    start = {k: v for k, v in first.start.items() if k not in ("uid", "time", "scan_id")}
    start |= {METADATA_KEY: ours, "plan_name": "reprocess"}
    start["plan_args"] = changes | {"binning": binning, "denoise": bool(denoise)}
    if text := changes.get("calibration"):
        start["plan_args"]["calibration"] = parse(text).run
    if lag is not None:
        start["plan_args"]["lag"] = ours["lag"] = lag
    if binning > 1:
        # Dropping the pixels left over moves the middle.
        ours["pivot"] = middle_of(ours["x"], ours["y"])
        ours |= {axis: binned_extent(ours[axis], binning) for axis in "xy"} | {"signals": []}
        start["shape"] = [ours["y"][2], ours["x"][2]]

    estimators = [_Estimator(part, changes, line is not None, lag) for part in parts]
    total = sum(estimator.events for estimator in estimators)
    with tqdm(
        total=total, unit=" events", desc="Reprocess", disable=not progress, mininterval=0.5
    ) as bar:
        events: Iterator[Values]
        if binning == 1:
            events = (e.demodulate(values) for e in estimators for values in e.read(bar.update))
        else:
            events = _binned(estimators, binning, bar.update)
        if denoise:
            events = _with_denoised(list(events), Layout.of(start, first.descriptor))
        return _emit(store, start, first, changes, events)


class _Estimator:
    """One stored run's events, through the path that they took live."""

    def __init__(self, run: StoredRun, changes: Values, held: bool, lag: float | None) -> None:
        self.lag = LagCorrection(run, lag)
        self._run, self._prefix = run, f"{run.detector}_"
        settings = _true_span(Settings.of(run.settings | changes), Settings.of(run.settings), run)
        self.reducer = settings.reducer(kind_of(run.start) == "raster", held)
        keys = run.descriptor["data_keys"]
        self._large = [key for key in keys if stem_of(self._name(key)) in PER_BIN]
        unread = {*PER_BIN, *RESULTS, "gradient", "gradient_error"}
        self._columns = run.columns(
            key
            for key, about in keys.items()
            if stem_of(self._name(key)) not in unread and "external" not in about
        )
        self.events = len(self._columns["seq_num"])

    def read(self, tick: Callable[[], object]) -> Iterator[Values]:
        """Each event by name. Other devices' keys stay as they are, under "others"."""
        keys = self._run.descriptor["data_keys"]
        size = sum(4 * np.prod(keys[key]["shape"]) for key in self._large)
        step = max(int(_READ_BYTES // size), 1)
        for first in range(0, self.events, step):
            rows = slice(first, min(first + step, self.events))
            block = {key: values[rows] for key, values in self._columns.items()}
            block |= {key: self._run.rows(key, rows) for key in self._large}
            for index in range(rows.stop - first):
                values: Values = {"others": {}}
                for key, column in block.items():
                    if key == "seq_num" or (
                        key.startswith(self._prefix) and quantity_of(self._name(key))
                    ):
                        values[self._name(key)] = column[index]
                    else:
                        values["others"][key] = column[index]
                yield values
                tick()

    def demodulate(self, values: Values) -> Values:
        single = np.ndim(values["center"]) == 0
        passes = {}
        for suffix in [name.removeprefix("center") for name in values if name.startswith("center")]:
            raw = {n: values[n + suffix] for n in _RAW if n + suffix in values}
            passes[suffix] = Visits.of(
                {n: np.asarray(v)[None] if single else v for n, v in raw.items()}
            )
        found = self.reducer.reduce(passes)
        values |= only_visit(found) if single else found
        results = {name: v for name, v in values.items() if stem_of(name) not in PER_BIN}
        return self.lag.results(zeroed(with_placement(results)))

    def _name(self, key: str) -> str:
        return key.removeprefix(self._prefix)


def _binned(parts: list[_Estimator], n: int, tick: Callable[[], object]) -> Iterator[Values]:
    """A resumed scan may have played other sweep tables. Rows across that seam are not joined."""
    for _, group in groupby(parts, lambda part: part.reducer.model.tables):
        alike = list(group)
        rows = (part.lag.visits(values) for part in alike for values in part.read(tick))
        yield from bin_rows(rows, n, alike[0].reducer)


def _calibrated(calibration: Any) -> Values:
    if calibration is None:
        return {}
    if not (text := calibration_text("calibration", calibration)):
        return {"calibration": ""}
    return {"calibration": text} | parse(text).detector_settings


def _true_span(new: Settings, old: Settings, run: StoredRun) -> Settings:
    """An analog source swept further or less far than the run took it to."""
    if not new.calibration or new.span_scale == old.span_scale:
        return new
    if (old.tracking != "off" or old.both) and old.actuator == "hop":
        raise ValueError(
            f"{run} hopped with another deviation than this calibration found, and where its "
            "windows were cannot be worked out. Reprocess it with delay= alone."
        )
    return new.with_span_of(old)


def _changes(method: str | None, line: LineShape | None, delay: float | None) -> Values:
    changes: Values = {}
    if method is not None:
        changes["method"] = one_of("method", method, METHODS)
    if delay is not None:
        changes["delay"] = finite("delay", delay)
    if line is not None:
        if not isinstance(line, LineShape):
            raise ValueError(f"line must be a LineShape, not {line!r}.")
        changes["learned_linewidth"], changes["learned_contrast"] = line.linewidth, line.contrast
        changes["line_profile"] = line.profile
    return changes


def _check(source: StoredRun, parts: list[StoredRun], binning: int, denoise: bool) -> None:
    first = parts[0] if parts else source
    keys = first.descriptor.get("data_keys", {})
    if f"{first.detector}_spectrum" not in keys or f"{first.detector}_field" not in keys:
        raise ValueError(f"{source} holds no spectra. Choose a field image, a trace or a count.")
    kind = kind_of(first.start)
    key = f"{first.detector}_setting_changes"
    scanned = key in keys and len(set(first.columns([key])[key])) > 1
    if kind not in ("raster", "trace", "stock") or scanned or "_config_updates" in first.descriptor:
        raise ValueError(f"{source} changed its settings as it went, so it cannot be reprocessed.")
    if (binning > 1 or denoise) and kind != "raster":
        raise ValueError(f"{source} is not a raster_scan, which binning and denoising need.")
    if denoise and "frames" in first.ours:
        raise ValueError(
            f"{source} has frames, which are combined on loading. Give the field, field_error and "
            "valid of load_image to ophyd_specdemod.demod.denoise."
        )
    if binning > 1 and binning > min(first.ours["x"][2], first.ours["y"][2]):
        raise ValueError(f"A binning of {binning} is more than the image is high or wide.")


def _with_denoised(events: list[Values], layout: Layout | None) -> Iterator[Values]:
    if layout is None or not events:
        return
    rows = [int(values["row"]) for values in events]
    field, error = np.full((2, *layout.shape), np.nan)
    valid = np.zeros(layout.shape, bool)
    for name, image in (("field", field), ("field_error", error), ("valid", valid)):
        image[rows] = [values[name] for values in events]
    dy, dx = (abs(a[1] - a[0]) if len(a) > 1 else 0.0 for a in (layout.y, layout.x))
    smooth = denoised(field, error, valid, pixel_size=(dy or dx or 1.0, dx or dy or 1.0))
    for row, values in zip(rows, events, strict=True):
        yield values | {"field_denoised": smooth[row]}


def _emit(
    store: Callable[[str, Any], object],
    start: Values,
    source: StoredRun,
    changes: Mapping[str, Any],
    events: Iterator[Values],
) -> str:
    if (first := next(events, None)) is None:
        raise ValueError(f"{source} holds too few rows to reprocess.")
    detector, old = source.detector, source.descriptor

    def data_of(values: Values) -> Values:
        own = {f"{detector}_{n}": v for n, v in values.items() if n not in ("others", "seq_num")}
        plain = own | values.get("others", {})
        return {key: v.item() if isinstance(v, np.generic) else v for key, v in plain.items()}

    keys: dict[str, Any] = {}
    for key, value in data_of(first).items():
        quantity = (
            quantity_of(key.removeprefix(f"{detector}_"))
            if key not in first.get("others", ())
            else None
        )
        keys[key] = (
            data_key(quantity, "specdemod", np.shape(value)) | {"object_name": detector}
            if quantity
            else old["data_keys"][key]
        )
    configuration = deepcopy(old["configuration"])
    configuration[detector]["data"] |= {f"{detector}_{name}": v for name, v in changes.items()}
    if "calibration" in changes:
        # Format 1 had no such setting.
        text = {"source": "specdemod", "dtype": "string", "shape": []}
        configuration[detector]["data_keys"].setdefault(f"{detector}_calibration", text)
        configuration[detector]["timestamps"].setdefault(f"{detector}_calibration", time.time())
    object_keys: dict[str, list[str]] = {}
    for key, about in keys.items():
        object_keys.setdefault(about.get("object_name", key), []).append(key)

    run = event_model.compose_run(metadata=start)
    store("start", run.start_doc)
    stream = run.compose_descriptor(
        "primary", keys, old.get("hints", {}), configuration, object_keys
    )
    store("descriptor", stream.descriptor_doc)
    ending = "abort"
    try:
        for count, values in enumerate(chain([first], events), 1):
            # A stock grid's pixels are placed by their sequence numbers.
            seq_num = count if "row" in values else int(values["seq_num"])
            stamps = dict.fromkeys(keys, time.time())
            store("event", stream.compose_event(data_of(values), stamps, seq_num, validate=False))
        ending = "success"
    finally:
        store("stop", run.compose_stop(ending))
    return str(run.start_doc["uid"])
