"""The wait for a read after many short runs, and for their list: python -m benchmarks.backlog"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import bluesky.plans as bp
from bluesky import RunEngine
from ophyd import Signal

from ophyd_specdemod import open_store

RUNS = 500
seconds: dict[str, float] = {}


@contextmanager
def timed(what: str) -> Iterator[None]:
    began = time.perf_counter()
    yield
    seconds[what] = time.perf_counter() - began
    print(f"{what:28}{seconds[what]:7.1f} s", flush=True)


def list_runs(folder: str) -> None:
    command = [sys.executable, "-m", "ophyd_specdemod", "runs", "--data", folder]
    subprocess.run(command, check=True, capture_output=True)


def main() -> None:
    engine, signal = RunEngine(context_managers=[]), Signal(name="a", value=1.0)
    with tempfile.TemporaryDirectory() as folder:
        with open_store(folder) as store:
            with timed(f"{RUNS} one-point runs"):
                for _ in range(RUNS):
                    engine(bp.count([signal]), store)
            with timed("db[-1].table()"):
                store.db[-1].table()
            with timed("close()"):
                store.close()
        with timed("specdemod runs"):
            list_runs(folder)
        Path(folder, "runs.cache").unlink()
        with timed("the same, through Tiled"):
            list_runs(folder)
    read = seconds["db[-1].table()"]
    print(f"The read waits {read / (read + seconds['close()']):.0%} of the time to store them all.")
    share = seconds["specdemod runs"] / seconds["the same, through Tiled"]
    print(f"The list takes {share:.0%} of the time that it takes through Tiled.")


if __name__ == "__main__":
    main()
