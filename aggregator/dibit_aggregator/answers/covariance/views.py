"""An estimate with its extras, and a history, as routes and commands give them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.shapes import (
    ABSENT,
    Absent,
    ComplexMatrix,
    ComplexVector,
    CountMatrix,
    Matrix,
    Number,
    Period,
    Vector,
    field_types,
)
from dibit_protocol.errors import InputError

Extra: TypeAlias = Literal["correlation", "psd", "components"]


@dataclass(frozen=True)
class ComponentsBody:
    variances: Vector
    explained: Vector
    vectors: Matrix
    """Only of the leading components, as all would be d² numbers."""
    effective_rank: float | None


@dataclass(frozen=True)
class Hermitian:
    """The estimate of complex channels."""

    channels: list[str]
    mean: ComplexVector
    covariance: ComplexMatrix
    standard_error: Matrix
    counts: CountMatrix


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimateBody(Estimate):
    """An extra that is undefined is null, and has a warning."""

    start: None = None
    stop: None = None
    correlation: Matrix | Absent | None = ABSENT  # type: ignore[assignment]
    psd: Matrix | Absent | None = ABSENT
    components: ComponentsBody | Absent | None = ABSENT  # type: ignore[assignment]
    hermitian: Hermitian | Absent = ABSENT
    """Of complex channels, whose parts the other fields describe."""


@dataclass(frozen=True)
class Point:
    span: Period | None
    """The times of its earliest and latest row."""
    n: int
    mean: Vector
    variance: Vector
    eigenvalues: Vector
    distance: Number
    """The worst entry's change from the reference, in its units."""


@dataclass(frozen=True)
class History:
    stream: str
    channels: list[str]
    reference: Period | None
    """The times of the reference's earliest and latest row."""
    points: list[Point]
    warnings: list[str]


def describe(
    estimate: Estimate, include: Collection[Extra] = (), count: int = 10, standardize: bool = False
) -> EstimateBody:
    """`count` and `standardize` apply to the components."""
    if isinstance(estimate, ComplexEstimate):
        whole = Hermitian(**{name: getattr(estimate, name) for name in field_types(Hermitian)})
        return replace(describe(estimate.parts, include, count, standardize), hermitian=whole)
    fields = {name: getattr(estimate, name) for name in field_types(Estimate)}
    for extra in dict.fromkeys(include):
        try:
            fields[extra] = _extra(estimate, extra, count, standardize)
        except InputError as error:
            fields[extra] = None
            fields["warnings"] = [*fields["warnings"], f"No {extra}: {error}"]
    return EstimateBody(**fields)


def _extra(estimate: Estimate, extra: Extra, count: int, standardize: bool) -> Matrix | ComponentsBody:
    if extra == "correlation":
        return estimate.correlation
    if extra == "psd":
        return estimate.nearest_psd()
    variances, explained, vectors = estimate.components(standardize=standardize)
    rank = float(1 / explained[0]) if explained[:1].sum() > 0 else None
    return ComponentsBody(variances, explained, vectors[:count], rank)
