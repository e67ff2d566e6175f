"""What the viewer shows, and the ways to change it. The mouse and Python take the same ones."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import xarray
from matplotlib.figure import Figure

from ..checks import finite, one_of
from ..documents import StoredRun
from ..documents.picture import run_title
from . import _saving
from ._catalog import Catalog, label
from ._detail import Detail, Point
from ._follower import Follower
from ._geometry import box_detail, cut_detail
from ._pixel import pixel_detail
from ._snapshot import Layer, Snapshot, progress_of, shown_unit
from ._window import Limits, Window

_log = logging.getLogger("ophyd_specdemod")
_HELP = Detail(
    [
        "Click a pixel for its spectrum.",
        "Drag for a line cut.",
        "Drag with the right button for the scan that zooms in there.",
    ]
)
_STATES = {"success": "", "unfinished": ", unfinished", "abort": ", aborted", "fail": ", failed"}


class _News(NamedTuple):
    runs: dict[str, str]
    uid: str
    before: Snapshot | None
    snapshot: Snapshot | None


class Viewer:
    """An image with its spectra, as made by `view`. Each method does what the mouse can.

    Positions are in the image's own coordinates, as on its axes.

    Parameters
    ----------
    source
        As for `view`.
    run
        As for `view`.
    quantity
        As for `view`.
    """

    def __init__(self, source: Any, run: Any = None, quantity: str | None = None) -> None:
        self._catalog = Catalog(source)
        self._frame: int | None = None
        self._quantity, self._limits = quantity or "", dict[str, Limits]()
        try:
            self._load(run)
            if quantity is not None and self._snapshot:
                one_of("quantity", quantity, self._snapshot.names)
        except BaseException:
            self._catalog.close()
            raise
        self._window, self._follower = Window(self._act), Follower(self._look)
        self._show()
        canvas = self.figure.canvas
        self._timer = canvas.new_timer(interval=200)
        self._timer.add_callback(self._follow)
        self._timer.start()
        # Matplotlib holds methods weakly. This keeps the viewer for as long as its window.
        canvas.mpl_connect("close_event", lambda _: self._end())
        if self._window.is_live and canvas.manager is not None:
            canvas.manager.set_window_title("specdemod view")
            if canvas.required_interactive_framework:
                self.figure.show()

    @property
    def figure(self) -> Figure:
        """The Matplotlib figure."""
        return self._window.figure

    @property
    def image(self) -> xarray.Dataset:
        """The image or frame that is shown, as from `load_image`."""
        return self._loaded().image(self._frame)

    @property
    def selection(self) -> xarray.Dataset | None:
        """The numbers of the spectrum or the cut that is shown, if one is."""
        return self._detail.data

    @property
    def zoom(self) -> dict[str, Any]:
        """The latest box, for ``raster_scan(detector, stage, **viewer.zoom)``."""
        if self._zoom is None:
            raise ValueError("No box is drawn on this run. Drag one with the right mouse button.")
        return dict(self._zoom)

    def show_run(self, run: Any) -> None:
        """Show another run of the same store.

        Parameters
        ----------
        run
            A scan number, -1 for the latest, the start of a uid, or a stored run.
        """
        self._load(run)
        self._show()

    def show_quantity(self, name: str) -> None:
        """Show another of the image's variables.

        Parameters
        ----------
        name
            Such as "field", "contrast" or "reason".
        """
        self._quantity = one_of("quantity", name, self._loaded().names)
        self._show()

    def show_frame(self, frame: int | None) -> None:
        """Show one frame as it was scanned, or all of them combined.

        Parameters
        ----------
        frame
            Its number, from 0. None combines them.
        """
        numbers = self._loaded().frames
        if frame is not None and frame not in (numbers or [0]):
            raise ValueError(
                f"frame must be None or 0 to {max(numbers, default=0)}, not {frame!r}."
            )
        self._frame = None if frame is None or not numbers else int(frame)
        self._show()

    def set_limits(self, low: float | None = None, high: float | None = None) -> None:
        """Fix the ends of this quantity's colour scale, for every run and frame.

        Parameters
        ----------
        low
            In the quantity's stored unit, such as tesla. None follows the data.
        high
            The same, for the upper end.
        """
        low = None if low is None else finite("low", low)
        high = None if high is None else finite("high", high)
        if low is not None and high is not None and low >= high:
            raise ValueError("The lower colour limit must be below the upper. Change one of them.")
        self._limits[self._layer().name] = low, high
        self._show()

    def pick(self, x: float, y: float) -> xarray.Dataset:
        """Show a pixel's spectrum. Returns `frequency`, `count_rate`, its error and the `fit`.

        Parameters
        ----------
        x
            A position in the pixel, in the stage's unit.
        y
            The same, across the rows.
        """
        point = finite("x", x), finite("y", y)
        self._select(lambda: pixel_detail(self._loaded(), self._layer(), self._frame, point))
        assert self.selection is not None
        return self.selection

    def cut(self, start: Point, end: Point) -> xarray.Dataset:
        """Show the pixels along a line. Returns `value`, `error` and `valid` on `distance`.

        Parameters
        ----------
        start
            (x, y), in the stage's unit.
        end
            The same, for the other end.
        """
        ends = _point("start", start), _point("end", end)
        self._select(lambda: cut_detail(self._loaded().layout, self._layer(), *ends))
        assert self.selection is not None
        return self.selection

    def box(self, corner: Point, opposite: Point) -> dict[str, Any]:
        """Show and return the arguments of the `raster_scan` that zooms in. Nothing moves.

        Parameters
        ----------
        corner
            (x, y), in the stage's unit.
        opposite
            The same, for the opposite corner.
        """
        corners = _point("corner", corner), _point("opposite", opposite)
        self._select(lambda: self._boxed(*corners))
        return self.zoom

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write what is shown to a file, and return its path.

        Parameters
        ----------
        path
            Ending in .png, .pdf or .svg for the picture, or .csv for the spectrum or the cut.
        overwrite
            Replace the file if it exists.
        """
        target = _saving.checked(path, overwrite)
        if (kind := target.suffix[1:].lower()) != "csv":
            target.write_bytes(self._window.rendered(kind, 200))
        elif self.selection is None:
            raise ValueError("No spectrum or cut is shown. Choose one, or use export_image.")
        else:
            target.write_bytes(_saving.as_csv(self.selection))
        return target

    def refresh(self) -> None:
        """Read the rows and runs that are new. A window does this by itself."""
        self._take(self._look())

    def close(self) -> None:
        """Close the window, and the store too if the viewer opened it."""
        plt.close(self.figure)
        self._end()

    def __repr__(self) -> str:
        return f"<Viewer of {run_title(self._start)}>"

    def _repr_png_(self) -> bytes | None:
        return None if self._window.is_live else self._window.rendered("png", 100)

    def _load(self, run: Any) -> None:
        found = self._catalog.find(run)
        snapshot, runs = Snapshot.of(found), self._catalog.images()
        self._snapshot, self._runs, self._start = snapshot, runs, StoredRun(found).start
        self._frame = None
        self._zoom: dict[str, Any] | None = None
        self._detail = _HELP
        self._selected: Callable[[], Detail] = lambda: _HELP

    def _loaded(self) -> Snapshot:
        if self._snapshot is None:
            raise ValueError("This scan has stored no row yet. Wait, or choose another run.")
        return self._snapshot

    def _layer(self) -> Layer:
        snapshot = self._loaded()
        name = self._quantity if self._quantity in snapshot.names else snapshot.main
        return snapshot.layer(name, self._frame)

    def _boxed(self, corner: Point, opposite: Point) -> Detail:
        run = self._loaded()
        return box_detail(run.layout, corner, opposite, run.to_stage(self._frame), run.by_afm)

    def _select(self, selected: Callable[[], Detail]) -> None:
        self._detail, self._selected = selected(), selected
        self._zoom = self._detail.arguments or self._zoom
        self._window.show_detail(self._detail)
        self._window.repaint()

    def _show(self) -> None:
        window, snapshot, uid = self._window, self._snapshot, self._start["uid"]
        title, frames = run_title(self._start), ""
        listed = self._runs if uid in self._runs else self._runs | {uid: label(self._start)}
        window.controls.runs.show(listed, uid)
        if snapshot is None:
            window.controls.quantities.show({}, "")
            window.show_no_image(f"{title}\nWaiting for its first row")
        else:
            layer = self._layer()
            if snapshot.frames:
                one = self._frame is not None
                frames = f"frame {self._frame}" if one else f"all {len(snapshot.frames)} frames"
            title += f", turned by {snapshot.layout.angle:g}°" * bool(snapshot.layout.angle)
            title += f", {frames}" * bool(frames) + _STATES.get(snapshot.status, "")
            limits = self._limits.get(layer.name, (None, None))
            window.controls.quantities.show({name: name for name in snapshot.names}, layer.name)
            window.show_image(uid, snapshot.layout, layer, limits, title)
        window.controls.show_frame(frames)
        self._select(self._selected)

    def _look(self) -> _News:
        """Changes nothing, so that it can run on the follower's thread."""
        uid, before = self._start["uid"], self._snapshot
        snapshot = before
        # A scan that was aborted may yet be resumed.
        if before is None or before.status != "success":
            run = self._catalog.find(uid)
            if before is None or progress_of(StoredRun(run)) != before.progress:
                snapshot = Snapshot.of(run)
            if snapshot and snapshot.frames and self._frame is not None:
                snapshot.image(snapshot.frames[0])
        return _News(self._catalog.images(), uid, before, snapshot)

    def _take(self, news: _News) -> None:
        shown = self._runs, self._snapshot
        self._runs = news.runs
        # The user may have chosen another run meanwhile.
        if (news.uid, news.before) == (self._start["uid"], self._snapshot):
            self._snapshot = news.snapshot
        if (self._runs, self._snapshot) != shown:
            self._show()

    def _follow(self) -> None:
        try:
            if news := self._follower.poll():
                self._take(news)
        except Exception as error:
            self._complain(error)

    def _act(self, action: str, *values: Any) -> None:
        """Do what the user asked for. A window has no caller to raise to."""
        actions: dict[str, Callable[..., object]] = {
            "run": self.show_run,
            "quantity": self.show_quantity,
            "tool": self._window.use,
            "limits": self._typed_limits,
            "step": self._step,
            "save": self._save_here,
            "pick": self.pick,
            "cut": self.cut,
            "box": self._drawn_box,
        }
        self._window.say("")
        try:
            actions[action](*values)
        except Exception as error:
            self._complain(error)

    def _complain(self, error: Exception) -> None:
        if not isinstance(error, ValueError | OSError | RuntimeError):
            _log.error("The viewer failed.", exc_info=error)
        self._window.say(str(error), is_error=True)
        self._window.repaint()

    def _typed_limits(self, *texts: str) -> None:
        scale, _ = shown_unit(self._layer().quantity.units)
        try:
            limits = [float(t.replace("−", "-")) / scale if t.strip() else None for t in texts]
        except ValueError:
            raise ValueError("A colour limit is a number such as -2.5, or empty.") from None
        self.set_limits(*limits)

    def _step(self, step: int) -> None:
        order = [None, *self._loaded().frames]
        self.show_frame(order[(order.index(self._frame) + step) % len(order)])

    def _drawn_box(self, corner: Point, opposite: Point) -> None:
        self.box(corner, opposite)
        # Text in a figure cannot be copied.
        print(self._detail.code, flush=True)

    def _save_here(self) -> None:
        name = _saving.unused(self._start["uid"][:8], self._layer().name)
        suffixes = [".png"] if self.selection is None else [".png", ".csv"]
        files = " and ".join(self.save(name + suffix).name for suffix in suffixes)
        self._window.say(f"Saved {files} in {Path.cwd()}")

    def _end(self) -> None:
        self._timer.stop()
        self._follower.close()
        self._catalog.close()


def view(source: Any, run: Any = None, *, quantity: str | None = None) -> Viewer:
    """Open a window on a stored image, to see the spectrum behind each pixel.

    It follows a scan that is still running, and never moves an instrument. In IPython or Jupyter,
    run ``%matplotlib qt`` first. Without a window, use the methods of the `Viewer` returned.

    Parameters
    ----------
    source
        An open store, a data folder, a Tiled server's URL, or a run such as ``store.db[-1]``.
    run
        A scan number, -1 for the latest run, or the start of a uid. By default, the latest image.
    quantity
        The variable to show first, such as "contrast". By default, the field.
    """
    viewer = Viewer(source, run, quantity)
    if "inline" in plt.get_backend().lower():
        _log.warning("An inline picture takes no clicks. For a window, run %matplotlib qt first.")
    return viewer


def _point(name: str, value: Any) -> Point:
    try:
        x, y = value
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a position (x, y), not {value!r}.") from None
    return finite(f"The x of {name}", x), finite(f"The y of {name}", y)
