"""specdemod view"""

from argparse import Namespace
from typing import Any

from ._shared import add_run_options, chosen_run, existing_store


def add_to(commands: Any) -> None:
    parser = commands.add_parser("view", help="look into an image: spectra, line cuts and zooms")
    add_run_options(parser)
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    with existing_store(arguments.data) as store:
        import matplotlib.pyplot as plt

        from ..viewer import view

        _require_window()
        # The latest run may be a calibration, with the image just before it.
        viewer = view(store, None if arguments.run == "-1" else chosen_run(store, arguments))
        print("Close the window to finish.", flush=True)
        try:
            plt.show(block=True)
        finally:
            viewer.close()


def _require_window() -> None:
    import matplotlib.pyplot as plt
    from matplotlib.backends import BackendFilter, backend_registry

    if plt.get_backend().lower() in backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE):
        raise RuntimeError(
            'The viewer needs a display and a window toolkit: pip install "ophyd-specdemod[qt]". '
            "Without a display, 'specdemod export image.png' draws the image."
        )
