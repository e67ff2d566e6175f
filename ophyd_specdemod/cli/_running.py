"""Running a plan from the command line: stored, drawn, and quiet about tracebacks."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def stored_run(
    plan: Callable[[], Any], live: Any, data: str, first: Callable[[Any], None] | None = None
) -> Iterator[tuple[Any, str]]:
    """Run the plan into the store at `data`. Gives the store, still open, and the run's uid.

    `first` is given the RunEngine beforehand, for runs of its own.
    """
    from bluesky import RunEngine
    from bluesky.utils import RunEngineInterrupted

    from ..store import open_store

    # Without a RunEngine the plan only checks its arguments: no folder is made for a typing slip.
    list(plan())
    # An error gets one line from `main`, not a traceback from the RunEngine.
    logging.getLogger("bluesky").setLevel(logging.CRITICAL)
    engine = RunEngine()
    with open_store(data) as store:
        engine.subscribe(store)
        try:
            if first:
                first(engine)
            (uid,) = engine(plan(), live)
        except RunEngineInterrupted:
            engine.abort()
            raise KeyboardInterrupt from None
        yield store, uid


def picture_path(store: Any, uid: str) -> Path:
    folder = store.location if isinstance(store.location, Path) else Path.cwd()
    return folder / f"{uid[:8]}.png"


def linger() -> None:
    """Keep a window open for someone at a terminal."""
    import matplotlib.pyplot as plt

    if plt.get_fignums() and sys.stdin.isatty() and sys.stdout.isatty():
        print("Close the window to finish.")
        plt.show()
