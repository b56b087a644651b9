"""Which rows of a rewritten file were in it before. Rows are compared by their *marks*, which are hashes."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dibit._send.row_times import RELATIVE
from dibit_sensor.recordings import Chunk

Marks: TypeAlias = NDArray[np.uint64]

# Rows without dates are the same ones if chance would repeat them less often than this.
_CHANCE = 1e-4
# Rows that repeat themselves fit in many places, of which so many are tried.
_MOST_TRIED = 2000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Overlap(NamedTuple):
    """A new file's first `rows` rows, of which the last is the last that was read before."""

    rows: int
    sure: bool
    """Whether neither chance nor another number of rows explains it."""


def marks_of(chunk: Chunk) -> Marks:
    columns = list(chunk.rows.T)
    if chunk.times is not None:
        # Times of day count their days from the file's first row.
        columns.append(np.where(chunk.times < RELATIVE, np.round(chunk.times % 86400, 6), chunk.times))
    marks = np.zeros(len(chunk.rows), dtype=np.uint64)
    for column in columns:
        marks = (marks ^ np.where(np.isnan(column), np.nan, column).view(np.uint64)) * _MIXER
        marks ^= marks >> np.uint64(32)
    return marks


def find(old: Marks, new: Marks, most: int, dated: bool, pivoted: bool) -> Overlap | None:
    """The longest overlap, of `most` rows at most. It may go beyond the new rows, if these have yet to end.

    `old` may be only the last of the earlier rows. A `pivoted` row is made of several lines, so the first new
    one and the last old one may each lack some.
    """
    edge = int(pivoted)
    if min(len(old), len(new)) <= edge:
        return None
    by_end = np.flatnonzero(new == old[-1 - edge]) + 1 + edge
    by_start = len(old) - np.flatnonzero(old == new[edge]) + edge
    lengths = np.union1d(by_end, by_start)
    found = []
    for rows in lengths[lengths <= most][::-1][:_MOST_TRIED].tolist():
        start, stop = max(rows - len(old), edge), min(rows - edge, len(new))
        shift = len(old) - rows
        if start < stop and np.array_equal(new[start:stop], old[start + shift : stop + shift]):
            found.append((rows, new[start:stop]))
    # One that ends is believed before one that may yet.
    found = [each for each in found if each[0] <= len(new)] or found
    if not found:
        return None
    rows, shared = found[0]
    rivals = [other for _, other in found[1:] if len(other) == len(shared) or _is_telling(other, old)]
    return Overlap(rows, dated or (_is_telling(shared, old) and not rivals))


def _is_telling(shared: Marks, old: Marks) -> bool:
    """Whether chance would hardly repeat these rows. A row that stays the same is no more evidence."""
    changes = _changes(old)
    commonest = np.unique(changes, return_counts=True)[1].max() / len(changes)
    return bool(commonest ** len(_changes(shared)) < _CHANCE)


def _changes(marks: Marks) -> Marks:
    changed: Marks = marks[np.append(True, marks[1:] != marks[:-1])]
    return changed
