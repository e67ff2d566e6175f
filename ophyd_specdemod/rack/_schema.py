"""What a set-up file may say. All of it is checked before any instrument is contacted."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from ..checks import finite, not_negative, one_of, positive, stage_lag, whole
from ..devices import SpectrumDemodDetector
from ..devices.signals import Setting
from ..drivers import IQCorrection, PiezoAxis
from ..drivers.options import (
    BACKENDS,
    MIXERS,
    REFERENCES,
    SIDEBANDS,
    TAGGER_INPUTS,
    full_terminal,
    require_locked_clocks,
    tagger_channels,
)
from ._scanner import check_scanner_table, scanner_table
from ._tables import Table, as_table
from ._values import Reader, choice, flag, interval, quantity, text, unit_size

Setup = dict[str, dict[str, Any]]

_SECONDS = quantity("s", not_negative)
_HERTZ = quantity("Hz", positive)
_TERMINAL = text(r"(/[\w-]+/)?\w+", "PFI0")
_COUNTER = text(r"ctr\d", "ctr0")
_PV = text(r"[!-~]+", "LAB:MW1:Freq")

_AXIS = Table(
    {
        "channel": text(r"ao\d+", "ao0"),
        "scale": quantity("V/um"),
        "travel": interval(quantity("um")),
    },
    {"voltage_range": interval(quantity("V"))},
)


def _axis(name: str, value: Any) -> PiezoAxis:
    return PiezoAxis(**_AXIS(name, value))


def _generator(**options: Reader) -> Table:
    return Table(
        {"address": text(r"[!-~]+", "TCPIP::127.0.0.1::5025::SOCKET")},
        {"settle_time": _SECONDS, "backend": choice(BACKENDS), "iq_band": _HERTZ, **options},
    )


DRIVERS = {
    "counter": {
        "ni": Table(
            {
                "device": text(r"[\w-]+", "Dev1"),
                "photon_terminal": _TERMINAL,
                "marker_terminal": _TERMINAL,
            },
            {
                "timebase_terminal": _TERMINAL,
                "reference_terminal": _TERMINAL,
                "fork_terminal": _TERMINAL,
                "pixel_clock_terminal": _TERMINAL,
                "clock_counter": _COUNTER,
                "photon_counter": _COUNTER,
                "fork_counter": _COUNTER,
                "pixel_clock_counter": _COUNTER,
                "transfer_latency": _SECONDS,
            },
        ),
        "timetagger": Table(
            {
                "serial": text(r"\w+", "2138000ABC"),
                "photon_channel": finite,
                "marker_channel": whole,
            },
            {
                "fork_channel": whole,
                "pixel_clock_channel": whole,
                "trigger_levels": Table(optional=dict.fromkeys(TAGGER_INPUTS, quantity("V"))),
                "dead_time": quantity("s", positive),
                "buffer_tags": whole,
                "transfer_latency": _SECONDS,
            },
        ),
    },
    "awg": {
        "spectrum": Table(
            {"device": text(r"[!-~]+", "/dev/spcm0"), "amplitude": quantity("V", positive)},
            {
                "baseband": _HERTZ,
                "sideband": choice(SIDEBANDS),
                "sample_rate": quantity("S/s", positive),
                "reference": choice(REFERENCES),
                "hop_latency": _SECONDS,
                "iq_gain": positive,
                "iq_phase": quantity("deg"),
                "i_offset": quantity("V"),
                "q_offset": quantity("V"),
            },
        )
    },
    "lo": {
        "sgs100a": _generator(mixer=choice(MIXERS), reference=choice(REFERENCES)),
        "smb100a": _generator(reference=choice(REFERENCES), baud_rate=whole),
        "sg380": _generator(mixer=choice(MIXERS), baud_rate=whole),
        "epics": Table(
            {
                "frequency": _PV,
                "power": _PV,
                "output": _PV,
                "frequency_unit": unit_size("Hz"),
                "frequency_range": interval(_HERTZ),
                "power_range": interval(quantity("dBm")),
                "settle_time": _SECONDS,
            },
            {
                "frequency_readback": _PV,
                "power_readback": _PV,
                "output_readback": _PV,
                "iq_band": _HERTZ,
                "iq_full_scale": quantity("V", positive),
            },
        ),
    },
    "stage": {
        "ni": Table({"max_speed": quantity("um/s", positive), "x": _axis, "y": _axis}),
        "epics": Table({"x": _PV, "y": _PV}),
    },
}

_SIMULATION = Table(
    optional={
        "seed": partial(whole, least=0),
        "sample": text(r".+", "hematite"),
        "pixel_size": quantity("um", positive),
        "count_rate": quantity("Hz", not_negative),
        "contrast": not_negative,
        "linewidth": _HERTZ,
        "delay": quantity("s"),
        "lo_latency": _SECONDS,
        "hop_latency": _SECONDS,
        "source": choice(("awg", "fm")),
        "deviation_error": finite,
        "sensor": choice(("counter", "photodiode")),
        "realtime": flag,
        "ripple": quantity("dB", not_negative),
        "ripple_phase": quantity("deg"),
        "warming": quantity("K/s"),
        "transverse_field": quantity("T", not_negative),
        **dict.fromkeys(("ripple_period", "hum_frequency"), _HERTZ),
        **dict.fromkeys(("baseline_tilt", "laser_noise", "hum", "topography"), finite),
        **dict.fromkeys(("spin_time", "laser_noise_time", "dead_time"), _SECONDS),
        **dict.fromkeys(("piezo_lag", "piezo_delay"), _SECONDS),
    }
)

_CALIBRATION = Table(
    {"data": text(r".+", "specdemod-data"), "run": text(r"[0-9a-f][0-9a-f-]{7,35}", "3fa85f64")}
)


def checked_setup(document: Mapping[str, Any], supplied: Collection[str]) -> Setup:
    """The tables with their values in the drivers' units. `supplied` instruments need no table."""
    instruments = dict.fromkeys(DRIVERS, _instrument)
    document, lag = _without_lag(document)
    setup: Setup = Table(
        {"limits": Table({"max_power": quantity("dBm")}), "detector": _detector_table()},
        {
            "simulation": _SIMULATION,
            "calibration": _CALIBRATION,
            "scanner": scanner_table,
            **instruments,
        },
    )("", document)
    setup["lag"] = lag
    check_scanner_table(setup)
    most = setup["limits"]["max_power"]
    if (power := setup["detector"].setdefault("power", min(0.0, most))) > most:
        raise ValueError(f"detector.power, {power:g} dBm, is over limits.max_power, {most:g} dBm.")
    if "simulation" in setup:
        if real := [role for role in DRIVERS if role in setup or role in supplied]:
            raise ValueError(f"a simulation has its own {real[0]}. Leave out one or the other.")
        return setup
    for role in DRIVERS:
        if role in supplied:
            setup.pop(role, None)
        elif role not in setup and role != "stage":
            raise ValueError(f"the table [{role}] is missing.")
    _check_wiring(setup)
    if "awg" in setup:
        awg = setup["awg"]
        keys = {
            "gain": "iq_gain",
            "phase": "iq_phase",
            "i_offset": "i_offset",
            "q_offset": "q_offset",
        }
        awg["correction"] = IQCorrection(
            **{to: awg.pop(key) for to, key in keys.items() if key in awg}
        )
    return setup


