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
from dibit_aggregator.fold.level_sums import group_starts, level_sums, products
from dibit_aggregator.fold.moments import Labelled, Moments
from dibit_protocol.decoded import Blocks
from dibit_protocol.values import BLOCK, Floats, Indices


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
    """Moments by label, where the rows from each of `starts` on have its label. The levels are used up.

    A block that holds two labels, and a row with a spike or a gap, go entry by entry instead.
    """
    channels, ends = blocks.levels.shape[2], np.cumsum(blocks.rows)
    firsts = ends - blocks.rows
    at = np.searchsorted(starts, firsts, side="right") - 1
    mixed = np.append(starts, ends[-1])[at + 1] < ends
    if len(blocks.exceptions) or mixed.any():
        flags = mixed[:, None] & (np.arange(BLOCK) < blocks.rows[:, None])
        flags.ravel()[blocks.exceptions // channels] = True
        odd = np.flatnonzero(flags)
        rows = firsts[odd // BLOCK] + odd % BLOCK
        yield from of_labelled_rows(
            blocks.select(odd), labels[np.searchsorted(starts, rows, side="right") - 1]
        )
        blocks.levels.reshape(-1, channels)[odd] = 0
        blocks = blocks._replace(rows=blocks.rows - np.count_nonzero(flags, axis=1))
    owners = labels[at]
    if not blocks.rows.all() or (owners[1:] < owners[:-1]).any():
        kept = np.flatnonzero(blocks.rows)
        kept = kept[np.argsort(owners[kept], kind="stable")]
        blocks, owners = blocks.take(kept), owners[kept]
    if len(owners):
        found, owner = np.unique(owners, return_inverse=True)
        yield Labelled(_combine(*_summarise(blocks, owner), blocks.kurtosis), found)


def _summarise(blocks: Blocks, owner: Indices) -> tuple[_Summary, Floats]:
    """Each block's summary, and each group's Gram matrix."""
    sums, squares, gram = level_sums(blocks.levels, blocks.gain, owner)
    count = blocks.rows.astype(np.float64)[:, None]
    average = sums / count
    scatter = blocks.gain * blocks.gain * (squares - sums * average)
    return _Summary(owner, count, blocks.base, blocks.gain * average, scatter, blocks.noise), gram


def _combine(summary: _Summary, gram: Floats, kurtosis: float) -> Moments:
    owner, count, base, centroid, scatter, noise = summary
    starts = group_starts(owner)
    # Offsets from the group's first base, which keeps a constant channel exact.
    anchor = base[starts]
    deviation = base - anchor[owner] + centroid
    rows = np.add.reduceat(count, starts)
    shift = np.add.reduceat(count * deviation, starts) / rows
    deviation -= shift[owner]
    moment = count * deviation
    # The Gram matrix is about each block's base. One product moves it to the group's mean.
    comoment = products(np.stack([moment, -count * centroid], 1), np.stack([deviation, centroid], 1), starts)
    comoment += gram

    weighed = count * noise
    total = np.add.reduceat(weighed, starts)
    weight = noise / np.where(total > 0, total, 1)[owner]
    offset = products(moment, weight, starts)
    square = products(scatter + moment * deviation - weighed / 2, weight, starts)
    each = np.arange(base.shape[1])
    square[:, each, each] -= (3 - kurtosis) / 4 * np.add.reduceat(weighed * weight, starts)

    mean = (anchor + shift)[:, :, None]
    rows = rows[:, :, None]
    return Moments(rows, np.zeros_like(mean), rows.copy(), mean, total[:, None, :], comoment, offset, square)
