"""Moments: all that is kept of rows once they are folded.

Invariants:

- Everything is float64 and centred, and moments only ever merge (Chan's formula). Nothing is subtracted,
  so a spike in one bucket leaves no trace in another.
- Entry [i, j] of a field is about channel i, over the rows where i and j are both present. Where no value
  is missing that doesn't depend on j, and the field keeps an axis of length 1 that broadcasts.
- No field holds more than the square of a value, so what passes MAX_VALUE can't overflow.
- The first axis stacks independent moments, so that many small ones cost one NumPy call.

A decoded value is y = x + e. The noise e has mean 0, a known variance v and kurtosis κ, and is independent
between entries. With m the mean, and sums over the rows that have both i and j:

    C_ij = Σ (y_i − m_i)(y_j − m_j)                      `comoment`
    V_j  = Σ v_j                                         `noise`
    A_ij = Σ v_j·(y_i − m_i) / V_j                       `weighted_offset`
    B_ij = Σ v_j·((y_i − m_i)² − u_ij·v_i) / V_j         `weighted_square`; u is 1/2, or (5 − κ)/4 if i = j

**Error bars.** Take x and y about the mean. Off the diagonal, noise adds Σ (x_i·e_j + x_j·e_i + e_i·e_j) to
C_ij. These terms are uncorrelated whatever x does, so their variance is Σ (x_i²·v_j + x_j²·v_i + v_i·v_j). As
y² exceeds x² by v on average, putting y² − v for x² estimates it without bias:

    Σ v_j·(y_i² − v_i/2) + Σ v_i·(y_j² − v_j/2) = V_j·B_ij + V_i·B_ji

On the diagonal noise adds Σ (2x·e + e²), whose mean V_i is subtracted. The variance of that sum is
Σ (4x²·v + (κ − 1)·v²), and the same substitution gives 4·Σ v·(y² − v·(5 − κ)/4) = 4·V_i·B_ii.

**Merging.** About a centre that lies δ below the mean, y − m becomes y − m + δ. So A becomes A + δ, and B
becomes B + δ·(2A + δ). Once two sets share a centre, their A and B average with the weights V. They are kept
as averages and not as sums, which would hold fourth powers.
"""

import struct
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dibit_protocol import native
from dibit_protocol.errors import StorageError
from dibit_protocol.values import Floats, Indices

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native

_UNMERGED_BYTES = 2**22
# Matrices of this many entries in all are quicker copied into one stack than merged in several calls.
_FEW_ENTRIES = 2**15


class Moments(NamedTuple):
    """A stack of k moments of d channels. Shapes are those with no value missing; else (k, d, d)."""

    rows: Floats
    """(k, 1, 1) always."""
    clipped: Floats
    """(k, d, 1) always: energy that sensors report as lost to clipping."""
    pairs: Floats
    """(k, 1, 1): rows with both values."""
    mean: Floats
    """(k, d, 1)"""
    noise: Floats
    """(k, 1, d): Σ v_j, the sum of channel j's noise variances."""
    comoment: Floats
    """(k, d, d): Σ (y_i − mean_i)(y_j − mean_j)."""
    weighted_offset: Floats
    """(k, d, d): A_ij, which moves `weighted_square` to another mean."""
    weighted_square: Floats
    """(k, d, d): B_ij, from which the error bars come."""

    @property
    def channels(self) -> int:
        return int(self.comoment.shape[1])

    @property
    def has_gaps(self) -> bool:
        return bool(self.pairs.shape[1] > 1)

    def take(self, index: slice | Indices) -> "Moments":
        return Moments(*(field[index] for field in self))

    def placed(self, columns: Sequence[int], channels: int) -> "Moments":
        """With channel i as number `columns[i]` of that many `channels`. The others have no values."""
        if list(columns) == list(range(channels)):
            return self
        at = np.array(columns)
        gains_gaps = len(columns) < channels
        source = self.with_gaps() if gains_gaps else self
        fields = [self.rows]
        for field in source[1:]:
            if gains_gaps:
                # A pair's fields are square once there are gaps, even for one channel.
                tall = True
                wide = field is not source.clipped
            else:
                tall = field.shape[1] > 1
                wide = field.shape[2] > 1
            moved = np.zeros((len(field), channels if tall else 1, channels if wide else 1))
            moved[:, at[:, None] if tall else [[0]], at if wide else [0]] = field
            fields.append(moved)
        return Moments(*fields)

    def with_gaps(self) -> "Moments":
        full = (np.broadcast_to(field, self.comoment.shape) for field in self[2:])
        return Moments(self.rows, self.clipped, *full)


