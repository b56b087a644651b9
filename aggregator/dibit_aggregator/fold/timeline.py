"""Which spans of time to merge: recent ones stay fine, and old ones get coarse."""

import time
from bisect import bisect_left

import numpy as np

from dibit_protocol.values import Floats, Indices

_HOUR, _DAY = 3600, 86400
# Each divides the next, so cells nest, and windows at round times cut between cells.
WIDTHS = np.array(
    [1, 5, 15, 60, 300, 900, _HOUR, 3 * _HOUR, 6 * _HOUR, *(_DAY * 4**power for power in range(12))]
)
# How many of its own widths old a cell gets before it joins a coarser one; generous first.
_REACHES = [1024 * 0.8**step for step in range(128)]


def _labels(earliest: Floats, latest: Floats, level: Indices) -> Indices:
    # A span that straddles a cell's edge stays apart, or the whole cell would straddle it.
    width = WIDTHS[level]
    cells = (latest // width * len(WIDTHS) + level) + 1j * (earliest // width)
    return np.unique(cells, return_inverse=True)[1]


def coarsen(earliest: Floats, latest: Floats, most: int) -> Indices:
    """A label for each span, the same for those to merge, as finely as `most` labels allow."""
    labels = _labels(earliest, latest, np.zeros(len(latest), dtype=np.int64))
    if labels.max() < most:
        return labels
    # A sensor whose clock is years ahead must not make everything else look old.
    age = np.abs(np.floor(min(latest.max(), time.time())) - np.floor(latest)) + 1

    def labelled(reach: float) -> Indices:
        return _labels(earliest, latest, np.minimum(np.searchsorted(WIDTHS * reach, age), len(WIDTHS) - 1))

    found = bisect_left(_REACHES, True, key=lambda reach: labelled(reach).max() < most)
    return labelled(_REACHES[found]) if found < len(_REACHES) else np.zeros_like(labels)


def even_cells(earliest: Floats, latest: Floats, most: int) -> Indices:
    """Labels that rise with time, for cells of one width: the finest that makes at most `most`."""
    middle = (earliest + latest) / 2
    for width in np.sort(np.concatenate([WIDTHS, 2 * WIDTHS])):
        cells, labels = np.unique(middle // width, return_inverse=True)
        if len(cells) <= most:
            return labels
    return np.zeros_like(labels)
