"""Spectra: the sums from which Welch's cross-spectral matrix and its error bars come.

Invariants:

- Sums only ever merge, and none holds more than the square of a value.
- Entry [i, j] of a field is over the segments in which channels i and j are both whole.
- The first axis stacks independent spectra, as in moments.py.

A segment less its mean is tapered by a Hann window w with Σw² = 1, and transformed to Y = X + E. X is the
signal's part and E the quantization noise's. With sums over segments:

    N_j     = Σ_t w_t²·v_jt in one segment: the mean of |E_j|² at every frequency but the lowest
    C_ij(f) = Σ conj(Y_i)·Y_j                            `cross`
    V_ij    = Σ N_j                                      `noise[0]`
    P_ij(f) = Σ N_j·|Y_i|² / V_ij                        `weighted_power`
    Q_ij    = Σ N_j·N_i / V_ij                           `weighted_power[-1]`, after the last bin

Taking a segment's mean away takes some noise with it, from the bins 0 and ±1 alone. `noise[1]` and
`noise[2]` are what remains in those.

**Error bars.** Noise adds Σ (conj(X_i)·E_j + conj(E_i)·X_j + conj(E_i)·E_j) to C_ij. Within a segment these
terms are uncorrelated, with mean squared size |X_i|²·N_j + |X_j|²·N_i + N_i·N_j. As |Y|² exceeds |X|² by N on
average, V_ij·(P_ij − Q_ij/2) + V_ji·(P_ji − Q_ji/2) estimates their sum without bias, on the diagonal too.
"""

import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dibit_aggregator.fold.moments import ratio
from dibit_aggregator.fold.rates import TIMING_NUMBERS, Timing
from dibit_protocol.errors import StorageError
from dibit_protocol.values import Flags, Floats, Indices

Complexes: TypeAlias = NDArray[np.complex128]

# A stored spectra, little-endian: a CRC-32 that starts from the channels, the channels, and each field.
# Those of database version 2 end before `timing`.
_HEAD = struct.Struct("<II")


class Shape(NamedTuple):
    """What sets the size of a stream's spectra. A complex channel counts as one."""

    segment: int
    channels: int
    complex: bool

    @property
    def hop(self) -> int:
        """Rows from the start of one segment to that of the next."""
        return self.segment - self.segment // 2

    @property
    def parts(self) -> int:
        """Real values in each value of a channel."""
        return 2 if self.complex else 1

    @property
    def bins(self) -> int:
        return self.segment if self.complex else self.segment // 2 + 1

    @property
    def size(self) -> int:
        """Bytes of one stored spectra."""
        return _HEAD.size + 8 * (self.channels**2 * (5 + 2 * self.bins) + TIMING_NUMBERS)


class Spectra(NamedTuple):
    """A stack of k spectra of d channels, with bins in the order of NumPy's FFT."""

    pairs: Floats
    """(k, d, d): segments."""
    noise: Floats
    """(k, 3, d, d)"""
    cross: Floats
    """(k, bins, d, d): the real part of C plus its imaginary part, which `hermitian` tells apart again."""
    weighted_power: Floats
    """(k, bins + 1, d, d)"""
    timing: Floats
    """(k, TIMING_NUMBERS): each a packed `Timing`."""

    @classmethod
    def zeros(cls, count: int, shape: Shape) -> "Spectra":
        return cls(*(np.zeros((count, *each)) for each in _shapes(shape.bins, shape.channels)))

    @property
    def counts(self) -> Floats:
        """(k,): the segments of the channel that has most."""
        most: Floats = self.pairs.max(axis=(1, 2))
        return most

    def take(self, index: slice | Indices) -> "Spectra":
        return Spectra(*(field[index] for field in self))

    def add(self, at: int, more: "Spectra", index: int = 0) -> None:
        """Merge number `index` of `more` into number `at`. It may lack channels that came later."""
        held = more.pairs.shape[1]
        matrices = self.pairs, self.noise, self.cross, self.weighted_power
        pairs, noise, cross, power = (field[at, ..., :held, :held] for field in matrices)
        total = noise[0] + more.noise[index, 0]
        power *= ratio(noise[0], total)
        power += more.weighted_power[index] * ratio(more.noise[index, 0], total)
        pairs += more.pairs[index]
        noise += more.noise[index]
        cross += more.cross[index]
        self.timing[at] = Timing.unpack(self.timing[at]).plus(Timing.unpack(more.timing[index])).pack()


def hermitian(cross: Floats) -> Complexes:
    """The real part of a Hermitian matrix is symmetric, and its imaginary part antisymmetric."""
    found: Complexes = (cross + cross.mT) / 2 + 0.5j * (cross - cross.mT)
    return found


@lru_cache(maxsize=16)
def taper(segment: int) -> Floats:
    """The periodic Hann window, with Σw² = 1."""
    window = 1 - np.cos(2 * np.pi * np.arange(segment) / segment)
    scaled: Floats = window / np.linalg.norm(window)
    return scaled


