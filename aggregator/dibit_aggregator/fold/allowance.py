"""How many buckets frames may make, so that a few bytes can't claim much storage or work.

A bucket's size grows with the square of the channels, and rows that don't vary cost next to nothing to send.
So buckets are paid for in bits, at a price that lets a sensor give every row its own: on any budget up to
some 50 channels, and from a bit a value at any width. Rows that can't pay get wider buckets.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import Periods, Retention, label_alike
from dibit_protocol.kinds.budget import Budget
from dibit_protocol.kinds.packet import Packet
from dibit_protocol.values import Indices, ceil_div

# What a run may make in any fold: hundreds of buckets of ten channels, so that few constant sensors meet it.
_FREE_BYTES = 2 * 2**20
# What a bucket costs beside its sums, in rows of a table and in the time to write them.
_BUCKET_OVERHEAD = 512
# The buckets that one byte of a frame pays for. The least size keeps narrow ones from becoming too many.
_BYTES_PER_BYTE, _LEAST_BUCKET_BYTES = 2**16, 1024
# However short it is, a frame may lie across an edge.
_FREE_BUCKETS = 2
# What a packet spends on a channel that is constant.
_CONSTANT_BITS = 13


def within_allowance(
    periods: Periods,
    retention: Retention,
    runs: Indices | None,
    frames: Sequence[Stored],
    bucket_bytes: int,
    rows_per_bucket: int = 1,
) -> Periods:
    """The periods with the finest widths that are retained, and that each run's frames pay for.

    `runs` has the run of each period, or is None in an array, whose frames make their buckets together.
    """
    periods = retention.coarsen(periods)
    free = _FREE_BYTES // (bucket_bytes + _BUCKET_OVERHEAD)
    if len(periods.width) <= free:
        return periods
    allowed = Counter[int]()
    for stored in frames:
        paid = _paid_buckets(stored, bucket_bytes, rows_per_bucket)
        allowed[0 if runs is None else stored.run] += max(paid, _FREE_BUCKETS)
    if runs is None:
        runs = np.zeros(len(periods.width), dtype=np.int64)

    for width in retention.widths()[1:].tolist():
        labels = label_alike(runs, periods.width, periods.cells())
        owners = np.empty(labels.max() + 1, dtype=np.int64)
        owners[labels] = runs
        over = [run for run, count in Counter(owners.tolist()).items() if count > max(allowed[run], free)]
        if not over:
            break
        wider = np.maximum(periods.width, width)
        periods = periods._replace(width=np.where(np.isin(runs, over), wider, periods.width))
    return periods


def _paid_buckets(stored: Stored, bucket_bytes: int, rows_per_bucket: int) -> int:
    frame, channels = stored.frame, len(stored.header.channels)
    if isinstance(frame, Packet):
        return ceil_div(8 * len(frame.data) // channels - _CONSTANT_BITS, rows_per_bucket)
    # In a channel that seldom changes, all that does may travel as spikes.
    size = len(frame.data) + (len(frame.spikes) if isinstance(frame, Budget) else 0)
    # Two thirds of a bit for each value, since a budget of one bit also pays for steps and origins.
    rows = 12 * size // channels
    by_size = size * _BYTES_PER_BYTE // max(bucket_bytes, _LEAST_BUCKET_BYTES)
    return max(ceil_div(rows, rows_per_bucket), by_size)
