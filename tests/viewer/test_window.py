"""A real Qt window, worked with the mouse and the keyboard."""

import time

import matplotlib.pyplot as plt
import numpy as np
import pytest

from ophyd_specdemod import view
from ophyd_specdemod.cli import main
from ophyd_specdemod.plans import raster_scan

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

    def texts(self, ending):
        texts = self.figure.findobj(lambda a: hasattr(a, "get_text") and a.get_visible())
        return [text for text in texts if text.get_text().endswith(ending)]

    def at(self, where):
        """A position on the image, or the middle of the text that ends in these words."""
        if isinstance(where, str):
            x, y = self.texts(where)[0].get_window_extent().get_points().mean(0)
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


def test_click_drag_and_choose(store, plain, capsys, tmp_path, monkeypatch):
    viewer = view(store, plain[0])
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

    user.drag((2, 1), (6, 3), RIGHT)
    assert viewer.zoom["x"][:2] == pytest.approx((2, 6), abs=0.03)
    assert f"RE(raster_scan(detector, stage, x={viewer.zoom['x']}" in capsys.readouterr().out


@pytest.mark.slow
def test_runs_frames_limits_and_the_toolbar(store, plain, scan, slope):
    viewer = view(store, scan(slope, (0, 11, 12), (0, 3, 4), frames=2))
    user = User(viewer.figure)
    for button, frame in (("▶", 0), ("◀", None), ("◀", 1)):
        user.click(button)
        assert viewer.image.frame.values.tolist() == ([0, 1] if frame is None else frame)
    user.type_after("Colours from", "-7")
    assert user.image.get_clim()[0] == pytest.approx(-7)
    # Other tests' runs may have pushed it to a later page.
    for _ in range(25):
        if not user.texts(r"$\no$"):
            user.click("more ▸")
    user.click(r"$\no$")
    assert viewer.image.uid == plain[0]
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
def test_the_command_follows_a_running_scan(RE, store, slope, docs):
    slope.detector.sweep_shape.put("triangle")
    RE(raster_scan(slope.detector, slope.stage, (0, 7, 8), (0, 2, 3), 100, progress=False))
    second = [i for i, (name, doc) in enumerate(docs) if "nv_row" in doc.get("data", ())][1]
    for pair in docs[:second]:
        store(*pair)
    uid, rows, red = docs[0][1]["uid"], [], []
    assert uid in store.client

    def look():
        try:
            user = User(plt.gcf())
            rows.append(len(user.image.get_array()))
            for pair in docs[second:]:
                store(*pair)
            while rows[-1] < 3 and len(rows) < 600:
                QtWidgets.QApplication.processEvents()
                time.sleep(0.2)
                rows.append(len(user.image.get_array()))
            user.settle()
            user.click((4, 2))
            red.append(user.red_in_panel())
        finally:
            plt.close("all")

    QTimer.singleShot(200, look)
    assert main(["view", "--data", str(store.location), "--run", uid]) == 0
    assert (rows[0], rows[-1]) == (1, 3)
    assert red[0] > 300
