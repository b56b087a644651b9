"""The full-precision covariance of rows seen a chunk at a time, and errors against it."""

import numpy as np

from dibit_aggregator.answers.covariance import readout
from dibit_aggregator.fold import moments
from dibit_aggregator.fold.from_rows import of_rows
from dibit_protocol.decoded import Rows
from dibit_protocol.values import Floats


class Reference:
    """What pandas would give for all the rows together."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self._total: list[moments.Moments] = []

    def add(self, values: Floats) -> None:
        if len(values):
            self._total = [moments.merge([*self._total, of_rows(Rows(values, np.zeros_like(values)))])]

    def result(self, centred: bool = True) -> readout.Readout:
        return readout.read_out(self._total[0], centred) if self._total else readout.empty(self._channels)


def operator_error(estimate: Floats, truth: Floats) -> float:
    """‖estimate − truth‖ in the operator norm, or NaN if an entry is undefined."""
    return float(np.linalg.norm(estimate - truth, 2)) if np.isfinite(estimate - truth).all() else np.nan
