"""A run's events, queued so that they can be emitted while the next row is counted."""

from collections.abc import Callable, Mapping
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp

from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.devices.results import Results
from ophyd_specdemod.documents import FORMAT_VERSION, METADATA_KEY, Quantity

from ._measuring import Plan

Values = Mapping[str, Any]


class EventStream:
    """`extras` describes the detector's values that the format lacks, and `others` other keys."""

    def __init__(
        self,
        detector: SpectrumDemodDetector,
        extras: Mapping[str, Quantity] = {},
        name: str = "primary",
        others: Mapping[str, Quantity] = {},
    ) -> None:
        self._detector, self._name = detector, name
        self._results = Results(detector, self._keyed(extras) | dict(others))
        self._queue: list[tuple[Values | Callable[[], Values], Values]] = []
        self._declared = self._bundling = False

    def add(self, values: Values | Callable[[], Values], others: Values | None = None) -> None:
        """If `values` is a function, it is not called until they are needed."""
        self._queue.append((values, others or {}))

    def resolve(self) -> None:
        self._queue = [(ours() if callable(ours) else ours, rest) for ours, rest in self._queue]

    def catch_up(self) -> Plan[None]:
        """Flush, and only then let a deferred pause in, so that nothing waits it out unsaved."""
        yield from self.flush()
        yield from bps.checkpoint()

    def flush(self) -> Plan[None]:
        self.resolve()
        # An abort surfaces after its message has been carried out, so state changes come first.
        while self._queue:
            ours, others = self._queue[0]
            self._results.values = self._keyed(ours) | dict(others)
            if not self._declared:
                self._declared = True
                yield from bps.declare_stream(self._results, name=self._name)
            if self._bundling:
                self._bundling = False
                yield from bps.drop()
            self._bundling, pauses = True, self._detector.pauses
            yield from bps.create(self._name)
            if (yield from bps.read(self._results)) is not None or pauses == self._detector.pauses:
                self._bundling = False
                del self._queue[0]
                yield from bps.save()

    def run(
        self, body: Plan[Any], plan_name: str, plan_args: Values, about: Values, md: Values | None
    ) -> Plan[str | None]:
        """Wrap `body` in a run that keeps what is queued, however it ends. Returns its uid."""
        name = self._detector.name
        metadata = {
            "plan_name": plan_name,
            "plan_args": dict(plan_args),
            "detectors": [name],
            "hints": {"dimensions": [(["time"], "primary")]},
            **(md or {}),
            METADATA_KEY: {"format_version": FORMAT_VERSION, "detector": name, **about},
        }
        return (yield from bpp.run_wrapper(bpp.finalize_wrapper(body, self.flush), md=metadata))

    def _keyed(self, values: Any) -> dict[str, Any]:
        return {f"{self._detector.name}_{name}": value for name, value in values.items()}
