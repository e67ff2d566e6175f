"""A consistent snapshot of the detector's settings."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..demod import LineShape, Method, Sweep
from ..demod.calibration import Calibration, parse
from ..demod.gradient import Fork
from ..demod.model import Model, ProfileName, Table
from ..demod.series import SeriesEstimator, check_harmonics
from ..demod.spin import Spin
from ..imaging import Reducer
from ..tracking import sweep_tables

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
    method: Method
    harmonics: int
    fork: Fork | None
    line: LineShape | None
    profile: ProfileName
    tracking: str
    actuator: str
    frequency_limits: tuple[float, float]
    search_range: float
    both: bool
    """Whether the upper transition is measured too. `spin` is then the lower."""
    can_clip: bool
    sweep_shape: str
    any_table: bool
    """False if the source plays only sawtooths."""
    recorded_tables: tuple[Table, ...] | None
    calibration: Calibration | None

    @classmethod
    def of(cls, values: Mapping[str, Any], any_table: bool = True) -> "Settings":
        """From the detector's signals by name, live or as a run recorded them."""
        both, shape = values["transition"] == "both", values.get("sweep_shape", "sawtooth")
        transition = "lower" if both else values["transition"]
        spin = Spin(values["bias"], transition, values["zero_field_splitting"])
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
        sweeps += both * sweeps % 2
        _check_shape(shape, values["method"], values["tracking"])
        calibration = parse(text) if (text := values.get("calibration")) else None
        if calibration:
            calibration.check(values)
        tables = values.get("sweep_tables")
        if values["method"] == "harmonics":
            check_harmonics(values["harmonics"], sweep)
        if values["gradiometry"]:
            fork = Fork(values["fork_frequency"], values["fork_amplitude"], values["fork_phase"])
            fork.check(sweep, sweeps // (1 + both))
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
            tracking="bayes" if shape == "adaptive" else values["tracking"],
            actuator=values["actuator"],
            frequency_limits=(values["min_frequency"], values["max_frequency"]),
            search_range=values["search_range"],
            both=both,
            can_clip=values.get("can_clip", False),
            sweep_shape=shape,
            any_table=any_table,
            recorded_tables=tuple(map(tuple, json.loads(tables))) if tables else None,
            calibration=calibration,
        )

    @property
    def sample_time(self) -> float:
        return self.sweeps / self.sweep.rate

    @property
    def span_scale(self) -> float:
        """The true span over the one asked for, where the source is analog."""
        return self.calibration.span_scale if self.calibration else 1.0

    @property
    def visit_sweeps(self) -> int:
        """With both transitions, a sample is a visit to each."""
        return self.sweeps // (1 + self.both)

    @property
    def visit_time(self) -> float:
        return self.visit_sweeps / self.sweep.rate

    @property
    def tables(self) -> tuple[Table, ...]:
        if self.recorded_tables is not None:
            return self.recorded_tables
        return sweep_tables(self.sweep_shape, self.sweep, self.line, self.any_table)

    def with_span_of(self, recorded: "Settings") -> "Settings":
        """With the sweep that a run of the `recorded` settings truly had, by our calibration."""
        if not self.calibration or (ratio := self.span_scale / recorded.span_scale) == 1:
            return self
        tables = tuple(tuple(hertz * ratio for hertz in table) for table in self.tables)
        sweep = replace(self.sweep, span=self.sweep.span * ratio)
        return replace(self, sweep=sweep, recorded_tables=tables)

    def sweeps_in(self, seconds: float) -> int:
        return max(round(seconds * self.sweep.rate), 1)

    @property
    def model(self) -> Model:
        """With the learned shape, or a typical one for this window until there is one."""
        line = self.line or LineShape(self.sweep.span / 3, 0.15, self.profile)
        if (calibration := self.calibration) is None:
            return Model(self.sweep, line, self.tables)
        return Model(self.sweep, line, self.tables, calibration.response, calibration.noise)

    def reducer(self, in_rows: bool = False, hold_line: bool = False) -> Reducer:
        def one(spin: Spin, upper: Reducer | None = None) -> Reducer:
            options = self.method, self.harmonics, self.fork, spin, hold_line
            estimator = SeriesEstimator(self.model, *options)
            shaped = self.sweep_shape != "sawtooth"
            return Reducer(estimator, spin, in_rows, shaped, upper, self.can_clip)

        return one(self.spin, one(self.spin.other) if self.both else None)


def _check_shape(shape: str, method: str, tracking: str) -> None:
    if shape != "sawtooth" and (method != "likelihood" or tracking == "last"):
        clash = "tracking 'last'" if method == "likelihood" else f"method {method!r}"
        raise ValueError(f"The {clash} needs a sawtooth. Change that, or sweep_shape.")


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
            f"{MAX_INTEGRATION_TIME:g} s. Take several shorter measurements."
        )
    return round(seconds * sweep_rate)
