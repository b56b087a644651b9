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
# Of intervals, and of their covariances' entries, in a baseline. It is read whenever an interval is judged.
_MOST_KEPT, _MOST_KEPT_ENTRIES = 512, 2**22
# Of covariance, in one interval of each of a watch's baselines together.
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


def most_kept(channels: int) -> int:
    """How many of its reference's intervals a baseline keeps.

    >>> [most_kept(channels) for channels in (10, 128, 647)]
    [512, 256, 10]
    """
    return min(_MOST_KEPT_ENTRIES // channels**2, _MOST_KEPT)


def to_fit(channels: int, intervals: int, buckets: int) -> int:
    """The work for a reference."""
    to_read = intervals * (channels**2 + _PER_REFERENCE_INTERVAL) + buckets * _of_bucket(channels)
    # This bounds the memory too: the references of a new watch take about 300 MB at most.
    to_hold_out = min(intervals, most_kept(channels)) * (3 * channels**2 // 2)
    return _PER_REFERENCE + to_read + to_hold_out


def most_subjects(channels: int) -> int:
    """How many sensors one watch can judge.

    >>> [most_subjects(channels) for channels in (10, 64, 647)]
    [2000, 256, 2]
    """
    return min(max(_MOST_BASELINE_ENTRIES // channels**2, 1), _MOST_SUBJECTS)
