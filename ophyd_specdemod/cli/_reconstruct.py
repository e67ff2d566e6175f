"""specdemod reconstruct"""

import sys
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from ._shared import DEFAULT_DATA, add_run_options, chosen_run, existing_store

if TYPE_CHECKING:
    import xarray

_GEOMETRY = ("standoff", "theta", "phi", "standoff_error", "theta_error", "phi_error")
_METHOD = ("direction", "height", "thickness", "method", "strength", "cutoff")


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "reconstruct", help="find the magnetisation, current or vector field behind a field map"
    )
    parser.add_argument("out", metavar="OUT", help="a name ending in .nc, .gwy, .csv or .png")
    parser.add_argument("--source", required=True, choices=["magnetization", "current", "vector"])
    add_run_options(parser)
    parser.add_argument("--channel", metavar="NAME", help="what a .png shows, such as residual")
    parser.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")

    add = parser.add_argument_group("the probe (by default as the run recorded it)").add_argument
    add("--standoff", type=float, metavar="M", help="from the sample to the NV centre, as 80e-9")
    add("--theta", type=float, metavar="DEG", help="of the NV axis, from +z")
    add("--phi", type=float, metavar="DEG", help="of the NV axis, anticlockwise from +x")
    for name, unit in (("standoff", "M"), ("theta", "DEG"), ("phi", "DEG")):
        add(f"--{name}-error", type=float, default=0.0, metavar=unit, help="its standard deviation")

    add = parser.add_argument_group("the source and the method").add_argument
    add("--direction", type=float, nargs=2, metavar=("THETA", "PHI"), help="of the moment (0 0)")
    add("--height", type=float, metavar="M", help="at which to give the vector field")
    add("--thickness", type=float, default=0.0, metavar="M", help="of the film")
    add(
        "--empty",
        type=float,
        nargs=4,
        metavar=("X0", "X1", "Y0", "Y1"),
        help="a box with no source, in the units of the axes, which sets the zero",
    )
    add("--method", choices=["total_variation", "fourier"], default="total_variation")
    add("--strength", type=float, metavar="FACTOR", help="on the smoothing of total_variation (1)")
    add("--cutoff", type=float, metavar="M", help="the shortest wavelength that fourier passes")

    add = parser.add_argument_group("a file in place of a run").add_argument
    add("--map", metavar="FILE", help="a .nc, .gwy or .npy file, or a text matrix")
    add("--map-channel", metavar="NAME", help="which of its maps is the field")
    add("--pixel-size", type=float, nargs="+", metavar="UM", help="in µm: one size, or x and y")
    add("--unit", help="of the field, if the file states none (default: T)")
    add("--top-first", action="store_true", help="a matrix's first row is its largest y")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..files import check_export, export_image
    from ..reconstruction import reconstruct

    check_export(arguments.out, arguments.overwrite, arguments.channel)
    image = _image(arguments)
    options = {name: getattr(arguments, name) for name in (*_GEOMETRY, *_METHOD)}
    if box := arguments.empty:
        options["empty"] = (image.x >= min(box[:2])) & (image.x <= max(box[:2]))
        options["empty"] = options["empty"] & (image.y >= min(box[2:])) & (image.y <= max(box[2:]))
        if not options["empty"].any():
            raise ValueError("The box of --empty holds no pixel. Give it in the map's own units.")
    with warnings.catch_warnings():
        # The caution is printed below, without Python's trimmings.
        warnings.simplefilter("ignore", UserWarning)
        result = reconstruct(image, arguments.source, **options)
    written = export_image(result, arguments.out, arguments.overwrite, channel=arguments.channel)
    if arguments.map is not None:
        _report_map(image)
    _report(result, has_error_bars="field_error" in image)
    print(f"Wrote {written}")


def _image(arguments: Namespace) -> "xarray.Dataset":
    reading = {
        "pixel_size": arguments.pixel_size,
        "unit": arguments.unit,
        "channel": arguments.map_channel,
        "top_first": arguments.top_first,
    }
    if arguments.map is not None:
        from ..files import load_map

        if (arguments.data, arguments.run) != (DEFAULT_DATA, "-1"):
            raise ValueError("--map stands in place of --data and --run. Give one or the other.")
        return load_map(arguments.map, **reading)
    if any(reading.values()):
        raise ValueError("--map-channel, --pixel-size, --unit and --top-first need --map FILE.")
    from ..store import load_image

    with existing_store(arguments.data) as store:
        return load_image(chosen_run(store, arguments))


def _report_map(image: "xarray.Dataset") -> None:
    """A wrong unit or pixel size fits as well as the right one, so show what was read."""
    low, high = image.field.where(image.get("valid", True)).quantile([0.01, 0.99]).values
    width, height = (
        f"{float(image[axis].max() - image[axis].min()):.4g} {image[axis].units}" for axis in "xy"
    )
    print(
        f"Read a map {width} wide and {height} high, with fields from {low:.3g} to {high:.3g} "
        f"{image.field.units}"
    )


def _report(result: "xarray.Dataset", has_error_bars: bool) -> None:
    about = result.attrs
    print(
        f"Stand-off {about['standoff'] * 1e9:.4g} nm, theta {about['nv_theta']:g}°, "
        f"phi {about['nv_phi']:g}°"
    )
    print(
        f"Noise {about['noise'] * 1e6:.3g} µT ({'error bars' if has_error_bars else 'scatter'}), "
        f"offset {about['offset'] * 1e6:.1f} µT, reduced chi-square "
        f"{about['reduced_chi_square']:.2f}, resolution {about['resolution'] * 1e9:.0f} nm"
    )
    if not any(about[f"{name}_error"] for name in ("standoff", "nv_theta", "nv_phi")):
        print("The error bars take the stand-off and the angles as exact.")
    if about.get("zero") == "border":
        print("The zero is the median along the border; --empty sets it elsewhere.")
    if "caution" in about:
        print(f"Caution: {about['caution']}", file=sys.stderr)
