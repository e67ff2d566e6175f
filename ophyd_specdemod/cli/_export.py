"""specdemod export"""

from argparse import Namespace
from typing import Any

from ._shared import add_run_options, chosen_run, existing_store


def add_to(commands: Any) -> None:
    parser = commands.add_parser("export", help="write a stored image to a file")
    parser.add_argument("out", metavar="OUT", help="a name ending in .nc, .gwy, .csv, .png or .gif")
    add_run_options(parser)
    add = parser.add_argument
    add("--channel", metavar="NAME", help="what a .png or .gif shows (default: the first)")
    add("--frames", action="store_true", help="each frame, not their combination, in a .nc")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..files import check_export, export_image
    from ..store import load_image

    # Before the store, which takes seconds to open.
    suffix = check_export(arguments.out, arguments.overwrite, arguments.channel).suffix.lower()
    if arguments.frames and suffix not in (".nc", ".gif"):
        raise ValueError(f"A {suffix} file holds one image. With --frames, write .nc or .gif.")
    with existing_store(arguments.data) as store:
        image = load_image(
            chosen_run(store, arguments), frames=arguments.frames or suffix == ".gif"
        )
    written = export_image(image, arguments.out, arguments.overwrite, channel=arguments.channel)
    print(f"Wrote {written}")
