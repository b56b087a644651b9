"""How much work and storage a request for changes or for a watch may claim.

The unit of work is one entry of an interval's covariance, judged. All else is weighed against that.
"""

from dibit_protocol.values import Indices

MOST_WORK = 2**25
"""For learning a reference, or for a watch to catch up. It is about ten seconds of a core."""
MOST_JUDGING_WORK = 4 * MOST_WORK
"""For the window of a request for changes: a year of half hours at 64 channels."""
MOST_STARTING_WORK = 4 * MOST_WORK
"""For the references of all the sensors of a new watch."""
MOST_INTERVALS = 50_000
"""In an answer. Those with no rows count here, and take no work."""

_MOST_SUBJECTS = 2000
# Of covariance, in a watch's baselines together. A baseline takes about 100 bytes for each.
_MOST_BASELINE_ENTRIES = 2**20
# What NumPy and Python take for an interval, a bucket and a reference, however few the channels.
_PER_INTERVAL, _PER_REFERENCE_INTERVAL, _PER_BUCKET, _PER_REFERENCE = 512, 32, 32, 2**14


def _of_bucket(channels: int) -> int:
    return channels**2 // 4 + _PER_BUCKET


def most_buckets(channels: int) -> int:
    """Reading more than these is too much work by itself."""
    return MOST_WORK // _of_bucket(channels)


def to_judge(channels: int, buckets: Indices) -> Indices:
    """The work for each interval, from the number of its buckets. Both are shaped (intervals,)."""
    return channels**2 + _PER_INTERVAL + buckets * _of_bucket(channels)


def most_judged(channels: int) -> int:
    """How many intervals MOST_WORK judges, if each is one bucket."""
    return MOST_WORK // (channels**2 + _PER_INTERVAL + _of_bucket(channels))


def to_fit(channels: int, intervals: int, buckets: int) -> int:
    """The work for a reference."""
    return (
        _PER_REFERENCE + intervals * (channels**2 + _PER_REFERENCE_INTERVAL) + buckets * _of_bucket(channels)
    )


def most_subjects(channels: int) -> int:
    """How many sensors one watch can judge.

    >>> [most_subjects(channels) for channels in (10, 64, 647)]
    [2000, 256, 2]
    """
    return min(max(_MOST_BASELINE_ENTRIES // channels**2, 1), _MOST_SUBJECTS)
