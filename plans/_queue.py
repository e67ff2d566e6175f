"""Telling bluesky-queueserver which devices a plan takes, without importing it."""

import inspect
from collections.abc import Callable
from typing import Any

# The queue knows devices by name, and expands these patterns to the names that it has.
_AXES = ["__MOTOR__:?.*:depth=3"]
_DEVICES = {
    "detector": {"annotation": "Detector", "devices": {"Detector": ["__DETECTOR__:.*"]}},
    "stage": {
        "annotation": "typing.Union[Stage, tuple[Axis, Axis]]",
        "devices": {"Stage": [":.*"], "Axis": _AXES},
    },
    "scanner": {"annotation": "Scanner", "devices": {"Scanner": [":.*"]}},
    "positioner": {"annotation": "Axis", "devices": {"Axis": _AXES}},
    "signals": {
        "annotation": "typing.Optional[list[Signal]]",
        "devices": {"Signal": ["__READABLE__:?.*:depth=3"]},
    },
    "between_lines": {"annotation": "typing.Optional[Plan]", "plans": {"Plan": [":.*"]}},
}


def annotate_devices(*plans: Callable[..., Any]) -> None:
    """Do what the queue server's `parameter_annotation_decorator` does."""
    for plan in plans:
        names = inspect.signature(plan).parameters
        parameters = {name: about for name, about in _DEVICES.items() if name in names}
        plan._custom_parameter_annotation_ = {"parameters": parameters}  # type: ignore[attr-defined]
