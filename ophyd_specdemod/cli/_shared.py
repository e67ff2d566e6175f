"""Options that several subcommands have."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

DEFAULT_DATA = "specdemod-data"


def add_data_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        default=DEFAULT_DATA,
        metavar="DIR",
        help="the data folder, or a Tiled server's URL (default: %(default)s)",
    )


def add_run_options(parser: ArgumentParser) -> None:
    add_data_option(parser)
    parser.add_argument(
        "--run",
        default="-1",
        metavar="REF",
        help="-1 for the latest run (the default), a scan number, or the start of a uid",
    )


@contextmanager
def existing_store(location: str) -> Iterator[Any]:
    """Opens it only if it is there: looking for runs must not make a store."""
    from .. import store as stores

    with stores.existing_store(location) as store:
        yield store


def chosen_run(store: Any, arguments: Namespace) -> Any:
    reference = arguments.run
    # Eight digits can begin a uid; a scan number is never that long.
    is_number = reference.lstrip("-").isdigit() and len(reference) < 8
    try:
        return store.client[int(reference) if is_number else reference]
    except (KeyError, IndexError, ValueError):
        raise ValueError(
            f"No single run matches '{reference}' there. Give -1 for the latest, a scan number, "
            "or the first eight characters of a uid. 'specdemod runs' lists them."
        ) from None
