"""The paper's estimators under triangular dither, and the full-precision one that they are judged by."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dibit.estimators._arguments import checked_factor, checked_rows, checked_scale, dither_key
from dibit_protocol.coding import dither, quantizers
from dibit_protocol.values import Floats


def sample(rows: ArrayLike, *, seed: int | None = None) -> Floats:
    """Σ̂ = (1/n) Σ XXᵀ, the second moment in full precision: the yardstick for the others.

    It is the covariance if the mean is zero. Nothing is random, so `seed` has no effect.

    >>> sample([[1, 2], [-1, 0]]).tolist()
    [[1.0, 1.0], [1.0, 2.0]]
    """
    values = checked_rows(rows)
    return values.T @ values / len(values)


def multi_bit(rows: ArrayLike, scale: ArrayLike, *, seed: int | None = None) -> Floats:
    """Σ̃_mb = (1/n) Σ ẊẊᵀ − (λ²/4)·I, where Ẋ = Q_λ(X + λτ) and τ is triangular on (−1, 1).

    Q_λ has as many levels, `scale` (λ) apart, as the values need. So it is unbiased at any scale, but takes
    more than two bits. Choose it to tell the cost of noise from that of clipping. Assumes zero mean.

    >>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [3, 1]
    >>> np.diag(multi_bit(rows, scale=1, seed=0)).round().tolist()
    [9.0, 1.0]
    """
    values = checked_rows(rows)
    return _corrected(quantizers.multi_bit, values, checked_scale(scale, values.shape[1]), seed)


def two_bit(rows: ArrayLike, scale: ArrayLike, *, seed: int | None = None) -> Floats:
    """Σ̃_2b = (1/n) Σ ẊẊᵀ − (λ²/4)·I, where Ẋ = Q_λ,2b(X + λτ) is ±λ/2 or ±3λ/2 and τ is triangular.

    It is unbiased while no value lies beyond ±`scale` (λ); larger ones are clipped. Choose it when the size
    of the signal is known in advance: for Gaussian rows of variance 1, λ = 0.65·sqrt(ln n) is about best.
    `scale` may also be one number per channel. Assumes zero mean.

    >>> rows = np.random.default_rng(0).uniform(-3, 3, size=(20_000, 2))
    >>> np.diag(two_bit(rows, scale=3, seed=0)).round().tolist()
    [3.0, 3.0]
    """
    values = checked_rows(rows)
    return _corrected(quantizers.two_bit, values, checked_scale(scale, values.shape[1]), seed)


def parameter_free(rows: ArrayLike, shrink: float = 1, *, seed: int | None = None) -> Floats:
    """Σ̃(s), the paper's main estimator: `two_bit` with λ_j = s·max_i |X_ij| for each channel.

    At `shrink` (s) = 1 it is Σ̃, which is unbiased. A smaller one trades noise for clipping: the paper
    advises 0.8 to 0.9 in general and 0.5 for Gaussian rows. Choose it when all rows are at hand and the
    channels differ in size. Assumes zero mean and light tails, as one spike sets its channel's scale.

    >>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [3, 1]
    >>> np.diag(parameter_free(rows, seed=0)).round().tolist()
    [9.0, 1.0]
    """
    values = checked_rows(rows)
    scale = checked_factor(shrink, "shrink") * np.abs(values).max(axis=0)
    return _corrected(quantizers.two_bit, values, scale, seed)


def _corrected(
    quantize: Callable[[Floats, Floats], Floats], values: Floats, scale: Floats, seed: int | None
) -> Floats:
    coded = quantize(values + scale * dither.triangular(dither_key(seed, "levels"), values.shape), scale)
    estimate: Floats = coded.T @ coded / len(values) - np.diag(scale * scale / 4)
    return estimate
