"""specdemod scan"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ._demo import report_error
from ._running import linger, picture_path, stored_run
from ._shared import add_data_option


def add_to(commands: Any) -> None:
    parser = commands.add_parser("scan", help="image the field on a set-up, store it and draw it")
    add = parser.add_argument
    add("setup", metavar="SETUP.toml")
    for axis, counted in (("x", "pixels"), ("y", "rows")):
        add(
            f"--{axis}",
            type=float,
            nargs=3,
            required=True,
            metavar=("START", "STOP", "N"),
            help=f"the first and last position in the scanner's units, and how many {counted}",
        )
    add("--rate", type=float, metavar="HZ", help="pixels a second (default: by integration_time)")
    add_data_option(parser)
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..callbacks import LiveFieldImage
    from ..plans import follow_scan, raster_scan
    from ..rack import load_microscope
    from ..sim import SimulatedMicroscope
    from ..store import load_image

    with load_microscope(arguments.setup) as scope:
        if scope.scanner is None and scope.stage is None:
            raise ValueError(
                f"{arguments.setup} has nothing to scan with. Add [stage] or [scanner]."
            )
        metadata = {"setup": Path(arguments.setup).name}
        if isinstance(scope, SimulatedMicroscope):
            metadata["sample"] = "simulated"
        region = arguments.x, arguments.y, arguments.rate

        def plan() -> Any:
            if scope.scanner is not None:
                return follow_scan(scope.detector, scope.scanner, *region, md=metadata)
            return raster_scan(scope.detector, scope.stage, *region, md=metadata)

        live = LiveFieldImage()
        with stored_run(plan, live, arguments.data) as (store, uid):
            # The instruments need not wait for the catalog, nor for the window to be closed.
            scope.close()
            image = load_image(store.client[uid])
    picture = picture_path(store, uid)
    live.figure.savefig(picture, dpi=200, bbox_inches="tight")
    if isinstance(scope, SimulatedMicroscope):
        report_error(image, scope.true_field(image.x, image.y))
    else:
        rows, columns = image.valid.shape
        print(f"Scan of {rows} x {columns} pixels: {image.valid.values.mean():.2%} valid")
    print(f"Scan {image.attrs['scan_id']}, run {uid[:8]}, is stored in {store.location}")
    print(f"The picture is {picture}")
    linger()
