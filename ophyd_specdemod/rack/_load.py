"""Connecting to what a set-up file names."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from bluesky.protocols import Movable

from ..checks import finite
from ..devices import AWG, Counter, LocalOscillator, Microscope, SpectrumDemodDetector, Stage
from ..devices.microwaves import switch_off
from ..drivers import (
    NIFM,
    SG380,
    SGS100A,
    SMB100A,
    NICounter,
    NIFMStage,
    NIPhotodiode,
    NIStage,
    SpectrumAWG,
    TimeTaggerCounter,
)
from ._calibration import stored_calibration
from ._epics import epics_lo, epics_motors
from ._scanner import with_scanner
from ._schema import Setup, checked_setup
from ._tables import read_toml

_MAKERS: dict[str, dict[str, Callable[..., Any]]] = {
    "lo": {"sgs100a": SGS100A, "smb100a": SMB100A, "sg380": SG380, "epics": epics_lo},
    "awg": {"spectrum": SpectrumAWG, "ni-fm": NIFM},
    "counter": {"ni": NICounter, "ni-photodiode": NIPhotodiode, "timetagger": TimeTaggerCounter},
}
_BASES = {"lo": LocalOscillator, "awg": AWG, "counter": Counter}


class Positioners(NamedTuple):
    x: Any
    y: Any


def load_microscope(
    path: str | os.PathLike[str],
    *,
    awg: AWG | None = None,
    lo: LocalOscillator | None = None,
    counter: Counter | None = None,
    stage: Stage | tuple[Movable, Movable] | None = None,
) -> Microscope:
    """Connect to the instruments of a TOML set-up file. The microwaves are off and nothing moves.

    Parameters
    ----------
    path : str or path
        The set-up file.
    awg, lo, counter : optional
        An instrument of your own, which takes the place of its table.
    stage : Stage or pair of positioners (x, y), optional
        Likewise.

    Returns
    -------
    Microscope
        Close it, or use it in a `with` block, to let go of the instruments.

    Raises
    ------
    ValueError
        For a fault in the file.
    InstrumentError
        For a fault in an instrument.
    """
    supplied = {"lo": lo, "awg": awg, "counter": counter, "stage": stage}
    supplied = {role: given for role, given in supplied.items() if given is not None}
    for role, base in _BASES.items():
        if role in supplied and not isinstance(supplied[role], base):
            raise TypeError(f"{role} must be a {base.__name__}, not {supplied[role]!r}.")
    file = Path(path).expanduser()
    try:
        setup = checked_setup(read_toml(file), supplied)
        if named := setup.pop("calibration", None):
            setup["detector"]["calibration"] = stored_calibration(**named, beside=file.parent)
        with ExitStack() as on_failure:
            if "simulation" in setup:
                scope = _simulated(setup, file.parent)
            else:
                scope = _connected(setup, supplied, on_failure)
            _configure(scope, setup)
            scope = with_scanner(scope, setup.get("scanner"))
            on_failure.pop_all()
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return scope


def _simulated(setup: Setup, folder: Path) -> Microscope:
    from ..sim import Flaws, Probe, simulated_microscope

    table = dict(setup["simulation"])
    probe = {key: table.pop(key) for key in ("count_rate", "contrast", "linewidth") if key in table}
    table["flaws"] = Flaws(**{key: table.pop(key) for key in vars(Flaws()) if key in table})
    if table.get("sample", "hematite") not in ("hematite", "flake", "strip"):
        table["sample"] = folder / table["sample"]
    return simulated_microscope(**table, probe=Probe(**probe), bias=setup["detector"]["bias"])


def _connected(setup: Setup, supplied: Mapping[str, Any], on_failure: ExitStack) -> Microscope:
    parts = dict(supplied)
    by_fm = setup.get("awg", {}).get("driver") == "ni-fm"
    # The LO is first, to switch its output off. A Time Tagger needs the AWG, and FM the counter.
    for role in ("lo", "counter", "awg") if by_fm else ("lo", "awg", "counter"):
        if role not in parts:
            table = dict(setup[role])
            make = _MAKERS[role][table.pop("driver")]
            if make is TimeTaggerCounter:
                table["awg"] = parts["awg"]
            elif make is NIFM:
                table["counter"] = parts["counter"]
            elif by_fm and make in (SG380, SMB100A):
                table["fm_deviation"] = setup["awg"]["deviation"]
            parts[role] = make(**table)
            on_failure.callback(parts[role].close)
    switch_off(parts["awg"], parts["lo"])
    _refuse_overdrive(parts["awg"], parts["lo"])
    stage = (
        parts.pop("stage") if "stage" in parts else _stage(setup, parts["awg"], parts["counter"])
    )
    if isinstance(stage, tuple | list):
        if len(stage) != 2:
            raise TypeError(f"stage must be a Stage or a pair of positioners, not {stage!r}.")
        stage = Positioners(*stage)
    return Microscope(SpectrumDemodDetector(**parts), stage)


def _refuse_overdrive(awg: AWG, lo: LocalOscillator) -> None:
    if isinstance(awg, SpectrumAWG) and lo.iq_full_scale and awg.amplitude > lo.iq_full_scale:
        raise ValueError(
            f"awg.amplitude, {awg.amplitude:g} V, would overdrive the LO's built-in mixer and give "
            f"more than max_power. Use at most {lo.iq_full_scale:g} V, and raise power instead."
        )


def _keep_hops_in_band(awg: AWG, lo: LocalOscillator, span: float) -> None:
    if lo.iq_band is None:
        return
    room = lo.iq_band - abs(awg.baseband)
    if room < span / 2:
        warnings.warn(
            f"The chirp reaches {(abs(awg.baseband) + span / 2) / 1e6:g} MHz from the LO, whose "
            f"mixer passes {lo.iq_band / 1e6:g} MHz. The drive will fall across the window, which "
            "shifts the field, and there is no room to hop or to widen the span. Set awg.baseband "
            f"to about {lo.iq_band / 2e6:g} MHz, or correct lo.iq_band.",
            stacklevel=4,
        )
    awg.max_offset = min(awg.max_offset, max(room, span / 2))


def _stage(setup: Setup, awg: AWG, counter: Any) -> Any:
    if "stage" not in setup:
        return None
    table = dict(setup["stage"])
    if table.pop("driver") == "epics":
        return epics_motors(**table)
    if isinstance(awg, NIFM):
        return NIFMStage(awg, **table)
    return NIStage(
        setup["counter"]["device"],
        start_terminal=counter.bin_clock_terminal,
        reference_terminal=setup["counter"].get("reference_terminal"),
        **table,
    )


def _configure(scope: Microscope, setup: Setup) -> None:
    detector, lo = scope.detector, scope.lo
    lo.limit_power(setup["limits"]["max_power"])

    def allowed_power(name: str, value: Any) -> float:
        lo.power.check_value(finite(name, value))
        return float(value)

    detector.power.check = allowed_power
    if setup["lag"]:
        if not isinstance(scope.stage, Stage):
            raise ValueError(
                "stage.lag is for a stage that flies, and this has none. Leave it out."
            )
        scope.stage.configure(setup["lag"])
    # A new power or profile makes the detector forget the line, so those come last.
    last = ("calibration", "learned_")
    for name in sorted(setup["detector"], key=lambda name: name.startswith(last)):
        getattr(detector, name).put(setup["detector"][name])
    _keep_hops_in_band(scope.awg, lo, detector.span.get())
    if isinstance(scope.awg, NIFM) and detector.window_center < lo.frequency_range[0]:
        raise ValueError(
            f"the LO gives this awg.deviation only above {lo.frequency_range[0] / 1e9:.5g} GHz, "
            f"and the window is at {detector.window_center / 1e9:.5g} GHz. Halve the deviation."
        )
    detector.acquisition()
    # Tracking dates a retune by the counter's position, which can be this much out of date.
    lo.settle_time += scope.counter.transfer_latency
    scope.awg.hop_latency += scope.counter.transfer_latency
