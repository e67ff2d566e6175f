"""specdemod replay"""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..checks import one_of
from ._shared import add_run_options, chosen_run, existing_store

_SUFFIXES = (".png", ".pdf", ".svg")


def add_to(commands: Any) -> None:
    parser = commands.add_parser("replay", help="draw a stored run as it was drawn live")
    add_run_options(parser)
    add = parser.add_argument
    add("--quantity", metavar="NAME", help="a variable of an image, such as contrast")
    add(
        "--figure",
        type=Path,
        metavar="OUT.png",
        help="or .pdf, .svg (default: a window, or without one UID-replay.png)",
    )
    add("--overwrite", action="store_true", help="replace the figure's file if it exists")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    if picture := arguments.figure:
        _check_target(picture, arguments.overwrite)
    with existing_store(arguments.data) as store:
        import matplotlib.pyplot as plt

        from ..documents import StoredRun

        chosen = StoredRun(chosen_run(store, arguments))
        # A scan that was resumed is several runs, and one picture.
        parts = chosen.parts()
        live = _figure_for(next((p for p in parts if p.descriptor), chosen), arguments.quantity)
        for part in parts:
            for name, doc in store.client[part.start["uid"]].documents():
                live(name, doc)
    uid = chosen.start["uid"][:8]
    if not live.figure.axes:
        raise ValueError(
            f"{chosen} has nothing to draw. Choose another with --run; 'specdemod runs' lists them."
        )
    if not picture and plt.get_fignums() and sys.stdin.isatty() and sys.stdout.isatty():
        print("Close the window to finish.")
        plt.show()
        return
    if not picture:
        picture = Path(f"{Path(uid).name}-replay.png")
        _check_target(picture, arguments.overwrite)
    live.figure.savefig(picture)
    print(f"Run {uid} is drawn in {picture}")


def _check_target(picture: Path, overwrite: bool) -> None:
    if picture.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--figure must end in {', '.join(_SUFFIXES)}, not {picture}.")
    if not picture.parent.is_dir():
        raise ValueError(f"There is no folder {picture.parent} for --figure. Make it first.")
    if picture.exists() and not overwrite:
        raise FileExistsError(f"{picture} exists. Give another --figure, or --overwrite.")


def _figure_for(run: Any, quantity: str | None) -> Any:
    from .. import callbacks
    from ..documents import kind_of
    from ..imaging import image_builder

    if image := image_builder(run.start, run.descriptor):
        return callbacks.LiveFieldImage(quantity and one_of("--quantity", quantity, image.channels))
    if quantity:
        raise ValueError(f"{run} is not an image. Leave out --quantity.")
    for report in (getattr(callbacks, name) for name in callbacks.__all__):
        if getattr(report, "kind", None) == kind_of(run.start):
            return report()
    return callbacks.LiveTrace(history=sys.float_info.max)
