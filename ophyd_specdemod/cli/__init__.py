"""The `specdemod` command. Each subcommand parses, calls the library and prints."""

import argparse
import re
import sys
from collections.abc import Sequence

from . import (
    _analyze,
    _benchmark,
    _check,
    _demo,
    _export,
    _reconstruct,
    _replay,
    _reprocess,
    _runs,
    _scan,
    _shell,
    _view,
)

__all__ = ["main"]

_COMMANDS = [
    _demo,
    _check,
    _scan,
    _shell,
    _runs,
    _view,
    _replay,
    _export,
    _reprocess,
    _reconstruct,
    _analyze,
    _benchmark,
]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="specdemod", description="Scanning NV magnetometry by spectrum demodulation."
    )
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for command in _COMMANDS:
        command.add_to(commands)
    arguments = parser.parse_args(_spaced(sys.argv[1:] if argv is None else argv))
    # A Windows pipe may not be able to carry every unit's symbol.
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="replace")
    try:
        return int(arguments.command(arguments) or 0)
    except (ValueError, OSError, RuntimeError) as error:
        print(f"specdemod: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _spaced(words: Sequence[str]) -> list[str]:
    """argparse takes -30e-6 for an option, unless a space comes first."""
    return [f" {w}" if re.fullmatch(r"-[\d.]+[eE][-+]?\d+", w) else w for w in words]
