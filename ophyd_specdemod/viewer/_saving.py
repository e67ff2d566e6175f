"""Files of what the viewer shows."""

import csv
import io
import itertools
import os
from pathlib import Path

import xarray

SUFFIXES = (".png", ".pdf", ".svg", ".csv")


def checked(path: str | os.PathLike[str], overwrite: bool) -> Path:
    target = Path(path).expanduser()
    if target.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Cannot write {target}. End its name in {', '.join(SUFFIXES)}.")
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist. Make it first.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{target} exists. Choose another name, or give overwrite=True.")
    return target


def unused(*words: str) -> str:
    """A name, less its suffix, that no saved file in the working folder has."""
    stem = "-".join("".join(c if c.isalnum() else "_" for c in word) for word in words)
    names = (f"{stem}-{number}" for number in itertools.count(1))
    return next(name for name in names if not any(Path(name + s).exists() for s in SUFFIXES))


def as_csv(data: xarray.Dataset) -> bytes:
    columns = [data[name] for name in (*data.coords, *data.data_vars)]
    units = [column.attrs.get("units") for column in columns]
    writer = csv.writer(text := io.StringIO())
    writer.writerow(f"{c.name} ({u})" if u else c.name for c, u in zip(columns, units, strict=True))
    writer.writerows(zip(*(column.values.tolist() for column in columns), strict=True))
    return text.getvalue().encode()
