"""Moments of coded blocks: the quick way, which needs one product over the entries.

Within a block b of n_b rows the noise v_b is constant, and a value is base_b + gain_b·level. So the sums that
moments.py defines follow from the Gram matrix G = Σ (gain·level)(gain·level)ᵀ and a few numbers per block:

    c_b = gain_b·mean(level)                  `centroid`: the block's mean less its base
    s_b = Σ (gain_b·level − c_b)²             `scatter`
    δ_b = base_b + c_b − m                    `deviation` of the block's mean from the group's
    n_b·δ_b                                   `moment`

    C = G − Σ_b n_b·c_b·c_bᵀ + Σ_b n_b·δ_b·δ_bᵀ                     within blocks, plus between them
    A_ij = Σ_b n_b·δ_bi · v_bj / V_j
    B_ij = Σ_b (s_bi + n_b·δ_bi² − n_b·v_bi/2) · v_bj / V_j         v_bj / V_j is `weight`
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.from_rows import of_labelled_rows
from dibit_aggregator.fold.groups import group_starts, lengths_of, products, sums_of
from dibit_aggregator.fold.level_sums import level_sums
from dibit_aggregator.fold.moments import Labelled, Moments
from dibit_protocol.decoded import Blocks, rows_between
from dibit_protocol.values import Flags, Floats, Indices

_MOST_PIECES = 16


class _Summary(NamedTuple):
    """What each block adds beside its Gram matrix. All but the first two are shaped (blocks, channels)."""

    owner: Indices
    rows: Floats
    base: Floats
    centroid: Floats
    """The block's mean less its base."""
    scatter: Floats
    """The sum of squares about the block's mean."""
    noise: Floats


def of_blocks(blocks: Blocks, starts: Indices, labels: Indices) -> Iterator[Labelled]:
    """Moments by label, where the rows from each of `starts` on have its label.

    A block with several labels is taken once for each piece of it. One of very many pieces, and a row with a
    spike or a gap, go entry by entry instead.
    """
    channels = blocks.base.shape[1]
    ends = np.cumsum(blocks.rows)
    firsts = ends - blocks.rows

    def label_at(rows: Indices) -> Indices:
        return labels[np.searchsorted(starts, rows, side="right") - 1]

    # A piece is the rows between two edges, which lie in one block and have one label.
    edges = np.sort(np.concatenate([firsts, starts]), kind="stable")
    rows = lengths_of(edges, ends[-1])
    edges, rows = edges[rows > 0], rows[rows > 0]
    block = np.searchsorted(firsts, edges, side="right") - 1
    owners = label_at(edges)

    crowded = np.bincount(block) > _MOST_PIECES
    odd = None
    if len(blocks.exceptions) or crowded.any():
        odd = rows_between(np.zeros_like(ends), np.where(crowded, blocks.rows, 0))
        odd.ravel()[blocks.exceptions // channels] = True
        odd_block, odd_row = np.nonzero(odd)
        numbers = firsts[odd_block] + odd_row
        yield from of_labelled_rows(blocks.select(odd), label_at(numbers))
        rows -= np.bincount(np.searchsorted(edges, numbers, side="right") - 1, minlength=len(rows))
    first = edges - firsts[block]
    stop = np.append(edges[1:], ends[-1]) - firsts[block]
    is_cut = len(block) > len(ends)
    if is_cut or not rows.all() or (owners[1:] < owners[:-1]).any():
        kept = np.flatnonzero(rows)
        kept = kept[np.argsort(owners[kept], kind="stable")]
        block, first, stop, rows, owners = (each[kept] for each in (block, first, stop, rows, owners))
        blocks = blocks.take(block)
    if len(owners):
        chosen = rows_between(first, stop)
        if odd is not None:
            chosen &= ~odd[block]
        fresh = np.append(True, owners[1:] != owners[:-1])
        group = np.cumsum(fresh, dtype=np.int64) - 1
        summary, gram = _summarise(blocks._replace(rows=rows), chosen, group)
        yield Labelled(_combine(summary, gram, blocks.kurtosis), owners[fresh])


def _summarise(blocks: Blocks, chosen: Flags, owner: Indices) -> tuple[_Summary, Floats]:
    """Each block's summary, and each group's Gram matrix."""
    sums, squares, gram = level_sums(blocks, chosen, owner)
    rows, base, gain, noise = blocks.rows, blocks.base, blocks.gain, blocks.noise
    if not blocks.states.size:
        # An online run keeps its scale, so its blocks in a group add up to one long block.
        changes = (gain[1:] != gain[:-1]).ravel().nonzero()[0] // gain.shape[1]
        fresh = np.append(True, owner[1:] != owner[:-1])
        fresh[changes + 1] = True
        at = np.flatnonzero(fresh)
        rows, sums, squares = (np.add.reduceat(each, at) for each in (rows, sums, squares))
        owner, base, gain, noise = owner[at], base[at], gain[at], noise[at]
    count = rows.astype(np.float64)[:, None]
    average = sums / count
    scatter = gain * gain * (squares - sums * average)
    return _Summary(owner, count, base, gain * average, scatter, noise), gram


def _combine(summary: _Summary, gram: Floats, kurtosis: float) -> Moments:
    owner, count, base, centroid, scatter, noise = summary
    channels = base.shape[1]
    starts = group_starts(owner)
    # Offsets from the group's first base, which keeps a constant channel exact.
    anchor = base[starts]
    deviation = base - anchor[owner] + centroid
    rows = np.add.reduceat(count, starts)
    shift = sums_of(count * deviation, starts) / rows
    deviation -= shift[owner]
    moment = count * deviation
    # The Gram matrix is about each block's base. One product moves it to the group's mean.
    left = np.hstack([moment, -count * centroid]).reshape(-1, channels)
    right = np.hstack([deviation, centroid]).reshape(-1, channels)
    comoment = products(left, right, 2 * starts)
    comoment += gram

    weighed = count * noise
    total = sums_of(weighed, starts)
    weight = noise / np.where(total > 0, total, 1)[owner]
    offset = products(moment, weight, starts)
    square = products(scatter + moment * deviation - weighed / 2, weight, starts)
    each = np.arange(channels)
    square[:, each, each] -= (3 - kurtosis) / 4 * sums_of(weighed * weight, starts)

    mean = (anchor + shift)[:, :, None]
    rows = rows[:, :, None]
    return Moments(rows, np.zeros_like(mean), rows.copy(), mean, total[:, None, :], comoment, offset, square)
