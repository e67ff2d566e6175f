"""Other devices' numbers, recorded with an image."""

from collections.abc import Sequence
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.protocols import Readable, Triggerable
from bluesky.utils import short_uid

from ophyd_specdemod.devices import SpectrumDemodDetector
from ophyd_specdemod.documents import Quantity, quantity_of

from ._measuring import Plan, awaited


class Signals:
    def __init__(self, detector: SpectrumDemodDetector, devices: Sequence[Any]) -> None:
        if not isinstance(devices, list | tuple) or not all(
            isinstance(d, Readable) for d in devices
        ):
            raise TypeError(f"signals must be a list of readable devices, not {devices!r:.80}.")
        self._detector, self.devices = detector, list(devices)
        self.quantities: dict[str, Quantity] = {}

    def describe(self) -> Plan[None]:
        for device in self.devices:
            for key, about in ((yield from awaited(device.describe())) or {}).items():
                if about["dtype"] not in ("number", "integer", "boolean"):
                    raise ValueError(f"{key} is not a single number. Leave it out of signals.")
                ours = key.removeprefix(f"{self._detector.name}_")
                if key in ("x", "y", "time", "seq_num", *self.quantities) or quantity_of(ours):
                    raise ValueError(
                        f"The image has a {key} already. Give that signal another name."
                    )
                units, precision = about.get("units") or "", about.get("precision") or 3
                self.quantities[key] = Quantity("<f8", units, precision, key)

    def read(self) -> Plan[dict[str, float]]:
        while True:
            pauses, group = self._detector.pauses, short_uid("signals")
            readings: dict[str, Any] = {}
            for device in self.devices:
                if isinstance(device, Triggerable):
                    yield from bps.trigger(device, group=group)
            if self.devices:
                yield from bps.wait(group)
            for device in self.devices:
                readings.update((yield from bps.read(device)) or {})
            if pauses == self._detector.pauses:
                known = [key for key in self.quantities if key in readings]
                return {key: float(np.float64(readings[key]["value"])) for key in known}