class Labelled(NamedTuple):
    """A stack of moments, and for each the number of the group that it belongs to."""

    moments: Moments
    labels: Indices


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, for a top that is 0 wherever its bottom is."""
    return top / np.where(bottom > 0, bottom, 1)


def stack(items: Sequence[Moments]) -> Moments:
    if len(items) == 1:
        return items[0]
    if any(item.has_gaps for item in items):
        items = [item.with_gaps() for item in items]
    return Moments(*(np.concatenate(fields) for fields in zip(*items, strict=True)))


def merge_pairs(a: Moments, b: Moments) -> Moments:
    """Each moments of `a` merged with its partner in `b`."""
    pairs = a.pairs + b.pairs
    share = ratio(b.pairs, pairs)
    # Where one side is empty its mean is 0, and the other's comes through to the last bit.
    delta = b.mean - a.mean
    comoment = (delta * (a.pairs * share)) * delta.swapaxes(1, 2)
    comoment += a.comoment
    comoment += b.comoment
    noise = a.noise + b.noise
    offset, square = _move(a, -share * delta, ratio(a.noise, noise))
    more_offset, more_square = _move(b, ratio(a.pairs, pairs) * delta, ratio(b.noise, noise))
    offset += more_offset
    square += more_square
    mean = a.mean + share * delta
    return Moments(a.rows + b.rows, a.clipped + b.clipped, pairs, mean, noise, comoment, offset, square)


def _move(moments: Moments, shift: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Weighted A and B about a centre that lies `shift` below the mean."""
    offset = moments.weighted_offset + shift
    square = offset + moments.weighted_offset
    square *= shift
    square += moments.weighted_square
    square *= weight
    offset *= weight
    return offset, square


def merge_groups(moments: Moments, groups: Indices) -> Moments:
    """One moments per distinct label in `groups`, shaped (k,), in rising order of label."""
    if (groups[1:] > groups[:-1]).all():
        return moments
    if native.COMPILED and not moments.has_gaps:
        return _merge_in_c(moments, groups)
    return _merge_in_numpy(moments, groups)


def _merge_in_c(moments: Moments, groups: Indices) -> Moments:
    order = groups.argsort(kind="stable").astype(np.int64)
    rising = groups[order]
    starts = np.concatenate([[True], rising[1:] != rising[:-1]]).nonzero()[0].astype(np.int64)
    fields = [np.ascontiguousarray(field, dtype=np.float64) for field in moments]
    merged = Moments(*(np.zeros((len(starts), *field.shape[1:])) for field in moments))
    _native.merge_groups(*fields, order, starts, *merged)
    return merged


def _merge_in_numpy(moments: Moments, groups: Indices) -> Moments:
    if (groups[1:] < groups[:-1]).any():
        order = np.argsort(groups, kind="stable")
        moments, groups = moments.take(order), groups[order]
    # Each round merges neighbours within every group at once, which halves the longest.
    while (joins := groups[1:] == groups[:-1]).any():
        if len(groups) == 2:
            return merge_pairs(moments.take(slice(0, 1)), moments.take(slice(1, 2)))
        even = (np.arange(len(groups)) - np.searchsorted(groups, groups)) % 2 == 0
        left = np.flatnonzero(even[:-1] & joins)
        merged = merge_pairs(moments.take(left), moments.take(left + 1))
        kept = np.flatnonzero(even)
        if len(kept) > len(left):
            moments = moments.take(kept)
            for field, update in zip(moments, merged, strict=True):
                field[np.searchsorted(kept, left)] = update
        else:
            moments = merged
        groups = groups[kept]
    return moments


def merge(items: Sequence[Moments]) -> Moments:
    """Everything in `items` as one moments."""
    if sum(len(item.rows) for item in items) * items[0].channels ** 2 <= _FEW_ENTRIES:
        items = [stack(items)]
    singles = [merge_groups(item, np.zeros(len(item.rows), dtype=np.int64)) for item in items]
    total = singles[0]
    for single in singles[1:]:
        total = merge_pairs(total, single)
    return total


def merge_labelled(items: Iterable[Labelled]) -> Labelled:
    """One moments per distinct label, in rising order. It merges as they come, to keep memory bounded."""
    held: list[Labelled] = []
    count = settled = 0
    for item in items:
        held.append(item)
        count += len(item.labels)
        if count >= 2 * settled and count * size_in_bytes(item.moments.channels) > _UNMERGED_BYTES:
            held = [_merge_held(held)]
            count = settled = len(held[0].labels)
    return _merge_held(held)


def _merge_held(held: list[Labelled]) -> Labelled:
    if len(held) == 1 and (held[0].labels[1:] > held[0].labels[:-1]).all():
        return held[0]
    labels = np.concatenate([item.labels for item in held])
    one_each = len(labels) == len(held)
    if len(held) > 1 and one_each and (labels == labels[0]).all():
        # Spares a wide stream's few large moments the copy into one stack.
        return Labelled(merge([item.moments for item in held]), labels[:1])
    return Labelled(merge_groups(stack([item.moments for item in held]), labels), np.unique(labels))


