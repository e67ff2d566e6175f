"""The one way from visits to the values that a run stores, live or in reprocessing."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..demod import Reason
from ..demod.diagnosis import Diagnosis
from ..demod.model import Model
from ..demod.series import Series, SeriesEstimator
from ..demod.spin import Spin
from ..demod.visits import Visits
from ..documents import ANALOG, FIT, GRADIOMETRY, PER_BIN, QUANTITIES, RETRACE, SHAPED, UPPER

Values = dict[str, Any]
_log = logging.getLogger("ophyd_specdemod")
# What two transitions give one value of.
_JOINED = ("field", "field_error", "gradient", "gradient_error", "count_rate", "valid", "reason")


class Reducer:
    """For the events of one run, in order. With `in_rows`, an event does not continue the last.

    `shaped` runs say which table each visit had. `upper` reduces a second transition.
    Runs that `can_clip` say which visits did.
    """

    def __init__(
        self,
        estimator: SeriesEstimator,
        spin: Spin,
        in_rows: bool = False,
        shaped: bool = False,
        upper: "Reducer | None" = None,
        can_clip: bool = False,
    ) -> None:
        self._estimator, self._spin, self._in_rows = estimator, spin, in_rows
        self._kinds, self._upper = QUANTITIES | (SHAPED if shaped else {}), upper
        self._kinds |= ANALOG if can_clip else {}
        self._diagnosis = estimator.diagnosis = Diagnosis(estimator.model)
        self._said: set[str] = set()

    @property
    def model(self) -> Model:
        return self._estimator.model

    @property
    def sides(self) -> dict[str, "Reducer"]:
        """The reducer of each transition, by the suffix of its keys."""
        return {"": self} | ({UPPER: self._upper} if self._upper else {})

    def estimate(self, visits: Visits) -> Series:
        """A preview, which teaches the model nothing."""
        return self._estimator.estimate(visits, self._continues(visits))

    def preview(self, visits: Visits, known: Series | None = None) -> Values:
        return self._values(known or self.estimate(visits))

    def absorb(self, visits: Visits, known: Series | None = None) -> Values:
        """The values of one pass over this transition, from which the model learns."""
        series = self._estimator.reduce(visits, self._continues(visits), known)
        for kind, finding in self._diagnosis.findings().items():
            if kind not in self._said:
                self._said.add(kind)
                _log.warning("%s", finding)
        return self._values(series) | self._fit()

    def reduce(self, passes: Mapping[str, Visits], known: Mapping[str, Series] = {}) -> Values:
        """An event's values, from its visits by the suffix of their keys. Only the trace teaches
        the model, once the retrace has been judged with the same one."""
        values = {}
        if RETRACE in passes:
            back = {
                side: one.preview(passes[side + RETRACE], known.get(side + RETRACE))
                for side, one in self.sides.items()
            }
            values = {name + RETRACE: value for name, value in self.joined(back).items()}
        forth = {
            side: one.absorb(passes[side], known.get(side)) for side, one in self.sides.items()
        }
        values = self.joined(forth) | values
        return values | summary(values)

    def blank(self, count: int, gradiometry: bool) -> Values:
        """An event's values before anything is measured."""
        kinds, bins = self._kinds | (GRADIOMETRY if gradiometry else {}), self.model.sweep.bins
        one: Values = {
            name: np.zeros((count, bins) if name in PER_BIN else count, kind.dtype)
            for name, kind in kinds.items()
        }
        one["reason"][:] = Reason.NOT_SCANNED
        one |= self._fit()
        return (values := self.joined(dict.fromkeys(self.sides, one))) | summary(values)

    def joined(self, sides: Mapping[str, Values]) -> Values:
        """Half the resonances' difference is the field. Their mean holds what moves both alike."""
        if UPPER not in sides:
            return sides[""]
        lower, upper = sides[""], sides[UPPER]
        values = lower | {
            name + UPPER: v for name, v in upper.items() if name not in (*_JOINED, *FIT)
        }
        values |= {name: max(lower[name], upper[name]) for name in FIT if name in lower}
        for name, error in (("field", "field_error"), ("gradient", "gradient_error")):
            if name in lower:
                values[name] = (lower[name] + upper[name]) / 2
                values[error] = np.hypot(lower[error], upper[error]) / 2
        values["count_rate"] = (lower["count_rate"] + upper["count_rate"]) / 2
        values["valid"] = lower["valid"] & upper["valid"]
        values["reason"] = np.where(lower["valid"], upper["reason"], lower["reason"])
        values["mean_shift"] = (lower["frequency"] + upper["frequency"]) / 2 - self._spin.splitting
        return values

    def _fit(self) -> Values:
        goodness = self._diagnosis.goodness_of_fit
        return {"goodness_of_fit": goodness, "excess_noise": self.model.excess_noise}

    def _continues(self, visits: Visits) -> bool:
        return not self._in_rows or len(visits) == 1

    def _values(self, series: Series) -> Values:
        result, spin, kinds = series.result, self._spin, self._kinds
        values = {
            **vars(series.visits),
            **vars(result),
            "valid": result.valid,
            "field": spin.field(result.frequency),
            "field_error": result.frequency_error / abs(spin.slope),
        }
        if series.gradient is not None:
            kinds = kinds | GRADIOMETRY
            values["gradient"] = series.gradient[0] / spin.slope
            values["gradient_error"] = series.gradient[1] / abs(spin.slope)
        return {name: values[name].astype(kind.dtype, copy=False) for name, kind in kinds.items()}


def only_visit(values: Values) -> Values:
    """The values of an event of one visit, as single numbers and one spectrum."""
    single = {name: value[0] if np.ndim(value) else value for name, value in values.items()}
    return {
        n: value.item() if isinstance(value, np.generic) else value for n, value in single.items()
    }


def summary(values: Values) -> Values:
    """Single numbers, which Bluesky's tables and plots can show for an event of arrays."""
    valid = values["valid"]
    field = values["field"][valid] if valid.any() else values["field"]
    return {"mean_field": float(field.mean()), "valid_share": float(np.mean(valid))}
