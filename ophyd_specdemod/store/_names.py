"""Which names SQL, URLs and every file system can take."""

import re
import zlib
from urllib.parse import quote_plus

TABLE = "internal"
# An event's place in the arrays. seq_num is not: it repeats when a stock plan is rewound. Other
# clients leave columns named ts_ out of the data, and no data key is called seq_num or time.
POSITION = "ts_seq_num"
# What an event held that its columns and arrays do not. A table has it only once it needs it.
REMAINDER = "ts_time"
RESERVED = ("seq_num", "time")
# In a run's metadata: its documents about external files, if the catalog cannot read those.
UNREGISTERED = "_unregistered"

# What both SQLite and PostgreSQL take, with room for ts_ in front.
_COLUMN = re.compile(r"[A-Za-z](?:[A-Za-z0-9_ :]|-(?!-)){0,59}")
# The databases' own.
_SYSTEM_COLUMNS = {"rowid", "oid", "tableoid", "xmin", "xmax", "cmin", "cmax", "ctid"}
_NOT_A_FOLDER = re.compile(r"(?is)(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*[/%].*|.*\.|")
_LONGEST_FOLDER = 200
_ALIAS = re.compile(r"\w*~[0-9a-f]{8}")


def is_column_name(name: str) -> bool:
    lower = name.lower()
    return bool(_COLUMN.fullmatch(name)) and lower not in _SYSTEM_COLUMNS and lower[:3] != "ts_"


def is_node_name(name: str) -> bool:
    short = len(quote_plus(name)) <= _LONGEST_FOLDER
    return short and name.isprintable() and not _NOT_A_FOLDER.fullmatch(name)


def alias(name: str) -> str:
    """The key of a stream whose own name cannot be one."""
    return f"{re.sub(r'[^A-Za-z0-9]', '_', name)[:40]}~{zlib.crc32(name.encode()):08x}"


def is_alias(key: str) -> bool:
    return bool(_ALIAS.fullmatch(key))
