"""What `calibrate` measures, as the detector holds it and each run records it."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ._line import LineShape
from ._noise import Noise
from .model import Response

HELD_SETTINGS = ("power", "span", "sweep_rate", "line_profile")
"""A calibration holds only for the values that these had."""
_MOST_CHARACTERS = 100_000


@dataclass(frozen=True)
class Calibration:
    run: str
    """The uid of the run that measured it."""
    settings: tuple[Any, ...]
    """The values of `HELD_SETTINGS`."""
    delay: float
    span_scale: float
    line: LineShape
    response: Response
    noise: Noise

    @property
    def text(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"))

    @property
    def detector_settings(self) -> dict[str, float]:
        """Those that it brings with it."""
        line = {"learned_linewidth": self.line.linewidth, "learned_contrast": self.line.contrast}
        return {"delay": self.delay} | line

    def check(self, values: Mapping[str, Any]) -> None:
        """Raise unless it fits the detector's settings, given by name."""
        for name, made in zip(HELD_SETTINGS, self.settings, strict=True):
            if values[name] != made:
                raise ValueError(
                    f"The calibration was made with {name} = {made!r}, not {values[name]!r}. "
                    "Run calibrate again, put the setting back, or go without: "
                    "detector.calibration.put('')."
                )


@lru_cache(maxsize=8)
def parse(text: str) -> Calibration:
    try:
        if len(text) > _MOST_CHARACTERS:
            raise ValueError("too long")
        parts = json.loads(text, parse_float=_number, parse_constant=_number)
        response = Response(**{name: _frozen(v) for name, v in parts["response"].items()})
        curves = np.array([response.frequencies, response.drive, response.baseline], float)
        covers = np.array(response.covers, float).reshape(-1, 2)
        noise = Noise(float(parts["noise"]["white"]), tuple(map(float, parts["noise"]["slow"])))
        scale, settings = float(parts["span_scale"]), tuple(parts["settings"])
        sane = curves.ndim == 2 and (np.diff(curves[0]) > 0).all() and len(covers)
        sane = sane and min(curves.min(), response.saturation, noise.white, scale) > 0
        if not sane or (len(noise.slow), len(settings)) != (len(Noise().slow), len(HELD_SETTINGS)):
            raise ValueError("impossible values")
        line, delay = LineShape(**parts["line"]), float(parts["delay"])
        return Calibration(str(parts["run"]), settings, delay, scale, line, response, noise)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise ValueError(
            f"{text!r:.60} is not a calibration. Give the run that calibrate stored, such as "
            "store.db[-1], or '' for none."
        ) from None


def _number(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError("not finite")
    return value


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else float(value)
