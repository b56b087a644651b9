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

from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.from_rows import of_rows
from dibit_aggregator.fold.level_sums import group_starts, level_sums, products
from dibit_aggregator.fold.moments import Moments, ratio, stack
from dibit_protocol.decoded import Blocks, Rows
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


def of_blocks(blocks: Blocks, owners: Indices) -> tuple[Moments, list[int]]:
    """Moments of the blocks, whose levels are used up, and the owner of each moments."""
    labels = owners[np.r_[True, owners[1:] != owners[:-1]]]
    owner = np.searchsorted(labels, owners)
    if not len(blocks.exceptions):
        return _combine(*_summarise(blocks, owner), blocks.kurtosis), labels.tolist()

    channels = blocks.levels.shape[2]
    odd = np.flatnonzero(np.bincount(blocks.exceptions // channels))
    values, noise, kurtosis = blocks.select(odd)
    blocks.levels.reshape(-1, channels)[odd] = 0
    summary, gram = _summarise(
        blocks._replace(rows=blocks.rows - np.bincount(odd // BLOCK, minlength=len(owner))), owner
    )
    # A row with a spike becomes a block of its own, which keeps it in float64.
    whole = ~np.isnan(values).any(axis=1)
    of_row, zeros = owner[odd // BLOCK], np.zeros_like(values[whole])
    singles = _Summary(of_row[whole], np.ones((len(zeros), 1)), values[whole], zeros, zeros, noise[whole])
    order = np.argsort(np.concatenate([owner, singles.owner]), kind="stable")
    summary = _Summary(*(np.concatenate(pair)[order] for pair in zip(summary, singles, strict=True)))
    found, owned = [_combine(summary, gram, kurtosis)], labels.tolist()
    for index in np.unique(of_row[~whole]):
        gappy = ~whole & (of_row == index)
        found.append(of_rows(Rows(values[gappy], noise[gappy], kurtosis)))
        owned.append(int(labels[index]))
    return stack(found), owned


def _summarise(blocks: Blocks, owner: Indices) -> tuple[_Summary, Floats]:
    """Each block's summary, and each group's Gram matrix."""
    sums, squares, gram = level_sums(blocks.levels, blocks.gain, owner)
    count = blocks.rows.astype(np.float64)[:, None]
    average = ratio(sums, count)
    scatter = blocks.gain * blocks.gain * (squares - sums * average)
    noise = blocks.noise if blocks.rows.all() else blocks.noise * (count > 0)
    return _Summary(owner, count, blocks.base, blocks.gain * average, scatter, noise), gram


def _combine(summary: _Summary, gram: Floats, kurtosis: float) -> Moments:
    owner, count, base, centroid, scatter, noise = summary
    starts = group_starts(owner)
    # Offsets from the group's first base, which keeps a constant channel exact.
    anchor = base[starts]
    deviation = base - anchor[owner] + centroid
    rows = np.add.reduceat(count, starts)
    shift = ratio(np.add.reduceat(count * deviation, starts), rows)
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

    mean = np.where(rows > 0, anchor + shift, 0)[:, :, None]
    rows = rows[:, :, None]
    return Moments(rows, np.zeros_like(mean), rows.copy(), mean, total[:, None, :], comoment, offset, square)
