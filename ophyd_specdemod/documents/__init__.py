"""What a run's documents hold, and images out of them."""

from ._format import (
    EVERY_QUANTITY,
    FORMAT_VERSION,
    GRADIOMETRY,
    METADATA_KEY,
    PER_BIN,
    QUANTITIES,
    RESULTS,
    RETRACE,
    Quantity,
    check_version,
    data_key,
    quantity_of,
    sample_bytes,
)
from ._image import (
    ImageBuilder,
    Layout,
    channels,
    detector_name,
    middle_of,
    motor_channels,
    settings_of,
    stage_positions,
)
from ._packing import deserialize, plain, serialize
from ._stored import StoredRun, regular

__all__ = [
    "EVERY_QUANTITY",
    "FORMAT_VERSION",
    "GRADIOMETRY",
    "METADATA_KEY",
    "PER_BIN",
    "QUANTITIES",
    "RESULTS",
    "RETRACE",
    "ImageBuilder",
    "Layout",
    "Quantity",
    "StoredRun",
    "channels",
    "check_version",
    "data_key",
    "deserialize",
    "detector_name",
    "middle_of",
    "motor_channels",
    "plain",
    "quantity_of",
    "regular",
    "sample_bytes",
    "serialize",
    "settings_of",
    "stage_positions",
]
