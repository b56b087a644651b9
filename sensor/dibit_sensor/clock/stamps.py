"""Reads one window of timestamps: which to go by, their period and jitter, and where their rhythm breaks.

Row i of a steady sensor is stamped t = a + period·i + jitter, so its *offset* t − period·i is level. A gap or
a step of the clock moves the offset for good. Jitter, a stall and a wild stamp move it for a while.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dibit_protocol.values import Flags, Floats, Indices

# Turns a median absolute deviation into a Gaussian's standard deviation.
_MAD = 1.4826
# Rows can't go missing backward, so small steps back that recur are jitter, up to this many seconds.
_MOST_SLIP = 0.1
# A scheduler holds a program up for at least this long. Less is jitter, however many periods it is.
_LEAST_STALL = 0.002


def deviation(errors: Floats) -> float:
    """The standard deviation of errors about zero, unmoved by a few wild ones."""
    return _MAD * middle(np.abs(errors))


def middle(values: Floats | Indices) -> float:
    """The lower median, which takes a tenth of `np.median`'s time on short arrays."""
    half = (len(values) - 1) // 2
    return float(np.partition(values, half)[half]) if len(values) else 0.0


def rough_period(stamps: Floats, far: float) -> float:
    """The mean step, which bursts don't mislead. A few steps beyond `far` may be gaps, and don't count."""
    steps = np.diff(stamps)
    long = min(len(steps) // 4, 4, int(np.count_nonzero(np.abs(steps) > far)))
    kept = steps[np.argsort(np.abs(steps))[:-long]] if long else steps
    return max(float(kept.mean()), 0) if len(kept) else 0.0


def find_anchors(stamps: Floats, tight: float, complete: bool) -> Indices:
    """The anchors, or rows whose stamps to go by: of a burst, whose stamps lie within `tight`, only the last.

    That one waited least. Unless the stamps are `complete`, the last of them may be in the midst of a burst.
    """
    within = np.abs(np.diff(stamps)) <= tight
    if 0 < np.count_nonzero(within) < 0.3 * len(within):
        # Jitter brings a pair together now and then. Leaving out the first, which was late, would be a bias.
        threes = np.convolve(within, [1, 1, 1], "valid") == 3
        within = np.convolve(threes, [1, 1, 1]) > 0
    return np.flatnonzero(np.append(~within, complete))


def measure(rows: Indices, times: Floats) -> tuple[float, float]:
    """The period and the jitter's standard deviation, from two anchors or more, in spite of gaps."""
    steps = np.diff(times)
    counts = np.diff(rows)
    period = middle(steps / counts)
    jitter = deviation(steps - period * counts) / 2**0.5
    # Far enough apart for jitter and rounding not to matter, and no farther, so that few pairs cross a gap.
    least_lag = 8 if counts.mean() > 1.02 else 1
    lag = max(int(20 * jitter / max(period * middle(counts), 1e-12)), least_lag)
    lag = max(min(lag, len(rows) // 4), 1)
    durations = times[lag:] - times[:-lag]
    lengths = rows[lag:] - rows[:-lag]
    period = middle(durations / lengths)
    for _ in range(3):
        regular = np.abs(durations - period * lengths) <= max(abs(period) / 2, 2.5 * jitter, 1e-9)
        if regular.any():
            period = float(durations[regular].sum() / lengths[regular].sum())
    return period, deviation(steps - period * counts) / 2**0.5


def find_prompt(rows: Indices, times: Floats, period: float, far: float, opening: bool) -> Flags:
    """The anchors that were not held up. On a busy machine, even the last row of a burst may be late.

    A late one lies above both an earlier and a later offset, or just a later one as a series is `opening`.
    """
    prompt = np.ones(len(rows), dtype=bool)
    for _ in range(1 if period else 3):
        if np.count_nonzero(prompt) < 4:
            break
        guess = period or measure(rows[prompt], times[prompt])[0]
        offsets = times - guess * rows
        offsets -= middle(offsets)
        # Most steps may have a late end, so this goes by their lower quartile, which is 0.45σ if Gaussian.
        jitter = np.quantile(np.abs(np.diff(offsets)), 0.25, method="lower") / 0.45
        near = np.where(offsets > -far, offsets, np.inf)
        floor = np.minimum.accumulate(near[::-1])[::-1]
        if not opening:
            floor = np.maximum(floor, np.minimum.accumulate(near))
        prompt = (offsets - floor <= max(guess, 5 * jitter, _LEAST_STALL)) | (offsets - floor > far)
    return prompt


def _running_median(values: Floats, width: int) -> Floats:
    half = min(width // 2, len(values) - 1)
    windows = sliding_window_view(
        np.concatenate([values[half:0:-1], values, values[-2 : -2 - half : -1]]), 2 * half + 1
    )
    return np.partition(windows, half, axis=1)[:, half]


def find_wild(offsets: Floats, far: float, width: int) -> Flags:
    """Stamps that lie `far` from most of the `width` around them."""
    if np.ptp(offsets) <= far or len(offsets) < 3:
        return np.zeros(len(offsets), dtype=bool)
    return np.abs(offsets - _running_median(offsets, width)) > far


class Break(NamedTuple):
    """`at` is the first anchor after a break, if any. `slips` are (anchor, seconds) of steps back."""

    at: int | None
    slips: list[tuple[int, float]]


def find_break(offsets: Floats, period: float, jitter: float, bursts: bool, slips: list[float]) -> Break:
    """The first place where the offset moves and stays moved. `slips` are the recent small steps back."""
    # A burst's last row has waited for anything up to a period.
    least = period * (1.5 if bursts else 0.5)
    if np.ptp(offsets) <= least:
        return Break(None, [])
    wanted = min(np.ceil(100 * (jitter / period) ** 2), 7, len(offsets) // 8)
    half = int(max(wanted, 2 if bursts else 1))
    level = _running_median(offsets, 2 * half + 1)
    # The standard error of a median.
    noise = 1.25 * jitter / (2 * half + 1) ** 0.5
    places = np.arange(1, len(offsets))
    before, after = np.maximum(places - 1 - half, 0), np.minimum(places + half, len(offsets) - 1)
    move = level[after] - level[before]

    back = (move < -max(least, 8 * noise)) & (move > -_MOST_SLIP)
    firsts = np.flatnonzero(back & ~np.append(False, back[:-1]))
    found = [(int(first) + 1, -float(move[first : first + 2 * half + 1].min())) for first in firsts]
    found = [slip for slip in found if slip[1] < _MOST_SLIP]
    sizes = slips + [size for _, size in found]
    least = max(least, 5 * noise, 3 * max(sizes) if len(sizes) > 1 else 0)

    lowest_after = np.minimum.accumulate(level[::-1])[::-1][after]
    highest_after = np.maximum.accumulate(level[::-1])[::-1][after]
    # Stamps that fall back to where they were are catching up after a stall.
    lowest_before = np.minimum.accumulate(level)[before]
    moved = (lowest_after - level[before] > least) | (lowest_before - highest_after > least)
    if not moved.any():
        return Break(None, found)
    first = int(moved.argmax())
    start, stop = before[first], min(after[first] + half + 1, len(offsets))
    # The split that leaves each stamp nearest to its side's level.
    old = level[start]
    new = old + np.sign(move[first]) * max(min(abs(move[first]), 2 * least), period)
    near = offsets[start:stop]
    gain = np.cumsum(np.abs(near - old) - np.abs(near - new))[:-1]
    return Break(int(start + gain.argmin() + 1), found)
