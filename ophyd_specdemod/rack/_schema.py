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
    INPUT_MODES,
    MIXERS,
    REFERENCES,
    SIDEBANDS,
    TAGGER_INPUTS,
)
from ._scanner import check_scanner_table, scanner_table
from ._tables import Table, as_table
from ._values import Reader, choice, flag, interval, quantity, text, unit_size
from ._wiring import check_wiring

Setup = dict[str, dict[str, Any]]

_SECONDS = quantity("s", not_negative)
_HERTZ = quantity("Hz", positive)
_TERMINAL = text(r"(/[\w-]+/)?\w+", "PFI0")
_COUNTER = text(r"ctr\d", "ctr0")
_PV = text(r"[!-~]+", "LAB:MW1:Freq")

_DEVICE = text(r"[\w-]+", "Dev1")
_NI_BINS: dict[str, Reader] = {
    **{
        f"{signal}_terminal": _TERMINAL
        for signal in ("marker", "timebase", "reference", "fork", "pixel_clock")
    },
    **{f"{use}_counter": _COUNTER for use in ("clock", "fork", "pixel_clock")},
    "transfer_latency": _SECONDS,
}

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
            {"device": _DEVICE, "photon_terminal": _TERMINAL},
            {**_NI_BINS, "photon_counter": _COUNTER},
        ),
        "ni-photodiode": Table(
            {
                "device": _DEVICE,
                "channel": text(r"ai\d+", "ai0"),
                "dark_voltage": quantity("V"),
                "clip_voltage": quantity("V"),
            },
            {**_NI_BINS, "input_mode": choice(INPUT_MODES), "sample_counter": _COUNTER},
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
        ),
        "ni-fm": Table(
            {"channel": text(r"ao\d+", "ao2"), "deviation": _HERTZ},
            {"full_scale": quantity("V"), "hop_latency": quantity("s", positive)},
        ),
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
    check_wiring(setup)
    if setup.get("awg", {}).get("driver") == "spectrum":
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
