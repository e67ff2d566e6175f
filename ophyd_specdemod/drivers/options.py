"""What the drivers accept, for checking a set-up file before any of them connects."""

from typing import Literal

from ..checks import finite

__all__ = [
    "BACKENDS",
    "INPUT_MODES",
    "MIXERS",
    "REFERENCES",
    "SIDEBANDS",
    "TAGGER_INPUTS",
    "Backend",
    "Mixer",
    "Reference",
    "full_terminal",
    "require_locked_clocks",
    "tagger_channels",
]

Backend = Literal["auto", "ivi", "py"]
Mixer = Literal["built-in", "external"]
Reference = Literal["internal", "external"]

BACKENDS = {"auto": "", "py": "@py", "ivi": "@ivi"}
INPUT_MODES = {"differential": "DIFF", "rse": "RSE", "nrse": "NRSE"}
MIXERS = ("built-in", "external")
REFERENCES = ("internal", "external")
SIDEBANDS = {"upper": 1, "lower": -1}
TAGGER_INPUTS = ("photon", "marker", "fork", "pixel_clock")


def full_terminal(device: str, name: str) -> str:
    """The terminal `name` of the NI board `device`, spelt out as in "/Dev1/PFI0"."""
    return name if name.startswith("/") else f"/{device}/{name}"


def require_locked_clocks(timebase_terminal: str | None, reference_terminal: str | None) -> None:
    """Raise ValueError unless one of these NI terminals ties the bins to the AWG's clock."""
    if not (timebase_terminal or reference_terminal):
        raise ValueError(
            "The counter's clock is not tied to the AWG's, and 50 ppm between them reads as "
            "1.5 MHz/s of drift. Give timebase_terminal (wired to the AWG's X1) or "
            "reference_terminal (10 MHz shared with the AWG)."
        )


def tagger_channels(**channels: int | None) -> dict[str, int]:
    """The Time Tagger's `channels` by signal, less those that are None. Each needs its own."""
    owners: dict[int, str] = {}
    wired = {}
    for signal, channel in channels.items():
        if channel is None:
            continue
        number = int(finite(f"{signal}_channel", channel))
        # A falling edge of the others would put them half a cycle out.
        if number != channel or (abs(number) if signal == "photon" else number) < 1:
            raise ValueError(f"{signal}_channel must be an input's number, from 1, not {channel}.")
        if (other := owners.setdefault(abs(number), signal)) != signal:
            raise ValueError(
                f"{other}_channel and {signal}_channel are both input {abs(number)}. "
                "Each needs its own."
            )
        wired[signal] = number
    return wired
