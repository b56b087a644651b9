"""What the routes take and give, as OpenAPI shows it. Times are seconds since 1970."""

from typing import Annotated, Any

from pydantic import BaseModel, Field

from dibit_protocol.header import Scheme

Vector = list[float | None]
Matrix = list[Vector]
Span = Annotated[tuple[float, float] | None, Field(description="The times of the earliest and latest row.")]


class Components(BaseModel):
    variances: Vector
    explained: Vector
    vectors: Matrix
    effective_rank: float | None


class EstimateBody(BaseModel):
    """Null stands for an undefined value."""

    stream: str
    scheme: Scheme
    channels: list[str]
    n: int
    mean: Vector
    covariance: Matrix
    standard_error: Matrix
    counts: list[list[int]]
    centred: bool
    bits_per_entry: float | None
    warnings: list[str]
    span: Span
    waiting_rows: int
    waiting_for: dict[str, int]
    left_out: int
    start: None
    stop: None
    correlation: Matrix | None = None
    psd: Matrix | None = None
    components: Components | None = None
    hermitian: dict[str, Any] | None = Field(
        default=None,
        description="Of complex channels, whose parts the other fields describe: channels, mean_real, "
        "mean_imag, covariance_real, covariance_imag, standard_error and counts.",
    )


class SeriesBody(BaseModel):
    """From `start` to `interval_warnings`, each field has an item for every interval."""

    stream: str
    scheme: Scheme
    channels: list[str]
    centred: bool
    every: int
    timezone: str | None
    start: list[float]
    stop: list[float]
    span: Matrix
    n: list[int]
    left_out: list[int]
    mean: Matrix
    noise: Matrix = Field(description="The mean variance that quantization added to a value.")
    covariance: list[Matrix]
    standard_error: list[Matrix]
    counts: list[list[list[int]]]
    interval_warnings: list[list[str]]
    complex: bool
    warnings: list[str]


class Kept(BaseModel):
    since: float
    until: float
    resolution: int = Field(description="Seconds. Windows here are exact at its multiples.")


class Resolution(BaseModel):
    stream: str
    declared: int | None
    kept: list[Kept]
    now: float


class Point(BaseModel):
    span: Span
    n: int
    mean: Vector
    variance: Vector
    eigenvalues: Vector
    distance: float | None = Field(description="The worst entry's change from the reference, in its units.")


class History(BaseModel):
    stream: str
    channels: list[str]
    reference: Span
    points: list[Point]
    warnings: list[str]
