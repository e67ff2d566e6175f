"""No name, type, width or value costs a run, or changes it."""

import bluesky.plans as bp
import numpy as np
import pytest
from bluesky import SupplementalData
from ophyd import Signal

from ophyd_specdemod import load_image
from ophyd_specdemod.plans import raster_scan
from tests.store.any_run import TRICKY, check_random_runs


class Panel:
    """One device with many readings."""

    name, parent = "panel", None

    def __init__(self, values):
        self.values = values

    def describe(self):
        return {key: {"source": "panel", "dtype": "number", "shape": []} for key in self.values}

    def read(self):
        return {
            k: {"value": v, "timestamp": float(n)} for n, (k, v) in enumerate(self.values.items())
        }


@pytest.mark.parametrize("examples", [3, pytest.param(30, marks=pytest.mark.exhaustive)])
def test_any_valid_run_comes_back_equal(store, examples):
    check_random_runs(store, examples)


@pytest.mark.slow
def test_an_awkward_baseline_costs_neither_itself_nor_the_image(RE, docs, scope, store):
    values = {name: float(n) for n, name in enumerate(TRICKY) if name not in ("time", "seq_num")}
    values |= {"ticks": np.uint64(2**64 - 1)} | {f"s{n}": n / 2 for n in range(1900)}
    RE.preprocessors.append(SupplementalData(baseline=[Panel(values)]))
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 4), (0, 1, 2)), store)
    header, stream = store.db[uid], store.client[uid]["baseline"]
    np.testing.assert_array_equal(load_image(header).field, docs.image().field)
    table = header.table("baseline")
    assert {name: table[name].tolist() for name in values} == {n: [v, v] for n, v in values.items()}
    assert set(values) <= set(stream) & set(stream.keys())
    for name in ("T", "t", "ts_x", "ticks", "s1899"):
        assert stream[name].read().tolist() == [values[name]] * 2
    assert list(header.data("_x", "baseline")) == [values["_x"]] * 2
    times = header.v2["baseline"]["timestamps"].read()
    for name in ("x", "ts_x", "s1899"):
        recorded = [event["timestamps"][name] for event in docs.events("baseline")]
        assert times[f"ts_{name}"].values.tolist() == recorded


def test_a_large_float_keeps_its_value_and_can_be_searched_for(RE, store):
    (uid,) = RE(
        bp.count([Signal(name="a", value=1.0)]), store, spins=1.76e17, limits=[-np.inf, 1e99]
    )
    (header,) = store.db(spins=1.76e17)
    assert (header.uid, header.start["limits"]) == (uid, [-np.inf, 1e99])
    assert repr(header.start["spins"]) == "1.76e+17"
