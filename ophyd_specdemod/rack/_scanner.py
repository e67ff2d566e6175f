"""The [scanner] table of a set-up file: an AFM controller that does the scanning."""

from dataclasses import replace
from functools import partial
from typing import Any

from ..checks import not_negative, one_of, positive, whole
from ..devices import AFMScanner, Microscope
from ..drivers import NanonisScanner
from ._tables import Table, as_table
from ._values import choice, flag, quantity, text

_COMMON = {
    "clock": choice(("pixel", "row")),
    "retrace": flag,
    "max_turnaround": quantity("s", positive),
}


def _pulses(name: str, value: Any) -> list[int]:
    if not isinstance(value, list):
        raise ValueError(f"{name} must be a list of pulses' numbers, such as [12, 340].")
    return [whole(name, pulse, least=0) for pulse in value]


_DRIVERS = {
    "manual": Table(optional={"units": choice(("nm", "um", "µm", "mm"))}),
    "nanonis": Table(
        {"host": text(r"[\w.:-]+", "127.0.0.1")},
        {"port": whole, "topography": text(r".+", "Z (m)")},
    ),
    "simulated": Table(
        optional={
            "remote": flag,
            "turnaround": quantity("s", not_negative),
            "retrace_speed": positive,
            "jitter": not_negative,
            "dropped": _pulses,
            "doubled": _pulses,
            "stop_after": quantity("s", not_negative),
            "seed": partial(whole, least=0),
        }
    ),
}


def scanner_table(name: str, value: Any) -> dict[str, Any]:
    given = as_table(name, value)
    if "driver" not in given:
        raise ValueError(f"{name}.driver is missing. Choose from {', '.join(_DRIVERS)}.")
    own = _DRIVERS[one_of(f"{name}.driver", given["driver"], _DRIVERS)]
    required = {"driver": choice(_DRIVERS), **own.required}
    return Table(required, {**_COMMON, **own.optional})(name, given)


def check_scanner_table(setup: dict[str, dict[str, Any]]) -> None:
    if "scanner" not in setup:
        return
    if (setup["scanner"]["driver"] == "simulated") != ("simulation" in setup):
        raise ValueError('scanner.driver must be "simulated" with a [simulation], and only then.')
    counter = setup.get("counter")
    if counter and not {"pixel_clock_terminal", "pixel_clock_channel"} & counter.keys():
        raise ValueError(
            "a [scanner] needs its pulses counted. Wire them, and name the input under [counter] "
            "as pixel_clock_terminal, or as pixel_clock_channel on a Time Tagger."
        )


def with_scanner(scope: Microscope, table: dict[str, Any] | None) -> Microscope:
    if table is None:
        return scope
    options = dict(table)
    driver = options.pop("driver")
    if driver == "simulated":
        from ..sim import SimulatedAFM, SimulatedMicroscope

        assert isinstance(scope, SimulatedMicroscope)
        return replace(scope, stage=None, scanner=SimulatedAFM(scope, **options))
    make = NanonisScanner if driver == "nanonis" else AFMScanner
    return replace(scope, scanner=make(**options))


def scanner_state(scope: Microscope) -> str:
    """For `specdemod check`, which starts no scan: it answers, and its clock is quiet."""
    scanner, counter = scope.scanner, scope.counter
    assert scanner is not None
    about, acquisition = scanner.identify(), scope.detector.acquisition(**scope.detector.plain)
    sweep = acquisition.settings.sweep
    bins = acquisition.settings.sweeps_in(0.5) * sweep.bins
    acquisition.microwaves.switch_on()
    try:
        counter.start(sweep.dwell, pixel_clock=True)
        counter.read_bins(bins)
        pulses = int(counter.read_pixel_clock(bins).sum())
    finally:
        counter.finish()
    if pulses and not scanner.running():
        raise ValueError(
            f"{pulses} pulses came in {bins * sweep.dwell:g} s. Stop the AFM for this check. If it "
            "is still, the clock's cable picks up noise: check its ground and termination."
        )
    return f"{about}; {'scanning' if pulses else 'no pulses while it is still'}"
