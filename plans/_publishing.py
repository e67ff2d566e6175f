"""Turning what a plan measured into a run's documents."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np

from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.documents import FORMAT_VERSION, METADATA_KEY, Quantity, data_key, quantity_of

from ._steps import Plan


class Publisher:
    """One stream of events under the detector's name and with its configuration."""

    parent = None

    def __init__(
        self,
        detector: SpectrumDemodDetector,
        extras: Mapping[str, Quantity] | None = None,
        stream: str = "primary",
    ) -> None:
        self.name = detector.name
        self.hints: dict[str, list[str]] = {"fields": []}
        self.read_configuration = detector.read_configuration
        self.describe_configuration = detector.describe_configuration
        self.others: Mapping[str, Quantity] = {}
        """Other devices' numbers that the events carry, by data key."""
        self._extras = extras or {}
        self._stream = stream
        self._unresolved: list[tuple[Any, Any, Callable[[], Mapping[str, Any]]]] = []
        self._waiting: list[Mapping[str, Any]] = []
        self._values: Mapping[str, Any] = {}
        self._declared = self._bundling = False

    def add(
        self,
        values: Mapping[str, Any],
        others: Mapping[str, Any] | None = None,
        later: Callable[[], Mapping[str, Any]] = dict,
    ) -> None:
        """Queue an event for the next `flush`, which can then overlap a measurement.

        `later` gives more of the detector's values, and is not called until they are needed.
        """
        self._unresolved.append((values, others or {}, later))

    def resolve(self) -> None:
        while self._unresolved:
            values, others, later = self._unresolved.pop(0)
            ours = {f"{self.name}_{name}": v for name, v in {**later(), **values}.items()}
            self._waiting.append(ours | dict(others))

    def catch_up(self) -> Plan[None]:
        """Flush, and only then let a deferred pause in, so that nothing waits it out unsaved."""
        yield from self.flush()
        yield from bps.checkpoint()

    def flush(self) -> Plan[None]:
        self.resolve()
        # An abort surfaces after its message has been carried out, so state changes come first.
        while self._waiting:
            self._values = self._waiting[0]
            if not self._declared:
                self._declared = True
                yield from bps.declare_stream(self, name=self._stream)
            if self._bundling:
                self._bundling = False
                yield from bps.drop()
            self._bundling = True
            yield from bps.create(self._stream)
            if (yield from bps.read(self)) is not None:
                self._bundling = False
                del self._waiting[0]
                yield from bps.save()

    def describe(self) -> dict[str, Any]:
        keys = {}
        for key, value in self._values.items():
            name = key.removeprefix(f"{self.name}_")
            quantity = self.others.get(key) or self._extras.get(name) or quantity_of(name)
            assert quantity is not None, key
            keys[key] = data_key(quantity, "specdemod", np.shape(value))
        return keys

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._values.items()}


def recorded(
    body: Plan[Any],
    publisher: Publisher,
    plan_name: str,
    plan_args: Mapping[str, Any],
    ours: Mapping[str, Any],
    md: Mapping[str, Any] | None,
) -> Plan[str]:
    """Wrap `body` in a run that keeps what is queued, however it ends. Returns the run's uid."""
    metadata = {
        "plan_name": plan_name,
        "plan_args": dict(plan_args),
        "detectors": [publisher.name],
        "hints": {"dimensions": [(["time"], "primary")]},
        **(md or {}),
        METADATA_KEY: {"format_version": FORMAT_VERSION, "detector": publisher.name, **ours},
    }
    return (yield from bpp.run_wrapper(bpp.finalize_wrapper(body, publisher.flush), md=metadata))