def size_in_bytes(channels: int, gaps: bool = False) -> int:
    """In memory, which is also the most that a stored one takes."""
    return _HEAD.size + 8 * sum(height * width for height, width in _shapes(channels, gaps))


# A stored moments, little-endian: the CRC-32 of all that follows it, the channels, whether there are gaps,
# whether the comoment is just its lower triangle, a bit for each field that is left out as it is all zeros,
# and then the other fields in order. In database versions 1 and 2 every field is whole.
_CHECKSUM = struct.Struct("<Q")
_HEAD = struct.Struct("<QI??H")
_layout_of = itemgetter(slice(_CHECKSUM.size, _HEAD.size))
_COMOMENT = Moments._fields.index("comoment")
# For more channels, the indices of a triangle would take more memory than they are worth.
_WIDEST_TRIANGLE = 256


class _Triangle(NamedTuple):
    """Where a flat matrix has its lower triangle and its upper, and each entry's place in either."""

    lower: Indices
    upper: Indices
    whole: Indices


@lru_cache(maxsize=32)
def _triangle(d: int) -> _Triangle:
    row, column = np.tril_indices(d)
    whole = np.empty((d, d), dtype=np.int64)
    whole[row, column] = whole[column, row] = np.arange(len(row))
    return _Triangle(row * d + column, column * d + row, whole.ravel())


def _shapes(d: int, gaps: bool) -> list[tuple[int, int]]:
    """Of the fields of one moments, in their order."""
    square = (d, d)
    pairs, mean, noise = (square, square, square) if gaps else ((1, 1), (d, 1), (1, d))
    return [(1, 1), (d, 1), pairs, mean, noise, square, square, square]


def to_blobs(moments: Moments) -> list[bytes]:
    count, channels = len(moments.rows), moments.channels
    fields = [field.reshape(count, -1) for field in moments]
    if is_triangle := channels <= _WIDEST_TRIANGLE:
        # The halves differ by rounding at most, and a readout takes their mean too.
        lower, upper, _ = _triangle(channels)
        fields[_COMOMENT] = (
            fields[_COMOMENT].take(lower, axis=1) + fields[_COMOMENT].take(upper, axis=1)
        ) / 2
    kept = {number: field for number, field in enumerate(fields) if field[0, 0] or field.any()}
    left_out = sum(1 << number for number in range(len(fields)) if number not in kept)
    head = _HEAD.pack(0, channels, moments.has_gaps, is_triangle, left_out)
    heads = np.frombuffer(head * count, dtype="<f8").reshape(count, -1)
    flat = np.concatenate([heads, *kept.values()], axis=1, dtype="<f8")
    flat.view("<u8")[:, 0] = list(map(zlib.crc32, flat[:, 1:]))
    return [row.tobytes() for row in flat]


def from_blobs(blobs: Sequence[bytes], width: int | None = None) -> Moments:
    """With `width` channels, of which those that a stream gained later are missing in its earlier blobs."""
    if len(set(map(len, blobs))) == len(set(map(_layout_of, blobs))) == 1:
        found = _from_alike(blobs)
        return found.placed(range(found.channels), width or found.channels)
    alike: dict[tuple[int, bytes], list[int]] = {}
    for index, blob in enumerate(blobs):
        alike.setdefault((len(blob), _layout_of(blob)), []).append(index)
    stacks = [_from_alike([blobs[index] for index in indices]) for indices in alike.values()]
    found = stack([each.placed(range(each.channels), width or each.channels) for each in stacks])
    stacked_order = np.concatenate(list(alike.values()))
    return found.take(np.argsort(stacked_order))


def _checked(blobs: Sequence[bytes]) -> Floats:
    """Blobs of one length, as the lines of a matrix."""
    if len(blobs[0]) >= _HEAD.size and len(blobs[0]) % 8 == 0:
        flat = np.frombuffer(b"".join(blobs), dtype="<f8").reshape(len(blobs), -1)
        if flat.view("<u8")[:, 0].tolist() == list(map(zlib.crc32, flat[:, 1:])):
            return flat
    raise StorageError(
        "The stream's moments are damaged in the database. Restore a backup, or delete the stream."
    )


def _from_alike(blobs: Sequence[bytes]) -> Moments:
    flat = _checked(blobs)
    _, channels, gaps, is_triangle, left_out = _HEAD.unpack_from(blobs[0])
    rest = flat[:, _HEAD.size // 8 :]
    fields = []
    for number, (height, width) in enumerate(_shapes(channels, gaps)):
        if left_out >> number & 1:
            size = 0
            field = np.zeros((len(blobs), height * width))
        elif is_triangle and number == _COMOMENT:
            size = channels * (channels + 1) // 2
            field = rest[:, :size].take(_triangle(channels).whole, axis=1)
        else:
            size = height * width
            field = rest[:, :size]
        fields.append(field.reshape(-1, height, width))
        rest = rest[:, size:]
    return Moments(*fields)
