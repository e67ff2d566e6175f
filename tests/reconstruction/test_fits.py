"""Edges and walls, against wires and lines of dipoles."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ophyd_specdemod.reconstruction import BOHR_PER_NM2, fit_edges, fit_wall, line_cut
from tests.reconstruction.sources import FAR, MOMENT, Scan, edge_scan, polygons, wall
from tests.support import rms

TRUTH = {"moment": MOMENT} | Scan().geometry
TYPES = {"Bloch": 0, "clockwise Néel": 1, "anticlockwise Néel": -1}


def calibration(seed=0, **options):
    return fit_edges(edge_scan(0, 2 * seed, **options), edge_scan(90, 2 * seed + 1, **options))


def pulls(fit, truth):
    return [(getattr(fit, k) - value) / getattr(fit, f"{k}_error") for k, value in truth.items()]


def test_the_unit_of_moment():
    assert pytest.approx(9.27401e-6) == BOHR_PER_NM2


@pytest.mark.slow
def test_edges_scatter_as_their_error_bars_say():
    fits = [calibration(seed) for seed in range(100)]
    limits = {"moment": 0.025 * MOMENT, "standoff": 2.5e-9, "theta": 1.7, "phi": 1.7}
    for name, limit in limits.items():
        assert rms([getattr(fit, name) - TRUTH[name] for fit in fits]) < limit
    np.testing.assert_allclose(np.std([pulls(fit, TRUTH) for fit in fits], 0), 1, atol=0.2)


@settings(max_examples=10)
@given(
    st.floats(10, 80),
    st.floats(5, 355),
    st.floats(0, 360),
    st.floats(40, 140),
    st.sampled_from([-1, 1]),
)
def test_edges_at_any_angles_give_the_probe(theta, phi, first, between, sign):
    truth = {"moment": sign * MOMENT, "standoff": 60e-9, "theta": theta, "phi": phi}
    fit = fit_edges(*(edge_scan(at, 0, noise=1e-8, **truth) for at in (first, first + between)))
    assert {name: getattr(fit, name) for name in truth} == pytest.approx(truth, rel=0.01)


def test_wide_cuts_of_an_image_need_not_be_square_to_the_edges():
    # Each image holds one edge. The first has a reversed axis, the second is a turned region.
    cuts = []
    for facing, angle in ((200, 0), (290, 35)):
        scan = Scan((70, 60), (25e-9, 30e-9), angle=angle)
        corners = FAR * np.array([-1j, 1j, -1 + 1j, -1 - 1j]) * np.exp(1j * np.radians(facing))
        image = polygons(scan, [(corners, MOMENT)]).image(seed=facing).drop_vars("field_error")
        end = 0.8 * np.exp(1j * np.radians(facing - angle + 8))
        image = image if angle else image.isel(x=slice(None, None, -1))
        cuts.append(line_cut(image, (-end.real, -end.imag), (end.real, end.imag), width=0.3))
    fit = fit_edges(*cuts)
    assert np.abs(pulls(fit, TRUTH)).max() < 3
    assert fit.standoff_error < 1e-9
    assert np.isnan(fit.reduced_chi_square)


def test_a_thick_film_on_a_sloping_background():
    cuts = []
    for azimuth in (0, 90):
        depths = (np.arange(8) + 0.5) * 5e-9
        layers = [edge_scan(azimuth, 0, noise=1e-6, standoff=80e-9 + depth) for depth in depths]
        field = sum(layer.field for layer in layers) / len(layers) + 20e-6 * layers[0].x
        cuts.append(layers[0].assign(field=field.assign_attrs(units="T")))
    assert np.abs(pulls(fit_edges(*cuts, thickness=40e-9, sloped=True), TRUTH)).max() < 3
    with pytest.warns(UserWarning, match="do not trust"):
        fit_edges(*cuts)


@pytest.mark.parametrize(
    ("cuts", "message"),
    [
        ([edge_scan(0, 0)], "both angles"),
        ([edge_scan(0, 0), edge_scan(180, 1)], "both angles"),
        ([edge_scan(0, 0), edge_scan(90, 1, moment=0)], "no edge"),
        ([edge_scan(0, 0), edge_scan(90, 1).isel(x=slice(None, None, -1))], "Start every cut"),
        ([edge_scan(0, 0), edge_scan(90, 1, rows=5)], "line_cut"),
        ([edge_scan(0, 0), edge_scan(90, 1).isel(x=slice(5))], "needs 12"),
    ],
)
def test_edges_that_cannot_tell_are_refused(cuts, message):
    with pytest.raises(ValueError, match=message):
        fit_edges(*cuts)


@pytest.mark.parametrize(("name", "cos_psi"), TYPES.items())
def test_a_walls_type_and_width(name, cos_psi):
    image = wall(cos_psi, 50e-9, azimuth=160, moment=-MOMENT).image(seed=7)
    fit = fit_wall(image if cos_psi else image.isel(x=slice(None, None, -1)), calibration())
    assert fit.character == name
    assert np.abs(pulls(fit, {"cos_psi": cos_psi, "width": 50e-9})).max() < 3
    assert fit.candidates[name][0] == pytest.approx(50e-9, abs=8e-9)
    assert fit.moment == pytest.approx(-MOMENT if cos_psi else MOMENT, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cos_psi"), TYPES.items())
def test_narrow_walls_of_roughly_known_width_are_told_apart(name, cos_psi):
    source, known = wall(cos_psi, 20e-9), {"width": 22e-9, "width_error": 5e-9}
    fits = [fit_wall(source.image(seed=50 + seed), calibration(seed), **known) for seed in range(8)]
    assert {fit.character for fit in fits} == {name}
    assert 0.4 < rms([pulls(fit, {"cos_psi": cos_psi}) for fit in fits]) < 1.6


def test_an_uncertain_standoff_leaves_a_narrow_wall_undecided():
    image = wall(0, 8e-9).image().assign_attrs(standoff=90e-9, nv_theta=54.7, nv_phi=30)
    known = {"moment": MOMENT, "moment_error": 0.1 * MOMENT, "width": 8e-9}
    assert fit_wall(image, **known).cos_psi < -0.5
    fit = fit_wall(image, **known, standoff_error=10e-9)
    assert fit.character == "undecided"
    assert abs(fit.cos_psi) < 2 * fit.cos_psi_error


def test_a_sharp_wall_under_coarse_pixels_is_doubted_and_has_sane_errors():
    image = wall(-1, 3e-9).image(invalid=0).isel(x=slice(None, None, 3))
    with pytest.warns(UserWarning, match="seem 20 nm wide"):
        fit = fit_wall(image, **TRUTH)
    assert max(error for _, error in fit.candidates.values()) <= 80e-9


def test_a_wall_between_the_types_is_mixed():
    image = wall(-0.5, 50e-9).image().drop_vars("field_error")
    fit = fit_wall(image, **TRUTH)
    assert (fit.character, fit.candidates) == ("mixed", {})
    assert fit.cos_psi == pytest.approx(-0.5, abs=3 * fit.cos_psi_error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standoff": None}, "does not record"),
        ({"width": 20}, "in metres"),
        ({"moment": 15}, "BOHR_PER_NM2"),
        ({"theta": 90, "phi": 90}, "cannot see"),
    ],
)
def test_slips_in_a_wall_fit(options, message):
    with pytest.raises(ValueError, match=message):
        fit_wall(wall(0).image(), **TRUTH | options)


def test_plots_show_the_data_and_the_fit():
    edges, source = calibration(), wall(-1)
    assert len(edges.plot().axes) == 4
    image = source.image()
    data, fit, *types = fit_wall(image, edges).plot().axes[0].lines
    plt.close("all")
    valid = image.valid.values
    np.testing.assert_allclose(data.get_ydata(), image.field.values[valid] * 1e6)
    assert rms(fit.get_ydata() - 50 - source.field[valid] * 1e6) < 4
    assert len(types) == 3
