"""The estimators as the paper's simulations set them up, each under the name that its curve has."""

import math
from collections.abc import Callable
from typing import NamedTuple

from dibit import estimators
from dibit_protocol.values import Floats


class Method(NamedTuple):
    """A function of `dibit.estimators`, with its C or its shrink (s) if it has one."""

    estimator: str
    setting: float | None = None

    def __call__(self, rows: Floats, seed: int) -> Floats:
        function: Callable[..., Floats] = getattr(estimators, self.estimator)
        if self.setting is None:
            return function(rows, seed=seed)
        if self.estimator in FIXED_SCALE:
            return function(rows, self.setting * math.sqrt(math.log(len(rows))), seed=seed)
        return function(rows, self.setting, seed=seed)


# These take λ = C·sqrt(ln n), with a C that must be tuned to the covariance.
FIXED_SCALE = ("sign_dithered", "two_bit")
SAMPLE = Method("sample")
ADAPTIVE = Method("adaptive")


def parameter_free(shrink: float) -> Method:
    return Method("parameter_free", shrink)


def online(c: float) -> Method:
    return Method("online", c)
