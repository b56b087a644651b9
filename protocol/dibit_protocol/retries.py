"""How long to wait before trying again, for all that sends: sensors, the bridge, and notifiers."""

import math
import random
import time
from datetime import UTC
from email.utils import parsedate_to_datetime

FIRST_PAUSE = 0.1
# A mistaken Retry-After must not silence a sender for days.
_LONGEST_RETRY_AFTER = 3600.0


def retry_after(header: str) -> float | None:
    """The seconds that a Retry-After header asks for, as a number or as a date. None if it is neither."""
    try:
        seconds = float(header)
    except ValueError:
        try:
            moment = parsedate_to_datetime(header)
        except (ValueError, OverflowError):
            return None
        # HTTP's dates are in GMT, even in the asctime form, which names no zone.
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time()
    return max(seconds, 0) if math.isfinite(seconds) else None


def least_pause(asked: float | None) -> float:
    """The seconds for which nothing may be sent to a receiver that `asked` for so many with Retry-After."""
    return min(asked or 0, _LONGEST_RETRY_AFTER)


def pause_after(failures: int, asked: float | None, *, longest: float, first: float = FIRST_PAUSE) -> float:
    """Seconds to wait after so many `failures` in a row: about `first`, doubling up to about `longest`.

    It is never less than `least_pause(asked)`. Both are jittered, so that a fleet that was cut off together
    doesn't come back together.
    """
    # Years of failures would overflow the power.
    doublings = min(failures - 1, 30)
    own = min(first * 2.0**doublings, longest)
    return max(own * random.uniform(0.5, 1.5), least_pause(asked) * random.uniform(1, 1.25))
