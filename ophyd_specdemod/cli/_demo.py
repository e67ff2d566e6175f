"""specdemod demo"""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from ._running import linger, picture_path, stored_run
from ._shared import add_data_option

_USUAL_BIAS = 2.75e-3
# Keeps the other transition over 80 MHz away where the sample opposes the bias most.
_LEAST_TOTAL_FIELD = 1.5e-3
_FORK_AMPLITUDE = 20e-9
_UNTRACKED_RANGE = 0.4e-3
_STRONGEST_OF_SHAPES = 0.8e-3


def add_to(commands: Any) -> None:
    parser = commands.add_parser("demo", help="scan a simulated sample, store it and draw it")
    add_data_option(parser)
    add = parser.add_argument
    add("--shape", metavar="NYxNX", help="pixels (100x100; with --gradient, 40x60; or the map's)")
    add("--rate", type=float, metavar="HZ", help="pixels a second (100; with --gradient, 5)")
    add(
        "--sample",
        default="hematite",
        metavar="NAME|MAP.npy",
        help="hematite, flake, strip or a map in tesla",
    )
    add("--pixel-size", type=float, default=0.05, metavar="UM", help="in µm (default: 0.05)")
    add("--method", default="likelihood", metavar="M", help="the estimator (default: likelihood)")
    add(
        "--tracking",
        choices=["off", "last", "bayes"],
        help="default: bayes if the sample's field can leave the window, otherwise off",
    )
    add("--gradient", action="store_true", help="swing the tip by 20 nm and image dB/dx too")
    add("--seed", type=int, default=0, metavar="N")
    add("--realtime", action="store_true", help="take as long as a real instrument would")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..callbacks import LiveFieldImage
    from ..plans import raster_scan
    from ..store import load_image

    scope, (rows, columns) = _microscope(arguments)
    x, y = ((0, (pixels - 1) * arguments.pixel_size, pixels) for pixels in (columns, rows))
    metadata = {"sample": f"{Path(arguments.sample).stem} (simulated)"}

    # The gradient is a small signal: at 100 pixels a second it is lost in the noise.
    rate = (5 if arguments.gradient else 100) if arguments.rate is None else arguments.rate

    def plan() -> Any:
        return raster_scan(scope.detector, scope.stage, x, y, rate, md=metadata)

    live = LiveFieldImage()
    with stored_run(plan, live, arguments.data) as (store, uid):
        image = load_image(store.client[uid])
    picture = picture_path(store, uid)
    live.figure.savefig(picture, dpi=200, bbox_inches="tight")
    _report(image, scope.true_field(image.x, image.y))
    if arguments.gradient:
        _report_gradient(image, scope)
    print(f"Run {uid[:8]} is stored in {store.location}")
    print(f"The picture is {picture}")
    linger()


def _microscope(arguments: Namespace) -> tuple[Any, tuple[int, ...]]:
    from ..checks import positive
    from ..sim import read_map, simulated_microscope

    sample, bias, strongest = arguments.sample, _USUAL_BIAS, 0.0
    shape: tuple[int, ...] = (40, 60) if arguments.gradient else (100, 100)
    if sample in ("flake", "strip"):
        strongest = _STRONGEST_OF_SHAPES
    elif sample != "hematite":
        sample = read_map(sample)
        shape, bias = sample.shape, max(bias, _LEAST_TOTAL_FIELD - sample.min())
        strongest = float(abs(sample).max())
    if arguments.shape:
        if not (match := re.fullmatch(r"(\d+)[xX×](\d+)", arguments.shape)):
            raise ValueError(f"--shape is rows x columns, such as 100x200, not {arguments.shape}.")
        shape = int(match[1]), int(match[2])
    scope = simulated_microscope(
        arguments.seed,
        sample=sample,
        pixel_size=positive("--pixel-size", arguments.pixel_size),
        bias=float(bias),
        fork_amplitude=_FORK_AMPLITUDE if arguments.gradient else 0.0,
        realtime=arguments.realtime,
    )
    search_range = scope.detector.search_range
    search_range.put(max(search_range.get(), 1.1 * strongest))
    if arguments.gradient:
        scope.detector.configure({"gradiometry": True, "dwell": 5e-6})
    scope.detector.method.put(arguments.method)
    tracking = "bayes" if strongest > _UNTRACKED_RANGE else "off"
    scope.detector.tracking.put(arguments.tracking or tracking)
    return scope, shape


def _report(image: Any, truth: Any) -> None:
    import numpy as np

    from ..demod import GYROMAGNETIC_RATIO

    valid, error = image.valid.values, np.abs(image.field.values - truth)
    wrong = error > 15e6 / GYROMAGNETIC_RATIO
    print(f"Simulated scan of {truth.shape[0]} x {truth.shape[1]} pixels: {valid.mean():.2%} valid")
    if valid.any():
        rms, median = np.sqrt(np.mean(error[valid] ** 2)), np.median(error[valid])
        print(
            f"Error against the simulated truth, where valid: {rms * 1e6:.1f} µT RMS, "
            f"{median * 1e6:.1f} µT median"
        )
    if wrong.any():
        print(f"Over 15 MHz off: {wrong.mean():.2%}, and valid too: {(wrong & valid).mean():.2%}")


def _report_gradient(image: Any, scope: Any) -> None:
    import numpy as np

    step = _FORK_AMPLITUDE * 1e6
    ahead, behind = (scope.true_field(image.x + side * step, image.y) for side in (1, -1))
    truth = ((ahead - behind) / (2 * _FORK_AMPLITUDE))[image.valid.values]
    if truth.size:
        error = image.gradient.values[image.valid.values] - truth
        print(
            f"Gradient: {np.sqrt(np.mean(error**2)):.0f} T/m RMS error, "
            f"on a signal of {np.sqrt(np.mean(truth**2)):.0f} T/m RMS"
        )
