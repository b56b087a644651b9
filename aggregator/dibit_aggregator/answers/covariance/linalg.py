"""Linear algebra on covariance matrices, shaped (channels, channels), with NaN for undefined entries.

Channels come in any units, so one variance may be 1e48 times another. Rounding at the size of the largest
would swamp the rest, so repairs and inverses work in each channel's own units.
"""

from typing import NamedTuple

import numpy as np

from dibit_protocol.names import public
from dibit_protocol.values import Floats, Indices

_EPSILON = float(np.finfo(np.float64).eps)
# An eigenvalue down to this share of the largest comes out of one decomposition with ten good digits.
_RESOLVED = 1e-6


@public
class Components(NamedTuple):
    """Principal components, the largest first."""

    variances: Floats
    """(count,), none negative."""
    explained: Floats
    """(count,), as fractions of the total variance. NaN if that is zero."""
    vectors: Floats
    """(count, channels). Each has length 1, and its entry of largest size is positive."""


def deviations(covariance: Floats) -> Floats:
    """Standard deviations, with NaN where the variance is not positive."""
    variance = np.diag(covariance)
    found: Floats = np.sqrt(np.where(variance > 0, variance, np.nan))
    return found


def correlation(covariance: Floats) -> Floats:
    deviation = deviations(covariance)
    found: Floats = np.clip(covariance / np.outer(deviation, deviation), -1, 1)
    np.fill_diagonal(found, np.where(np.isnan(deviation), np.nan, 1))
    return found


def eigenvalues(covariance: Floats) -> Floats:
    """Descending, and unrepaired. Channels of undefined variance are left out; undefined pairs count as 0.

    >>> eigenvalues(np.diag([1.0, np.nan, 4.0])).tolist()
    [4.0, 1.0]
    """
    variance = np.diag(covariance)
    defined = np.flatnonzero(~np.isnan(variance))
    # With the largest channels first, LAPACK's rounding spares the small eigenvalues.
    order = defined[np.argsort(-np.abs(variance[defined]))]
    return np.linalg.eigvalsh(np.nan_to_num(covariance[np.ix_(order, order)]))[::-1].astype(np.float64)


def distance(covariance: Floats, reference: Floats) -> float:
    """The worst entry, max |S_ij − R_ij| / sqrt(R_ii·R_jj), over the entries that both define.

    A channel that is constant in the reference has no unit and is left out. NaN if no entry is left.

    >>> distance(np.diag([6.0, 1.0]), np.diag([4.0, 0.0]))
    0.5
    """
    deviation = deviations(reference)
    with np.errstate(over="ignore"):
        apart = np.abs(covariance - reference) / np.outer(deviation, deviation)
    return float(np.minimum(np.fmax.reduce(apart, axis=None, initial=np.nan), np.finfo(np.float64).max))


def nearest_psd(covariance: Floats, standard_error: Floats) -> Floats:
    """The nearest semidefinite matrix in the Frobenius norm, in each channel's own units. Takes no NaN."""
    # A variance that noise has brought close to zero is no unit: its channel would outweigh all others.
    unit = np.sqrt(np.fmax(np.abs(np.diag(covariance)), np.diag(standard_error)))
    varying = np.ix_(unit > 0, unit > 0)
    units = np.outer(unit, unit)[varying]
    found = np.zeros(covariance.shape)
    found[varying] = covariance[varying]
    values, vectors = np.linalg.eigh(found[varying] / units)
    if len(values) and values[0] < -_rounding(values):
        root = vectors * np.sqrt(np.maximum(values, 0))
        found[varying] = root @ root.T * units
    return found


def components(psd: Floats) -> Components:
    """All components of a semidefinite matrix without NaN."""
    varying = np.diag(psd) > 0
    count = int(varying.sum())
    variances, vectors = np.zeros(len(psd)), np.zeros(psd.shape)
    vectors[count:, ~varying] = np.eye(len(psd) - count)
    if not count:
        return Components(variances, np.full(len(psd), np.nan), vectors)
    variances[:count], vectors[:count, varying] = _spectrum(psd[np.ix_(varying, varying)])
    # Rounded, so that of two entries equal in size it is always the first that decides.
    leading = np.abs(vectors).round(9).argmax(axis=1)
    vectors *= np.sign(vectors[np.arange(len(psd)), leading])[:, None]
    return Components(variances, variances / variances.sum(), vectors + 0.0)


