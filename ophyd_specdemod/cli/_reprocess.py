"""specdemod reprocess"""

from argparse import Namespace
from typing import Any

from ._shared import add_run_options, chosen_run, existing_store


def add_to(commands: Any) -> None:
    parser = commands.add_parser("reprocess", help="demodulate a stored run again, into a new run")
    add_run_options(parser)
    add = parser.add_argument
    add("--method", metavar="M", help="likelihood, phase or harmonics")
    add("--linewidth", type=float, metavar="HZ", help="hold the dip at this full width")
    add("--contrast", type=float, help="hold the dip at this contrast, such as 0.2")
    add("--profile", help="lorentzian, gaussian, 14N or 15N")
    add("--delay", type=float, metavar="S", help="from chirp to counter, in seconds")
    add("--calibration", metavar="REF", help="a run of calibrate in the same store, as for --run")
    add("--lag", type=float, metavar="S", help="of the stage behind its command, in seconds")
    add("--binning", type=int, default=1, metavar="N", help="join N x N pixels")
    add("--denoise", action="store_true", help="add the variable field_denoised")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..reprocessing import reprocess

    with existing_store(arguments.data) as store:
        source = chosen_run(store, arguments)
        uid = reprocess(
            source,
            store,
            method=arguments.method,
            line=_line(source, arguments),
            delay=arguments.delay,
            calibration=arguments.calibration
            and chosen_run(store, Namespace(run=arguments.calibration)),
            lag=arguments.lag,
            binning=arguments.binning,
            denoise=arguments.denoise,
        )
        origin = source.start["uid"]
    print(f"Run {uid[:8]}, made from {origin[:8]}, is stored in {store.location}")


def _line(source: Any, arguments: Namespace) -> Any:
    """What the options leave out of the line stays as recorded."""
    from ..demod import LineShape
    from ..documents import StoredRun

    given = arguments.linewidth, arguments.contrast, arguments.profile
    if given == (None, None, None):
        return None
    settings = StoredRun(source).settings
    recorded = (settings.get(n) for n in ("learned_linewidth", "learned_contrast", "line_profile"))
    chosen: list[Any] = [
        old if new is None else new for new, old in zip(given, recorded, strict=True)
    ]
    return LineShape(*chosen)
