"""What can go wrong while measuring."""

from collections.abc import Iterator
from contextlib import contextmanager


class InstrumentError(RuntimeError):
    """An instrument failed. The message begins with its name."""


class ResonanceNotFound(RuntimeError):
    """A search saw no dip."""


class Interrupted(Exception):
    """A pause or an abort cut a measurement short."""


@contextmanager
def errors_named(instrument: str) -> Iterator[None]:
    """Put the instrument's name on whatever its vendor library raises."""
    try:
        yield
    except (InstrumentError, Interrupted, ValueError):
        raise
    except Exception as error:
        raise InstrumentError(f"{instrument}: {error or type(error).__name__}") from error
