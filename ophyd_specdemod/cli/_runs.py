"""specdemod runs"""

import itertools
import json
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import datetime
from typing import Any

from ..documents import METADATA_KEY
from ..store import list_runs
from ._shared import add_data_option

_LONGEST_CELL = 40


def add_to(commands: Any) -> None:
    parser = commands.add_parser("runs", help="list and search the stored runs, latest first")
    add = parser.add_argument
    add("words", nargs="*", metavar="WORD", help="text in the run's metadata, in any case")
    add_data_option(parser)
    add("--plan", metavar="NAME", help="such as raster_scan")
    add("--since", metavar="DATE", help="in local time, such as 2026-04-28 or 2026-04-28T14:30")
    add("--before", metavar="DATE")
    add("--limit", type=int, default=20, metavar="N", help="0 for all (default: 20)")
    add("--json", action="store_true", help="print a list of objects")
    parser.set_defaults(command=run)


def run(arguments: Namespace) -> None:
    since, before = _moment("--since", arguments.since), _moment("--before", arguments.before)
    if (limit := arguments.limit) < 0:
        raise ValueError(f"--limit is a number of runs, or 0 for all, not {limit}.")
    words = [word.casefold() for word in arguments.words]

    def matches(start: Mapping[str, Any]) -> bool:
        return (
            (not arguments.plan or start.get("plan_name") == arguments.plan)
            and (since is None or start["time"] >= since)
            and (before is None or start["time"] < before)
            and _has_all(start, words)
        )

    with closing(list_runs(arguments.data)) as runs:
        matching = (run for run in runs if matches(run["start"]))
        rows = [_summary(run) for run in itertools.islice(matching, limit + 1 if limit else None)]
    shown = rows[: limit or None]
    if arguments.json:
        print(json.dumps(shown, indent=2))
    elif not shown:
        print("No runs found.")
    else:
        _print_table(shown)
        if len(rows) > len(shown):
            print("There are more. --limit 0 lists them all.")


def _moment(option: str, text: str | None) -> float | None:
    try:
        return None if text is None else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"{option} takes a date such as 2026-04-28, not '{text}'.") from None


def _has_all(start: Mapping[str, Any], words: list[str]) -> bool:
    def values(item: Any) -> Iterator[str]:
        if isinstance(item, Mapping | list):
            for part in item.values() if isinstance(item, Mapping) else item:
                yield from values(part)
        else:
            yield str(item).casefold()

    text = "\n".join(values(start))
    return all(word in text for word in words)


def _summary(run: Mapping[str, Any]) -> dict[str, Any]:
    start, stop = run["start"], run.get("stop") or {}
    ours = start.get(METADATA_KEY)
    samples = ours.get("samples") if isinstance(ours, Mapping) else None
    shape = start.get("shape") or samples or start.get("num_points")
    return {
        "uid": start["uid"],
        "scan": start.get("scan_id"),
        "began": datetime.fromtimestamp(start["time"]).isoformat(" ", "seconds"),
        "plan": start.get("plan_name"),
        "shape": shape if shape is None or isinstance(shape, list) else [shape],
        "status": stop.get("exit_status", "unfinished"),
        "sample": start.get("sample"),
    }


def _print_table(rows: list[dict[str, Any]]) -> None:
    table = [list(rows[0])]
    for row in rows:
        short = {"uid": row["uid"][:8], "shape": "x".join(map(str, row["shape"] or ()))}
        table.append([_cell(value) for value in (row | short).values()])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for cells in table:
        print("  ".join(map(str.ljust, cells, widths)).rstrip())


def _cell(value: Any) -> str:
    """On one line, and without codes that a terminal would obey."""
    text = "".join(c if c.isprintable() else " " for c in ("" if value is None else str(value)))
    return text if len(text) <= _LONGEST_CELL else f"{text[: _LONGEST_CELL - 3]}..."
