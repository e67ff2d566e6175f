"""The three kinds of signal that the devices are made of."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Signal
from ophyd.status import Status
from ophyd.utils import ReadOnlyError

from ..documents import Quantity, data_key
from ._errors import blaming


def in_background(work: Callable[[], object], obj: Any) -> Status:
    """Run `work` on a thread of its own, so that the RunEngine never blocks."""
    status = Status(obj)

    def run() -> None:
        try:
            work()
        except Exception as error:
            status.set_exception(error)
        else:
            status.set_finished()

    threading.Thread(target=run, daemon=True, name=f"{obj.name} worker").start()
    return status


class Setting(Signal):
    """A value held in software, which `check(name, value)` vets and normalises on the way in."""

    def __init__(
        self,
        *,
        check: Callable[[str, Any], Any] | None = None,
        units: str = "",
        precision: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._check = check
        self.held = False
        self._display = {"units": units} | ({} if precision is None else {"precision": precision})

    def check_value(self, value: Any) -> None:
        self._checked(value)

    def put(self, value: Any, **kwargs: Any) -> None:
        super().put(self._checked(value), **kwargs)

    def set(self, value: Any, **kwargs: Any) -> Status:
        self.check_value(value)
        # Signal.set polls for an equal readback, which an instrument that rounds never gives.
        return in_background(lambda: self.put(value), self)

    def describe(self) -> dict[str, Any]:
        return {self.name: super().describe()[self.name] | self._display}

    def _checked(self, value: Any) -> Any:
        value = self._check(self.attr_name or self.name, value) if self._check else value
        if self.held and value != self._readback:
            raise ValueError(f"{self.name} cannot change during a scan or a trace. End that first.")
        return value


class Knob(Setting):
    """A value held in the instrument, through its `_read_NAME` and `_write_NAME`.

    A `_check_NAME` method, if there is one, vets each value first.
    """

    def get(self, **kwargs: Any) -> Any:
        with blaming(self.parent.name):
            self._readback = getattr(self.parent, f"_read_{self.attr_name}")()
        self._metadata["timestamp"] = time.time()
        return self._readback

    def put(self, value: Any, **kwargs: Any) -> None:
        value = self._checked(value)
        with blaming(self.parent.name):
            getattr(self.parent, f"_write_{self.attr_name}")(value)
        Signal.put(self, value, force=True)

    def describe(self) -> dict[str, Any]:
        self.get()
        return super().describe()

    def _checked(self, value: Any) -> Any:
        value = super()._checked(value)
        if check := getattr(self.parent, f"_check_{self.attr_name}", None):
            check(value)
        return value


class Reading(Signal):
    """A value that only its device writes."""

    def __init__(self, *, quantity: Quantity, **kwargs: Any) -> None:
        kwargs.setdefault("value", np.zeros((), quantity.dtype).item())
        super().__init__(**kwargs)
        self._quantity = quantity
        self._metadata["write_access"] = False

    def put(self, value: Any, **kwargs: Any) -> None:
        raise ReadOnlyError(f"{self.name} is read-only.")

    def publish(self, value: Any) -> None:
        super().put(value, force=True)

    def describe(self) -> dict[str, Any]:
        return {self.name: data_key(self._quantity, f"specdemod:{self.name}", np.shape(self.get()))}


def switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
