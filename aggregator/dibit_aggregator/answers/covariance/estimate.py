"""An estimate, and what can be done with it. Routes, commands and the client all use this one class."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from dibit_aggregator.answers.covariance import linalg
from dibit_aggregator.answers.covariance.linalg import Components
from dibit_aggregator.answers.display import plots
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.display.table import (
    Grid,
    Room,
    Table,
    about_period,
    counted,
)
from dibit_aggregator.answers.shapes import (
    CountMatrix,
    Matrix,
    Period,
    Vector,
)
from dibit_protocol.errors import DibitError, InputError
from dibit_protocol.header import Scheme
from dibit_protocol.labels import in_order
from dibit_protocol.names import public
from dibit_protocol.values import MAX_VALUE, Flags, Floats, Indices, listing

__all__ = ["Components", "Estimate"]

_TABLES = ("covariance", "correlation", "standard_error", "counts", "nearest_psd", "precision")
_WAY_OUT = "Wait for more rows, or leave channels out with estimate.drop(name)."


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Shown):
    """A stream's covariance and how far it can be trusted. NaN stands where a value is undefined.

    `Client.estimate` returns one. Made by hand, it looks like this:

    >>> estimate = Estimate(
    ...     stream="plant", scheme="adaptive", channels=["x", "y"], n=1000, mean=np.array([10.0, 0.0]),
    ...     covariance=np.array([[4.0, 1.0], [1.0, 1.0]]),
    ...     standard_error=np.zeros((2, 2)), counts=np.full((2, 2), 1000),
    ... )
    >>> estimate
    <Estimate 'plant': adaptive, 2 channels, 1,000 rows>
    >>> estimate.correlation.tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    >>> estimate.components(1).explained.round(2).tolist()
    [0.86]
    >>> round(estimate.mahalanobis({"x": 12, "y": -1}, shrinkage=0), 6)
    2.0
    """

    stream: str
    scheme: Scheme
    channels: list[str]
    n: int
    """Rows."""
    mean: Vector
    """(channels,)"""
    covariance: Matrix
    """(channels, channels), as are `standard_error` and `counts`."""
    standard_error: Matrix
    """The standard deviation that quantization adds to each entry."""
    counts: CountMatrix
    """Rows in which both channels have a value."""
    centred: bool = True
    """False for a second moment about zero, the online scheme's default."""
    bits_per_entry: float | None = None
    warnings: list[str] = field(default_factory=list)
    span: Period | None = None
    """The times of the earliest and latest row that it covers, in seconds since 1970."""
    waiting_rows: int = 0
    """An array stream's rows that wait for a partner, and so are not in `n`."""
    waiting_for: dict[str, int] = field(default_factory=dict)
    """How many of them each sensor has yet to send."""
    left_out: int = 0
    """Rows that a window leaves out at its edges, as they are stored together with rows outside it."""
    start: float | None = None
    """In a series, where its interval begins, in seconds since 1970."""
    stop: float | None = None
    """Where it ends. A row at that very time belongs to the next."""

    def __repr__(self) -> str:
        sizes = [counted(len(self.channels), "channel"), counted(self.n, "row")]
        if self.warnings:
            sizes.append(counted(len(self.warnings), "warning"))
        return f"<Estimate {self.stream!r}: {self.scheme}, {', '.join(sizes)}>"

    @property
    def correlation(self) -> Floats:
        """Within ±1, with 1 on the diagonal. NaN for a channel whose variance is undefined or not above 0."""
        return linalg.correlation(self.covariance)

    @property
    def effective_rank(self) -> float:
        """r(Σ), the trace over the operator norm, of `nearest_psd()`: from 1 to the number of channels.

        NaN if nothing varies, or if two channels have no covariance.
        """
        try:
            values = linalg.eigenvalues(self.nearest_psd())
        except InputError:
            return np.nan
        return float(np.maximum(values, 0).sum() / values[0]) if values.any() else np.nan

    @property
    def default_shrinkage(self) -> float:
        """What `precision` and `mahalanobis` use unless told otherwise. Raises where they do."""
        self._check_variances()
        self._check_pairs()
        return linalg.default_shrinkage(self.covariance, self.standard_error, self.counts)

    def nearest_psd(self) -> Floats:
        """The covariance without the negative eigenvalues that noise correction and gaps can leave.

        Nearness is measured in each channel's own units, so small channels keep their digits beside large
        ones. A matrix that needs no repair comes back as it is. A channel of undefined variance stays NaN;
        two others that have no covariance raise InputError.
        """
        self._check_pairs()
        defined = ~np.isnan(np.diag(self.covariance))
        part = np.ix_(defined, defined)
        found = np.full(self.covariance.shape, np.nan)
        found[part] = linalg.nearest_psd(self.covariance[part], self.standard_error[part])
        return found

    def components(self, count: int | None = None, *, standardize: bool = False) -> Components:
        """The first `count` principal components of `nearest_psd()`, or as many as there are.

        `standardize` takes those of the correlation, which suits channels in different units. A channel of
        undefined variance takes no part and is NaN in `vectors`, as is a constant one when standardized.
        """
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise InputError(f"count is a number of components, 1 or more, not {count!r}.")
        matrix = self.nearest_psd()
        variance = np.diag(self.covariance)
        used = variance > 0 if standardize else ~np.isnan(variance)
        matrix = matrix[np.ix_(used, used)]
        found = linalg.components(linalg.correlation(matrix) if standardize else matrix)
        vectors = np.full((len(matrix), len(used)), np.nan)
        vectors[:, used] = found.vectors
        return Components(found.variances[:count], found.explained[:count], vectors[:count])

    def precision(self, shrinkage: float | None = None) -> Floats:
        """The inverse of (1 − shrinkage)·S + shrinkage·diag(S), where S is `nearest_psd()`.

        `shrinkage` runs from 0, the plain inverse, to 1, which ignores all correlation. The default grows
        with sampling and quantization noise. Constant or undefined channels raise InputError.
        """
        whitener = self._whitener(shrinkage)
        return whitener @ whitener.T

    def mahalanobis(self, rows: Any, shrinkage: float | None = None) -> Floats | float:
        """How far rows lie from the mean under `precision(shrinkage)`; from zero if not `centred`.

        One row gives a float, and rows shaped (rows, channels) an array. Whatever carries the channels'
        names is matched by name. The distance is not squared. It is NaN for a row with a missing value.
        """
        values = _as_values(rows, self.channels)
        whitener = self._whitener(shrinkage)
        apart = values - self.mean if self.centred else values
        # Squares of the whitened values could overflow.
        found: Floats = np.hypot.reduce(apart @ whitener, axis=-1, initial=0)
        return float(found) if values.ndim == 1 else found

    def drop(self, *channels: str) -> "Estimate":
        """The same estimate without the named channels."""
        if unknown := [str(name) for name in channels if name not in self.channels]:
            raise InputError(f"There is no channel {listing(unknown)} among {listing(self.channels)}.")
        kept = [index for index, name in enumerate(self.channels) if name not in channels]
        if not kept:
            raise InputError("An estimate needs one channel or more, and this would drop them all.")
        part = np.ix_(kept, kept)
        return replace(
            self,
            channels=[self.channels[index] for index in kept],
            mean=self.mean[kept],
            covariance=self.covariance[part],
            standard_error=self.standard_error[part],
            counts=self.counts[part],
        )

    def to_frame(self, what: str = "covariance") -> Any:
        """A pandas DataFrame labelled by channel on both axes.

        `what` is covariance, correlation, standard_error, counts, nearest_psd or precision.
        """
        if what not in _TABLES:
            raise InputError(f"There is no table {what!r}. Choose from {', '.join(_TABLES)}.")
        matrix = getattr(self, what)
        matrix = matrix() if callable(matrix) else matrix
        return import_pandas().DataFrame(matrix, index=self.channels, columns=self.channels, copy=True)

    def _table(self, room: Room) -> Table:
        facts = [self.scheme, f"n = {self.n:,}", f"{len(self.channels)} channels"]
        if self.bits_per_entry:
            facts.append(f"{self.bits_per_entry:.3f} bits per value")
        above = about_period(self.span)
        if self.left_out:
            above.append(f"{self.left_out:,} rows at the window's edges are left out.")
        if self.waiting_rows:
            whom = ", ".join(f"{sensor} ({rows:,})" for sensor, rows in self.waiting_for.items())
            above.append(f"{self.waiting_rows:,} rows are waiting for {whom or 'folding'}.")
        table = Table(f"{self.stream}: {', '.join(facts)}", above)
        if not self.n:
            return table
        deviation = linalg.deviations(self.covariance.real)
        relative = self.standard_error / deviation[:, None] / deviation
        below = []
        if np.isfinite(relative).any():
            below.append(f"Largest standard error: {np.nanmax(relative):.2g} in units of correlation.")
        what = "Covariance" if self.centred else "Second moment about zero"
        grid = Grid(self.channels, self.covariance, self.correlation.real, self.mean, self.standard_error)
        return table._replace(caption=f"{what}, coloured by correlation", body=grid, below=below)

    def _draw(self, channels: Sequence[str]) -> Any:
        at = plots.chosen(self.channels, channels)
        what = "Correlation"
        values = self.correlation[np.ix_(at, at)]
        if np.iscomplexobj(values):
            what = "Size of the correlation"
            values = np.abs(values)
        names = [self.channels[index] for index in at]
        return plots.heat_map(f"{what}: {self.stream}, {self.n:,} rows", names, values)

    def _whitener(self, shrinkage: float | None) -> Floats:
        if shrinkage is None:
            shrinkage = self.default_shrinkage
        elif not isinstance(shrinkage, Real) or not 0 <= float(shrinkage) <= 1:
            raise InputError(f"shrinkage lies from 0 to 1, not at {shrinkage!r}.")
        self._check_variances()
        whitener, dependent = linalg.whitener(self.nearest_psd(), float(shrinkage))
        if len(dependent):
            raise InputError(
                f"The covariance has no inverse, as a combination of {self._named(dependent)} has no "
                "variance. Pass a larger shrinkage, or none for the default."
            )
        return whitener

    def _check_variances(self) -> None:
        variance = np.diag(self.covariance)
        for faulty, cause in (
            (np.isnan(variance), "too few rows define the variance of {}"),
            (variance == 0, "nothing varies in {}"),
            (variance < 0, "quantization noise hides the variance of {}"),
        ):
            if faulty.any():
                raise InputError(
                    f"The covariance has no inverse, as {cause.format(self._named(faulty))}. {_WAY_OUT}"
                )

    def _check_pairs(self) -> None:
        defined = ~np.isnan(np.diag(self.covariance))
        pairs = np.argwhere(np.triu(np.isnan(self.covariance) & np.outer(defined, defined)))
        if len(pairs):
            first, second = (self.channels[index] for index in pairs[0])
            others = f" (one of {len(pairs)} such pairs)" if len(pairs) > 1 else ""
            raise InputError(
                f'Channels "{first}" and "{second}" share too few rows for a covariance{others}. {_WAY_OUT}'
            )

    def _named(self, which: Flags | Indices) -> str:
        return listing([self.channels[index] for index in np.arange(len(self.channels))[which]])


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise DibitError("to_frame needs pandas. Install it with: pip install pandas") from None
    return pandas


