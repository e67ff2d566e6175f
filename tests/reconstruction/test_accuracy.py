"""Reconstructions against fields that were worked out in real space."""

from dataclasses import replace

import numpy as np
import pytest
import xarray

from ophyd_specdemod.reconstruction import reconstruct
from tests.reconstruction.sources import (
    BOHR_PER_NM2,
    CASES,
    FAR,
    MOMENT,
    Scan,
    bar,
    flake,
    polygons,
    random_case,
    smooth_flake,
    strip,
)
from tests.support import rms

SMALL = Scan((48, 56))
PLACING = {"size": 1.4e-6 + 1e-6j}
LIMITS = {
    "flake": (0.07, 0.13),
    "cut flake": (0.07, 0.13),
    "strip": (0.13, 0.18),
    "in-plane flake": (0.15, 0.20),
    "smooth source": (0.08, 0.20),
}


def solved(source, image=None, **options):
    image = source.image() if image is None else image
    return reconstruct(image, source.kind, **source.scan.geometry | source.options | options)


@pytest.fixture(scope="module")
def small():
    source = flake(SMALL, **PLACING)
    return source, solved(source)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("seed", "noisy"), [(None, False), (None, True), (10, False)])
def test_errors_plateaus_and_total_currents(name, noisy, seed):
    source = CASES[name](Scan()) if seed is None else random_case(name, seed)
    result = solved(source, source.image((10e-6, 40e-6)[noisy], seed=5))
    assert source.error(result) < LIMITS[name][noisy]
    assert result.edges == ("smooth" if name == "smooth source" else "sharp")
    for error, stated in source.plateaus(result):
        assert abs(error) < min((0.03, 0.06)[noisy], 2 * stated)
    if name == "strip":
        assert source.total_current(result) == pytest.approx(1, abs=(0.06, 0.09)[noisy])


def test_a_flake_with_its_fit_and_its_error_bars(small):
    source, result = small
    assert source.error(result) < 0.07
    assert result.offset == pytest.approx(50e-6, abs=3e-6)
    assert rms(result.field_fit - result.offset - source.field) < 6e-6
    assert result.reduced_chi_square == pytest.approx(1, abs=0.15)
    assert 50e-9 <= result.resolution < 150e-9
    np.testing.assert_array_equal(np.isnan(result.residual), ~source.image().valid)
    wrong = np.abs(result.magnetization - source.truth)
    assert (wrong < 2 * result.magnetization_error).mean() > 0.95
    assert rms(result.magnetization_error) < 2 * rms(wrong)
    assert [abs(error) < stated < 0.03 for error, stated in source.plateaus(result)] == [True] * 2


@pytest.mark.parametrize("make", [flake, pytest.param(strip, marks=pytest.mark.slow)])
def test_turned_regions_with_oblong_pixels_give_the_stages_answer(make):
    scan = Scan((60, 48), (40e-9, 60e-9), theta=35, phi=200, angle=115)
    source = flake(scan, (70, 300), **PLACING) if make is flake else strip(scan)
    assert source.error(solved(source)) < 0.1


def test_a_bar_whose_long_edges_have_no_field_is_not_turned_inside_out():
    source = bar(Scan((48, 84), phi=80, angle=50), turn=60)
    with pytest.warns(UserWarning, match="wholly within"):
        result = solved(source)
    assert source.error(result) < 0.1


@pytest.mark.slow
def test_an_in_plane_magnet_that_leaves_the_image_brings_a_caution():
    source = flake(SMALL, (90, 45), centre=1.1e-6, **PLACING)
    with pytest.warns(UserWarning, match="reaches the border"):
        result = solved(source)
    assert source.error(result) < 0.15


@pytest.mark.slow
def test_a_film_along_half_the_border_needs_to_be_told_its_zero():
    source = polygons(SMALL, [(FAR * np.array([-1j, 1 - 1j, 1 + 1j, 1j]) - 0.2e-6, MOMENT)])
    image = source.image()
    with pytest.warns(UserWarning, match="the zero may be wrong"):
        solved(source, image)
    result = solved(source, image, empty=image.x < -0.6)
    assert "caution" not in result.attrs
    assert rms(result.magnetization - source.truth) < 0.04 * MOMENT


def test_reversed_and_swapped_axes_and_other_units_change_nothing(small):
    source, result = small
    image = source.image().isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose()
    image["field"] = (image.field * 1e3).assign_attrs(units="mT")
    image["field_error"] = (image.field_error * 1e6).assign_attrs(units="uT")
    image["x"] = (image.x * 1e3).assign_attrs(units="nm")
    other = solved(source, image)
    np.testing.assert_array_equal(other.x, image.x)
    np.testing.assert_allclose(
        other.magnetization[::-1, ::-1], result.magnetization, atol=1e-3 * MOMENT
    )


