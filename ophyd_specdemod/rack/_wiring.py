"""Whether the tables of a set-up file can be wired together as they say."""

from collections.abc import Mapping
from typing import Any

from ..drivers.options import TAGGER_INPUTS, full_terminal, require_locked_clocks, tagger_channels

Setup = Mapping[str, Mapping[str, Any]]
_ON_A_BOARD = ("ni", "ni-photodiode")


def check_wiring(setup: Setup) -> None:
    counter, stage = setup.get("counter", {}), setup.get("stage", {})
    if stage.get("driver") == "ni":
        if counter.get("driver") not in _ON_A_BOARD:
            raise ValueError(
                "the 'ni' stage starts each row on the bin clock of the 'ni' [counter], so needs "
                "it. With another counter, use 'epics' motors or positioners of your own."
            )
        _distinct("stage", {f"{axis}.channel": stage[axis].channel for axis in "xy"})
    elif stage:
        _distinct("stage", {axis: stage[axis] for axis in "xy"})
    if setup.get("awg", {}).get("driver") == "ni-fm":
        _check_fm(setup)
    elif counter.get("driver") in _ON_A_BOARD:
        _check_clocks(counter, setup)
    if counter.get("driver") in _ON_A_BOARD:
        _check_board(counter)
    elif counter:
        tagger_channels(**{signal: counter.get(f"{signal}_channel") for signal in TAGGER_INPUTS})


def _check_fm(setup: Setup) -> None:
    counter, lo, stage = (setup.get(role, {}) for role in ("counter", "lo", "stage"))
    if counter.get("driver") not in _ON_A_BOARD:
        raise ValueError(
            "the 'ni-fm' ramp runs on the bin clock of an 'ni' or 'ni-photodiode' [counter], so "
            "needs one."
        )
    for key in ("marker_terminal", "timebase_terminal"):
        if key in counter:
            raise ValueError(f"counter.{key} is for an AWG. With 'ni-fm', leave it out.")
    if lo.get("driver") == "sgs100a":
        raise ValueError("an SGS100A has no FM input. Use an AWG, or an SG380 or SMB100A.")
    if keys := sorted({"mixer", "iq_band", "iq_full_scale"} & lo.keys()):
        raise ValueError(f"lo.{keys[0]} is for a mixer. With 'ni-fm', leave it out.")
    for axis in "xy" if stage.get("driver") == "ni" else "":
        if stage[axis].channel.lower() == setup["awg"]["channel"].lower():
            raise ValueError(
                f"awg.channel and stage.{axis}.channel are both {stage[axis].channel}. "
                "Each needs its own."
            )


def _check_clocks(counter: Mapping[str, Any], setup: Setup) -> None:
    if "marker_terminal" not in counter:
        raise ValueError("counter.marker_terminal is missing.")
    require_locked_clocks(counter.get("timebase_terminal"), counter.get("reference_terminal"))
    awg_is_free = "awg" in setup and setup["awg"].get("reference") != "external"
    if awg_is_free and "timebase_terminal" not in counter:
        raise ValueError(
            "the counter is locked to a reference but the AWG is not, so they would drift. "
            'Feed it the same 10 MHz and set awg.reference = "external".'
        )


def _check_board(counter: Mapping[str, Any]) -> None:
    pins = {key: pin for key, pin in counter.items() if key.endswith("_terminal")}
    _distinct("counter", {key: full_terminal(counter["device"], pin) for key, pin in pins.items()})
    second = "photon_counter" if counter["driver"] == "ni" else "sample_counter"
    used = {"clock_counter": "ctr0", second: "ctr1"}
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
