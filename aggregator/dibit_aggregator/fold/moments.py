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
from typing import NamedTuple

import numpy as np

from dibit_protocol.errors import StorageError
from dibit_protocol.values import Floats, Indices

_UNMERGED_BYTES = 2**22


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
    labels = np.concatenate([item.labels for item in held])
    one_each = len(labels) == len(held)
    if len(held) > 1 and one_each and (labels == labels[0]).all():
        # Spares a wide stream's few large moments the copy into one stack.
        return Labelled(merge([item.moments for item in held]), labels[:1])
    return Labelled(merge_groups(stack([item.moments for item in held]), labels), np.unique(labels))


def size_in_bytes(channels: int, gaps: bool = False) -> int:
    return _HEAD.size + 8 * sum(height * width for height, width in _shapes(channels, gaps))


# A stored moments, little-endian: the CRC-32 of all that follows it, the channels, whether there are gaps,
# and then each field in order.
_CHECKSUM = struct.Struct("<Q")
_HEAD = struct.Struct("<QII")


def _shapes(d: int, gaps: bool) -> list[tuple[int, int]]:
    """Of the fields of one moments, in their order."""
    square = (d, d)
    pairs, mean, noise = (square, square, square) if gaps else ((1, 1), (d, 1), (1, d))
    return [(1, 1), (d, 1), pairs, mean, noise, square, square, square]


def to_blobs(moments: Moments) -> list[bytes]:
    k = len(moments.rows)
    head = np.frombuffer(_HEAD.pack(0, moments.channels, moments.has_gaps) * k, dtype="<f8").reshape(k, -1)
    flat = np.concatenate([head, *(field.reshape(k, -1) for field in moments)], axis=1, dtype="<f8")
    flat.view("<u8")[:, 0] = [zlib.crc32(row.data) for row in flat[:, 1:]]
    return [row.tobytes() for row in flat]


def from_blobs(blobs: Sequence[bytes], width: int | None = None) -> Moments:
    """With `width` channels, of which those that a stream gained later are missing in its earlier blobs."""
    alike: dict[tuple[int, bytes], list[int]] = {}
    for index, blob in enumerate(blobs):
        layout = len(blob), blob[_CHECKSUM.size : _HEAD.size]
        alike.setdefault(layout, []).append(index)
    stacks = [_from_alike([blobs[index] for index in indices]) for indices in alike.values()]
    found = stack([each.placed(range(each.channels), width or each.channels) for each in stacks])
    if len(stacks) == 1:
        return found
    stacked_order = np.concatenate(list(alike.values()))
    return found.take(np.argsort(stacked_order))


def _from_alike(blobs: Sequence[bytes]) -> Moments:
    for blob in blobs:
        if blob[: _CHECKSUM.size] != _CHECKSUM.pack(zlib.crc32(memoryview(blob)[_CHECKSUM.size :])):
            raise StorageError(
                "The stream's moments are damaged in the database. Restore a backup, or delete the stream."
            )
    _, channels, gaps = _HEAD.unpack_from(blobs[0])
    flat = np.frombuffer(b"".join(blobs), dtype="<f8").reshape(len(blobs), -1)
    fields = []
    at = _HEAD.size // 8
    for height, width in _shapes(channels, gaps):
        fields.append(flat[:, at : at + height * width].reshape(-1, height, width))
        at += height * width
    return Moments(*fields)
