"""Frequency-domain decomposition: the peaks of a cross-spectral matrix's first singular value.

Each channel is first divided by the root of its power, so that units don't matter. Peaks are sought with the
quantization noise left in. Their heights then scatter alike everywhere, and none rises out of a hollow that
subtracting the noise has dug.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dibit_aggregator.answers.shapes import (
    ComplexVector,
    Number,
)
from dibit_aggregator.answers.spectra.density import OVERLAP
from dibit_aggregator.fold.spectra import Complexes
from dibit_protocol.names import public
from dibit_protocol.values import Flags, Floats, Indices

_DB = 10 / np.log(10)
# What lies this far below the highest peak, 200 dB, is rounding.
_DEPTH = 1e-20
# A peak's frequency is the centre of what lies above this share of its height.
_CROWN = 0.25
# Raised to this power, a tone's peak through a Hann window is a parabola, to a thousandth of a bin.
_PARABOLIC = 0.115


@public
@dataclass(frozen=True, eq=False)
class Peak:
    frequency: float
    shape: ComplexVector
    """(channels,): each one's amplitude and phase in its own units, with the largest as 1."""
    standardized: ComplexVector
    """The same with each channel in units of its own spread, for channels whose units differ."""
    level: Number
    """The first singular value there, in dB."""
    prominence: float
    """dB above the ground that parts it from any higher peak."""

    def __repr__(self) -> str:
        return f"<Peak at {self.frequency:.6g}, {self.prominence:.1f} dB prominent>"


class Standardized(NamedTuple):
    """The channels that are `used`, each divided by its `spread`. Pairs that are undefined count as 0."""

    used: Flags
    spread: Floats
    density: Complexes
    noise_floor: Floats


def standardize(density: Complexes, noise_floor: Floats, step: float) -> Standardized:
    """`step` is the distance between frequencies."""
    power = (np.diagonal(density, 0, 1, 2).real + noise_floor).sum(axis=0) * step
    used = power > 0
    spread = np.sqrt(power[used])
    matrix = np.nan_to_num(density[:, used][:, :, used]) / spread[:, None] / spread
    return Standardized(used, spread, matrix, noise_floor[:, used] / spread**2)


def decibels(power: Floats) -> Floats:
    """NaN where the power is not above 0."""
    found: Floats = _DB * np.log(np.where(power > 0, power, np.nan))
    return found


def mac(first: Complexes, second: Complexes) -> float:
    """The modal assurance criterion: 1 for shapes that are multiples of each other, 0 for orthogonal ones.

    >>> round(mac(np.array([1, 1]), np.array([1j, 0])), 6)
    0.5
    """
    both = ~np.isnan(first + second)
    first, second = first[both], second[both]
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return float((abs(np.vdot(first, second)) / sizes) ** 2) if sizes else 0.0


def find(
    frequencies: Floats, matrix: Standardized, segments: int, inside: Flags, count: int | None
) -> list[Peak]:
    """The most prominent peaks `inside` a band, of those that chance can't explain, by rising frequency."""
    if not matrix.used.any():
        return []
    noisy = matrix.density + matrix.noise_floor[:, :, None] * np.eye(len(matrix.spread))
    first = np.linalg.eigvalsh(noisy)[:, -1].astype(np.float64)
    curve = decibels(np.maximum(first, first.max() * _DEPTH))
    # Bin 0 loses each segment's mean, and half the rate has no mirror image. Neither dip parts two peaks.
    zero = int(np.argmin(np.abs(frequencies)))
    curve[zero] = curve[zero : zero + 2].max()
    curve[-1] = curve[-2:].max()
    tops = np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:])) + 1
    # Whatever drifts makes a peak beside bin 0.
    tops = tops[inside[tops] & (np.abs(tops - zero) > 1)]
    heights = curve[tops] - np.maximum(_grounds(curve)[tops], _grounds(curve[::-1])[::-1][tops])
    clear = np.flatnonzero(heights > _chance(segments, len(curve)))
    chosen = np.sort(clear[np.argsort(-heights[clear], kind="stable")[:count]])
    peaks = []
    for top, height in zip(tops[chosen].tolist(), heights[chosen].tolist(), strict=True):
        values, vectors = np.linalg.eigh(matrix.density[top])
        # Entry [i, j] is conj(X_i)·X_j, so its eigenvector is the conjugate of the shape.
        vector = vectors[:, -1].conj()
        shape, standardized = _placed(vector * matrix.spread, matrix.used), _placed(vector, matrix.used)
        frequency = float(np.interp(_centre(first, top), np.arange(len(first)), frequencies))
        peaks.append(Peak(frequency, shape, standardized, float(decibels(values)[-1]), height))
    return peaks


def _chance(segments: int, bins: int) -> float:
    """The prominence in dB that a flat spectrum of that many segments seldom gets anywhere.

    It reaches from a low quantile of the mean of χ² variables to a high one, by Wilson and Hilferty's cube.
    """
    variance = OVERLAP / (9 * segments)
    reach = np.sqrt(2 * np.log(bins) * variance)
    return float(3 * _DB * np.log((1 - variance + 1.1 * reach) / max(1 - variance - 0.9 * reach, 0.05)))


def _grounds(curve: Floats) -> Floats:
    """For each bin, the lowest value between it and the last higher one before it, or the beginning."""
    found = []
    higher: list[tuple[float, float]] = []
    for value in curve.tolist():
        ground = value
        while higher and higher[-1][0] <= value:
            ground = min(ground, higher.pop()[1])
        higher.append((value, ground))
        found.append(ground)
    return np.array(found)


def _centre(power: Floats, top: int) -> float:
    """Where the peak at bin `top` lies, in bins."""
    outside: Indices = np.flatnonzero((power < _CROWN * power[top]) | (power > power[top]))
    low = outside[outside < top].max(initial=-1) + 1
    high = outside[outside > top].min(initial=len(power))
    falls = low > 0 and high < len(power) and max(power[low - 1], power[high]) < power[top]
    if high - low > 3 and falls:
        # The top of a broad peak is ragged, so its highest bin says little.
        return float(np.average(np.arange(low, high), weights=power[low:high] - _CROWN * power[top]))
    before, at, after = np.maximum(power[top - 1 : top + 2], 0) ** _PARABOLIC
    return float(top + np.clip((after - before) / (2 * at - before - after) / 2, -1, 1))


def _placed(vector: Complexes, used: Flags) -> Complexes:
    shape = np.full(len(used), complex(np.nan, np.nan))
    shape[used] = vector / vector[np.argmax(np.abs(vector))]
    return shape
