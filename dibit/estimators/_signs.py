"""The estimators that keep only signs: the earlier work that the paper compares itself with."""

import numpy as np
from numpy.typing import ArrayLike

from dibit.estimators._arguments import checked_factor, checked_rows, checked_scale, dither_key
from dibit_protocol.coding import dither, quantizers
from dibit_protocol.errors import InputError
from dibit_protocol.values import Floats


def sign_dithered(rows: ArrayLike, scale: ArrayLike, *, seed: int | None = None) -> Floats:
    """Σ̂_na of Dirksen, Maly and Rauhut: (1/2n) Σ (Ẋ₁Ẋ₂ᵀ + Ẋ₂Ẋ₁ᵀ), where Ẋ_k = λ·sign(X + λτ_k).

    The two dithers τ_k are independent and uniform on (−1, 1). It is unbiased while no value lies beyond
    ±`scale` (λ). Choose it for one-bit hardware, or for values near ±λ, which it keeps exactly; on Gaussian
    rows `two_bit` does better. `scale` may also be one number per channel. Assumes zero mean.

    >>> sign_dithered([[1, -1], [-1, 1]], scale=1).tolist()
    [[1.0, -1.0], [-1.0, 1.0]]
    """
    values = checked_rows(rows)
    return _crossed(values, checked_scale(scale, values.shape[1]), seed)


def sign_running_scale(rows: ArrayLike, c: float, *, seed: int | None = None) -> Floats:
    """Σ̂_a of Dirksen and Maly: `sign_dithered` with λ_i = c·mean(‖X_k‖∞ for k < i)·sqrt(ln i) for row i.

    The first row is the paper's extra sample X_0, which only starts the mean. Choose it for one-bit hardware
    when the size of the signal is unknown. Assumes zero mean, a steady spread and channels of like size.

    >>> rows = np.random.default_rng(0).uniform(-3, 3, size=(20_000, 2))
    >>> np.diag(sign_running_scale(rows, c=0.5, seed=0)).round().tolist()
    [3.0, 3.0]
    """
    # X_0 is not coded and λ_1 is zero, so fewer rows would give zero whatever they held.
    values = checked_rows(rows, least=3)
    number = np.arange(1, len(values))
    peak = np.cumsum(np.abs(values[:-1]).max(axis=1)) / number
    scale = checked_factor(c, "c") * peak * np.sqrt(np.log(number))
    return _crossed(values[1:], scale[:, None], seed)


def sign_parameter_free(rows: ArrayLike, shrink: float = 1, *, seed: int | None = None) -> Floats:
    """Σ̂*, from the paper's concluding remarks: `sign_dithered` with λ_j = s·max_i |X_ij| for each channel.

    It is unbiased at `shrink` (s) = 1; a smaller one trades noise for clipping. Choose it over
    `parameter_free` when values crowd at their extremes. Assumes zero mean and light tails.

    >>> sign_parameter_free([[3, -1], [-3, 1]]).tolist()
    [[9.0, -3.0], [-3.0, 1.0]]
    """
    values = checked_rows(rows)
    return _crossed(values, checked_factor(shrink, "shrink") * np.abs(values).max(axis=0), seed)


def arcsine_correlation(rows: ArrayLike, *, seed: int | None = None) -> Floats:
    """The arcsine law, sin((π/2)·(1/n) Σ sign(X)·sign(X)ᵀ): the correlation from one bit per value.

    Signs carry no size, so there is no covariance to be had. Choose it when the correlation is enough.
    Assumes Gaussian rows with zero mean. There is no dither, so `seed` has no effect.

    >>> arcsine_correlation([[1, 5], [-2, -1], [3, -4]]).round(6).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    values = checked_rows(rows)
    live = values.any(axis=0)
    if not live.all():
        raise InputError(f"Channel {live.argmin()} is all zeros, so it has no correlation. Leave it out.")
    signs = quantizers.sign(values)
    return np.sin(np.pi / 2 * (signs.T @ signs / len(values)))


def _crossed(values: Floats, scale: Floats, seed: int | None) -> Floats:
    first, second = (
        scale * quantizers.sign(values + 2 * scale * dither.uniform(dither_key(seed, which), values.shape))
        for which in ("first sign", "second sign")
    )
    product: Floats = first.T @ second
    return (product + product.T) / (2 * len(values))