def _without_lag(document: Mapping[str, Any]) -> tuple[Mapping[str, Any], dict[str, float]]:
    """`[stage] lag` needs no driver: it holds for a simulated stage and a lab's own too."""
    stage = dict(as_table("stage", document.get("stage", {})))
    if "lag" not in stage:
        return document, {}
    lag = {"measured_lag": quantity("s", stage_lag)("stage.lag", stage.pop("lag"))}
    others = {key: table for key, table in document.items() if key != "stage"}
    return others | ({"stage": stage} if stage else {}), lag


def _instrument(role: str, value: Any) -> dict[str, Any]:
    drivers, given = DRIVERS[role], as_table(role, value)
    if "driver" not in given:
        raise ValueError(f"{role}.driver is missing. Choose from {', '.join(drivers)}.")
    table = drivers[one_of(f"{role}.driver", given["driver"], drivers)]
    return Table({"driver": choice(drivers), **table.required}, table.optional)(role, given)


def _detector_table() -> Table:
    """The detector's own settings, with their own units and checks."""
    readers: dict[str, Reader] = {}
    for name in SpectrumDemodDetector.component_names:
        component = getattr(SpectrumDemodDetector, name)
        if issubclass(component.cls, Setting):
            check, unit = component.kwargs.get("check", finite), component.kwargs.get("units")
            readers[name] = quantity(unit, check) if unit not in (None, "", "1") else check
    # Without the bias, every field would be off by it.
    return Table({"bias": readers.pop("bias")}, readers)


def _check_wiring(setup: Setup) -> None:
    counter, stage = setup.get("counter", {}), setup.get("stage", {})
    if stage.get("driver") == "ni":
        if counter.get("driver") != "ni":
            raise ValueError(
                "the 'ni' stage starts each line on the bin clock of the 'ni' [counter], so needs "
                "it. With another counter, use 'epics' motors or positioners of your own."
            )
        _distinct("stage", {f"{axis}.channel": stage[axis].channel for axis in "xy"})
    elif stage:
        _distinct("stage", {axis: stage[axis] for axis in "xy"})
    if counter.get("driver") == "ni":
        _check_board(counter, setup)
    elif counter:
        tagger_channels(**{signal: counter.get(f"{signal}_channel") for signal in TAGGER_INPUTS})


def _check_board(counter: Mapping[str, Any], setup: Setup) -> None:
    require_locked_clocks(counter.get("timebase_terminal"), counter.get("reference_terminal"))
    awg_is_free = "awg" in setup and setup["awg"].get("reference") != "external"
    if awg_is_free and "timebase_terminal" not in counter:
        raise ValueError(
            "the counter is locked to a reference but the AWG is not, so they would drift. "
            'Feed it the same 10 MHz and set awg.reference = "external".'
        )
    pins = {key: pin for key, pin in counter.items() if key.endswith("_terminal")}
    _distinct("counter", {key: full_terminal(counter["device"], pin) for key, pin in pins.items()})
    used = {"clock_counter": "ctr0", "photon_counter": "ctr1"}
    used |= {"fork_counter": "ctr2"} if "fork_terminal" in counter else {}
    used |= {"pixel_clock_counter": "ctr3"} if "pixel_clock_terminal" in counter else {}
    _distinct("counter", {key: counter.get(key, default) for key, default in used.items()})


def _distinct(table: str, names: Mapping[str, str]) -> None:
    owners: dict[str, str] = {}
    for key, name in names.items():
        if (other := owners.setdefault(name.lower(), key)) != key:
            raise ValueError(
                f"{table}.{other} and {table}.{key} are both {name}. Each needs its own."
            )
