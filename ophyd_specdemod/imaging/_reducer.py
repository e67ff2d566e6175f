"""The one way from visits to the values that a run stores, live or in reprocessing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..demod.model import Model
from ..demod.series import Series, SeriesEstimator
from ..demod.spin import Spin
from ..demod.visits import Visits
from ..documents import GRADIOMETRY, QUANTITIES, RETRACE

Values = dict[str, Any]


class Reducer:
    """For the events of one run, in order. With `in_rows`, an event does not continue the last."""

    def __init__(self, estimator: SeriesEstimator, spin: Spin, in_rows: bool = False) -> None:
        self._estimator, self._spin, self._in_rows = estimator, spin, in_rows

    @property
    def model(self) -> Model:
        return self._estimator.model

    def estimate(self, visits: Visits) -> Series:
        """A preview, which teaches the model nothing."""
        return self._estimator.estimate(visits, self._continues(visits))

    def preview(self, visits: Visits) -> Values:
        return self._values(self.estimate(visits))

    def reduce(self, passes: Mapping[str, Visits], known: Mapping[str, Series] = {}) -> Values:
        """An event's values, from its visits by the suffix of their keys. Only the trace teaches
        the model, once the retrace has been judged with the same one."""
        values = {}
        if RETRACE in passes:
            series = known.get(RETRACE) or self.estimate(passes[RETRACE])
            values = {name + RETRACE: value for name, value in self._values(series).items()}
        series = self._estimator.reduce(passes[""], self._continues(passes[""]), known.get(""))
        values = self._values(series) | values
        return values | summary(values)

    def _continues(self, visits: Visits) -> bool:
        return not self._in_rows or len(visits) == 1

    def _values(self, series: Series) -> Values:
        result, spin = series.result, self._spin
        values = {
            **vars(series.visits),
            **vars(result),
            "valid": result.valid,
            "field": spin.field(result.frequency),
            "field_error": result.frequency_error / abs(spin.slope),
        }
        kinds = QUANTITIES
        if series.gradient is not None:
            kinds = QUANTITIES | GRADIOMETRY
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