def _as_values(rows: Any, channels: list[str]) -> Floats:
    """Rows in the order of `channels`, shaped (channels,) or (rows, channels), with NaN for missing."""
    if isinstance(rows, Iterator):
        rows = list(rows)
    if type(rows) in (list, tuple):
        rows = [in_order(row, channels) for row in rows]
    else:
        rows = in_order(rows, channels)
    try:
        found = np.ma.asarray(rows)
        if found.dtype.kind not in "fiubO":
            raise TypeError
        values: Floats = np.ma.filled(found.astype(np.float64), np.nan)
    except (TypeError, ValueError, OverflowError):
        raise InputError("Rows hold numbers, equally many each, with NaN or None for missing.") from None
    if values.shape == (0,):
        return np.empty((0, len(channels)))
    if values.ndim not in (1, 2) or values.shape[-1] != len(channels):
        raise InputError(
            f"The rows are shaped {values.shape}, but the estimate has {len(channels)} channels."
        )
    if (beyond := np.flatnonzero(np.abs(values) > MAX_VALUE)).size:
        raise InputError(
            f'{values.flat[beyond[0]]:g} in channel "{channels[beyond[0] % len(channels)]}" is beyond '
            f"±{MAX_VALUE:g}. Pass NaN for a missing value."
        )
    return values
