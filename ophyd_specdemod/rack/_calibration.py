"""The calibration that a set-up file names."""

from pathlib import Path

from ..documents import calibration_text


def stored_calibration(data: str, run: str, beside: Path) -> str:
    """`data` is a server's URL, or a folder, relative to the set-up file's."""
    from ..store import existing_store

    location = data if "://" in data else beside / Path(data).expanduser()
    with existing_store(location) as store:
        try:
            found = store.db[run]
        except (KeyError, IndexError, ValueError):
            raise ValueError(
                f"calibration.run: no single run in {location} begins with {run}. "
                "'specdemod runs' lists them."
            ) from None
        return calibration_text("calibration.run", found)
