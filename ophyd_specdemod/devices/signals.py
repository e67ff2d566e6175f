"""The three kinds of signal that the devices are made of."""

import textwrap
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ophyd import Component, Signal
from ophyd.status import Status
from ophyd.utils import ReadOnlyError

from ..documents import Quantity, data_key
from .errors import errors_named


class Outcome(Status):
    """A status that also carries the result of its work, which is None if that was cut short."""

    value: Any = None

    def settle(self, work: Callable[[], Any]) -> "Outcome":
        try:
            self.value = work()
        except Exception as error:
            self.set_exception(error)
        else:
            self.set_finished()
        return self


def in_background(work: Callable[[], object], obj: Any) -> Outcome:
    """Run `work` on a thread of its own, so that the RunEngine never blocks."""
    status = Outcome(obj)
    threading.Thread(
        target=status.settle, args=[work], daemon=True, name=f"{obj.name} worker"
    ).start()
    return status


def finished(obj: Any) -> Outcome:
    return Outcome(obj).settle(lambda: True)


class Explained(Component):
    """A component whose `doc` shows in `help` of its class and of its signal. Ophyd's does not."""

    def __init__(self, cls: type[Signal], *, doc: str, **kwargs: Any) -> None:
        super().__init__(cls, doc=doc, **kwargs)
        self.__doc__ = textwrap.fill(doc, 76)

    def create_component(self, instance: Any) -> Signal:
        signal = super().create_component(instance)
        signal.__doc__ = self.__doc__
        return signal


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
        self.check = check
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
        value = self.check(self.attr_name or self.name, value) if self.check else value
        if self.held and value != self._readback:
            raise ValueError(f"{self.name} cannot change during a scan or a trace. End that first.")
        return value


class InstrumentSetting(Setting):
    """A value held in the instrument, through its `_read_NAME` and `_write_NAME`.

    A `_check_NAME` method, if there is one, vets each value first.
    """

    def get(self, **kwargs: Any) -> Any:
        with errors_named(self.parent.name):
            self._readback = getattr(self.parent, f"_read_{self.attr_name}")()
        self._metadata["timestamp"] = time.time()
        return self._readback

    def put(self, value: Any, **kwargs: Any) -> None:
        value = self._checked(value)
        with errors_named(self.parent.name):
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
        if isinstance(self.get(), str):
            return super().describe()
        return {self.name: data_key(self._quantity, f"specdemod:{self.name}", np.shape(self.get()))}


def switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