def _spectrum(psd: Floats) -> tuple[Floats, Floats]:
    """Descending eigenvalues, and eigenvectors as rows, however unequal the positive diagonal is.

    One decomposition resolves only the largest. The next are those of S·(S + σI)⁻¹, which has the same
    vectors, maps λ to λ/(λ + σ), and can be formed in the channels' own units; σ steps down until done.
    """
    variance = np.sort(np.diag(psd))[::-1]
    values, vectors = (each[..., ::-1] for each in np.linalg.eigh(psd))
    shift = values[0] * _RESOLVED
    done = first = np.count_nonzero(values > shift)
    while done < len(psd) and shift > _EPSILON * variance[-1]:
        # The variances that remain bound the eigenvalues that remain, which skips empty decades.
        shift = min(shift, variance[done:].sum())
        unit = np.sqrt(np.diag(psd) + shift)
        scaled, axes = np.linalg.eigh((psd + shift * np.eye(len(psd))) / np.outer(unit, unit))
        root = axes / np.sqrt(np.maximum(scaled, _rounding(scaled))) * (np.sqrt(shift) / unit)[:, None]
        rest, found = np.linalg.eigh(root @ root.T)
        values[done:] = shift * (1 / np.maximum(rest[done:], _RESOLVED) - 1)
        vectors[:, done:] = found[:, done:]
        shift *= _RESOLVED
        done += np.count_nonzero(values[done:] > shift)
    if first < len(psd):
        vectors = np.linalg.qr(vectors).Q
    return np.minimum.accumulate(np.maximum(values, 0)), vectors.T


def default_shrinkage(covariance: Floats, standard_error: Floats, counts: Indices) -> float:
    """How far to pull the correlations toward zero. Every variance must be positive, and no entry NaN.

    Ledoit and Wolf's rule for Gaussian rows, with quantization noise added to that of sampling, keeps the
    matrix close. An inverse needs more: no eigenvalue smaller than noise or gaps can have moved it.
    """
    deviation = deviations(covariance)
    found = correlation(covariance)
    noise = np.clip(np.nan_to_num(standard_error / np.outer(deviation, deviation)), 0, 1) ** 2
    pairs = ~np.eye(len(found), dtype=bool)
    error = ((1 + found**2) / np.maximum(counts, 1) + noise)[pairs].sum()
    signal = (found[pairs] ** 2).sum()
    if error >= signal:
        return 1.0
    values, vectors = np.linalg.eigh(found)
    # The standard error of the quadratic form along each eigenvector, were the entries' errors independent.
    weights = vectors**2
    moved = np.sqrt(2 * np.einsum("ik,ik->k", weights, noise @ weights))
    floor = (2 * moved - values).max()
    return float(min(max(error / signal, floor, 1e3 * _rounding(values)), 1))


def whitener(psd: Floats, shrinkage: float) -> tuple[Floats, Indices]:
    """W such that W·Wᵀ inverts (1 − shrinkage)·S + shrinkage·diag(S), and the channels that prevent it.

    Channels prevent it when a combination of them has no variance, and W is then of no use.
    """
    values, vectors = np.linalg.eigh(correlation(psd))
    values = (1 - shrinkage) * values + shrinkage
    least = _rounding(values)
    dependent = np.flatnonzero((vectors[:, values <= least] ** 2).sum(axis=1) > _RESOLVED)
    return vectors / np.sqrt(np.maximum(values, least)) / deviations(psd)[:, None], dependent


def _rounding(ascending: Floats) -> float:
    """The size below which an eigenvalue can't be told from zero."""
    return float(4 * len(ascending) * _EPSILON * abs(ascending[-1]))
