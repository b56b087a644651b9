"""From decoded values to moments.

Given the signal x, the noise that quantization adds to Σ y_i·y_j has variance Σ (x_i²·v_j + x_j²·v_i +
v_i·v_j), whatever the order of the rows. As y² exceeds x² by v on average, that is estimated by
Σ v_j·(y_i² − v_i/2) plus its transpose. On the diagonal it is 4·Σ v·(y² − v·(5 − kurtosis)/4).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.level_sums import group_starts, level_sums, products
from dibit_aggregator.fold.moments import Moments, merge, merge_groups, ratio, stack
from dibit_protocol import codec
from dibit_protocol.decoded import Blocks, Rows
from dibit_protocol.frame import Part
from dibit_protocol.scratch import keep_scratch_memory
from dibit_protocol.values import BLOCK, Floats, Indices


def chunk_rows(channels: int) -> int:
    """Rows to decode at a time: a few megabytes, and enough to outweigh the work per matrix."""
    return max(8192, 2**21 // channels // BLOCK * BLOCK)


def of_groups(groups: Sequence[Sequence[Part]], channels: int) -> Moments:
    """One moments per group. The coded parts of a group are of one run, and all groups of one scheme."""
    keep_scratch_memory()
    done: list[Moments] = []
    labels: list[int] = []
    for parts, owners in _chunks(groups, chunk_rows(channels)):
        if isinstance(decoded := codec.decode(parts), Rows):
            found, owned = of_rows(decoded), owners[:1]
        else:
            of_block = np.repeat(owners, [part.blocks for part in parts])
            found, owned = _of_blocks(decoded, of_block)
        # A long group is merged as it goes, so that memory doesn't grow with its length.
        if set(owned) == set(labels[-1:]) and len(done[-1].rows) == 1:
            done[-1] = merge([done[-1], found])
            continue
        if len(set(owned)) == 1:
            found, owned = merge([found]), owned[:1]
        done.append(found)
        labels += owned
    moments = merge_groups(stack(done), np.array(labels))
    for index, group in enumerate(groups):
        for part in group:
            if (lost := part.frame.clipping(channels)) is not None:
                moments.clipped[index, :, 0] += lost * (part.stop - part.start)
    return moments


def _chunks(groups: Sequence[Sequence[Part]], most: int) -> Iterator[tuple[list[Part], list[int]]]:
    """Parts to decode together, and the group of each. Exact parts come one group at a time."""
    for exact in (False, True):
        parts: list[Part] = []
        owners: list[int] = []
        rows = 0
        for index, group in enumerate(groups):
            for whole in group:
                if (whole.frame.kind == "exact") != exact:
                    continue
                for start in range(whole.start, whole.stop, most):
                    part = Part(whole.frame, start, min(start + most, whole.stop), whole.header)
                    size = part.stop - start if exact else part.blocks * BLOCK
                    if parts and (rows + size > most or (exact and owners[-1] != index)):
                        yield parts, owners
                        parts, owners, rows = [], [], 0
                    parts.append(part)
                    owners.append(index)
                    rows += size
        if parts:
            yield parts, owners


class _Summary(NamedTuple):
    """What each block adds beside its Gram matrix. All but the first two are shaped (blocks, channels)."""

    owner: Indices
    rows: Floats
    base: Floats
    inner: Floats
    """The block's mean less its base."""
    scatter: Floats
    """The sum of squares about the block's mean."""
    noise: Floats


def _of_blocks(blocks: Blocks, owners: Indices) -> tuple[Moments, list[int]]:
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
    owner, count, base, inner, scatter, noise = summary
    starts = group_starts(owner)
    # Offsets from the group's first base, which keeps a constant channel exact.
    anchor = base[starts]
    apart = base - anchor[owner] + inner
    rows = np.add.reduceat(count, starts)
    shift = ratio(np.add.reduceat(count * apart, starts), rows)
    apart -= shift[owner]
    first = count * apart
    # The Gram matrix is about each block's base. One product moves it to the group's mean.
    comoment = products(np.stack([first, -count * inner], 1), np.stack([apart, inner], 1), starts)
    comoment += gram

    weighed = count * noise
    total = np.add.reduceat(weighed, starts)
    weight = noise / np.where(total > 0, total, 1)[owner]
    lean = products(first, weight, starts)
    spread = products(scatter + first * apart - weighed / 2, weight, starts)
    each = np.arange(base.shape[1])
    spread[:, each, each] -= (3 - kurtosis) / 4 * np.add.reduceat(weighed * weight, starts)

    mean = np.where(rows > 0, anchor + shift, 0)[:, :, None]
    rows = rows[:, :, None]
    return Moments(rows, np.zeros_like(mean), rows.copy(), mean, total[:, None, :], comoment, lean, spread)


def of_rows(rows: Rows) -> Moments:
    """Moments of any rows, in float64 throughout."""
    values, noise = rows.values, rows.noise
    length, channels = values.shape
    absent = np.isnan(values)
    gaps = bool(absent.any())
    if gaps:
        # A median, since a spike that a pair's rows leave out must not drag the centre away from them.
        middle = np.maximum(length - absent.sum(axis=0) - 1, 0) // 2
        centre = np.nan_to_num(np.sort(values, axis=0)[middle, np.arange(channels)])
        present = (~absent).astype(np.float64)
        y = np.where(absent, 0, values - centre)
        pairs = present.T @ present
        sums = y.T @ present
    else:
        centre = values[0] + (values - values[0]).mean(axis=0)
        y = values - centre
        pairs = np.full((1, 1), float(length))
        sums = y.sum(axis=0)[:, None]
    shift = ratio(sums, pairs)
    comoment = y.T @ y
    comoment -= shift * sums.T
    mean = np.where(pairs > 0, centre[:, None] + shift, 0)

    total = noise.sum(axis=0)[None]
    if total.any():
        weight = ratio(noise, total)
        share = present.T @ weight if gaps else (total > 0).astype(np.float64)
        total = total * share
        lean = ratio(y.T @ weight, share)
        spread = ratio((y * y - noise / 2).T @ weight, share)
        spread[np.diag_indices(channels)] -= (3 - rows.kurtosis) / 4 * (noise * weight).sum(axis=0)
        spread += shift * (shift - 2 * lean)
        lean -= shift
    else:
        total = np.zeros(pairs.shape) + total
        lean, spread = np.zeros((channels, channels)), np.zeros((channels, channels))
    fields = (
        np.full((1, 1), float(length)),
        np.zeros((channels, 1)),
        pairs,
        mean,
        total,
        comoment,
        lean,
        spread,
    )
    return Moments(*(field[None] for field in fields))
