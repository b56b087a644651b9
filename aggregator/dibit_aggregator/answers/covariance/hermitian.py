"""The estimate of complex channels, put together from that of their parts."""

from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import numpy as np

from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_protocol.errors import InputError
from dibit_protocol.names import public
from dibit_protocol.parts import part_names, whole_names


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComplexEstimate(Estimate):
    """`mean`, `covariance` and `correlation` are complex, with x_i·conj(x_j) in [i, j] as in `numpy.cov`.

    `standard_error` is the root of an error's mean squared size. Analysis is done on `parts`.

    >>> import dibit
    >>> with dibit.Sensor(url, "antennas", ["a", "b"], complex=True) as sensor:
    ...     sensor.add_many([[1, 1j], [-1, -1j]])
    >>> estimate = dibit.Client(url).estimate("antennas")
    >>> complex(estimate.covariance[1, 0])
    2j
    >>> estimate.parts.channels
    ['a.re', 'a.im', 'b.re', 'b.im']
    """

    parts: Estimate
    """The estimate of the real and imaginary parts, as twice as many real channels."""

    @classmethod
    def of(cls, parts: Estimate) -> "ComplexEstimate":
        real, imag = slice(0, None, 2), slice(1, None, 2)
        matrix, error = parts.covariance, parts.standard_error
        # The errors of the four products are uncorrelated, and on the diagonal the imaginary two cancel.
        mixed = np.hypot(error[imag, real], error[real, imag])
        np.fill_diagonal(mixed, 0)
        real_part = matrix[real, real] + matrix[imag, imag]
        imaginary_part = matrix[imag, real] - matrix[real, imag]
        return replace(
            cls(**{each.name: getattr(parts, each.name) for each in fields(Estimate)}, parts=parts),
            channels=whole_names(parts.channels),
            mean=parts.mean[real] + 1j * parts.mean[imag],
            covariance=real_part + 1j * imaginary_part,
            standard_error=np.hypot(np.hypot(error[real, real], error[imag, imag]), mixed),
            counts=parts.counts[real, real],
        )

    @property
    def correlation(self) -> Any:
        """Of size 1 at most. NaN for a channel whose variance is undefined or not above 0."""
        variance = np.diag(self.covariance).real
        scale = 1 / np.sqrt(np.where(variance > 0, variance, np.nan))
        found = self.covariance * scale[:, None] * scale
        return found * (1 / np.maximum(np.abs(found), 1))

    def mahalanobis(self, rows: Any, shrinkage: float | None = None) -> NoReturn:
        self._check_pairs()

    def drop(self, *channels: str) -> "ComplexEstimate":
        super().drop(*channels)
        return self.of(self.parts.drop(*part_names(channels)))

    def _check_pairs(self) -> NoReturn:
        """Every analysis begins with one of these checks."""
        raise InputError(
            "This analysis is for real channels, and these are complex. Use estimate.parts, which has their "
            "real and imaginary parts as channels, or take estimate.covariance to NumPy."
        )

    _check_variances = _check_pairs

    @property
    def effective_rank(self) -> NoReturn:
        self._check_pairs()
