"""Beside apstools, which holds databroker at 1.2.5. `.ci/lowest` runs these."""

from importlib.metadata import version

import pytest
import xarray

from ophyd_specdemod import load_image, load_trace
from ophyd_specdemod.plans import raster_scan, resume_raster, time_trace

pytestmark = pytest.mark.skipif(
    not version("databroker").startswith("1."), reason="needs databroker 1"
)


def test_the_store_works_through_its_client_and_says_so(RE, docs, scope, store):
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 8), (0, 1, 3)), store)
    xarray.testing.assert_equal(load_image(store.client[-1]), docs.image())
    with pytest.raises(RuntimeError, match=r"^store.db needs databroker 2.*store.client.*\Z"):
        _ = store.db


def test_its_own_catalogs_give_images_and_traces(RE, docs, scope):
    import databroker

    def fail(name, doc):
        if name == "event" and doc["seq_num"] == 2:
            raise OSError

    db = databroker.temp()
    RE.subscribe(db.insert)
    (uid,) = RE(raster_scan(scope.detector, scope.stage, (0, 1, 8), (0, 1, 3)))
    for run in (db[uid], db.v2[uid]):
        xarray.testing.assert_equal(load_image(run), docs.image())

    RE(time_trace(scope.detector, 0.2, 100))
    assert load_trace(db[-1]).field.values.tolist() == docs.column("nv_field").ravel()[:20].tolist()

    with pytest.raises(OSError, match=r"^$"):
        RE(raster_scan(scope.detector, scope.stage, (0, 1, 8), (0, 1, 6)), fail)
    RE(resume_raster(scope.detector, scope.stage, db[-1]))
    assert load_image(db[-1]).field.notnull().all()
