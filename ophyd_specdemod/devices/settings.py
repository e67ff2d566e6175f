"""A consistent snapshot of the detector's settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..demod import LineShape, Sweep
from ..demod.gradient import Fork
from ..demod.model import Model
from ..demod.series import SeriesEstimator, check_harmonics
from ..demod.spin import Spin
from ..imaging import Reducer

MAX_INTEGRATION_TIME = 1000.0


@dataclass(frozen=True)
class Settings:
    sweep: Sweep
    """Centred where the window starts."""
    sweeps: int
    """Whole sweeps in one sample."""
    spin: Spin
    power: float
    drive: bool
    method: str
    harmonics: int
    fork: Fork | None
    line: LineShape | None
    profile: str
    tracking: str
    actuator: str
    frequency_limits: tuple[float, float]
    search_range: float

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Settings":
        """From the detector's signals by name, live or as a run recorded them."""
        spin = Spin(values["bias"], values["transition"], values["zero_field_splitting"])
        sweep = Sweep(
            center=values["start_center"] or spin.resonance,
            span=values["span"],
            rate=values["sweep_rate"],
            dwell=values["dwell"],
            delay=values["delay"],
            direction=values["direction"],
        )
        width, contrast = values["learned_linewidth"], values["learned_contrast"]
        profile = values["line_profile"]
        sweeps, fork = whole_sweeps(values["integration_time"], sweep.rate), None
        if values["method"] == "harmonics":
            check_harmonics(values["harmonics"], sweep)
        if values["gradiometry"]:
            fork = Fork(values["fork_frequency"], values["fork_amplitude"], values["fork_phase"])
            fork.check(sweep, sweeps)
        return cls(
            sweep=sweep,
            sweeps=sweeps,
            spin=spin,
            power=values["power"],
            drive=values["drive"],
            method=values["method"],
            harmonics=values["harmonics"],
            fork=fork,
            line=LineShape(width, contrast, profile) if width and contrast else None,
            profile=profile,
            tracking=values["tracking"],
            actuator=values["actuator"],
            frequency_limits=(values["min_frequency"], values["max_frequency"]),
            search_range=values["search_range"],
        )

    @property
    def sample_time(self) -> float:
        return self.sweeps / self.sweep.rate

    def sweeps_in(self, seconds: float) -> int:
        return max(round(seconds * self.sweep.rate), 1)

    @property
    def model(self) -> Model:
        """With the learned shape, or a typical one for this window until there is one."""
        return Model(self.sweep, self.line or LineShape(self.sweep.span / 3, 0.15, self.profile))

    def reducer(self, in_rows: bool = False, hold_line: bool = False) -> Reducer:
        options = self.method, self.harmonics, self.fork, self.spin, hold_line
        return Reducer(SeriesEstimator(self.model, *options), self.spin, in_rows)


def whole_sweeps(seconds: float, sweep_rate: float) -> int:
    if seconds * sweep_rate < 1 - 1e-9:
        raise ValueError(
            f"An integration time of {seconds:g} s is shorter than one sweep of "
            f"{1 / sweep_rate:g} s. Integrate longer (at most {sweep_rate:g} samples/s), "
            "or raise sweep_rate."
        )
    if seconds > MAX_INTEGRATION_TIME:
        raise ValueError(
            f"An integration time of {seconds:g} s is over the limit of "
            f"{MAX_INTEGRATION_TIME:g} s. Take several shorter samples."
        )
    return round(seconds * sweep_rate)
