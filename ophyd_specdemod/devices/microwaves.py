"""The AWG and the LO as one source with a movable window."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from ._awg import AWG, Chirp
from ._lo import LocalOscillator
from .errors import InstrumentError
from .settings import Settings

_HOPS_PER_SPAN = 8
# The share of a sweep, at the window's edge, that may come from the chirp before a hop.
_HARMLESS_TAIL = 0.1


class Microwaves:
    """Checks the settings on construction, and touches the instruments only later."""

    def __init__(
        self, awg: AWG, lo: LocalOscillator, settings: Settings, now: Callable[[], float]
    ) -> None:
        self._awg, self._lo, self.settings = awg, lo, settings
        sweep = settings.sweep
        self.chirp = Chirp(sweep.span, sweep.rate, sweep.direction, self._hop_offsets())
        awg.check(self.chirp)
        lo.power.check_value(settings.power)
        self.center_range = self._center_range()
        self.center = sweep.center
        self._lo_center = sweep.center
        self._now = now
        self.settled_at = -np.inf

    @property
    def hop_step(self) -> float:
        """The spacing of the windows that need no LO retune; 0 if there are none."""
        offsets = self.chirp.offsets
        return offsets[1] - offsets[0] if len(offsets) > 1 else 0.0

    def switch_on(self) -> None:
        """Load, tune and power up, in that order, so that no stale setting is ever emitted."""
        if not self.settings.drive:
            self._lo.output.put(False)
        if self._awg.chirp != self.chirp:
            self._awg.load(self.chirp)
        self.tune(self.center)
        self._lo.power.put(self.settings.power)
        self._awg.output.put(True)
        self._lo.output.put(self.settings.drive)

    def read_center(self) -> None:
        self._lo_center = self._lo.frequency.get() + self._awg.baseband
        self.center = self._lo_center + self._awg.offset.get()

    def reachable(self, center: float) -> float:
        low, high = self.center_range
        return float(min(max(center, low), high))

    def nearest_hop(self, center: float) -> float | None:
        """The preloaded window closest to `center`, or None if the LO would have to move."""
        windows = self._lo_center + np.array(self.chirp.offsets)
        windows = windows[(windows >= self.center_range[0]) & (windows <= self.center_range[1])]
        miss = np.abs(windows - self.reachable(center))
        return float(windows[miss.argmin()]) if miss.min(initial=np.inf) < self.hop_step else None

    def hop(self, center: float) -> None:
        offsets = np.array(self.chirp.offsets)
        offset = float(offsets[np.abs(self._lo_center + offsets - center).argmin()])
        self._awg.offset.put(offset)
        self.center = self._lo_center + offset
        self.settled_at = max(self.settled_at, self._now() + self.hop_time)

    def tune(self, center: float) -> None:
        """Move the LO, so that `center` is also the middle of the AWG's hopping range."""
        if self._awg.offset.get():
            self._awg.offset.put(0.0)
        self._lo.frequency.put(self.reachable(center) - self._awg.baseband)
        self.settled_at = self._now() + self.settle_time
        self.read_center()

    @property
    def hop_time(self) -> float:
        """A delay carries the old chirp's end into the next sweep, which is then lost too."""
        sweep = self.settings.sweep
        return self._awg.hop_latency + (sweep.delay * sweep.rate > _HARMLESS_TAIL) / sweep.rate

    @property
    def settle_time(self) -> float:
        """How long after `tune` returns the window may still be moving."""
        hop = self.hop_time + 1 / self.chirp.rate if self.hop_step else 0.0
        return max(self._lo.settle_time, hop)

    def _hop_offsets(self) -> tuple[float, ...]:
        settings, sweep = self.settings, self.settings.sweep
        if settings.tracking == "off" or settings.actuator == "lo":
            return (0.0,)
        step = max(round(sweep.span / _HOPS_PER_SPAN / sweep.rate), 1) * sweep.rate
        room = int((self._awg.max_offset - sweep.span / 2) / step)
        each_side = max(min(room, (self._awg.max_chirps - 1) // 2), 0)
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
        return low, high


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
