"""specdemod analyze"""

import json
import math
from argparse import Namespace
from dataclasses import asdict
from typing import Any

_SWEEP_OPTIONS = ("center", "span", "sweep_rate", "dwell")


def add_to(commands: Any) -> None:
    parser = commands.add_parser("analyze", help="find the resonance in a file of sweeps")
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="a table, or a Qudi, .xlsx, .json, .mat, .npz, .npy or HDF5 file",
    )
    add("--window", nargs=2, type=float, metavar=("LO_HZ", "HI_HZ"), help="look only in this range")
    add("--method", default="likelihood", metavar="M", help="the estimator (default: likelihood)")
    add("--peaks", action="store_true", help="the resonance is a peak, not a dip")
    add("--per-sweep", action="store_true", help="also estimate each sweep, the oldest first")
    add("--plot", metavar="OUT", help="draw the data and the fit in a .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="replace the plot if it exists")
    add("--json", action="store_true", help="print one JSON object")

    add = parser.add_argument_group("tables, where the file leaves a doubt").add_argument
    add("--frequency-column", metavar="COLUMN", help="its name, or its number from 1")
    add("--signal-column", metavar="COLUMN", help="likewise; or all, if each column is a sweep")
    add("--reference-column", metavar="COLUMN", help="to divide the signal by; or none")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--ends", nargs=2, type=float, metavar=("START_HZ", "STOP_HZ"), help="of a swept trace")
    add("--unit", metavar="UNIT", help="of the frequencies: Hz, kHz, MHz or GHz")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")

    add = parser.add_argument_group("the sweep of a .npy record").add_argument
    add("--center", type=float, metavar="HZ")
    add("--span", type=float, metavar="HZ")
    add("--sweep-rate", type=float, metavar="HZ", help="sweeps a second")
    add("--dwell", type=float, metavar="S", help="the length of a bin")
    add("--delay", type=float, default=0.0, metavar="S", help="of the counts behind the chirp")
    add("--direction", default="up", choices=["up", "down"])
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    from ..files import analyze_file

    passed = ["window", "method", "peaks", "per_sweep", "plot", "overwrite"]
    passed += [
        "frequency_column",
        "signal_column",
        "reference_column",
        "sheet",
        "ends",
        "unit",
        "decimal",
    ]
    options = {name: getattr(arguments, name) for name in passed}
    found = analyze_file(arguments.file, sweep=_sweep(arguments), **options)
    if arguments.json:
        print(json.dumps(asdict(found, dict_factory=_without_empty), allow_nan=False))
        return
    _report(found)
    if arguments.plot:
        print(f"Wrote {arguments.plot}")


def _without_empty(items: list[tuple[str, Any]]) -> dict[str, Any]:
    optional = ("reason", "per_sweep", "notes", "components", "sheet")
    return {key: value for key, value in items if value or key not in optional}


def _sweep(arguments: Namespace) -> Any:
    from ..demod import Sweep

    center, span, rate, dwell = values = [getattr(arguments, name) for name in _SWEEP_OPTIONS]
    if all(value is None for value in values):
        return None
    if None in values:
        raise ValueError("A sweep needs all of --center, --span, --sweep-rate and --dwell.")
    return Sweep(center, span, rate, dwell, arguments.delay, arguments.direction)


def _report(found: Any) -> None:
    if found.valid:
        print(f"Resonance: {_line(found)}")
    else:
        print(f"Not valid: {found.reason}")
        for dip in found.dips:
            print(f"  {_line(dip)}")
    print(f"Sweeps: {found.sweeps}")
    print(f"Read: {_reading(found.read)}")
    for note in found.notes:
        print(note)
    for number, sweep in enumerate(found.per_sweep, 1):
        print(f"{number:6}  {_megahertz(sweep)}{'' if sweep.valid else '  not valid'}")


def _reading(read: Any) -> str:
    parts = {"sheet": read.sheet, "frequency": read.frequency, "unit": read.unit}
    for part, names in (("signal", read.signal), ("reference", read.reference)):
        parts[part] = ", ".join(names if len(names) <= 4 else [names[0], "...", names[-1]])
    return "; ".join(
        f"{part} = {name}{' (guessed)' * (part in read.guessed)}"
        for part, name in parts.items()
        if name
    )


def _line(dip: Any) -> str:
    parts = [_megahertz(dip)]
    if dip.linewidth is not None:
        parts.append(f"linewidth {dip.linewidth / 1e6:.3g} MHz")
    if dip.contrast is not None:
        parts.append(f"contrast {dip.contrast * 100:.3g} %")
    if dip.components:
        places = ", ".join(f"{line.frequency / 1e6:.2f}" for line in dip.components)
        parts.append(f"{'14N' if len(dip.components) == 3 else '15N'} multiplet at {places} MHz")
    return ", ".join(parts)


def _megahertz(estimate: Any) -> str:
    """With two digits of the error."""
    error = estimate.frequency_error / 1e6
    digits = max(1 - math.floor(math.log10(max(error, 1e-5))), 0)
    return f"{estimate.frequency / 1e6:.{digits}f} ± {error:.{digits}f} MHz"
