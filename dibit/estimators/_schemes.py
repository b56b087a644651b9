"""The service's two schemes, run through its own encoders, decoders and moments."""

import numpy as np
from numpy.typing import ArrayLike

from dibit._local.pipeline import Pipeline
from dibit.estimators._arguments import (
    checked_count,
    checked_factor,
    checked_rows,
    checked_scale,
    checked_seed,
    column_names,
    dither_key,
)
from dibit.estimators._levels import two_bit
from dibit_protocol.errors import InputError
from dibit_protocol.kinds.online import C, warmup_rows
from dibit_protocol.values import Floats
from dibit_sensor.framer import Framer

_SENSOR = "estimators"


def online(
    rows: ArrayLike,
    c: float = C,
    *,
    horizon: int | None = None,
    warmup: int | None = None,
    warmup_scale: ArrayLike | None = None,
    seed: int | None = None,
) -> Floats:
    """Σ̃_on = (1/n)·[Σ XXᵀ + Σ ẊẊᵀ] − ((n − n0)/4n)·Λ̃², which sees each row once.

    The first `warmup` (n0) rows, ⌈3 ln N⌉ by default, count exactly and set λ̃_j = c·sqrt(mean(X_ij²)·ln N).
    The rest are coded as in `two_bit`. `horizon` (N) defaults to the number of rows. Choose it when rows
    can't be buffered. Assumes zero mean, and that the spread stays as it was during the warm-up. NaN marks
    a missing value.

    With `warmup_scale`, no row goes exactly: the warm-up is coded by `two_bit` at that common scale, which
    should bound the values, and λ̃ comes from its estimate. This variant takes no missing values.

    >>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [3, 1]
    >>> np.diag(online(rows, seed=0)).round().tolist()
    [9.0, 1.0]
    >>> np.diag(online(rows, warmup_scale=9, seed=0)).round().tolist()
    [9.0, 1.0]
    """
    values = checked_rows(rows, gaps=warmup_scale is None)
    names = column_names(values.shape[1])
    c = checked_factor(c, "c")
    seed = checked_seed(seed)
    horizon = max(len(values), 2) if horizon is None else checked_count(horizon, "horizon", 2)
    warmup = warmup_rows(horizon) if warmup is None else checked_count(warmup, "warmup", 1)
    if warmup_scale is None:
        _check_warmup(values, warmup)
        return _run(Framer(_SENSOR, names, "online", horizon=horizon, warmup=warmup, c=c, seed=seed), values)

    common = checked_scale(warmup_scale, len(names), "warmup_scale")
    early = two_bit(values[:warmup], common, seed=seed)
    if len(values) <= warmup:
        return early
    # A variance is 2λ²/n0 for each value that reached an outer level. A small channel often has none, and
    # a scale of zero would erase it, so one more is counted.
    deviation = np.sqrt(np.diag(early) + 2 * common * common / warmup)
    # One row of those deviations gives the framer its scale. It counts as sent, so it stays out of the sums.
    framer = Framer(_SENSOR, names, "online", horizon=horizon, warmup=1, c=c)
    framer.resume(1, dither_key(seed, "after warm-up"))
    late = _run(framer, np.vstack([deviation, values[warmup:]]))
    return late + (early - late) * (warmup / len(values))


def adaptive(
    rows: ArrayLike, *, centred: bool = True, seed: int | None = None, bits: float | None = None
) -> Floats:
    """dibit's own scheme: cov(Y) − diag(mean(step²)/12), where Y = Q(X + u) − u and u is uniform dither.

    In each block of 128 rows, the four levels span each channel's own range, a `step` of a third of it
    apart, and a few spikes go exactly. Nothing is clipped, so it is unbiased for `numpy.cov` of the rows,
    or for their second moment if not `centred`. It assumes nothing of the signal: choose it for measured
    data. The ranges cost 1/8 bit per value. NaN marks a missing value; a pair of channels that shares too
    few rows gets NaN.

    With `bits`, from 0.25 to 8, the steps are instead the finest whose entropy-coded frames fit that many
    bits per value. It is as unbiased, and several times more accurate on smooth or bursty signals.

    >>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [3, 1] + 1000
    >>> np.diag(adaptive(rows, seed=0)).round().tolist()
    [9.0, 1.0]
    >>> np.diag(adaptive(rows, bits=1, seed=0)).round().tolist()
    [9.0, 1.0]
    """
    values = checked_rows(rows, least=2 if centred else 1, gaps=True)
    framer = Framer(_SENSOR, column_names(values.shape[1]), "adaptive", seed=checked_seed(seed), bits=bits)
    return _run(framer, values, centred)


def _check_warmup(values: Floats, warmup: int) -> None:
    moving = np.abs(values) > 0
    erased = moving.any(axis=0) & ~moving[:warmup].any(axis=0)
    if erased.any():
        raise InputError(
            f"Channel {erased.argmax()} is zero or missing throughout the {warmup} rows of the warm-up, so a "
            "scale of zero would erase its later values. Pass a longer warmup, or use estimators.adaptive."
        )


def _run(framer: Framer, values: Floats, centred: bool = False) -> Floats:
    pipeline = Pipeline(framer)
    pipeline.add_all(values)
    return pipeline.result(centred).covariance
