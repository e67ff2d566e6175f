"""Values that a plan has worked out, as something that it can `read` into an event."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from bluesky.protocols import Configurable

from ..documents import SUMMARY, Quantity, data_key, quantity_of


class Results:
    """Under the detector's name and with its configuration, so that runs read alike.

    `collect` would not do for a raster: it emits pages, which programs that subscribe to events
    never see, and it cannot put other devices' readings in the same event.
    """

    parent = None

    def __init__(self, detector: Configurable, extras: Mapping[str, Quantity]) -> None:
        """`extras` describes, by data key, whatever the stored format does not."""
        self.name: str = detector.name
        self.read_configuration = detector.read_configuration
        self.describe_configuration = detector.describe_configuration
        self.values: Mapping[str, Any] = {}
        self._extras = extras

    @property
    def hints(self) -> dict[str, list[str]]:
        keys = (f"{self.name}_{name}" for name in SUMMARY)
        return {"fields": [key for key in keys if key in self.values]}

    def describe(self) -> dict[str, Any]:
        keys = {}
        for key, value in self.values.items():
            quantity = self._extras.get(key) or quantity_of(key.removeprefix(f"{self.name}_"))
            assert quantity is not None, key
            keys[key] = data_key(quantity, "specdemod", np.shape(value))
        return keys

    def read(self) -> dict[str, Any]:
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self.values.items()}
