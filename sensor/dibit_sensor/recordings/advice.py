"""The flags that refusals and notes advise, written as they would be typed."""

import shlex
from collections.abc import Mapping

from dibit_protocol.errors import AmbiguousError, RecordingError
from dibit_protocol.values import printable

# A longer cell or name is cut short in a message.
MAX_ARGUMENT = 128


def argument(text: str) -> str:
    """Text as it would be typed after a flag."""
    return shlex.quote(printable(text[:MAX_ARGUMENT]))


def either(error: RecordingError, readings: Mapping[str, str]) -> AmbiguousError:
    """The error with its ways out. `readings` has the flags of each, and what they are for."""
    ways = ", or ".join(f"{flags} {purpose}" for flags, purpose in readings.items())
    ambiguous = AmbiguousError(f"{error} Pass {ways}.")
    ambiguous.readings = tuple(readings)
    return ambiguous
