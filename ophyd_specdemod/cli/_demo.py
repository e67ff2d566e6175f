"""specdemod demo"""

import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ._running import linger, picture_path, stored_run
from ._shared import add_data_option

_USUAL_BIAS = 2.75e-3
# Keeps the other transition over 80 MHz away where the sample opposes the bias most.
_LEAST_TOTAL_FIELD = 1.5e-3
_FORK_AMPLITUDE = 20e-9
# Pixels along x and y, over all the frames.
_DRIFT = 2.4, -1.8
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
    add(
        "--sweep",
        choices=["sawtooth", "triangle", "adaptive"],
        default="sawtooth",
        help="how the frequency crosses the window (default: sawtooth)",
    )
    add("--imperfect", action="store_true", help="give the microscope typical flaws, and calibrate")
    add("--no-calibration", action="store_true", help="with --imperfect: show the flaws raw")
    add("--frames", type=int, default=1, metavar="N", help="scan a drifting sample N times")
    add("--explain", action="store_true", help="also draw the method, from sweep to image")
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

    frames = arguments.frames

    def plan() -> Any:
        if frames > 1:
            speed = arguments.pixel_size * rate / max(frames * rows * columns, 1)
            scope.world.sample_drift = _DRIFT[0] * speed, _DRIFT[1] * speed
            scope.world.drift_start = scope.counter.now()
        return raster_scan(scope.detector, scope.stage, x, y, rate, frames=frames, md=metadata)

    live = LiveFieldImage()
    calibrating = arguments.imperfect and not arguments.no_calibration
    first = partial(_calibrate, scope, arguments.pixel_size, x, y) if calibrating else None
    with stored_run(plan, live, arguments.data, first) as (store, uid):
        image = load_image(store.client[uid])
    picture = picture_path(store, uid)
    live.figure.savefig(picture, dpi=200, bbox_inches="tight")
    report_error(image, scope.true_field(image.x, image.y))
    if frames > 1:
        _report_drift(image, scope)
    if arguments.gradient:
        _report_gradient(image, scope)
    print(f"Run {uid[:8]} is stored in {store.location}")
    print(f"The picture is {picture}")
    if arguments.explain:
        from ._explain import draw, measure_again

        explanation = picture.with_stem(f"{picture.stem}-method")
        draw(measure_again(scope, image, rate), image).savefig(explanation, dpi=130)
        print(f"The method is drawn in {explanation}")
    linger()


def _microscope(arguments: Namespace) -> tuple[Any, tuple[int, ...]]:
    from ..checks import positive
    from ..sim import Flaws, read_map, simulated_microscope

    if arguments.no_calibration and not arguments.imperfect:
        raise ValueError("Only --imperfect calibrates. Add it, or leave out --no-calibration.")
    plain = arguments.sweep == "sawtooth" and arguments.frames == 1 and not arguments.imperfect
    if arguments.explain and not plain:
        raise ValueError("--explain goes with none of --sweep, --frames and --imperfect.")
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
        flaws=Flaws.typical() if arguments.imperfect else None,
    )
    search_range = scope.detector.search_range
    search_range.put(max(search_range.get(), 1.1 * strongest))
    if arguments.gradient:
        scope.detector.configure({"gradiometry": True, "dwell": 5e-6})
    scope.detector.method.put(arguments.method)
    scope.detector.sweep_shape.put(arguments.sweep)
    tracking = "bayes" if strongest > _UNTRACKED_RANGE else "off"
    scope.detector.tracking.put(arguments.tracking or tracking)
    return scope, shape


def _calibrate(scope: Any, pixel_size: float, x: Any, y: Any, engine: Any) -> None:
    """As a user would. A calibration that is refused leaves its flaw in the image."""
    from ..plans import calibrate, calibrate_lag

    detector, stage = scope.detector, scope.stage
    pixels = min(max(x[2], 100), 200)
    area = (0, (pixels - 1) * pixel_size, pixels), (0, max(y[1], 20 * pixel_size), 4)
    plans = {
        "calibrate": calibrate(detector),
        "calibrate_lag": calibrate_lag(detector, stage, *area),
    }
    for name, plan in plans.items():
        print(f"Running {name} on the simulated microscope")
        try:
            engine(plan)
        except RuntimeError as refusal:
            print(refusal)
    print(
        f"The delay is now {detector.delay.get() * 1e6:.1f} µs, and the stage's lag "
        f"{stage.measured_lag.get() * 1e3:.1f} ms"
    )


def report_error(image: Any, truth: Any) -> None:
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
        _report_honesty(image.field.values[valid], image.field_error.values[valid], truth[valid])
    if wrong.any():
        print(f"Over 15 MHz off: {wrong.mean():.2%}, and valid too: {(wrong & valid).mean():.2%}")


def _report_honesty(field: Any, error_bar: Any, truth: Any) -> None:
    import numpy as np

    error, spread = field - truth, truth - truth.mean()
    offset = f"{error.mean() * 1e6:+.1f} ± {error.std() / np.sqrt(len(error)) * 1e6:.1f} µT"
    # Over an even field there is no gain to measure.
    if (size := np.linalg.norm(spread)) > 2 * error_bar.mean():
        gain = 1 + spread @ error / size**2
        print(f"Gain {gain:.3f} ± {error.std() / size:.3f}, offset {offset}")
    else:
        print(f"Offset {offset}")
    covered = np.mean(np.abs(error) <= error_bar)
    print(f"Coverage {covered:.1%}: the error bars that hold the truth, ideally 68.3%")


def _report_drift(image: Any, scope: Any) -> None:
    x, y = (1e3 * image[name].values[-1] for name in ("drift_x", "drift_y"))
    middle = (scope.counter.now() - scope.world.drift_start) * (1 - 0.5 / image.frames)
    true_x, true_y = (1e3 * speed * middle for speed in scope.world.sample_drift)
    print(
        f"Drift at the last of {image.frames} frames: ({x:.0f}, {y:.0f}) nm, "
        f"against a simulated ({true_x:.0f}, {true_y:.0f}) nm"
    )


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
