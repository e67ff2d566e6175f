"""What the viewer shows, through its methods and without a window."""

import bluesky.plans as bp
import numpy as np
import pytest
from PIL import Image

from ophyd_specdemod import reprocess, view
from ophyd_specdemod.cli import main
from ophyd_specdemod.documents import Layout
from ophyd_specdemod.plans import follow_scan, photoluminescence_scan, raster_scan, resume_raster
from ophyd_specdemod.sim import Probe, Sample, SimulatedAFM, simulated_microscope
from ophyd_specdemod.viewer._geometry import box_detail
from tests.support import FLAT, HZ_PER_TESLA, rms

BRIGHT = Probe(count_rate=4e6)


def words(viewer):
    return " ".join(" ".join(t.get_text() for t in viewer.figure.subfigs[3].texts).split())


def misfit(spectrum):
    """About 1 if the line goes through the points."""
    return rms((spectrum.count_rate - spectrum.fit) / spectrum.count_rate_error)


def assert_fits(spectrum):
    assert 0.65 < misfit(spectrum) < 1.35
    assert np.ptp(spectrum.fit.values) > 0.05 * spectrum.fit.max()


def counts(spectrum, seconds=0.01):
    return np.rint(spectrum.count_rate.values * seconds / 50)


def test_spectrum_cut_and_files_of_a_raster(store, plain, tmp_path):
    uid, spectra = plain
    viewer = view(store, uid)
    # Row 1 was flown backwards.
    spectrum = viewer.pick(2.2, 0.9)
    np.testing.assert_array_equal(counts(spectrum), spectra[1, 2])
    assert 0.7 < misfit(spectrum) < 1.3
    dip = spectrum.frequency[spectrum.fit.argmin("bin")]
    assert abs(dip - viewer.image.frequency[1, 2]) <= 0.3e6
    assert "Row 1, column 2" in words(viewer)
    assert "Valid: one dip" in words(viewer)
    assert viewer.pick(11, 2).reason == "no dip stands out from the noise"
    assert "Not valid: no dip" in words(viewer)

    cut = viewer.cut((11, 1), (0, 1))
    np.testing.assert_array_equal(cut.value, viewer.image.field[1, ::-1])
    np.testing.assert_array_equal(cut.error, viewer.image.field_error[1, ::-1])
    np.testing.assert_allclose(cut.distance, np.arange(12), atol=1e-9)
    assert not cut.valid[:3].any()
    table = np.genfromtxt(viewer.save(tmp_path / "cut.csv"), delimiter=",", skip_header=1)
    np.testing.assert_array_equal(table[:, 3], cut.value)
    viewer.show_quantity("frequency")
    np.testing.assert_allclose(viewer.selection.error, cut.error * HZ_PER_TESLA, rtol=1e-3)
    assert viewer.cut((0, 0), (3, 3)).distance[-1] == pytest.approx(3 * 2**0.5)

    picture = np.asarray(Image.open(viewer.save(tmp_path / "shown.png")).convert("L"))
    assert (picture[:, picture.shape[1] * 2 // 3 :] < 128).mean() > 0.005, "the panel is blank"
    for call, message in [
        (lambda: viewer.save(tmp_path / "shown.png"), "overwrite=True"),
        (lambda: viewer.save(tmp_path / "shown.txt"), "End its name in"),
        (lambda: viewer.pick(12, 0), "off the image"),
        (lambda: viewer.cut((1, 1), (1.1, 1)), "longer line"),
        (lambda: viewer.cut(1, 2), "must be a position"),
        (lambda: viewer.box((20, 20), (30, 30)), "no part of the image"),
        (lambda: viewer.zoom, "No box"),
        (lambda: viewer.show_quantity("B"), "'field'"),
        (lambda: viewer.show_frame(1), "0 to 0"),
        (lambda: viewer.set_limits(2, 1), "below the upper"),
        (lambda: viewer.show_run("nothing"), "No single run"),
    ]:
        with pytest.raises((ValueError, FileExistsError), match=message):
            call()


@pytest.mark.parametrize("angle", [0, 30, -120])
def test_a_box_gives_the_scan_of_the_same_place(angle):
    x, y = np.linspace(10, 0, 101), np.linspace(2, 6, 41)
    layout = Layout(x, y, "um", "um", True, True, angle, (5, 4))
    zoom = box_detail(layout, (1, 5), (3, 9), (0, 0)).arguments
    # Pixels stay square, and neither axis gets more of them.
    assert (zoom["x"][2], zoom["y"][2], zoom.get("angle", 0)) == (81, 41, angle)

    def on_stage(points, middle):
        return middle + (np.array(points) - middle) * np.exp(1j * np.radians(angle))

    corners = [complex(zoom["x"][i], zoom["y"][i]) for i in (0, 1)]
    # The box ends where the image does.
    wanted = on_stage([3 + 5j, 1 + 6j], 5 + 4j)
    np.testing.assert_allclose(on_stage(corners, np.mean(corners)), wanted, atol=1e-3)


def test_the_command_says_what_a_window_needs(store, capsys):
    assert main(["view", "--data", str(store.location)]) == 1
    assert "ophyd-specdemod[qt]" in capsys.readouterr().err
    with pytest.raises(TypeError, match="Give a store"):
        view(3)


@pytest.mark.slow
def test_the_zoom_of_a_turned_adaptive_scan_finds_the_same_field(RE, store, scan, slope, docs):
    slope.detector.sweep_shape.put("adaptive")
    viewer = view(store.db[scan(slope, (0, 6, 7), (0, 4, 5), angle=40)])
    assert viewer.image.sweep_table[3, 3] > 0
    assert_fits(viewer.pick(3, 3))
    before = viewer.image.field.values[2:, :4]
    zoom = viewer.box((0, 2), (3, 4))
    assert (zoom["x"][2], zoom["y"][2]) == (7, 5)
    docs.clear()
    RE(raster_scan(slope.detector, slope.stage, **zoom, rate=100, progress=False))
    # Turning about the wrong middle would move the field by 45 µT.
    assert abs(np.mean(docs.column("nv_field")[::2, ::2] - before)) < 12e-6


@pytest.mark.exhaustive
def test_both_transitions_swept_downwards_and_counted_late(store, scan):
    scope = simulated_microscope(0, sample=FLAT, probe=BRIGHT, delay=130e-6)
    for name, value in {"direction": "down", "delay": 130e-6, "transition": "both"}.items():
        getattr(scope.detector, name).put(value)
    spectrum = view(store, scan(scope, (0, 7, 8), (0, 1, 2))).pick(6, 1)
    for side, resonance in (("lower", 2.793e9), ("upper", 2.947e9)):
        one = spectrum.isel(bin=spectrum.transition == side)
        assert_fits(one)
        assert one.frequency[one.fit.argmin("bin")] == pytest.approx(resonance, abs=1e6)


@pytest.mark.exhaustive
def test_a_reprocessed_run_shows_its_sources_photons(store, plain):
    run, spectra = store.client[plain[0]], plain[1]
    viewer = view(store, reprocess(run, store, binning=2, progress=False))
    binned = viewer.pick(2.5, 2.5)
    np.testing.assert_array_equal(counts(binned, 0.04), spectra[2:, 2:4].sum((0, 1)))
    assert misfit(binned) < 1.35
    viewer.show_run(reprocess(run, store, lag=0.02, progress=False))
    # A stage that lags by two pixels reaches each one two visits later.
    for row, visit in ((1, 3), (2, 7)):
        np.testing.assert_array_equal(counts(viewer.pick(5, row)), spectra[row, visit])


@pytest.mark.slow
def test_stock_grids_and_quick_looks(RE, store, slope, docs):
    x, y = slope.stage.x, slope.stage.y
    slope.detector.integration_time.put(0.01)
    x.set(4).wait()
    (uid,) = RE(bp.rel_grid_scan([slope.detector], y, 0, 1, 2, x, -1, 1, 3, snake_axes=True), store)
    viewer = view(store, uid)
    np.testing.assert_array_equal(counts(viewer.pick(-1, 1)), docs.column("nv_spectrum")[5])
    assert viewer.box((0, 0), (1, 1))["x"][:2] == (4, 5)

    RE(
        photoluminescence_scan(slope.detector, slope.stage, (0, 3, 4), (0, 1, 2), progress=False),
        store,
    )
    (counted,) = RE(bp.count([slope.detector]), store)
    viewer = view(store)
    assert viewer.pick(1, 1).sizes["bin"] == 0
    assert "stores no spectra" in words(viewer)
    with pytest.raises(ValueError, match="not an image"):
        viewer.show_run(counted)


@pytest.mark.exhaustive
def test_it_follows_a_scan_from_before_its_first_row_and_into_its_resumption(
    RE, store, slope, docs
):
    RE(raster_scan(slope.detector, slope.stage, (0, 5, 6), (0, 3, 4), 100, progress=False))
    start, *rest = list(docs)
    store(*start)
    viewer = view(store, uid := start[1]["uid"])
    with pytest.raises(ValueError, match="no row yet"):
        viewer.pick(0, 0)
    third = [i for i, (name, _) in enumerate(rest) if name == "event"][2]
    for name, doc in [*rest[:third], ("stop", rest[-1][1] | {"exit_status": "abort"})]:
        store(name, doc)
    viewer.refresh()
    assert viewer.pick(1, 3).reason == "not scanned"
    RE(resume_raster(slope.detector, slope.stage, store.client[uid], progress=False), store)
    viewer.refresh()
    np.testing.assert_array_equal(counts(viewer.selection), docs.column("nv_spectrum")[-1, 1])


@pytest.mark.slow
def test_frames_that_drift(store, scan, docs):
    bumps = Sample(lambda x, y: 130e-6 * (np.sin(0.7 * x + 0.2 * y) + np.cos(0.6 * y - 0.1 * x)))
    scope = simulated_microscope(1, sample=bumps, probe=BRIGHT)

    def drift(name, doc):
        if name == "start":
            scope.world.sample_drift, scope.world.drift_start = (0.4, 0), scope.counter.now()

    viewer = view(store, scan(scope, (0, 15, 16), (0, 9, 10), [drift], frames=4))
    moved = viewer.image.drift_x.values
    assert moved[-1] > 2
    # On a flank of the field, where the wrong pixels' dips would be megahertz apart.
    assert misfit(viewer.pick(4, 3)) < 1.5
    assert "of 4 visits" in words(viewer)
    assert viewer.box((2, 2), (6, 6))["x"][0] == pytest.approx(2 + moved[-1], abs=0.01)
    viewer.show_frame(2)
    np.testing.assert_array_equal(counts(viewer.pick(4, 3)), docs.column("nv_spectrum")[23, 4])


@pytest.mark.exhaustive
def test_a_frame_that_the_afm_scanned_downwards(RE, store, slope, docs):
    afm = SimulatedAFM(slope)
    (uid,) = RE(follow_scan(slope.detector, afm, (0, 7, 8), (2, 0, 3), 100, progress=False), store)
    viewer = view(store, uid)
    spectrum = viewer.pick(5, 2)
    seconds = 1e-3 * viewer.image.sweeps.values[0, 5]
    np.testing.assert_array_equal(counts(spectrum, seconds), docs.column("nv_spectrum")[0, 5])
    viewer.show_quantity("field_retrace")
    assert not viewer.selection.equals(spectrum)
    assert_fits(viewer.selection)
    assert viewer.box((1, 0), (4, 1))["y"] == (1, 0, 3)
    assert "RE(follow_scan(detector, scanner," in words(viewer)