@lru_cache(maxsize=16)
def _noise_weights(segment: int) -> Floats:
    """(3, segment): the squared size of each row's weight in any higher bin, in bin 0 and in bin 1."""
    window = taper(segment)
    first = window * np.exp(-2j * np.pi * np.arange(segment) / segment)
    weights: Floats = np.abs([window, window - window.mean(), first - first.mean()]) ** 2
    return weights


def of_segments(values: Floats, noise: Floats, whole: Flags, counted: Flags, shape: Shape) -> Spectra:
    """One spectra of all these segments. `values` are used up.

    `values` and `noise` are shaped (segments, parts, rows), where a complex channel has two parts. `whole`,
    shaped (segments, channels), marks the channels with no gap. Pairs of those that are also `counted` went
    into an earlier fold, before the other channels' rows came.
    """
    levels = (noise.reshape(-1, shape.segment) @ _noise_weights(shape.segment).T).reshape(*whole.shape, -1, 3)
    levels = np.where(whole[:, :, None], levels.sum(axis=2), 0)
    # From the first row, which keeps a constant channel at exactly zero.
    values -= values[:, :, :1].copy()
    values -= values.mean(axis=2, keepdims=True)
    values *= taper(shape.segment)
    found = np.fft.fft(values[:, ::2] + 1j * values[:, 1::2]) if shape.complex else np.fft.rfft(values)
    found[~whole] = 0
    found = np.ascontiguousarray(found.transpose(2, 0, 1))
    fresh = whole & ~counted
    blocks = [(fresh, whole), (counted, fresh)] if counted.any() else [(whole, whole)]
    total = sum(np.einsum("si,sjk->kij", left, levels * right[:, :, None]) for left, right in blocks)
    sums = [_products(found, levels[:, :, 0], np.asarray(total)[0], *block) for block in blocks]
    pairs, cross, power = (reduce(np.add, field) for field in zip(*sums, strict=True))
    return Spectra(*(np.asarray(field)[None] for field in (pairs, total, cross, power, Timing().pack())))


def _products(found: Complexes, level: Floats, total: Floats, left: Flags, right: Flags) -> list[Floats]:
    """Pairs, C, and P with Q, for a `left` channel with a `right` one. Y is shaped (bins, segments, d)."""
    first, second = (found if which.all() else found * which for which in (left, right))
    product = first.conj().mT @ second
    power = np.concatenate([first.real**2 + first.imag**2, [left * level]])
    # N is taken in units of its largest, since a product of two powers could overflow.
    unit = level.max(axis=0)
    weighted = power.mT @ ratio(level * right, unit)
    weighted *= np.divide(unit, total, out=np.zeros_like(total), where=total > 0)
    return [left.T.astype(np.float64) @ right, product.real + product.imag, weighted]


def _shapes(bins: int, d: int) -> list[tuple[int, ...]]:
    return [(d, d), (3, d, d), (bins, d, d), (bins + 1, d, d), (TIMING_NUMBERS,)]


def merge_groups(stacks: Sequence[Spectra], groups: Indices, shape: Shape) -> Spectra:
    """One spectra per distinct label, in rising order. `groups` has a label for each of all the stacks'."""
    labels, places = np.unique(groups, return_inverse=True)
    merged = Spectra.zeros(len(labels), shape)
    members = ((stack, index) for stack in stacks for index in range(len(stack.pairs)))
    for at, (stack, index) in zip(places.tolist(), members, strict=True):
        merged.add(at, stack, index)
    return merged


def to_blobs(spectra: Spectra) -> list[bytes]:
    blobs = []
    for fields in zip(*spectra, strict=True):
        body = np.concatenate([field.ravel() for field in fields], dtype="<f8").data
        channels = len(fields[0])
        blobs.append(_HEAD.pack(zlib.crc32(body, channels), channels) + body)
    return blobs


def checked_channels(blob: bytes) -> int:
    """The channels of a stored spectra. Raises if it is damaged."""
    checksum, channels = _HEAD.unpack_from(blob.ljust(_HEAD.size))
    if checksum != zlib.crc32(memoryview(blob)[_HEAD.size :], channels) or not channels:
        raise StorageError(
            "The stream's spectra are damaged in the database. Restore a backup, or delete the stream."
        )
    return int(channels)


def from_blob(blob: bytes, shape: Shape) -> Spectra:
    """With the channels that the stream had when it was stored."""
    shapes = _shapes(shape.bins, checked_channels(blob))
    flat = np.frombuffer(blob, dtype="<f8", offset=_HEAD.size)
    fields = np.split(flat, np.cumsum([np.prod(each) for each in shapes[:-1]]))
    if not len(fields[-1]):
        fields[-1] = Timing().pack()
    return Spectra(*(field.reshape(1, *each) for field, each in zip(fields, shapes, strict=True)))
