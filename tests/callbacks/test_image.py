import bluesky.plans as bp
import bluesky.preprocessors as bpp
import numpy as np
import pytest

from ophyd_specdemod.callbacks import LiveFieldImage
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.support import python

# Positive where x and y are both large, with no dip where both are small.
CORNERS = Sample(
    lambda x, y: np.where((x > 2) & (y > 1), 200e-6, -100e-6),
    contrast=lambda x, y: 1.0 - (x < 1) * (y < 1),
)


def colour_at(figure, x, y):
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba()).astype(int)
    column, row = figure.axes[0].transData.transform((x, y))
    return pixels[len(pixels) - int(row), int(column), :3]


@pytest.mark.parametrize("kind", ["raster", "reversed", "grid_scan", "x outermost"])
def test_the_picture_is_the_right_way_round(RE, kind):
    scope, live = simulated_microscope(sample=CORNERS), LiveFieldImage()
    detector, stage = scope.detector, scope.stage
    detector.integration_time.put(0.2)
    stage.move_to(2, 2)
    plans = {
        "x outermost": bp.grid_scan(
            [detector], stage.x, 3, 0, 8, stage.y, 2, 0, 4, snake_axes=True
        ),
        "raster": raster_scan(detector, stage, (0, 3, 8), (0, 2, 4)),
        "reversed": raster_scan(detector, stage, (3, 0, 8), (2, 0, 4)),
        "grid_scan": bp.grid_scan([detector], stage.y, 2, 0, 4, stage.x, 3, 0, 8, snake_axes=True),
    }
    RE(plans[kind], live)
    red, blue, grey = (colour_at(live.figure, *xy) for xy in [(3, 2), (3, 0), (0, 0)])
    assert red[0] > red[2] + 30
    assert blue[2] > blue[0] + 30
    assert grey == pytest.approx([0.45 * 255] * 3, abs=1)
    axes = live.figure.axes[0]
    assert (axes.get_xlabel(), axes.images[0].colorbar.ax.get_ylabel()) == ("x (µm)", "Field (µT)")


def test_an_outlier_does_not_set_the_colours(RE, docs, scope):
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 30), (0, 1, 10)))
    docs.events()[0]["data"]["nv_field"][3] = 1.0
    live = LiveFieldImage()
    for pair in docs:
        live(*pair)
    assert live.figure.axes[0].images[0].get_clim()[1] < 200


def test_redraws_are_bounded(RE, scope):
    live, draws = LiveFieldImage(max_rate=1e-3), []
    plan = raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 20))
    RE(plan, [live, lambda *_: live._refresh(lambda: draws.append(1))])
    assert len(draws) == 2


def test_a_crashing_plot_does_not_stop_the_scan(RE, docs, scope, monkeypatch):
    live = LiveFieldImage()
    monkeypatch.setattr(live, "event", lambda doc: 1 / 0)
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 3)), live)
    assert docs.of("stop")[0]["exit_status"] == "success"


SCAN = """
from bluesky import RunEngine
from ophyd_specdemod.callbacks import LiveFieldImage
from ophyd_specdemod.plans import raster_scan
from ophyd_specdemod.sim import simulated_microscope
scope = simulated_microscope(realtime=True)
RE, live = RunEngine(), LiveFieldImage()
plan = raster_scan(scope.detector, scope.stage, (0, 1, 40), (0, 1, 12), progress=False)
"""


@pytest.mark.slow
def test_qt_draws_during_the_scan_and_may_be_closed(tmp_path):
    pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
    script = f"""
import os, threading
os.environ["QT_QPA_PLATFORM"] = "offscreen"
from PySide6.QtWidgets import QApplication
app = QApplication([])
import matplotlib.pyplot as plt
plt.switch_backend("qtagg")
{SCAN}
draws = []
def drawn(event):
    if RE.state == "running" and live.figure.axes:
        draws.append(threading.current_thread() is threading.main_thread())
        if len(draws) == 2:
            plt.close("all")
live.figure.canvas.mpl_connect("draw_event", drawn)
after_closing = []
def enough(name, doc):
    after_closing.extend([name] * (len(draws) > 1))
    if after_closing.count("event") == 3 and name == "event":
        raise EOFError
try:
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 40), (0, 1, 400)), [live, enough])
except EOFError:
    print(draws[:2], plt.get_fignums())
"""
    done = python("-c", script, cwd=tmp_path)
    assert done.stdout.strip() == "[True, True] []", done.stderr


@pytest.mark.exhaustive
def test_jupyter_updates_one_output_in_the_cell(tmp_path):
    """In a kernel without sockets, with the inline backend."""
    pytest.importorskip("ipykernel")
    script = f"""
import sys
from ipykernel.inprocess.manager import InProcessKernelManager
manager = InProcessKernelManager()
manager.start_kernel()
client = manager.client()
client.start_channels()
client.execute("%matplotlib inline\\n" + {SCAN!r} + "RE(plan, live)")
messages = client.iopub_channel.get_msgs()
pictures = [m["msg_type"] for m in messages if "image/png" in m["content"].get("data", ())]
print(pictures[0], *set(pictures[1:]), len(pictures) > 2, file=sys.__stdout__)
"""
    done = python("-c", script, cwd=tmp_path)
    assert done.stdout.splitlines()[-1:] == ["display_data update_display_data True"], done.stderr


def test_a_run_between_lines_does_not_freeze_the_picture(RE, scope):
    def hook():
        return bpp.set_run_key_wrapper(bp.count([scope.coil]), "aside")

    live = LiveFieldImage()
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 5), (0, 1, 3), between_lines=hook), live)
    assert live.figure.axes[0].images[0].get_array().shape == (3, 5)
