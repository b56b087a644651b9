"""From the sums of fold/spectra.py to the densities that users read."""

from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold.moments import ratio
from dibit_aggregator.fold.spectra import Complexes, Shape, Spectra, hermitian
from dibit_protocol.values import Floats, Indices

# Segments that overlap by half have transforms that correlate by 1/6, in a broad signal and in the noise
# alike. That makes the variance of their mean this much larger.
OVERLAP = 1 + 2 / 6**2


class Densities(NamedTuple):
    """Shaped as in `Spectrum`. NaN stands where no segment defines a value."""

    frequencies: Floats
    density: Complexes
    standard_error: Floats
    noise_floor: Floats
    counts: Indices


def read_out(spectra: Spectra, index: int, shape: Shape, rate: float) -> Densities:
    """Number `index` of the stack as `scipy.signal.csd` scales it, less the known noise."""
    pairs, noise, cross, power, _ = (field[index] for field in spectra)
    bins = np.arange(shape.bins)
    alone = power[-1]
    power = power[:-1]
    if shape.complex:
        bins -= shape.segment // 2
        cross, power = cross[bins], power[bins]
    # Of a real signal, the bins at zero and at half the rate are real, and have no mirror image to take in.
    lone = (2 * bins % shape.segment == 0) & (not shape.complex)
    sides = np.where(lone | shape.complex, 1, 2)[:, None, None]
    scale = sides / rate / np.where(pairs > 0, pairs, np.nan)
    row = np.select([bins == 0, np.abs(bins) == 1], [1, 2])
    each = np.arange(shape.channels)
    floor = (noise[row] * scale)[:, each, each]
    density = hermitian(cross) * scale
    density[:, each, each] -= floor

    # In the symbols of fold/spectra.py, `power` is P, `own` is Q and `signal` is P − Q, so the error bars'
    # P − Q/2 is `signal` plus Q/2. Where the signal is too weak to tell from the noise's scatter, it is
    # taken as none, or an error bar would grow and shrink with the very error that it describes.
    own = alone * ratio(noise[row], noise[0]).mT
    # The scatter goes by V/Q, the segments that count: a few loud ones may hold most of the noise.
    signal = power - own
    doubt = own * np.minimum(3 * np.sqrt(ratio(alone, noise[0].T)), 2)
    signal = np.where(signal > doubt, signal - doubt * ratio(doubt, np.maximum(signal, doubt)), 0)
    # Roots first, as the product of two powers could overflow.
    half = np.sqrt(noise[row]) * np.sqrt(signal + own / 2)
    error = np.hypot(half, half.mT) * scale * np.sqrt(1 + (OVERLAP - 1) * (1 - 1 / np.maximum(pairs, 1)))
    error[np.flatnonzero(lone)[:, None], each, each] *= np.sqrt(2)
    frequencies = bins.astype(np.float64) * (rate / shape.segment)
    return Densities(frequencies, density, error, floor, pairs.astype(np.int64))
