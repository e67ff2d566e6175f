"""Maps from other programs in, and reconstructions out."""

import gwyfile
import numpy as np
import pytest
import xarray
from gwyfile.objects import GwyContainer, GwyDataField
from hypothesis import given
from hypothesis import strategies as st

from ophyd_specdemod.files import export_image, load_map
from ophyd_specdemod.files._source_figure import draw_source
from tests.reconstruction.sources import BOHR_PER_NM2, Scan, flake, strip

VALUES = np.random.default_rng(0).normal(0, 1e-4, (9, 11))


def as_text(values=VALUES, separator=" ", decimal="."):
    rows = (separator.join(f"{v:.6e}".replace(".", decimal) for v in row) for row in values)
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize("suffix", [".nc", ".gwy"])
def test_an_export_reads_back_with_its_geometry(tmp_path, suffix):
    settings = {"standoff": 8e-8, "nv_theta": 54.7, "nv_phi": -30.0, "angle": 20.0}
    image = flake(Scan((9, 12), (40e-9, 60e-9))).image().assign_attrs(settings)
    stored = image.isel(y=slice(None, None, -1))
    back = load_map(export_image(stored, tmp_path / f"a{suffix}")).sortby("y")
    xarray.testing.assert_allclose(back, image, atol=1e-12)
    assert {key: back.attrs[key] for key in settings} == settings
    assert (back.x.units, back.field.units) == ("µm", "T")


def test_gwyddions_top_row_is_the_largest_y_and_its_mask_is_not_valid(tmp_path):
    entries = GwyContainer()
    for number, (title, unit) in enumerate([("Height", "m"), ("Bnv", "T")]):
        entries[f"/{number}/data"] = GwyDataField(VALUES * number, 1.1e-6, 1.8e-6, 0, 0, "m", unit)
        entries[f"/{number}/data/title"] = title
    entries["/1/mask"] = GwyDataField((VALUES > 1e-4).astype(float), 1.1e-6, 1.8e-6)
    entries.tofile(str(tmp_path / "a.gwy"))
    with pytest.raises(ValueError, match="from Height, Bnv"):
        load_map(tmp_path / "a.gwy")
    image = load_map(tmp_path / "a.gwy", channel="Bnv").sortby("y", ascending=False)
    np.testing.assert_array_equal(image.field, VALUES)
    np.testing.assert_array_equal(image.valid, VALUES <= 1e-4)
    np.testing.assert_allclose([image.x.diff("x")[0], image.y.diff("y")[0]], [0.1, -0.2])


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_with_other_names_and_x_first(tmp_path, engine):
    sizes = {"X_pos": 11, "Y_pos": 9}
    coords = {name: (name, np.arange(size) / 2, {"units": "nm"}) for name, size in sizes.items()}
    data = xarray.Dataset({"B": (("t", "X_pos", "Y_pos"), VALUES.T[None], {"units": "mT"})}, coords)
    data.to_netcdf(tmp_path / "a.nc", engine=engine)
    image = load_map(tmp_path / "a.nc")
    np.testing.assert_array_equal(image.field, VALUES)
    assert (image.field.dims, image.field.units) == (("y", "x"), "mT")


@pytest.mark.parametrize(("coords", "step"), [({}, 0.2), ({"y": np.arange(9, 0, -1) * 7}, -0.2)])
def test_netcdf_whose_axes_have_no_unit_takes_a_pixel_size(tmp_path, coords, step):
    data = xarray.Dataset({"field": (("y", "x"), VALUES, {"units": "µT"})}, coords)
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="Give --pixel-size"):
        load_map(tmp_path / "a.nc")
    image = load_map(tmp_path / "a.nc", pixel_size=(0.1, 0.2), unit="uT")
    np.testing.assert_array_equal(image.field, VALUES)
    np.testing.assert_allclose([image.x.diff("x")[0], image.y.diff("y")[0]], [0.1, step])


