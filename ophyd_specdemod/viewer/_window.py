"""The figure: where its parts are, what the mouse does on the image, and quick redrawing."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.backends import backend_registry
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Bbox

from ..demod import Reason
from ..documents import Layout
from ..documents.picture import Picture
from ._controls import Controls
from ._detail import Detail, Panel, Point
from ._snapshot import Layer, is_record, shown_unit

Limits = tuple[float | None, float | None]
Tool = Literal["cut", "box"]

_SIZE = 13.2, 6.4
_TOOLS = {"cut": "a line cut", "box": "a box to zoom in"}
# In screen pixels. A hand moves less than this during a click.
_STEADY = 5
_LEFT, _RIGHT = 1, 3


def takes_clicks() -> bool:
    """Whether Matplotlib's backend has a mouse."""
    backend = plt.get_backend().lower()
    if any(name in backend for name in ("ipympl", "widget", "nbagg", "webagg", "notebook")):
        return True
    return "inline" not in backend and bool(backend_registry.resolve_backend(backend)[1])


class Window:
    """`act` is given what the user asked for: a name, and its values."""

    def __init__(self, act: Callable[..., None]) -> None:
        self._act, self.is_live = act, takes_clicks()
        self.figure = plt.figure(figsize=_SIZE, layout="none") if self.is_live else Figure(_SIZE)
        if not self.is_live:
            FigureCanvasAgg(self.figure)
        grid = self.figure.add_gridspec(2, 3, width_ratios=(2.3, 6.1, 4.8), height_ratios=(9, 1))
        self._side, self._strip, self._middle, self._right = (
            self.figure.add_subfigure(place)
            for place in (grid[:, 0], grid[1, 1:], grid[0, 1], grid[0, 2])
        )
        self.controls, self._panel = Controls(self._side, self._strip, act), Panel(self._right)
        self._status = self.figure.text(0.19, 0.012, "", size=9, parse_math=False, animated=True)
        # These are painted over a copy of the rest, so a click does not draw a megapixel again.
        self._right.set_animated(True)
        self._background: Any = None
        self._picture: Picture | None = None
        self._pictured: tuple[str, str] | None = None
        self._mark = Line2D([], [])
        self._outline: Sequence[Point] = ()
        self._press: Any = None
        self.use("cut")
        canvas = self.figure.canvas
        canvas.mpl_connect("draw_event", self._drawn)
        canvas.mpl_connect("button_press_event", self._pressed)
        canvas.mpl_connect("motion_notify_event", self._moved)
        canvas.mpl_connect("button_release_event", self._released)

    def use(self, tool: Tool) -> None:
        self._tool = tool
        self.controls.tools.show(_TOOLS, tool)
        self.redraw()

    def show_image(
        self, uid: str, layout: Layout, layer: Layer, limits: Limits, title: str
    ) -> None:
        if self._picture is None or self._pictured != (uid, layer.name):
            self._picture = self._new_picture(uid, layout, layer)
        picture, (scale, unit) = self._picture, shown_unit(layer.quantity.units)
        picture.show(layer.values, layer.reason)
        picture.axes.set_title(title, parse_math=False, size=10)
        low, high = picture.image.get_clim()
        if is_record(layer.name) and layer.values.dtype.kind != "f":
            # The odd pixel is the one that matters, and percentiles would hide it.
            seen = layer.values[layer.reason == Reason.VALID.value]
            low, high = 0, max(int(seen.max(initial=0)), 1)
        given = [None if limit is None else limit * scale for limit in limits]
        width = high - low
        if given[0] is not None:
            low, high = given[0], high if high > given[0] else given[0] + width
        if given[1] is not None:
            low, high = low if low < given[1] else given[1] - width, given[1]
        picture.image.set_clim(low, high)
        self.controls.show_limits(given, unit)
        self.redraw()

    def show_no_image(self, text: str) -> None:
        self._middle.clear()
        self._picture = self._pictured = None
        self._middle.text(0.5, 0.5, text, ha="center", parse_math=False)
        self.redraw()

    def show_detail(self, detail: Detail) -> None:
        self._panel.show(detail)
        self._outline = detail.outline
        self._trace(detail.outline)

    def say(self, text: str, is_error: bool = False) -> None:
        self._status.set(text=" ".join(text.split()), color="C3" if is_error else "0.25")

    def redraw(self) -> None:
        self._background = None
        if self.is_live:
            self.figure.canvas.draw_idle()

    def repaint(self) -> None:
        """Only the selection, its panel and the status line."""
        canvas: Any = self.figure.canvas
        if self._background is None:
            self.redraw()
            return
        canvas.restore_region(self._background)
        self._paint(canvas.get_renderer())
        canvas.blit(self.figure.bbox)

    def rendered(self, kind: str, dpi: float) -> bytes:
        """The image and the panel, without the controls."""
        hidden, content = (self._side, self._strip, self._status), io.BytesIO()
        both = Bbox.union([self._middle.bbox, self._right.bbox])
        inches = both.transformed(self.figure.dpi_scale_trans.inverted())
        for artist in hidden:
            artist.set_visible(False)
        try:
            self.figure.savefig(content, format=kind, dpi=dpi, bbox_inches=inches)
        finally:
            for artist in hidden:
                artist.set_visible(True)
            self.redraw()
        return content.getvalue()

    def _new_picture(self, uid: str, layout: Layout, layer: Layer) -> Picture:
        kept = {}
        if self._picture is not None and self._pictured and self._pictured[0] == uid:
            kept = {"xlim": self._picture.axes.get_xlim(), "ylim": self._picture.axes.get_ylim()}
        self._middle.clear()
        units = layout.x_units, layout.y_units
        picture = Picture(self._middle, layout.x, layout.y, units, layer.name, layer.quantity)
        # Long tick labels would push the axis's label into the lists.
        picture.axes.set_position((0.15, 0.11, 0.67, 0.8))
        if toolbar := self.figure.canvas.toolbar:
            # Its Home button must lead to the whole image, not to the view that is kept.
            toolbar.update()
            toolbar.push_current()
        picture.axes.set(**kept)
        self._pictured = uid, layer.name
        halo = [withStroke(linewidth=3, foreground="white")]
        (self._mark,) = picture.axes.plot(
            [], [], "k", lw=1.2, ms=9, mfc="none", path_effects=halo, animated=True
        )
        return picture

    def _trace(self, points: Sequence[Point]) -> None:
        self._mark.set_data(*np.reshape(points, (-1, 2)).T)
        # A ring is a pixel, or the start of a cut.
        self._mark.set(marker="o" if len(points) < 3 else "", markevery=[0] if points else None)

    def _drawn(self, event: Any) -> None:
        canvas: Any = self.figure.canvas
        keep = self.is_live and canvas.supports_blit and not canvas.is_saving()
        self._background = canvas.copy_from_bbox(self.figure.bbox) if keep else None
        self._paint(event.renderer)

    def _paint(self, renderer: Any) -> None:
        self._right.draw(renderer)
        self._status.draw(renderer)
        if self._picture is not None:
            self._mark.draw(renderer)

    def _pressed(self, event: Any) -> None:
        # The toolbar takes the lock while it pans or zooms.
        is_free = not self.figure.canvas.widgetlock.locked() and event.button in (_LEFT, _RIGHT)
        on_image = self._picture is not None and event.inaxes is self._picture.axes
        self._press = event if is_free and on_image else None

    def _dragged(self, event: Any) -> tuple[Tool, Point, Point] | None:
        """None while it is still a click. The mouse may have left the axes."""
        press = self._press
        if math.hypot(event.x - press.x, event.y - press.y) < _STEADY:
            return None
        x, y = press.inaxes.transData.inverted().transform((event.x, event.y)).tolist()
        return "box" if press.button == _RIGHT else self._tool, (press.xdata, press.ydata), (x, y)

    def _moved(self, event: Any) -> None:
        if self._press is not None and (drag := self._dragged(event)):
            tool, a, b = drag
            self._trace([a, b] if tool == "cut" else [a, (b[0], a[1]), b, (a[0], b[1]), a])
            self.repaint()

    def _released(self, event: Any) -> None:
        if self._press is None:
            return
        action = self._dragged(event) or ("pick", self._press.xdata, self._press.ydata)
        self._press = None
        self._trace(self._outline)
        self._act(*action)
