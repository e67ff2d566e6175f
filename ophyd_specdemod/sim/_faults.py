"""Faults that the simulated instruments can be told to have."""

from typing import Literal, get_args

from ..checks import not_negative, one_of, whole
from ._clock import Clock

Fault = Literal[
    "overrun",
    "short_read",
    "roll_over",
    "time_out",
    "silent_lo",
    "stalled_stage",
    "dark_laser",
]
FAULTS = get_args(Fault)


class Faults:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._armed: dict[str, tuple[float, float]] = {}

    def arm(self, fault: str, after: float, times: int | None) -> None:
        moment = self._clock.now() + not_negative("after", after)
        left = float("inf") if times is None else whole("times", times)
        self._armed[one_of("fault", fault, FAULTS)] = moment, left

    def clear(self) -> None:
        self._armed.clear()

    def strikes(self, fault: str) -> bool:
        moment, left = self._armed.get(fault, (0.0, 0))
        if left <= 0 or self._clock.now() < moment:
            return False
        self._armed[fault] = moment, left - 1
        return True

    def hang(self, fault: str, timeout: float, message: str) -> None:
        """If the fault strikes, wait as a real driver would, then give up."""
        if self.strikes(fault):
            self._clock.sleep_until(self._clock.now() + timeout)
            raise TimeoutError(message)
