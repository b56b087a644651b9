"""What counts as a value, a time and a name, at both ends of the wire."""

import re
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Codes: TypeAlias = NDArray[np.uint8]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]

# Squares of this size, summed over 2**63 rows, still fit a float64.
MAX_VALUE = 1e140
# Scales and ranges are rounded outward or multiplied up from values, so they get some room.
MAX_SCALE = 1e143
# Row numbers stay exact in a float64, and so in JSON.
MAX_ROW = 2**53
# Seconds from 1970 to the start of the year 1 and of the year 9999: what a date can show.
MIN_TIME, MAX_TIME = -62_135_596_800.0, 253_370_764_800.0

# Rows in a block. Its two range bytes per channel then cost 1/8 bit per value, and its codes fill
# whole bytes for any number of channels.
BLOCK = 128

# Controls, line separators, bidirectional overrides and lone surrogates: what can forge a log line,
# drive a terminal or fail to encode.
UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def ceil_div(size: int, part: int) -> int:
    return -(-size // part)


def check_name(name: str) -> str:
    """Return the name of a channel, sensor or token, or raise ValueError."""
    if not isinstance(name, str) or not name:
        raise ValueError(f"a name must be text of one character or more, not {name!r}")
    if UNPRINTABLE.search(name):
        raise ValueError(f"the name {name[:60]!r} holds a control character")
    return name


def check_stream_name(name: str) -> str:
    """As `check_name`, for a name that must also be one segment of a URL's path."""
    if "/" in check_name(name) or name in (".", ".."):
        raise ValueError(f"{name[:60]!r} goes into a URL, so it can't hold a slash or be only dots")
    return name


def printable(text: str) -> str:
    """Text from elsewhere, with whatever a terminal would act on spelled out."""
    return UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def listing(names: list[str], most: int = 5) -> str:
    """Names for a message: `"a", "b" and 3 more`."""
    shown = ", ".join(f'"{name}"' for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
