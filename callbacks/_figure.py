"""A figure that follows a run without ever holding it up."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any

from bluesky.callbacks.core import CallbackBase
from matplotlib.figure import Figure

from ophyd_specdemod.checks import positive

from ._views import view_for

Document = Mapping[str, Any]

# Drawing competes with acquisition for the interpreter, so it may take this share of the time.
_DUTY = 0.1
_log = logging.getLogger("ophyd_specdemod")


class LiveFigure(CallbackBase):
    """Subclasses gather data in the document methods, and draw it in `_draw`.

    Documents come on the RunEngine's thread, which only takes note of them. A GUI draws on its
    own thread and Jupyter on a background one; headless, `figure` is drawn when it is asked for.
    """

    size = (6.4, 5.0)

    def __init__(self, max_rate: float = 4.0) -> None:
        super().__init__()
        self._period = 1 / positive("max_rate", max_rate)
        self._starts: dict[str, Document] = {}
        """The runs that are open, by uid. A plan between lines may open one inside another."""
        self._lock = threading.RLock()
        self._stale = False
        self._next_draw = 0.0
        self._view = view_for(self.size, self._refresh)

    @property
    def figure(self) -> Figure:
        """The Matplotlib figure, up to date."""
        with self._lock:
            self._draw(self._view.figure)
        return self._view.figure

    def __call__(self, name: str, doc: Document, *, validate: bool = False) -> None:
        try:
            if name == "start":
                self._starts[doc["uid"]] = doc
            super().__call__(name, doc)
            if name == "stop":
                self._starts.pop(doc.get("run_start", ""), None)
            self._stale = True
            if name in ("start", "stop") and len(self._starts) == (name == "start"):
                self._next_draw = 0.0
                self._view.notify(name)
        except Exception:
            _log.exception(
                "%s failed on a %s document. The run goes on.", type(self).__name__, name
            )

    def _draw(self, figure: Figure) -> None:
        raise NotImplementedError

    def _refresh(self, show: Callable[[], object]) -> None:
        if not self._stale or time.monotonic() < self._next_draw:
            return
        began = time.monotonic()
        self._next_draw = began + self._period
        try:
            with self._lock:
                self._stale = False
                self._draw(self._view.figure)
                show()
        except Exception:
            _log.exception("%s could not draw. The run goes on.", type(self).__name__)
        if self._next_draw:
            self._next_draw = began + max(self._period, (time.monotonic() - began) / _DUTY)
