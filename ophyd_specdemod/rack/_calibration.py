"""The calibration that a set-up file names."""

from pathlib import Path

from ..documents import calibration_text


def stored_calibration(data: str, run: str, beside: Path) -> str:
    """`data` is a server's URL, or a folder, relative to the set-up file's."""
    from ..store import open_store

    location: str | Path = data
    if not data.startswith(("http://", "https://")):
        if not (location := beside / Path(data).expanduser()).is_dir():
            raise ValueError(f"calibration.data: there is no folder {location}.")
    with open_store(location) as store:
        try:
            found = store.db[run]
        except (KeyError, IndexError, ValueError):
            raise ValueError(
                f"calibration.run: no single run in {location} begins with {run}. "
                "'specdemod runs' lists them."
            ) from None
        return calibration_text("calibration.run", found)
