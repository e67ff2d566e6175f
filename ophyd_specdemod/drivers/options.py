"""What the drivers accept, for checking a set-up file before any of them connects."""

__all__ = [
    "BACKENDS",
    "MIXERS",
    "REFERENCES",
    "SIDEBANDS",
    "full_terminal",
    "require_locked_clocks",
]

BACKENDS = {"auto": "", "py": "@py", "ivi": "@ivi"}
MIXERS = ("built-in", "external")
REFERENCES = ("internal", "external")
SIDEBANDS = {"upper": 1, "lower": -1}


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
