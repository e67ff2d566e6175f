"""specdemod export"""

from argparse import Namespace
from typing import Any

from ._shared import add_run_options, chosen_run, existing_store


def add_to(commands: Any) -> None:
    parser = commands.add_parser("export", help="write a stored image to a file")
    parser.add_argument("out", metavar="OUT", help="a name ending in .nc, .gwy, .csv or .png")
    add_run_options(parser)
    parser.add_argument("--channel", metavar="NAME", help="what a .png shows (default: the first)")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..files import check_export, export_image
    from ..store import load_image

    # Before the store, which takes seconds to open.
    check_export(arguments.out, arguments.overwrite, arguments.channel)
    with existing_store(arguments.data) as store:
        image = load_image(chosen_run(store, arguments))
    written = export_image(image, arguments.out, arguments.overwrite, channel=arguments.channel)
    print(f"Wrote {written}")
