"""Running a plan from the command line: stored, drawn, and quiet about tracebacks."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

# A server is asked for no more runs than this.
_RECENT_RUNS = 100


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
    engine = RunEngine({"scan_id": last_scan_number(data)})
    with open_store(data) as store:
        engine.subscribe(store)
        try:
            if first:
                first(engine)
            (uid,) = engine(plan(), live)
        except RunEngineInterrupted:
            for uid in engine.abort():
                print(f"Stopped. Run {uid[:8]} is stored as far as it got, in {store.location}")
            raise KeyboardInterrupt from None
        yield store, uid


def last_scan_number(data: str) -> int:
    """The highest in the store, so that a script that counted from 1 causes no repeats."""
    from ..store import list_runs

    try:
        with closing(list_runs(data)) as runs:
            recent = islice(runs, _RECENT_RUNS if "://" in data else None)
            numbers = [run["start"].get("scan_id") for run in recent]
    except ValueError:
        # There is no store yet, or one that opening it will complain of.
        return 0
    return max((number for number in numbers if isinstance(number, int)), default=0)


def picture_path(store: Any, uid: str) -> Path:
    folder = store.location if isinstance(store.location, Path) else Path.cwd()
    return folder / f"{uid[:8]}.png"


def linger() -> None:
    """Keep a window open for someone at a terminal."""
    import matplotlib.pyplot as plt

    if plt.get_fignums() and sys.stdin.isatty() and sys.stdout.isatty():
        print("Close the window to finish.")
        plt.show()
