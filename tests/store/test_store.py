import bluesky.plans as bp
import databroker
import numpy as np
import pytest
import xarray

from ophyd_specdemod import load_image
from ophyd_specdemod.callbacks import LiveFieldImage
from ophyd_specdemod.plans import raster_scan


def pixels(live):
    live.figure.canvas.draw()
    return np.asarray(live.figure.canvas.buffer_rgba())


@pytest.mark.parametrize("columns", [1, 20])
def test_a_raster_comes_back_whole(RE, docs, scope, store, columns):
    live, replayed, db = LiveFieldImage(), LiveFieldImage(), store.db
    plan = raster_scan(scope.detector, scope.stage, (0, 1, columns), (0, 1, 3), md={"n": columns})
    (uid,) = RE(plan, [store, live])
    assert isinstance(db, databroker.Broker)
    header = db[-1]
    assert [found.uid for found in db(n=columns)] == [header.uid] == [uid]
    assert np.array_equal(np.stack(header.table()["nv_spectrum"]), docs.column("nv_spectrum"))
    for image in (load_image(header), load_image(store.client[uid])):
        xarray.testing.assert_equal(image, docs.image())
        assert all("units" in variable.attrs for variable in image.variables.values())
        assert (image.span, image.format_version, image.exit_status) == (30e6, 2, "success")
    for name, doc in header.documents():
        replayed(name, doc)
    assert np.array_equal(pixels(replayed), pixels(live))


def test_a_grid_scan_is_an_image_and_a_count_is_not(RE, docs, scope, store):
    stage = scope.stage
    (uid,) = RE(bp.grid_scan([scope.detector], stage.y, 0, 1, 2, stage.x, 0, 1, 3), store)
    xarray.testing.assert_equal(load_image(store.db[uid]), docs.image())
    (uid,) = RE(bp.count([scope.detector], 3), store)
    assert store.db[uid].table()["nv_field"].tolist() == docs.column("nv_field").tolist()
    with pytest.raises(ValueError, match="not an image"):
        load_image(store.db[uid])
