"""What a column's heading says that it holds."""

import re
from functools import lru_cache
from typing import Literal


def _words(anywhere: str, alone: str = "(?!)") -> re.Pattern[str]:
    """Finds `anywhere` as it is, and `alone` where no letter touches it."""
    return re.compile(rf"{anywhere}|(?<![a-z])(?:{alone})(?![a-z])", re.IGNORECASE)


HERTZ = _words(r"(?<![a-z\d])(?<!\d )([kmg]?hz)(?![a-z])")
FREQUENCY = _words(r"fr[eé][qck]|detun|频率|(^|\.)(f|nu|(mw|rf)(?![ _]*o(n|ff)))(?![a-z])")
OTHER_UNIT = _words(
    r"volt|time|second|field|length|durat|delay|posit|[/_] ?([mµμun]?[vsam]|m?t|g|sec)\W*$"
    # Whatever stands in brackets is a unit, unless it is a number or says that there is none.
    r"|[(\[](?!\W*(a\.? ?u|arb|hertz|[\d.e+ ]*[)\]]))",
    "index|^(sample|point|pixel)s?$|dac|vco|tau|t|v",
)
SWEEP = _words(r"(sweep|scan|run|rep\w*|trace)s?[ _#.]*\d+")
REPEAT = _words("sweep|scan|run|rep|trace|iter|cycle|loop|pass|av|ind|num|time|stamp|temp", "n|i|t")
DIVIDED = _words(
    r"(/|sig\w* ?-)\s*(ref|b[ack]*g|off)|(over|to|by|minus)[ _](ref|b[ack]*g)"
    r"|norm|ratio(?!n)|contrast|subtr|correct"
)
_SIGNAL = _words(r"count|cts|cps|c/s|sig|intens|fluor|lumin|photo|contrast", "pl|odmr|mean|pd|on")
_REFERENCE = _words(r"referen|backgr|without|no[ _]?mw|mwoff", "refs?|bk?g|bkgd|off")
_DERIVED = _words(r"(?<![a-z])(err|std|sigma|uncert|fit)", "sem|dark")
_SETTING = _words(
    r"(?<![a-z])(time|date|index|temp|dbm|elapsed|gain|expos|atten)|stamp|[(\[]m?s[)\]]",
    "t|idx|step",
)
_LASER = _words("laser")
# What follows says what a column was divided by, not what it is.
_PER = _words("/", "per")


@lru_cache(maxsize=4096)
def role(name: str) -> Literal["signal", "ratio", "reference", "aside", "unknown"]:
    """ "aside" is never the signal. A heading that reads both ways is "unknown"."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name)
    own = _PER.split(name)[0]
    if _DERIVED.search(name) or FREQUENCY.search(own):
        return "aside"
    if DIVIDED.search(name):
        return "ratio" if _SIGNAL.search(name) else "unknown"
    if _SETTING.search(own):
        return "unknown" if _SIGNAL.search(own) else "aside"
    if _REFERENCE.search(own):
        return "reference"
    return "signal" if _SIGNAL.search(name) and not _LASER.search(name) else "unknown"
