"""What `reconstruct` takes from an image and from its caller, and what it refuses."""

import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from ophyd_specdemod.reconstruction import reconstruct
from tests.reconstruction.sources import MOMENT, Scan, flake

SCAN = Scan((20, 24))
IMAGE = flake(SCAN, centre=0j, size=0.5e-6 + 0.4e-6j).image()
RECORDED = {"standoff": 80e-9, "nv_theta": 54.7, "nv_phi": 30.0}


def quickly(image, source="magnetization", **options):
    return reconstruct(image, source, **{"method": "fourier"} | options)


def with_x(values, units="µm"):
    return IMAGE.assign_coords(x=("x", values, {"units": units}))


def test_recorded_geometry_is_used_unless_it_is_given():
    typed = quickly(IMAGE, **SCAN.geometry)
    xarray.testing.assert_identical(quickly(IMAGE.assign_attrs(RECORDED)), typed)
    stale = IMAGE.assign_attrs(RECORDED | {"nv_phi": 200.0})
    xarray.testing.assert_identical(quickly(stale, phi=30), typed)


@pytest.mark.parametrize(("key", "unset"), [("standoff", 0), ("nv_theta", -999), ("nv_phi", -999)])
def test_geometry_is_never_guessed(key, unset):
    without = {name: value for name, value in RECORDED.items() if name != key}
    for attrs in (without, without | {key: unset}):
        with pytest.raises(ValueError, match=f"probe's {key.removeprefix('nv_')}\\."):
            quickly(IMAGE.assign_attrs(attrs))


def test_a_turn_is_known_from_the_stage_positions_alone():
    places = Scan(SCAN.shape, angle=-70).places() * 1e6
    bare = IMAGE.assign_coords(stage_x=(("y", "x"), places.real), stage_y=(("y", "x"), places.imag))
    stated = quickly(IMAGE.assign_attrs(angle=-70), "current", **SCAN.geometry)
    found = quickly(bare.isel(x=slice(None, None, -1)), "current", **SCAN.geometry)
    np.testing.assert_allclose(found.current_x[:, ::-1], stated.current_x, atol=1e-6)


def test_the_zero_is_where_the_caller_says():
    image = IMAGE.isel(x=slice(None, None, -1))
    box = (image.x > -0.2) & (image.x < 0)
    result = quickly(image, **SCAN.geometry, empty=box)
    assert abs(result.magnetization.where(box).mean()) < 1e-9 * MOMENT
    assert result.magnetization[0].mean() < -0.1 * MOMENT


def test_coarse_pixels_bring_a_caution():
    with pytest.warns(UserWarning, match="finer pixels"):
        result = quickly(IMAGE, standoff=15e-9, theta=54.7, phi=30)
    assert "3.3 times the stand-off" in result.caution


@pytest.mark.parametrize("source", ["magnetization", "current"])
def test_a_flat_map_has_no_source(source):
    flat = IMAGE[["field"]] * 0 + 1e-3
    result = reconstruct(flat, source, standoff=80e-9, theta=90, phi=0)
    assert np.abs(next(iter(result.values()))).max() < 1e-12
    assert result.offset == pytest.approx(1e-3)


@settings(max_examples=10)
@given(st.floats(0, 180), st.floats(-360, 360), st.floats(-5e-3, 5e-3), st.floats(-1, 1))
def test_the_bias_and_what_invalid_pixels_hold_do_not_matter(theta, phi, bias, junk):
    geometry = {"standoff": 80e-9, "theta": theta, "phi": phi}
    image = IMAGE.assign(field_error=IMAGE.field_error * 10)
    other = image.assign(field=image.field.where(image.valid, junk) + bias)
    first, second = (quickly(one, **geometry) for one in (image, other))
    np.testing.assert_allclose(second.magnetization, first.magnetization, atol=1e-6 * MOMENT)
    assert second.offset - first.offset == pytest.approx(bias, abs=1e-9)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (IMAGE, {"standoff": 80}, "give 80e-9"),
        (IMAGE, {"standoff": 0.08}, "give 80e-9"),
        (IMAGE, {"standoff": 80e-6}, "does not suit"),
        (IMAGE, {"standoff_error": 5}, "give 5e-9"),
        (IMAGE, {"thickness": 10}, "give 10e-9"),
        (IMAGE, {"theta": -5}, "0 to 180"),
        (IMAGE, {"phi": np.nan}, "finite"),
        (IMAGE, {"direction": (1, 0, 0)}, r"\(theta, phi\)"),
        (IMAGE, {"source": "current", "direction": (90, 0)}, "only for"),
        (IMAGE, {"source": "vector", "height": 100}, "in metres"),
        (IMAGE, {"source": "charge"}, "one of"),
        (IMAGE, {"cutoff": 1e-7}, "only for"),
        (IMAGE, {"empty": np.zeros(SCAN.shape, bool)}, "at least one"),
        (IMAGE.field, {}, "Dataset with `field`"),
        (IMAGE.isel(y=[0]), {}, "at least 8 × 8"),
        (IMAGE.assign(valid=IMAGE.valid & False), {}, "no valid pixel"),
        (IMAGE.assign(field=IMAGE.field * 1e6), {}, "Give it in tesla"),
        (IMAGE.assign(field=IMAGE.field.assign_attrs(units="Hz")), {}, "unknown units 'Hz'"),
        (with_x(IMAGE.x.values, "V"), {}, "unknown units 'V'"),
        (with_x(IMAGE.x.values, ""), {}, "x has no units"),
        (with_x(IMAGE.x.values, "m"), {}, "axes' units"),
        (with_x(np.geomspace(1, 2, 24)), {}, "not evenly spaced"),
        (xarray.Dataset({"field": (("y", "x"), np.broadcast_to(0.0, (10**5, 10**5)))}), {}, "Crop"),
    ],
)
def test_a_slip_gets_one_line(image, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        reconstruct(image, **{"source": "magnetization"} | SCAN.geometry | options)
    assert "\n" not in str(caught.value)
