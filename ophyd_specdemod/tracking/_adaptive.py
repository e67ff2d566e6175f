"""Choosing the sweep that should tell most about the next pixel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..demod import Method
from ..demod.model import Floats, Model
from ._bayes import BayesTracker
from ._lattice import Lattice
from ._refiner import Refiner
from ._tracker import Aim, Moves, SearchRange

# A pixel that a sweep misses is measured again, so it costs no more than this many sawtooths.
_MISSED = 6.0
# The narrowest sweep hardly proves a dip, so it is played only while recent visits have: by this
# log-likelihood, of which each visit keeps a share. Tuned for valid pixels at 7 and 10 ms.
_LEAST_PROOF, _PROOF_KEPT = 8.0, 0.8


class AdaptiveTracker(BayesTracker):
    """Minimises the variance that the belief lets it expect. Unlocked, it is a `BayesTracker`."""

    def __init__(self, model: Model, limits: SearchRange, frequency: float, method: Method) -> None:
        self._costs_for: Model | None = None
        self._refiner = Refiner(Lattice(model, limits, frequency).spacing)
        super().__init__(model, limits, frequency, method)

    def restart(self, frequency: float, guide: Floats | None = None) -> None:
        super().restart(frequency, guide)
        self._refiner.forget()
        self._proof = 0.0

    def aim(self, now: Aim, moves: Moves) -> Aim:
        model = self._model
        if not (self.locked and model.tables):
            return super().aim(now, moves)
        mean, frequencies, belief = self._refined()
        tables = list(range(model.usual_table, len(model.tables) + 1))
        if len(model.tables) > 1 and self._proof < _LEAST_PROOF:
            tables.remove(1)
        options = {now: 0.0} if now.table in tables else {}
        for table in tables:
            options.setdefault(Aim(mean, table), moves.retune_loss)
            windows = moves.windows(table)
            for center in windows[np.argsort(np.abs(windows - mean))[:2]].tolist():
                options.setdefault(Aim(center, table), moves.hop_loss)
        aims, losses = list(options), np.array(list(options.values()))
        costs = self._expected_costs(aims, frequencies, belief) / np.maximum(1 - losses, 1e-3)
        best = int(costs.argmin())
        if aims[best].table == model.usual_table:
            # Whether a sweep that sees the whole window needs to move, it knows best itself.
            wide = super().aim(now, moves)
            return aims[best] if wide.center == now.center else wide
        return aims[best]

    def _weighed(self, likelihood: Floats, peak: float, proof: float) -> None:
        self._proof = _PROOF_KEPT * self._proof + proof
        if self.locked:
            self._refiner.learn(self._lattice.summit(likelihood, peak))
        else:
            self._refiner.forget()

    def _refined(self) -> tuple[float, Floats, Floats]:
        """The prediction's mean, frequencies and chances, without the lattice's own blur."""
        frequencies, belief = self.prediction()
        rough, guide = float(belief @ frequencies / belief.sum()), self._guide
        if guide is not None:
            guide = guide.take([self._sample - 1, self._sample, self._sample + 1], mode="clip")
        mean, offsets = self._refiner.predict(rough, guide), frequencies - rough
        deviation = np.sqrt(belief @ offsets**2 / belief.sum())
        sharper = min(self._refiner.deviation / max(deviation, 1.0), 1.0)
        return mean, mean + offsets * sharper, belief

    def _expected_costs(self, aims: list[Aim], frequencies: Floats, belief: Floats) -> Floats:
        model, costs = self._model, self._costs()
        centers, tables = np.array(aims).T
        place = (frequencies - centers[:, None] - model.offsets[0]) / model.spacing
        place = np.clip(place, 0, costs.shape[1] - 1.001)
        below = place.astype(np.intp)
        low, high = (costs[tables.astype(np.intp)[:, None], below + step] for step in (0, 1))
        return (low + (place - below) * (high - low)) @ belief + _MISSED * (1 - belief.sum())

    def _costs(self) -> NDArray[Any]:
        """(tables, offsets): the variance of a pixel, in units of a centred sawtooth's."""
        model = self._model
        if self._costs_for is None or _shape(self._costs_for) != _shape(model):
            flat = Model(model.sweep, model.line, model.tables)
            each = np.array([flat.templates(t).information for t in range(len(model.tables) + 1)])
            costs = np.minimum(each[0, each.shape[1] // 2] / each, _MISSED)
            costs[:, np.abs(model.offsets) > model.sweep.span / 2] = _MISSED
            self._costs_for, self._cost_table = model, costs
        return self._cost_table


def _shape(model: Model) -> tuple[object, ...]:
    return model.line, model.tables
