"""The detector's front panel: what it shows, and what can be set."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from ophyd import Device

from ..checks import finite, not_negative, one_of, positive, whole
from ..demod import METHODS, ZERO_FIELD_SPLITTING
from ..demod.model import DIRECTIONS, PROFILES
from ..demod.spin import TRANSITIONS
from ..documents import EVERY_QUANTITY, FORMAT_VERSION, Quantity, calibration_text
from ..tracking import SWEEP_SHAPES
from .acquisition import TRACKERS
from .signals import Explained, Reading, Setting, switch

_NO_ANGLE = -999.0


def _reading(name: str, kind: str = "normal") -> Explained:
    quantity = EVERY_QUANTITY[name]
    doc = quantity.label + f", in {quantity.units}" * (quantity.units != "1") + ". Read-only."
    return Explained(Reading, quantity=quantity, kind=kind, doc=doc)


def _setting(value: Any, check: Callable[[str, Any], Any], doc: str, **display: Any) -> Explained:
    return Explained(Setting, value=value, check=check, kind="config", doc=doc, **display)


def _number(
    value: float, check: Callable[[str, Any], float], units: str, precision: int, doc: str
) -> Explained:
    doc += f" In {units}." * (units != "1")
    return _setting(value, check, doc, units=units, precision=precision)


def _choice(value: str, choices: Collection[str], doc: str) -> Explained:
    doc += f" One of {', '.join(map(repr, choices))}."
    return _setting(value, partial(one_of, choices=choices), doc)


def _standoff(name: str, value: Any) -> float:
    if not_negative(name, value) and not 1e-9 <= value <= 1e-3:
        raise ValueError(
            f"{name} is in metres, 1e-9 to 1e-3, not {value:g}. For 80 nm, give 80e-9."
        )
    return float(value)


def _angle(least: float, most: float, name: str, value: Any) -> float:
    if finite(name, value) != _NO_ANGLE and not least <= value <= most:
        raise ValueError(f"{name} must be {least:g} to {most:g} degrees, not {value:g}.")
    return float(value)


class Panel(Device):
    field = _reading("field", "hinted")
    field_error = _reading("field_error")
    frequency = _reading("frequency")
    linewidth = _reading("linewidth")
    contrast = _reading("contrast")
    count_rate = _reading("count_rate")
    valid = _reading("valid")
    reason = _reading("reason")
    spectrum = _reading("spectrum")
    center = _reading("center")
    sweeps = _reading("sweeps")
    locked = _reading("locked")
    repaired = _reading("repaired")
    mean_field = _reading("mean_field")
    valid_share = _reading("valid_share")
    setting_changes = _reading("setting_changes")
    mean_shift = _reading("mean_shift", "omitted")
    gradient = _reading("gradient", "omitted")
    gradient_error = _reading("gradient_error", "omitted")
    sidebands = _reading("sidebands", "omitted")
    fork_weight = _reading("fork_weight", "omitted")

    calibration = _setting(
        "",
        calibration_text,
        "The correction in force. Put a stored run of calibrate here, or '' for none.",
    )
    span = _number(30e6, positive, "Hz", 0, "The window's width. Try three linewidths.")
    sweep_rate = _number(1e3, positive, "Hz", 1, "How often the window is swept.")
    dwell = _number(
        20e-6, positive, "s", 7, "The length of a bin. A sweep holds 6 to 10,000 whole bins."
    )
    direction = _choice("up", DIRECTIONS, "Which way the frequency sweeps.")
    sweep_shape = _choice(
        "sawtooth",
        SWEEP_SHAPES,
        "How the frequency crosses the window. 'adaptive' tracks, and dwells on the dip's flanks.",
    )
    delay = _number(
        0.0, finite, "s", 8, "How far the counter lags the sweep. calibrate measures it."
    )
    integration_time = _number(
        10e-3, positive, "s", 4, "The length of a measurement, rounded to whole sweeps."
    )
    power = _number(0.0, finite, "dBm", 2, "The LO's power. More deepens and widens the dip.")
    drive = _setting(True, switch, "Whether to drive the spin. False keeps the LO's output off.")
    method = _choice("likelihood", METHODS, "How the resonance is found in a spectrum.")
    harmonics = _number(3, whole, "1", 0, "How many harmonics the method 'harmonics' fits.")
    bias = _number(0.0, finite, "T", 7, "The field along the NV axis that is not the sample's.")
    transition = _choice(
        "lower",
        (*TRANSITIONS, "both"),
        "Which resonance to measure. 'both' cancels what moves the two alike, as temperature does.",
    )
    zero_field_splitting = _number(
        ZERO_FIELD_SPLITTING, positive, "Hz", 0, "The resonance in no field."
    )
    start_center = _number(
        0.0, not_negative, "Hz", 0, "Where the window starts; 0 for where bias puts the resonance."
    )
    search_range = _number(
        10e-3, not_negative, "T", 4, "How far either way a search for the resonance goes."
    )
    min_frequency = _number(0.0, not_negative, "Hz", 0, "No window goes below; 0 for no limit.")
    max_frequency = _number(0.0, not_negative, "Hz", 0, "No window goes above; 0 for no limit.")
    tracking = _choice("off", ("off", *TRACKERS), "How the window follows the resonance.")
    actuator = _choice("hop", ("hop", "lo"), "What moves the window: the AWG or the LO.")
    gradiometry = _setting(False, switch, "Also measure the gradient along the fork's swing.")
    fork_frequency = _number(32768.0, positive, "Hz", 1, "The tuning fork's frequency.")
    fork_amplitude = _number(0.0, not_negative, "m", 10, "How far the tip swings either way.")
    fork_phase = _number(0.0, finite, "rad", 3, "How far the swing lags the fork's reference.")
    line_profile = _choice("lorentzian", PROFILES, "The resonance's profile.")
    learned_linewidth = _number(
        0.0, not_negative, "Hz", 0, "The dip's full width; 0 until learned."
    )
    learned_contrast = _number(
        0.0, not_negative, "1", 4, "The dip's depth, as a fraction; 0 until learned."
    )
    standoff = _number(0.0, _standoff, "m", 10, "From sample to NV centre; 0 if not known.")
    nv_theta = _number(
        _NO_ANGLE, partial(_angle, 0, 180), "deg", 1, "The NV axis from z; -999 if not known."
    )
    nv_phi = _number(
        _NO_ANGLE, partial(_angle, -360, 360), "deg", 1, "The NV axis from x; -999 if not known."
    )
    sweep_tables = Explained(
        Reading,
        quantity=Quantity("<U1", "Hz", 0, "Sweep tables, as JSON"),
        value="[]",
        kind="config",
        doc="The sweeps other than the sawtooth, as JSON in Hz, for reprocessing. Read-only.",
    )
    format_version = Explained(
        Reading,
        quantity=Quantity("<i4", "1", 0, "Format"),
        value=FORMAT_VERSION,
        kind="config",
        doc="The version of the format that runs are stored in. Read-only.",
    )
