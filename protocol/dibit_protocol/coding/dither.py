"""The dither: SplitMix64 used as a counter-based generator, so that any block's can be computed alone.

Word k of a run is mix(key + (k + 1)·GAMMA). A block whose first row is number r takes the words from
r·channels onward, and reads each as four 16-bit draws, lowest first. It needs fewer words than it has
entries, so no two blocks of a run share one.
"""

import hashlib
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from dibit_protocol.values import BLOCK, Floats, ceil_div

GAMMA = 0x9E3779B97F4A7C15
_WORD = 2**64 - 1
# Mixing makes nine passes, so it takes only as many words at a time as stay in the processor's cache.
_CACHED_WORDS = 2**15


def derive_key(*parts: object) -> int:
    """A 64-bit key that depends on every part, the same on every machine and in every release."""
    digest = hashlib.blake2b(ascii(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def block_states(firsts: list[tuple[int, int]], blocks: list[int], channels: int) -> NDArray[np.uint64]:
    """The state ahead of each block, for stretches given by (key, first row) and their numbers of blocks."""
    stride = channels * GAMMA
    before = accumulate(blocks, initial=0)
    bases = [
        (key + (row - done * BLOCK) * stride) & _WORD
        for (key, row), done in zip(firsts, before, strict=False)
    ]
    states = np.repeat(np.array(bases, dtype=np.uint64), blocks)
    states += np.arange(len(states), dtype=np.uint64) * np.uint64(BLOCK * stride & _WORD)
    return states


def draws(states: NDArray[np.uint64], count: int) -> NDArray[np.uint16]:
    """The first `count` draws after each state, shaped (states, count)."""
    steps = np.arange(1, ceil_div(count, 4) + 1, dtype=np.uint64)
    steps *= np.uint64(GAMMA)
    words = np.empty((len(states), len(steps)), dtype=np.uint64)
    stride = max(_CACHED_WORDS // len(steps), 1)
    for start in range(0, len(states), stride):
        _mix(np.add(states[start : start + stride, None], steps, out=words[start : start + stride]))
    return words.astype("<u8", copy=False).view("<u2")[:, :count]


def _mix(words: NDArray[np.uint64]) -> None:
    shifted = words >> np.uint64(30)
    words ^= shifted
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= np.right_shift(words, np.uint64(27), out=shifted)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= np.right_shift(words, np.uint64(31), out=shifted)


def _entry_draws(key: int, row: int, shape: tuple[int, ...], each: int) -> NDArray[np.uint16]:
    rows, channels = shape
    states = block_states([(key, row)], [ceil_div(rows, BLOCK)], channels)
    found = draws(states, min(rows, BLOCK) * channels * each)
    return found.reshape(-1, channels, each)[:rows]


def uniform(key: int, shape: tuple[int, ...], row: int = 0) -> Floats:
    """Dither on (−1/2, 1/2), shaped (rows, channels)."""
    return (_entry_draws(key, row, shape, 1)[..., 0] - 32767.5) / 65536


def triangular(key: int, shape: tuple[int, ...], row: int = 0) -> Floats:
    """The paper's τ on (−1, 1), the sum of two uniform dithers, shaped (rows, channels)."""
    pairs = np.ascontiguousarray(_entry_draws(key, row, shape, 2)).view("<u4")[..., 0]
    total = pairs >> np.uint32(16)
    total += pairs & np.uint32(0xFFFF)
    total -= np.uint32(65535)
    tau: Floats = total.view(np.int32).astype(np.float64)
    tau *= 1 / 65536
    return tau
