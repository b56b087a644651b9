"""How many buckets frames may make, so that a few bytes can't claim much storage or work.

A bucket's size grows with the square of the channels, and rows that don't vary cost next to nothing to send.
Frames that spend a bit or more on each value may give every row a bucket. Others get wider buckets.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from dibit_aggregator.fold.batch import Stored
from dibit_aggregator.fold.retention import WIDTHS, Periods, label_alike
from dibit_protocol.kinds.packet import Packet
from dibit_protocol.values import Indices, ceil_div

# What a run may make in any fold: hundreds of buckets of ten channels, so that few constant sensors meet it.
_FREE_BYTES = 2 * 2**20
# What a bucket costs beside its sums, in rows of a table and in the time to write them.
_BUCKET_OVERHEAD = 512
# However short it is, a frame may lie across an edge.
_FREE_BUCKETS = 2
# What a packet spends on a channel that is constant.
_CONSTANT_BITS = 13


def within_allowance(
    periods: Periods,
    runs: Indices | None,
    frames: Sequence[Stored],
    bucket_bytes: int,
    rows_per_bucket: int = 1,
) -> Periods:
    """The periods with the finest widths at which no run makes more buckets than its frames allow.

    `runs` has the run of each span, or is None in an array, whose frames make their buckets together.
    """
    free = _FREE_BYTES // (bucket_bytes + _BUCKET_OVERHEAD)
    if len(periods.width) <= free:
        return periods
    allowed = Counter[int]()
    for stored in frames:
        paid = ceil_div(_paid_rows(stored), rows_per_bucket)
        allowed[0 if runs is None else stored.run] += max(paid, _FREE_BUCKETS)
    if runs is None:
        runs = np.zeros(len(periods.width), dtype=np.int64)

    for width in WIDTHS[1:].tolist():
        labels = label_alike(runs, periods.width, periods.cells())
        owners = np.empty(labels.max() + 1, dtype=np.int64)
        owners[labels] = runs
        over = [run for run, count in Counter(owners.tolist()).items() if count > max(allowed[run], free)]
        if not over:
            break
        wider = np.maximum(periods.width, width)
        periods = periods._replace(width=np.where(np.isin(runs, over), wider, periods.width))
    return periods


def _paid_rows(stored: Stored) -> int:
    bits = 8 * len(stored.frame.data) // len(stored.header.channels)
    if isinstance(stored.frame, Packet):
        return bits - _CONSTANT_BITS
    # Fixed codes spend two bits on a row, and nothing on a channel.
    return max(bits - _CONSTANT_BITS, bits // 2)