@pytest.mark.parametrize("height", [pytest.param(None, marks=pytest.mark.slow), 200e-9])
def test_the_vector_field(height):
    scan = replace(SMALL, phi=250, angle=40)
    result = reconstruct(flake(scan, **PLACING).image(), "vector", **scan.geometry, height=height)
    truth = flake(replace(scan, standoff=height or scan.standoff), **PLACING).vector
    for axis, component in zip("xyz", truth, strict=True):
        error = rms(result[f"field_{axis}"] - component)
        assert error < min(0.06 * rms(component), 2 * rms(result[f"field_{axis}_error"]))


@pytest.mark.slow
def test_a_smooth_source_is_not_made_into_steps():
    source = smooth_flake(Scan((64, 64)), **PLACING)
    result = solved(source)
    assert result.edges == "smooth"
    assert source.error(result) < 0.05


@pytest.mark.slow
def test_a_thick_film_is_a_stack_of_thin_ones():
    depths = (np.arange(6) + 0.5) * 10e-9
    layers = [flake(replace(SMALL, standoff=80e-9 + depth), **PLACING) for depth in depths]
    source = replace(layers[0], scan=SMALL, vector=np.mean([one.vector for one in layers], 0))
    assert source.error(solved(source, thickness=60e-9)) < 0.09


@pytest.mark.parametrize(
    "factor", [None, *(pytest.param(f, marks=pytest.mark.slow) for f in (0.3, 3))]
)
def test_error_bars_that_are_missing_or_wrong(small, factor):
    source, result = small
    image = source.image()
    if factor is None:
        other = solved(source, image.drop_vars("field_error"))
        assert other.noise == pytest.approx(10e-6, rel=0.15)
    else:
        other = solved(source, image.assign(field_error=image.field_error * factor))
        assert other.reduced_chi_square == pytest.approx(factor**-2, rel=0.3)
    assert source.error(other) < 1.25 * source.error(result)


@pytest.mark.slow
def test_noisy_pixels_count_for_less(small):
    source, result = small
    noise = np.where(np.random.default_rng(1).random(SMALL.shape) < 0.2, 200e-6, 10e-6)
    assert source.error(solved(source, source.image(noise))) < 1.4 * source.error(result)


@pytest.mark.slow
def test_a_few_wrong_pixels_that_pass_for_valid_do_little_harm(small):
    source, _ = small
    with pytest.warns(UserWarning, match="times the noise"):
        result = solved(source, source.image(invalid=0.01).drop_vars("valid"))
    assert source.error(result) < 0.1


def test_the_calibrations_errors_cover_a_calibration_that_is_off(small):
    source, exact = small
    off = {"standoff": 88e-9, "theta": 58, "phi": 34}
    result = solved(source, **off, standoff_error=8e-9, theta_error=3.3, phi_error=4)
    for (error, stated), (_, without) in zip(
        source.plateaus(result), source.plateaus(exact), strict=True
    ):
        assert without < abs(error) < 1.5 * stated


@pytest.mark.slow
def test_rows_that_were_never_scanned_are_not_valid(small):
    source, _ = small
    image = source.image()
    image.field[30:] = np.nan
    result = solved(source, image)
    assert result.valid[:30].all()
    assert not result.valid[33:].any()
    assert (np.abs(result.magnetization - source.truth) < 2 * result.magnetization_error)[33:].all()
    assert rms((result.magnetization - source.truth)[:27]) < 0.05 * MOMENT


@pytest.mark.parametrize("make", [flake, strip])
def test_the_fourier_inversion_is_right_but_blurred(make):
    source = make(Scan(theta=40, phi=290))
    result = solved(source, method="fourier", cutoff=130e-9)
    assert source.error(result) < (0.2 if make is flake else 0.4)
    assert result.resolution >= 130e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residual is")
@pytest.mark.parametrize(
    ("name", "pixel", "phi", "steps"),
    [
        (
            "20180622",
            50.0,
            90,
            [
                (np.s_[80:90, 70:110], np.s_[100:110, 70:100], 23.6, 1.2),
                (np.s_[30:40, 70:130], np.s_[2:12, 70:130], 12.4, 1.0),
            ],
        ),
        ("20180204", 50.6, 352, [(np.s_[66:78, 64:80], np.s_[66:78, 38:52], 32.0, 2.0)]),
    ],
)
def test_steps_of_measured_cri3(measured, name, pixel, phi, steps):
    field = np.load(measured / "cri3" / f"cri3_{name}.npy")
    axes = zip("yx", field.shape, strict=True)
    coords = {axis: (axis, np.arange(size) * pixel, {"units": "nm"}) for axis, size in axes}
    image = xarray.Dataset({"field": (("y", "x"), field)}, coords)
    result = reconstruct(image, "magnetization", standoff=80e-9, theta=54.7, phi=phi)
    moment = result.magnetization.values / BOHR_PER_NM2
    for high, low, expected, tolerance in steps:
        assert moment[high].mean() - moment[low].mean() == pytest.approx(expected, abs=tolerance)
