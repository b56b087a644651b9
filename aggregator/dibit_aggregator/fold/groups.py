"""Products over groups of consecutive rows, in few calls however many groups there are."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dibit_protocol import native
from dibit_protocol.values import Floats, Indices

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native

# Below this many entries, copying a group to others of its length is cheaper than a call for it alone.
_SMALL = 2**10
# The most channels at which the loops in C beat BLAS, for each set of instructions from the oldest.
_NARROW = (16, 64, 128)


def group_starts(owner: Indices) -> Indices:
    """Where each group begins, for rising labels 0, 1, … that leave none out."""
    return np.searchsorted(owner, np.arange(owner[-1] + 1))


def lengths_of(starts: Indices, total: int) -> Indices:
    lengths: Indices = np.concatenate([starts[1:], [total]]) - starts
    return lengths


def sums_of(rows: Floats, starts: Indices) -> Floats:
    """Each group's sum. `reduceat` works down one column at a time, which is slow for long groups."""
    if len(starts) * _SMALL > rows.size:
        return np.add.reduceat(rows, starts)
    return np.array([np.einsum("ij->j", rows[a:b]) for a, b in pairwise([*starts.tolist(), len(rows)])])


def is_narrow(channels: int) -> bool:
    """Whether the loops in C multiply faster than BLAS, which depends on the width of their vectors."""
    return native.COMPILED and channels <= _NARROW[_native.instructions()]


def products(a: NDArray[Any], b: NDArray[Any], starts: Indices) -> NDArray[Any]:
    """aᵀb over each group's rows. From arrays shaped (rows, channels), to (groups, channels, channels)."""
    found = np.empty((len(starts), a.shape[1], a.shape[1]), dtype=a.dtype)
    if a.dtype == np.float64 and is_narrow(a.shape[1]):
        _native.multiply_groups(a, b, starts.astype(np.int64), found)
        return found
    lengths = lengths_of(starts, len(a))
    channels = a.shape[1]
    small = np.maximum(lengths, channels) * channels < _SMALL
    for length in np.unique(lengths[small]).tolist():
        at = starts[lengths == length, None] + np.arange(length)
        found[lengths == length] = a[at].mT @ b[at]
    for group in np.flatnonzero(~small).tolist():
        rows = slice(starts[group], starts[group] + lengths[group])
        np.matmul(a[rows].T, b[rows], out=found[group])
    return found
