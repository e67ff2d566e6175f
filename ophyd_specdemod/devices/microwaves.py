"""The AWG and the LO as one source with a movable window."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ..demod.model import Floats, Model
from ..tracking import Aim
from ._awg import AWG, Chirp
from ._lo import LocalOscillator
from .errors import InstrumentError
from .settings import Settings

_HOPS_PER_SPAN, _MOST_SAWTOOTHS = 8, 64
# A sweep of the flanks loses under 1 % of its information on windows this close together.
_HOPS_PER_LINEWIDTH = 16
# The share of a sweep, at the window's edge, that may come from the chirp before a hop.
_HARMLESS_TAIL = 0.1


class Microwaves:
    """Checks the settings on construction, and touches the instruments only later."""

    def __init__(
        self, awg: AWG, lo: LocalOscillator, settings: Settings, now: Callable[[], float]
    ) -> None:
        self._awg, self._lo, self.settings = awg, lo, settings
        self._scale = 1.0 if awg.exact_span else settings.span_scale
        """What the source makes of each Hz that it is asked for."""
        self.table = 0
        self.chirp = self._chirp(settings.model, 0)
        awg.check(self.chirp)
        lo.power.check_value(settings.power)
        self.center_range = self._center_range()
        self.center = self._lo_center = settings.sweep.center
        self._now = now
        self.settled_at = -np.inf

    @property
    def aim(self) -> Aim:
        return Aim(self.center, self.table)

    @property
    def hop_step(self) -> float:
        """The spacing of the sawtooths that need no LO retune; 0 if there are none."""
        return self._step(0)

    def switch_on(self) -> None:
        """Load, tune and power up, in that order, so that no stale setting is ever emitted."""
        if not self.settings.drive:
            self._lo.output.put(False)
        if self._awg.chirp != self.chirp:
            self._awg.load(self.chirp)
        self.tune(self.center, self.table)
        self._lo.power.put(self.settings.power)
        self._awg.output.put(True)
        self._lo.output.put(self.settings.drive)

    def load(self, model: Model, table: int) -> None:
        """Have the model's tables ready, and play one. Only while the counter is idle."""
        if (chirp := self._chirp(model, table)) != self.chirp:
            self.chirp, self.table = chirp, table
            self.switch_on()
        self.read_center()
        self.move(Aim(self.center, table))

    def read_center(self) -> None:
        self._lo_center = self._lo.frequency.get() + self._awg.baseband
        self.center = self._lo_center + self._awg.offset.get() * self._scale

    def windows(self, table: int) -> Floats:
        """The centres that a table has without the LO."""
        windows = self._lo_center + self._offsets(table) * self._scale
        return windows[(windows >= self.center_range[0]) & (windows <= self.center_range[1])]

    def must_move(self, aim: Aim) -> bool:
        return (self._nearest_hop(aim) or aim) != self.aim

    def move(self, aim: Aim) -> bool:
        """Go to the window nearest to `aim`. False if that took the LO."""
        if (hop := self._nearest_hop(aim)) is None:
            self.tune(*aim)
        elif hop != self.aim:
            self.hop(*hop)
        return hop is not None

    def hop(self, center: float, table: int = 0) -> None:
        offsets = self._offsets(table)
        offset = float(offsets[np.abs(self._lo_center + offsets * self._scale - center).argmin()])
        self._awg.select(table * self._awg.plays_tables, offset)
        self.center, self.table = self._lo_center + offset * self._scale, table
        self.settled_at = max(self.settled_at, self._now() + self.hop_time)

    def tune(self, center: float, table: int = 0) -> None:
        """Move the LO, so that `center` is also the middle of the AWG's hopping range."""
        center, splitting = self._reachable(center), self.settings.spin.splitting
        reach = self._offsets(table)[-1] * self._scale + self._step(table)
        # From the zero-field splitting, hops may reach both transitions.
        shared = self.settings.both and abs(center - splitting) < reach
        self._lo_center = self._reachable(splitting) if shared else center
        if shared or self._awg.offset.get() or self.chirp.tables:
            self.hop(center, table)
        self._lo.frequency.put(self._lo_center - self._awg.baseband)
        self.settled_at, self.table = self._now() + self.settle_time, table
        self.read_center()

    @property
    def hop_time(self) -> float:
        """A delay carries the old chirp's end into the next sweep, which is then lost too."""
        sweep = self.settings.sweep
        return self._awg.hop_latency + (sweep.delay * sweep.rate > _HARMLESS_TAIL) / sweep.rate

    @property
    def settle_time(self) -> float:
        """How long after `tune` returns the window may still be moving."""
        hop = self.hop_time + 1 / self.chirp.rate if len(self.chirp.segments) > 1 else 0.0
        return max(self._lo.settle_time, hop)

    def _reachable(self, center: float) -> float:
        low, high = self.center_range
        return float(min(max(center, low), high))

    def _nearest_hop(self, aim: Aim) -> Aim | None:
        """The preloaded window closest to `aim`, or None if the LO would have to move."""
        windows = self.windows(aim.table)
        miss = np.abs(windows - self._reachable(aim.center))
        near = miss.min(initial=np.inf) < max(self._step(aim.table), 1e-3)
        return Aim(float(windows[miss.argmin()]), aim.table) if near else None

    def _offsets(self, table: int) -> Floats:
        chirp = self.chirp
        return np.array(chirp.table_offsets if table and chirp.tables else chirp.offsets)

    def _step(self, table: int) -> float:
        offsets = self._offsets(table)
        return float(offsets[1] - offsets[0]) * self._scale if len(offsets) > 1 else 0.0

    def _chirp(self, model: Model, table: int) -> Chirp:
        """A source that plays only sawtooths holds one table at a time, as its sawtooth."""
        sweep, most = self.settings.sweep, self._awg.room_for(self.settings.sweep.rate)
        tables = tuple(tuple(hertz / self._scale for hertz in one) for one in model.tables)
        span, coarse = sweep.span / self._scale, sweep.span / _HOPS_PER_SPAN
        adaptive = self.settings.sweep_shape == "adaptive"
        fine = _fine_step(model) if adaptive else coarse
        if adaptive and not self._awg.plays_tables:
            span, coarse, tables = (
                (np.ptp(tables[0]), 2 * fine, ()) if table else (span, coarse, ())
            )
        offsets = self._ladder(coarse, span, min(most // (len(tables) + 1), _MOST_SAWTOOTHS))
        others = self._ladder(fine, span, (most - len(offsets)) // len(tables) if tables else 1)
        return Chirp(float(span), sweep.rate, sweep.direction, offsets, tables, others)

    def _ladder(self, step: float, span: float, most: int) -> tuple[float, ...]:
        settings, rate = self.settings, self.settings.sweep.rate
        if (settings.tracking == "off" and not settings.both) or settings.actuator == "lo":
            return (0.0,)
        step = max(round(step / rate), 1) * rate
        each_side = max(min(int((self._awg.max_offset - span / 2) / step), (most - 1) // 2), 0)
        return tuple(step * index for index in range(-each_side, each_side + 1))

    def _center_range(self) -> tuple[float, float]:
        settings, sweep = self.settings, self.settings.sweep
        low, high = (edge + self._awg.baseband for edge in self._lo.frequency_range)
        if not low <= sweep.center <= high:
            raise ValueError(
                f"A window at {sweep.center / 1e9:.6g} GHz is outside the LO's range, which gives "
                f"{low / 1e9:g} to {high / 1e9:g} GHz. Check bias (tesla), transition and "
                "start_center (Hz)."
            )
        if settings.spin.clearance(sweep.center) < -sweep.span / 2:
            raise ValueError(
                f"start_center is at {sweep.center / 1e9:.6g} GHz, on the other side of the "
                f"zero-field splitting from the {settings.spin.transition} transition. "
                "Set it to 0, or change transition."
            )
        least, most = settings.frequency_limits
        low = max(low, least + sweep.span / 2)
        high = min(high, most - sweep.span / 2) if most else high
        if not low <= sweep.center <= high:
            raise ValueError(
                f"A window of {sweep.span / 1e6:g} MHz at {sweep.center / 1e9:.6g} GHz crosses "
                "min_frequency or max_frequency. Widen those limits, or check bias and span."
            )
        if settings.both and not low <= (upper := settings.spin.other.resonance) <= high:
            raise ValueError(
                f"The upper transition, at {upper / 1e9:.6g} GHz, is beyond the LO's range or the "
                "frequency limits. Widen those, or measure one transition."
            )
        return low, high


def _fine_step(model: Model) -> float:
    """From the tables, not the line, which a scan goes on refining."""
    if not model.tables:
        return model.sweep.span
    # Half of a sweep's time lies between its flanks, which are about 0.6 linewidths apart.
    table = model.tables[0]
    quartiles = np.interp([0.25, 0.75], np.linspace(0, 1, len(table)), table)
    return float(np.ptp(quartiles)) / 0.6 / _HOPS_PER_LINEWIDTH


def switch_off(awg: AWG, lo: LocalOscillator) -> None:
    """Try both, whatever the first one does: either alone takes the drive off the resonance."""
    with ExitStack() as then:
        for source in (lo, awg):
            then.callback(_insist_on_off, source)


def _insist_on_off(source: AWG | LocalOscillator) -> None:
    for tries_left in (2, 1, 0):
        try:
            source.output.put(False)
            return
        except InstrumentError as error:
            if not tries_left:
                raise InstrumentError(f"{error} Its output may still be on: check it.") from error
