"""The NV centre's photoluminescence."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..checks import not_negative, one_of, positive
from ..demod import GYROMAGNETIC_RATIO, ZERO_FIELD_SPLITTING

_HYPERFINE = {"none": (0.0,), "14N": (-2.16e6, 0.0, 2.16e6), "15N": (-1.515e6, 1.515e6)}
# The laser that gives a scanning probe its count rate also broadens its line to a few MHz.
_PUMPED_WIDTH, _RESOLVED_WIDTH = 4e6, 0.8e6


@dataclass(frozen=True)
class Probe:
    """An NV centre. The defaults are the paper's imaging probe.

    With saturation s, proportional to power, the width is `natural_linewidth` × √(1 + s) and the
    contrast goes as s / (1 + s). So a narrower dip is also a shallower one.

    Parameters
    ----------
    count_rate
        Photons a second, off resonance.
    contrast
        The dip's depth at 0 dBm, as a fraction.
    linewidth
        Its full width at 0 dBm, in Hz.
    natural_linewidth
        Its full width at vanishing power, under the laser, in Hz. 0 chooses 4 MHz, or half of
        `linewidth` if that is less; with an `isotope`, 0.8 MHz, which resolves its lines.
    isotope
        "none", "14N" or "15N". Its hyperfine lines share the contrast.
    """

    count_rate: float = 400e3
    contrast: float = 0.20
    linewidth: float = 11e6
    natural_linewidth: float = 0.0
    isotope: Literal["none", "14N", "15N"] = "none"

    def __post_init__(self) -> None:
        not_negative("count_rate", self.count_rate)
        one_of("isotope", self.isotope, _HYPERFINE)
        if not_negative("contrast", self.contrast) >= 1:
            raise ValueError(f"contrast is a fraction below 1, not {self.contrast}.")
        positive("linewidth", self.linewidth)
        if not not_negative("natural_linewidth", self.natural_linewidth):
            pumped = min(_PUMPED_WIDTH, self.linewidth / 2)
            usual = pumped if self.isotope == "none" else _RESOLVED_WIDTH
            object.__setattr__(self, "natural_linewidth", usual)
        if self.linewidth <= self.natural_linewidth:
            raise ValueError("linewidth must exceed natural_linewidth. Lower natural_linewidth.")

    def darkening(self, start: Any, stop: Any, field: Any, drive: Any) -> NDArray[np.float64]:
        """The mean fraction of light lost while the microwaves ramp.

        Parameters
        ----------
        start, stop
            The frequencies at the ramp's ends, in Hz.
        field
            The total along the NV axis, in tesla.
        drive
            The microwave power, in mW.
        """
        saturation = (self.linewidth / self.natural_linewidth) ** 2 - 1
        growth = (1 + saturation * drive) / (1 + saturation)
        half_width, depth = self.linewidth / 2 * np.sqrt(growth), self.contrast * drive / growth
        lines = _HYPERFINE[self.isotope]
        low = (np.minimum(start, stop) - ZERO_FIELD_SPLITTING) / half_width
        step = np.maximum(np.abs(stop - start), 1e-3) / half_width
        area = 0.0
        for sign in (-1, 1):
            for shift in lines:
                detuning = low - (sign * GYROMAGNETIC_RATIO * field + shift) / half_width
                # arctan(b) − arctan(a) in one call.
                area = area + np.arctan2(step, 1 + detuning * (detuning + step))
        return np.minimum(area * (depth / len(lines) / step), 1.0)