@given(
    st.sampled_from([(" ", "."), ("\t", ","), (";", ","), (",", "."), (", ", "."), ("  ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "# B in µT\n", "Scan of 3 May\n\n"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_text_however_it_was_saved(tmp_path_factory, marks, encoding, title, line_end):
    values = np.where(VALUES > 1.5e-4, np.nan, VALUES)
    path = tmp_path_factory.mktemp("map") / "a.txt"
    path.write_bytes((title + as_text(values, *marks)).replace("\n", line_end).encode(encoding))
    image = load_map(path, pixel_size=(0.1, 0.2), top_first=True)
    np.testing.assert_allclose(image.field[::-1], values, rtol=1e-6)
    assert (float(image.x[1]), float(image.y[1])) == (0.1, 0.2)


def test_gwyddions_text_export_brings_its_own_size(tmp_path):
    heading = "# Channel: B\n# Width: 1.10 µm\n# Height: 450 nm\n# Value units: T\n"
    (tmp_path / "a.txt").write_text(heading + as_text(separator="\t"), "utf-8")
    image = load_map(tmp_path / "a.txt")
    np.testing.assert_allclose(image.field[::-1], VALUES, rtol=1e-6)
    np.testing.assert_allclose([image.x[1], image.y[1]], [0.1, 0.05])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (VALUES, {"pixel_size": None}, "--pixel-size"),
        (VALUES * 1e3, {}, "Give --unit"),
        (VALUES + 2.87, {}, "Give --unit"),
        (VALUES[None], {}, "2-D"),
        (np.array([[{}]]), {}, "Python objects"),
        (np.zeros((2049, 2048), np.int8), {}, "Crop or bin"),
        (as_text()[:-30], {}, "Line 9 has 9 values"),
        (as_text()[:-5], {}, "cut off"),
        (as_text().replace("e-0", "x", 1), {}, "Line 1 has"),
        (as_text(np.column_stack([np.arange(9), VALUES])), {}, "first column is an axis"),
        ("x,y,B\n" + as_text(VALUES[:, :3], ","), {}, "a table"),
        (as_text(np.c_[np.indices((9, 11)).reshape(2, -1).T, VALUES.ravel()]), {}, "are x and y"),
        ("words\n", {}, "no matrix"),
        ("", {}, "empty"),
        ("GWYPGwyContainer\0", {"pixel_size": None}, "damaged"),
        ("CDF\x01", {"pixel_size": None}, "cut off"),
    ],
    ids=lambda value: (
        value if isinstance(value, str) and len(value) < 24 and value.isprintable() else ""
    ),
)
def test_a_map_that_cannot_be_trusted_is_refused(tmp_path, content, options, message):
    with (tmp_path / "map").open("wb") as file:
        file.write(content.encode()) if isinstance(content, str) else np.save(file, content)
    with pytest.raises(ValueError, match=message):
        load_map(tmp_path / "map", **{"pixel_size": 0.05} | options)


def reconstructed(source, **maps):
    units = "A/m" if source.kind == "current" else "A"
    variables = {name: (("y", "x"), values, {"units": units}) for name, values in maps.items()}
    image = source.image(invalid=0)[["valid"]].assign(variables)
    return image.assign_attrs(reconstructed=source.kind)


def test_a_moment_is_drawn_in_bohr_magnetons_and_stored_in_amperes(tmp_path):
    source = flake(Scan((60, 60)))
    result = reconstructed(source, magnetization=source.truth).assign_attrs(caution="Too coarse.")
    result.valid[:3] = False
    figure = draw_source(result)
    (drawn,) = figure.axes[0].images
    assert drawn.colorbar.ax.get_ylabel().endswith("(µB/nm²)")
    assert drawn.get_clim() == pytest.approx((-15, 15))
    assert drawn.get_array().mask.sum() == 180
    assert [text.get_text() for text in figure.texts] == ["Too coarse."]
    stored = gwyfile.load(str(export_image(result, tmp_path / "a.gwy")))["/1/data"]
    assert stored.data.max() == pytest.approx(15 * BOHR_PER_NM2)


def test_streamlines_follow_the_current_in_a_turned_and_reversed_region():
    source = strip(Scan((60, 70), angle=100), headings=(20, 20.1))
    result = reconstructed(source, current_x=source.truth.real, current_y=source.truth.imag)
    axes = draw_source(result.isel(x=slice(None, None, -1))).axes[0]
    steps = [complex(*np.subtract(arrow.xy, arrow.xyann)) for arrow in axes.texts]
    assert len(steps) >= 4
    np.testing.assert_allclose(np.angle(steps, deg=True), -80, atol=8)
