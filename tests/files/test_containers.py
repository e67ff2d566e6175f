import json
import pickle
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from ophyd_specdemod.files._read import read_recording
from ophyd_specdemod.files._table import Columns
from tests.files.spectra import MEGAHERTZ, photon_sweeps

SWEEPS = photon_sweeps([2866, 2868, 2870])
ARRAYS = {"time": np.arange(58) * 0.3, "frequency": MEGAHERTZ, "counts": SWEEPS[0]}
LISTS = {name: array.tolist() for name, array in ARRAYS.items()}
ROWS = list(zip(*LISTS.values(), strict=True))


def save_json(path, content):
    path.write_text(json.dumps(content, default=np.ndarray.tolist))


def save_npz(path, content):
    with path.open("wb") as file:
        np.savez_compressed(file, **content)


def save_mat(path, content):
    savemat(path, {"result": content}, do_compression=True, appendmat=False)


def save_hdf5(path, content, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in content.items():
            file[f"odmr/{name}"] = array


def save_mat73(path, content):
    save_hdf5(path, {name: np.atleast_2d(a).T for name, a in content.items()}, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def save_sheets(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


def save_xlsx(path, content):
    save_sheets(path, data=[list(content), *np.column_stack(list(content.values())).tolist()])


SAVERS = [save_json, save_npz, save_mat, save_hdf5, save_mat73, save_xlsx]


@pytest.fixture
def path(tmp_path):
    """Its name gives no hint of the format."""
    return tmp_path / "sweep.dat"


def assert_gives(path, sweeps, **columns):
    recording = read_recording(path, Columns(**columns))
    np.testing.assert_allclose(recording.frequency, MEGAHERTZ * 1e6)
    np.testing.assert_allclose(recording.sweeps, np.atleast_2d(sweeps))
    return recording.reading


@pytest.mark.parametrize("save", SAVERS)
def test_columns_are_chosen_as_in_a_table(path, save):
    save(path, ARRAYS | {"reference": SWEEPS[1]})
    reading = assert_gives(path, SWEEPS[0] / SWEEPS[1])
    assert (reading.frequency, reading.signal) == ("frequency", ("counts",))
    assert_gives(path, SWEEPS[1], signal="ref")


@pytest.mark.parametrize("save", SAVERS[:-1])
def test_a_matrix_is_sweeps_only_if_the_user_says_so(path, save):
    save(path, {"freq": MEGAHERTZ, "pl": SWEEPS, "power": 3.0, "position": np.arange(3.0)})
    with pytest.raises(ValueError, match=r"'pl 1'.*--signal-column"):
        read_recording(path, Columns())
    assert_gives(path, SWEEPS, signal="pl")


@pytest.mark.parametrize(
    "content",
    [
        [dict(zip(LISTS, row, strict=True)) for row in ROWS],
        {"columns": list(LISTS), "data": ROWS},
        {name: dict(enumerate(values)) for name, values in LISTS.items()},
        {"probe": "A", "tags": ["a", "b"], "runs": [{"data": LISTS}]},
        [row[1:] for row in ROWS],
        {str(f): y for _, f, y in ROWS},
    ],
    ids=["records", "split", "by column", "nested", "pairs", "by frequency"],
)
def test_json_layouts(path, content):
    save_json(path, content)
    assert_gives(path, SWEEPS[0])


def test_json_lines_and_comments(path):
    lines = [json.dumps({"f": f, "pl": y}) for _, f, y in ROWS]
    path.write_text("\n".join(["// probe 3", *lines]))
    assert_gives(path, SWEEPS[0])


def test_text_among_the_numbers_of_a_list_does_not_hide_it(path):
    save_json(path, LISTS | {"counts": ["n/a", *SWEEPS[0, 1:]], "laser": SWEEPS[1]})
    np.testing.assert_array_equal(read_recording(path, Columns()).sweeps, SWEEPS[:1, 1:])
    save_json(path, LISTS | {"counts": ["about 3", *SWEEPS[0, 1:]], "laser": SWEEPS[1]})
    with pytest.raises(ValueError, match="'counts' has 'about 3'"):
        read_recording(path, Columns())


@pytest.mark.parametrize("save", [save_json, save_npz, save_mat])
def test_a_unit_beside_an_array_is_believed(path, save):
    save(path, {"x": MEGAHERTZ / 1e3, "x_unit": "V", "y": SWEEPS[0]})
    with pytest.raises(ValueError, match=r"'x \(V\)'.*no frequency"):
        read_recording(path, Columns())


@pytest.mark.parametrize("save", SAVERS[:-1])
def test_a_stack_of_images_is_named_only_if_there_is_no_other_signal(path, save):
    save(path, ARRAYS | {"frames": np.ones((58, 3, 4))})
    assert_gives(path, SWEEPS[0])
    save(path, {"frequency": MEGAHERTZ, "frames": np.ones((58, 3, 4))})
    with pytest.raises(ValueError, match="frames' has over two dimensions"):
        read_recording(path, Columns())


def test_a_line_of_json_may_head_a_table(path):
    path.write_text('{"power": 3}\n' + "".join(f"{f},{y}\n" for _, f, y in ROWS))
    assert_gives(path, SWEEPS[0])


def test_the_unit_of_an_hdf5_dataset_is_believed(path):
    save_hdf5(path, {"x": MEGAHERTZ / 1e3, "y": SWEEPS[0]})
    with h5py.File(path, "a") as file:
        file["odmr/x"].attrs["units"] = "V"
    with pytest.raises(ValueError, match=r"'x \(V\)'.*no frequency"):
        read_recording(path, Columns())


@pytest.mark.parametrize(
    "rows",
    [
        [["ODMR, probe 3"], [], [None, "f (MHz)", "PL"], *([None, f, y] for _, f, y in ROWS)],
        [["f (GHz)", "PL"], *([round(f / 1e3, 4), y] for _, f, y in ROWS), [], ["Mean", 2900]],
        [[f"{f}".replace(".", ","), f"{y:.0f}"] for _, f, y in ROWS],
        [[f"{f};{y}"] for _, f, y in ROWS],
        [["f", "PL", "note"], [*ROWS[0][1:], "laser\nwarm"], *(row[1:] for row in ROWS[1:])],
        [["f", "PL", "half"], *([f, y, f"=B{n}/2"] for n, (_, f, y) in enumerate(ROWS, 2))],
        [["f", *LISTS["frequency"]], ["PL", *LISTS["counts"]]],
    ],
    ids=["title", "summary", "text", "unsplit", "remark", "formula", "rows"],
)
def test_workbook_layouts(path, rows):
    save_sheets(path, notes=[["Power", 3], ["Points", 58]], data=rows)
    assert assert_gives(path, SWEEPS[0]).sheet == "data"


def test_several_sweeps_need_a_choice(path):
    save_sheets(
        path, a=np.c_[MEGAHERTZ, SWEEPS[0]].tolist(), b=np.c_[MEGAHERTZ, SWEEPS[1]].tolist()
    )
    with pytest.raises(ValueError, match=r"'a', 'b'.*--sheet"):
        read_recording(path, Columns())
    assert_gives(path, SWEEPS[1], sheet="B")
    save_npz(path, ARRAYS | {"coarse_freq": MEGAHERTZ[::2], "coarse_pl": SWEEPS[1, ::2]})
    with pytest.raises(ValueError, match=r"several sweeps.*--frequency-column"):
        read_recording(path, Columns())
    assert_gives(path, SWEEPS[0], frequency="frequency")


def test_python_objects_are_never_loaded(path, monkeypatch):
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    save_npz(path, ARRAYS | {"settings": {"power": 3}})
    assert_gives(path, SWEEPS[0])
    save_npz(path, {"everything": ARRAYS})
    with pytest.raises(ValueError, match="Python objects"):
        read_recording(path, Columns())


@pytest.mark.parametrize("share", [0.05, 0.5, 0.99])
@pytest.mark.parametrize("save", SAVERS)
def test_a_truncated_file_gets_one_line(path, save, share):
    save(path, ARRAYS)
    path.write_bytes(path.read_bytes()[: round(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"^The [\w ]+ is cut off[^\n]*\.$"):
        read_recording(path, Columns())


@pytest.mark.parametrize("save", [save_npz, save_mat, save_hdf5])
def test_the_size_limit_holds_once_unpacked(path, save, monkeypatch):
    monkeypatch.setattr("ophyd_specdemod.files._containers.MAX_UNPACKED_BYTES", 100_000)
    save(path, ARRAYS | {"zeros": np.zeros(20_000)})
    with pytest.raises(ValueError, match="over 100,000 bytes once unpacked"):
        read_recording(path, Columns())


@pytest.mark.slow
def test_a_stray_cell_in_the_far_corner_is_refused(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="over 1,000,000 lines"):
        read_recording(path, Columns())


def test_a_small_file_that_unpacks_too_far_is_refused_unread(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("counts", (10**6, 10**6), "f8", chunks=(100, 100))
    with pytest.raises(ValueError, match="once unpacked"):
        read_recording(path, Columns())
    save_xlsx(path, ARRAYS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", bytes(50_000_001))
    with pytest.raises(ValueError, match="once unpacked"):
        read_recording(path, Columns())
