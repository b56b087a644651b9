"""Every estimator of Chen and Ng (arXiv:2308.16059), and dibit's own, for rows in memory.

Each takes rows shaped (rows, channels) and returns a matrix shaped (channels, channels). The same `seed`
gives the same dither, and None a fresh one. The paper's estimators assume a mean of zero: they estimate the
second moment, and noise can leave it with negative eigenvalues. Only `adaptive` subtracts the mean.

Choose `adaptive` for measured data, and `parameter_free` for the paper's main result.

>>> import numpy as np
>>> rows = np.random.default_rng(0).normal(size=(20_000, 2)) * [3, 1]
>>> np.diag(parameter_free(rows, shrink=0.5, seed=0)).round().tolist()
[9.0, 1.0]
"""

from dibit.estimators._levels import multi_bit, parameter_free, sample, two_bit
from dibit.estimators._schemes import adaptive, online
from dibit.estimators._signs import (
    arcsine_correlation,
    sign_dithered,
    sign_parameter_free,
    sign_running_scale,
)

__all__ = [
    "adaptive",
    "arcsine_correlation",
    "multi_bit",
    "online",
    "parameter_free",
    "sample",
    "sign_dithered",
    "sign_parameter_free",
    "sign_running_scale",
    "two_bit",
]
