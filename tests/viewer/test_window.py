"""A real Qt window, worked with the mouse and the keyboard."""

import subprocess
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest

from ophyd_specdemod import view
from ophyd_specdemod.cli import main
from tests.store.scanning import scanning

QtWidgets = pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
from PySide6.QtCore import QPoint, Qt, QTimer  # noqa: E402
from PySide6.QtTest import QTest  # noqa: E402

LEFT, RIGHT = Qt.MouseButton.LeftButton, Qt.MouseButton.RightButton


@pytest.fixture(autouse=True)
def qt():
    app = QtWidgets.QApplication.instance() or QtWidgets.QApplication(
        ["", "-platform", "offscreen"]
    )
    plt.switch_backend("qtagg")
    yield app
    plt.close("all")
    app.processEvents()
    plt.switch_backend("agg")


class User:
    def __init__(self, figure):
        self.figure, self.canvas = figure, figure.canvas
        self.settle()

    @property
    def image(self):
        return self.figure.subfigs[2].axes[0].images[0]

    def settle(self):
        for _ in range(3):
            QtWidgets.QApplication.processEvents()

    def at(self, where):
        """A position on the image, or the middle of the text that ends in these words."""
        if isinstance(where, str):
            texts = self.figure.findobj(lambda a: hasattr(a, "get_text") and a.get_visible())
            text = next(t for t in texts if t.get_text().endswith(where))
            x, y = text.get_window_extent().get_points().mean(0)
        else:
            x, y = self.image.axes.transData.transform(where)
        return QPoint(round(x), round(self.figure.bbox.height - y))

    def click(self, where):
        QTest.mouseClick(self.canvas, LEFT, pos=self.at(where))
        self.settle()

    def drag(self, start, end, button=LEFT):
        QTest.mousePress(self.canvas, button, pos=self.at(start))
        QTest.mouseMove(self.canvas, self.at(end))
        QTest.mouseRelease(self.canvas, button, pos=self.at(end))
        self.settle()

    def type_after(self, label, text):
        QTest.mouseClick(self.canvas, LEFT, pos=self.at(label) + QPoint(110, 0))
        QTest.keyClicks(self.canvas, text)
        QTest.keyClick(self.canvas, Qt.Key.Key_Return)
        self.settle()

    def red_in_panel(self):
        """How many of the screen's pixels the fitted line takes."""
        shot = self.canvas.grab().toImage()
        bgra = np.frombuffer(shot.constBits(), np.uint8).reshape(shot.height(), -1, 4).astype(int)
        panel = bgra[: shot.height() * 9 // 10, int(self.figure.subfigs[3].bbox.x0) :]
        return int((panel[..., 2] - panel[..., 0] > 100).sum())


def test_click_drag_and_choose(store, scan, slope, capsys, tmp_path, monkeypatch):
    viewer = view(store, scan(slope))
    user = User(viewer.figure)
    assert user.red_in_panel() == 0
    user.click((3, 2))
    assert (viewer.selection.row, viewer.selection.column) == (2, 3)
    assert user.red_in_panel() > 300

    # It ends beyond the axes.
    user.drag((1, 1), (12, 1))
    np.testing.assert_array_equal(viewer.selection.value, viewer.image.field[1, 1:])
    assert user.red_in_panel() == 0
    user.click("contrast")
    np.testing.assert_array_equal(viewer.selection.value, viewer.image.contrast[1, 1:])
    monkeypatch.chdir(tmp_path)
    user.click("Save")
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".png"]

    place = slope.stage.x.position
    user.drag((2, 1), (6, 3), RIGHT)
    assert viewer.zoom["x"][:2] == pytest.approx((2, 6), abs=0.03)
    assert f"RE(raster_scan(detector, stage, x={viewer.zoom['x']}" in capsys.readouterr().out
    assert slope.stage.x.position == place


@pytest.mark.slow
def test_runs_frames_limits_and_the_toolbar(store, scan, slope):
    first = scan(slope, md={"sample": "first"})
    viewer = view(store, scan(slope, frames=2))
    user = User(viewer.figure)
    for button, frame in (("▶", 0), ("◀", None), ("◀", 1)):
        user.click(button)
        assert viewer.image.frame.values.tolist() == ([0, 1] if frame is None else frame)
    user.type_after("Colours from", "-7")
    assert user.image.get_clim()[0] == pytest.approx(-7)
    user.click("first")
    assert viewer.image.uid == first
    assert user.image.get_clim()[0] == pytest.approx(-7)
    user.type_after("Colours from", "x")
    assert "is a number" in viewer.figure.texts[0].get_text()

    user.click("a box to zoom in")
    user.drag((2, 1), (6, 3))
    assert viewer.zoom["y"][:2] == pytest.approx((1, 3), abs=0.03)
    zoom = viewer.zoom
    user.canvas.toolbar.zoom()
    user.drag((1, 0), (4, 2))
    assert viewer.zoom == zoom
    user.click("reason")
    assert user.image.axes.get_xlim() == pytest.approx((1, 4), abs=0.05)
    user.canvas.toolbar.home()
    assert user.image.axes.get_xlim() == (-0.5, 11.5)


@pytest.mark.slow
def test_the_command_follows_a_scan_in_another_process(tmp_path, qt):
    data, witness, rows = tmp_path / "data", tmp_path / "witness", []

    def look():
        for figure in map(plt.figure, plt.get_fignums()):
            for axes in figure.subfigs[2].axes:
                rows.append(len(axes.images[0].get_array()))
        if len(set(rows)) > 2 or time.monotonic() > deadline:
            plt.close("all")

    deadline, timer = time.monotonic() + 240, QTimer(interval=200, timeout=look)
    with scanning(data, witness, 5000, 0.3, stdout=subprocess.DEVNULL):
        while not list(data.glob("arrays/*/primary/*")):
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.2)
        timer.start()
        assert main(["view", "--data", str(data)]) == 0
        timer.stop()
    assert len(set(rows)) > 2
    assert rows == sorted(rows)
