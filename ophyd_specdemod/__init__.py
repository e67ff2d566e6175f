"""Fast scanning NV magnetometry by spectrum demodulation, for Bluesky."""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .devices import SpectrumDemodDetector
    from .rack import load_microscope
    from .reprocessing import reprocess
    from .store import load_image, load_trace, open_store
    from .viewer import view

__all__ = [
    "SpectrumDemodDetector",
    "load_image",
    "load_microscope",
    "load_trace",
    "open_store",
    "reprocess",
    "view",
]

# In a checkout, `plans` and `callbacks` lie beside this package instead of inside it.
_checkout = _Path(__file__).resolve().parent.parent
if (_checkout / "pyproject.toml").is_file():
    __path__.append(str(_checkout))

# Imported on first use, so that the numerics load without Ophyd or Tiled.
_HOMES = {
    "SpectrumDemodDetector": "devices",
    "load_image": "store",
    "load_microscope": "rack",
    "load_trace": "store",
    "open_store": "store",
    "reprocess": "reprocessing",
    "view": "viewer",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
