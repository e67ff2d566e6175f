"""What a run's documents hold. Detector, plans, store and callbacks all go by this."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

FORMAT_VERSION = 2
METADATA_KEY = "specdemod"


@dataclass(frozen=True)
class Quantity:
    dtype: str
    units: str
    precision: int
    label: str


# A data key is the detector's name, an underscore, and one of these.
RESULTS = {
    "field": Quantity("<f8", "T", 7, "Field"),
    "field_error": Quantity("<f8", "T", 7, "Field error"),
    "frequency": Quantity("<f8", "Hz", 0, "Resonance"),
    "linewidth": Quantity("<f4", "Hz", 0, "Linewidth"),
    "contrast": Quantity("<f4", "1", 3, "Contrast"),
    "count_rate": Quantity("<f4", "1/s", 0, "Count rate"),
    "valid": Quantity("|b1", "1", 0, "Valid"),
    "reason": Quantity("|u1", "1", 0, "Reason if not valid"),
}
RAW = {
    "spectrum": Quantity("<u4", "counts", 0, "Folded spectrum"),
    "center": Quantity("<f8", "Hz", 0, "Window centre"),
    "sweeps": Quantity("<i4", "1", 0, "Sweeps kept"),
    "locked": Quantity("|b1", "1", 0, "Tracker locked"),
    "repaired": Quantity("|b1", "1", 0, "Repaired"),
}
QUANTITIES = RESULTS | RAW
GRADIOMETRY = {
    "gradient": Quantity("<f8", "T/m", 0, "Gradient"),
    "gradient_error": Quantity("<f8", "T/m", 0, "Gradient error"),
    "sidebands": Quantity("<f4", "counts", 1, "Folded sidebands"),
    "fork_weight": Quantity("<f4", "1", 2, "Sum of squared fork weights"),
}
# Only from a photodiode.
ANALOG = {"clipped": Quantity("|b1", "1", 0, "Signal clipped")}
# Only with a sweep other than the sawtooth, and only with both transitions.
SHAPED = {"sweep_table": Quantity("|u1", "1", 0, "Sweep table")}
BOTH = {"mean_shift": Quantity("<f8", "Hz", 0, "Mean shift of both resonances")}
# One number for each event, however many pixels it holds.
# Those of `FIT` are for the run so far.
FIT = {
    "goodness_of_fit": Quantity("<f8", "1", 2, "Reduced chi-square of the pooled residuals"),
    "excess_noise": Quantity("<f8", "1", 2, "Variance over that of shot noise"),
}
SUMMARY = {
    "mean_field": Quantity("<f8", "T", 7, "Mean of the valid fields"),
    "valid_share": Quantity("<f8", "1", 3, "Share that is valid"),
    **FIT,
}
# In the order that an image lists its variables.
EVERY_QUANTITY = {
    "iso_b": Quantity("<f4", "1", 3, "Dual iso-B signal"),
    **RESULTS,
    "field_denoised": Quantity("<f8", "T", 7, "Field, denoised"),
    **BOTH,
    **GRADIOMETRY,
    **RAW,
    **SHAPED,
    **ANALOG,
    "placement": Quantity("|u1", "1", 0, "Placement by the AFM's clock"),
    **SUMMARY,
    "row": Quantity("<i8", "1", 0, "Row"),
    "frame": Quantity("<i8", "1", 0, "Frame"),
    "row_time": Quantity("<f8", "s", 3, "Time of the row"),
    "repair_time": Quantity("<f8", "s", 3, "Time spent on repairs"),
    "zero_offset": Quantity("<f8", "T", 7, "Drift that was subtracted from the field"),
    "zero_error": Quantity("<f8", "T", 7, "Error of that drift"),
    "reference_field": Quantity("<f8", "T", 7, "Field at the reference spot, before any drift"),
    "setting_changes": Quantity("<i4", "1", 0, "Changes of settings since staging"),
    "elapsed": Quantity("<f8", "s", 4, "Time"),
}
PER_BIN = ("spectrum", "sidebands")
# The keys of a further pass end in these, in this order.
UPPER, RETRACE = "_upper", "_retrace"
# Format 1 did not record a run's kind, but each kind had a key of its own.
_KINDS_OF_FORMAT_1 = {
    "x": "raster",
    "samples": "trace",
    "odmr_range": "odmr",
    "previous_delay": "delay",
    "benchmark_probe": "sensitivity",
}


def stem_of(name: str) -> str:
    """A quantity's name, without the suffixes of its pass."""
    return name.removesuffix(RETRACE).removesuffix(UPPER)


def quantity_of(name: str) -> Quantity | None:
    if (quantity := EVERY_QUANTITY.get(stem := stem_of(name))) is None:
        return None
    return replace(quantity, label=quantity.label + name.removeprefix(stem).replace("_", ", "))


def data_key(quantity: Quantity, source: str, shape: tuple[int, ...] = ()) -> dict[str, object]:
    scalar = {"f": "number", "b": "boolean"}.get(quantity.dtype[1], "integer")
    return {
        "source": source,
        "dtype": "array" if shape else scalar,
        "dtype_numpy": quantity.dtype,
        "shape": list(shape),
        "units": quantity.units,
        "precision": quantity.precision,
    }


def sample_bytes(bins: int) -> int:
    """The uncompressed size of one pixel or sample."""
    return 4 * (bins - 1) + sum(int(quantity.dtype[2:]) for quantity in QUANTITIES.values())


def kind_of(start: Mapping[str, Any]) -> str:
    """ "raster", "trace", "odmr" and so on for this package's plans, and "stock" for all others."""
    about = start.get(METADATA_KEY)
    about = about if isinstance(about, Mapping) else {}
    in_format_1 = (kind for key, kind in _KINDS_OF_FORMAT_1.items() if key in about)
    return str(about.get("kind") or next(in_format_1, "stock"))


def check_version(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This run has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ophyd-specdemod."
        )
