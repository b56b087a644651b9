"""Simulated signals with a known covariance."""

from typing import Literal, TypeAlias

import numpy as np

from dibit_protocol.errors import InputError
from dibit_protocol.values import MAX_VALUE, Floats

Distribution: TypeAlias = Literal["gaussian", "uniform", "heavy"]

# The fewest degrees of freedom for which Student's t has the fourth moment that a covariance needs.
_FREEDOM = 5


def paper_covariance(dim: int, a: float = 1.0, b: float = 0.2, c: float = 25.0) -> Floats:
    """The paper's Σ(a, b, c): `a` on the diagonal but for a first entry `c`, and `b` elsewhere.

    >>> paper_covariance(2).tolist()
    [[25.0, 0.2], [0.2, 1.0]]
    """
    matrix = np.full((dim, dim), float(b))
    np.fill_diagonal(matrix, a)
    matrix[0, 0] = c
    return matrix


class Signal:
    """Rows with zero mean and the given covariance. The rows don't depend on how many are drawn at once."""

    def __init__(
        self, covariance: Floats, distribution: Distribution = "gaussian", seed: int | list[int] | None = None
    ) -> None:
        if covariance.ndim != 2 or covariance.shape[0] != covariance.shape[1]:
            raise InputError(f"A covariance matrix is square, but this one is shaped {covariance.shape}.")
        size = np.abs(covariance).max()
        if not size <= MAX_VALUE or np.abs(covariance - covariance.T).max() > 1e-6 * size:
            raise InputError("A covariance matrix is finite and symmetric, but this one is not.")
        eigenvalues, vectors = np.linalg.eigh(covariance)
        if eigenvalues[0] < -1e-9 * size:
            raise InputError(
                f"A covariance matrix has no negative eigenvalue, but this one has {eigenvalues[0]:.3g}."
            )
        self._root = vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T
        self._distribution = distribution
        self._random = np.random.default_rng(seed)

    def draw(self, rows: int) -> Floats:
        """The next rows, shaped (rows, channels)."""
        shape = (rows, len(self._root))
        if self._distribution == "uniform":
            white = self._random.uniform(-(3**0.5), 3**0.5, shape)
        elif self._distribution == "heavy":
            white = self._random.standard_t(_FREEDOM, shape) * ((_FREEDOM - 2) / _FREEDOM) ** 0.5
        else:
            white = self._random.standard_normal(shape)
        mixed: Floats = white @ self._root
        return mixed
