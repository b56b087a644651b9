"""Making one request again and again while the aggregator is away."""

import logging
import math
import time
from collections.abc import Callable
from typing import TypeVar

from dibit_protocol.errors import UnreachableError
from dibit_protocol.retries import least_pause, pause_after

log = logging.getLogger("dibit.sensor")

# Short, as somebody is waiting for the answer.
_LONGEST_PAUSE = 4.0

_Result = TypeVar("_Result")


def persistently(attempt: Callable[[], _Result], patience: float | None = math.inf) -> _Result:
    """Try again after each UnreachableError, for at most `patience` seconds, or with None for ever.

    It gives up at once if Retry-After asks for more than is left.
    """
    deadline = time.monotonic() + (math.inf if patience is None else patience)
    failures = 0
    while True:
        try:
            return attempt()
        except UnreachableError as error:
            left = deadline - time.monotonic()
            if left <= 0:
                raise
            if least_pause(error.retry_after) > left:
                raise UnreachableError(
                    f"{error} It asks for a pause of {error.retry_after:,.0f} s, which outlasts the timeout.",
                    error.retry_after,
                ) from None
            failures += 1
            if failures == 1:
                log.warning("%s Trying again.", error)
            pause = pause_after(failures, error.retry_after, longest=_LONGEST_PAUSE)
        time.sleep(min(pause, left))
