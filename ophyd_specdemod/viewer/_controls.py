"""Lists, buttons and boxes to type in. They are Matplotlib's, so any backend can show them."""

from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.widgets import Button, TextBox

_LONGEST_LABEL = 30
_CHOSEN = {"facecolor": "#cfe3f7", "edgecolor": "none", "pad": 1.5}


class Chooser:
    """A list in pages. A click on its heading, or the wheel, turns the page."""

    def __init__(
        self, axes: Axes, heading: str, rows: int, choose: Callable[[str], object]
    ) -> None:
        self._axes, self._choose = axes, choose
        self._labels: Mapping[str, str] = {}
        self._chosen, self._page = "", 0
        axes.set(xlim=(0, 1), ylim=(rows, -1), navigate=False, xticks=[], yticks=[])
        axes.spines[:].set_color("0.8")
        axes.text(0.03, -0.45, heading, va="center", size=9, weight="bold")
        self._pager = axes.text(0.97, -0.45, "", va="center", ha="right", size=8, color="C0")
        self._rows = [
            axes.text(0.03, row + 0.5, "", va="center", size=8, clip_on=True, parse_math=False)
            for row in range(rows)
        ]
        axes.figure.canvas.mpl_connect("button_press_event", self._click)
        axes.figure.canvas.mpl_connect("scroll_event", self._scroll)

    def show(self, labels: Mapping[str, str], chosen: str) -> None:
        if chosen != self._chosen and chosen in labels:
            self._page = list(labels).index(chosen) // len(self._rows)
        self._labels, self._chosen = labels, chosen
        self._fill()

    def _fill(self) -> None:
        pages = max(-(-len(self._labels) // len(self._rows)), 1)
        self._page %= pages
        self._pager.set_text(f"{self._page + 1}/{pages}  more ▸" if pages > 1 else "")
        keys = iter(self._on_page())
        for text in self._rows:
            key = next(keys, None)
            label = " ".join(self._labels[key].splitlines()) if key else ""
            text.set_text(label[:_LONGEST_LABEL] + "…" * (len(label) > _LONGEST_LABEL))
            text.set_bbox(dict(_CHOSEN) if key == self._chosen else None)

    def _on_page(self) -> list[str]:
        return list(self._labels)[self._page * len(self._rows) :][: len(self._rows)]

    def _click(self, event: Any) -> None:
        if event.inaxes is not self._axes:
            return
        if event.ydata < 0:
            self._turn(1)
        elif int(event.ydata) < len(keys := self._on_page()):
            self._choose(keys[int(event.ydata)])

    def _scroll(self, event: Any) -> None:
        if event.inaxes is self._axes:
            self._turn(-1 if event.step > 0 else 1)

    def _turn(self, pages: int) -> None:
        self._page += pages
        self._fill()
        self._axes.figure.canvas.draw_idle()


class _Entry(TextBox):
    def stop_typing(self) -> None:
        # Matplotlib's redraws the whole figure for a click anywhere, which doubles a click's time.
        if self.capturekeystrokes:
            super().stop_typing()


class Controls:
    """`act` is given what the user asked for: a name, and its values."""

    def __init__(self, side: SubFigure, strip: SubFigure, act: Callable[..., None]) -> None:
        def chooser(heading: str, rows: int, bottom: float, action: str) -> Chooser:
            axes = side.add_axes((0.05, bottom, 0.93, 0.0305 * (rows + 1)))
            return Chooser(axes, heading, rows, lambda key: act(action, key))

        def place(left: float, width: float) -> Axes:
            return strip.add_axes((left, 0.48, width, 0.42))

        def button(left: float, width: float, label: str, *action: object) -> Button:
            made = Button(place(left, width), label, color="0.92", hovercolor="0.92")
            made.on_clicked(lambda _: act(*action))
            return made

        self.runs = chooser("Run", 9, 0.675, "run")
        self.quantities = chooser("Quantity", 16, 0.135, "quantity")
        self.tools = chooser("Dragging draws", 2, 0.022, "tool")
        self._entries = [
            _Entry(place(left, 0.07), label, color="1", hovercolor="1", label_pad=0.1)
            for left, label in ((0.13, "Colours from"), (0.23, "to"))
        ]
        for entry in self._entries:
            entry.on_submit(lambda _: act("limits", *(one.text for one in self._entries)))
        self._unit = strip.text(0.307, 0.69, "", va="center", parse_math=False)
        self._steps = [button(0.56, 0.035, "◀", "step", -1), button(0.735, 0.035, "▶", "step", 1)]
        self._frame = strip.text(0.665, 0.69, "", va="center", ha="center")
        self._save = button(0.9, 0.08, "Save", "save")

    def show_limits(self, limits: list[float | None], unit: str) -> None:
        for entry, limit in zip(self._entries, limits, strict=True):
            # A scan that grows must not take away what is being typed.
            if not entry.capturekeystrokes:
                entry.text_disp.set_text("" if limit is None else f"{limit:.8g}")
        self._unit.set_text(f"{unit}  (empty: automatic)")

    def show_frame(self, label: str) -> None:
        """Empty for a run of one frame."""
        self._frame.set_text(label)
        for step in self._steps:
            step.ax.set_visible(bool(label))
