"""specdemod shell"""

from argparse import Namespace
from contextlib import ExitStack, suppress
from typing import Any

from ._running import last_scan_number
from ._shared import add_data_option

# The live plot of each plan. An image's is open from the start.
_IMAGE = "LiveFieldImage"
_PLOTS = {
    "count": "LiveTrace",
    "time_trace": "LiveTrace",
    "odmr_spectrum": "LiveSpectrum",
    "calibrate": "LiveCalibration",
    "calibrate_lag": "LiveLag",
    "calibrate_delay": "LiveDelay",
    "tune_power": "LivePower",
    "sensitivity_benchmark": "LiveSensitivity",
}


def add_to(commands: Any) -> None:
    parser = commands.add_parser("shell", help="open IPython with a set-up ready to measure")
    parser.add_argument("setup", metavar="SETUP.toml")
    add_data_option(parser)
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    try:
        from IPython.terminal.interactiveshell import TerminalInteractiveShell
        from IPython.terminal.ipapp import TerminalIPythonApp
    except ImportError:
        raise RuntimeError(
            'The shell needs IPython. Install it with: pip install "ophyd-specdemod[shell]"'
        ) from None
    from ..rack import load_microscope
    from ..store import open_store

    with ExitStack() as closing:
        scope = closing.enter_context(load_microscope(arguments.setup))
        last = last_scan_number(arguments.data)
        store = closing.enter_context(open_store(arguments.data))
        # Again, so that the instruments are let go of before the wait for the catalog.
        closing.callback(scope.close)

        class Shell(TerminalInteractiveShell):
            def interact(self) -> None:
                super().interact()
                # Before IPython clears the names that the plan and its subscribers use.
                _end_paused_plan(engine)

        app = TerminalIPythonApp.instance(display_banner=False, interactive_shell_class=Shell)
        app.initialize([])
        shell: Any = app.shell
        # With no screen the plots are still there, to be saved.
        with suppress(ImportError, RuntimeError):
            shell.enable_matplotlib()
        engine = _engine(last)
        engine.subscribe(store)
        shell.push(_names(scope, engine, store))
        print(_banner(arguments.setup, scope, store, last), flush=True)
        app.start()


def _engine(last_scan: int) -> Any:
    import matplotlib.pyplot as plt
    from bluesky import RunEngine

    from .. import callbacks

    class PlottingEngine(RunEngine):
        """Opens each plot as it is needed, which a subscriber cannot: it is on another thread."""

        def __init__(self) -> None:
            super().__init__({"scan_id": last_scan})
            self.plots: dict[str, Any] = {}
            self._plot_tokens: dict[str, int] = {}
            self._open_plot(_IMAGE)

        def __call__(self, *args: Any, **metadata: Any) -> Any:
            name = getattr(args[0], "__name__", "") if args else ""
            if name in _PLOTS or name.endswith(("_scan", "_raster")):
                self._open_plot(_PLOTS.get(name, _IMAGE))
            return super().__call__(*args, **metadata)

        def _open_plot(self, name: str) -> None:
            if name in self.plots:
                window = self.plots[name].figure.canvas.manager
                if window is None or plt.fignum_exists(window.num):
                    return
                self.unsubscribe(self._plot_tokens[name])
            self.plots[name] = getattr(callbacks, name)()
            self._plot_tokens[name] = self.subscribe(self.plots[name])

    return PlottingEngine()


def _names(scope: Any, engine: Any, store: Any) -> dict[str, Any]:
    import bluesky.plan_stubs as bps
    import bluesky.plans as bp
    import matplotlib.pyplot as plt
    import numpy as np

    from .. import callbacks, plans
    from ..reprocessing import reprocess
    from ..store import load_image, load_trace
    from ..viewer import view

    parts = {name: getattr(scope, name) for name in ("detector", "stage", "scanner")}
    return {
        **{name: getattr(plans, name) for name in plans.__all__},
        **{name: getattr(callbacks, name) for name in callbacks.__all__ if name.startswith("Live")},
        **{name: part for name, part in parts.items() if part is not None},
        **{one.__name__: one for one in (load_image, load_trace, reprocess, view)},
        **{"scope": scope, "RE": engine, "store": store, "plots": engine.plots},
        **{"bp": bp, "bps": bps, "np": np, "plt": plt},
    }


def _banner(setup: str, scope: Any, store: Any, last_scan: int) -> str:
    from textwrap import fill

    from .. import plans

    parts = [name for name in ("stage", "scanner") if getattr(scope, name) is not None]
    example = "time_trace(detector, 2)"
    if parts:
        plan = "follow_scan" if parts[-1] == "scanner" else "raster_scan"
        example = f"{plan}(detector, {parts[-1]}, x=(0, 1, 32), y=(0, 1, 32))"
    return "\n".join(
        [
            f"{setup} is loaded. Runs go to {store.location}, from scan {last_scan + 1}.",
            f"Ready: {', '.join(['scope', 'detector', *parts])}, RE, store, plots, bp, bps",
            fill(f"Plans: {', '.join(plans.__all__)}", 88, subsequent_indent=" " * 7),
            f"Try:   RE({example})",
            *(["Then:  view(store)"] if parts else []),
            "Leaving with exit or Ctrl-D switches the microwaves off and closes the store.",
        ]
    )


def _end_paused_plan(engine: Any) -> None:
    """So that its run is closed, with all that it had counted."""
    if engine.state == "paused":
        engine.abort("The shell was closed.")
