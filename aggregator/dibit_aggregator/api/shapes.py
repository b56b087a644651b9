"""What the routes take and give, as OpenAPI shows it. Times are seconds since 1970."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field

from dibit_aggregator.store.tokens import Access
from dibit_aggregator.watching.watches import State
from dibit_protocol.header import Scheme
from dibit_protocol.values import check_stream_name

PathName = Annotated[str, AfterValidator(check_stream_name)]
Vector = list[float | None]
Matrix = list[Vector]
Span = Annotated[tuple[float, float] | None, Field(description="The times of the earliest and latest row.")]


class Problem(BaseModel):
    detail: str


class Health(BaseModel):
    status: Literal["ok"]


class About(BaseModel):
    wire: int = Field(description="The latest version of the wire format that it reads.")


class Acknowledgement(BaseModel):
    next_row: int = Field(description="Every frame of the run below this row number is on disk.")


class RunState(Acknowledgement):
    sensor: str
    key: str = Field(description="The dither key in hexadecimal.")
    rows: int


class Traffic(BaseModel):
    rows: int
    entries: int
    bytes: int = Field(description="Of every acknowledged request body, repeats included.")
    bits_per_entry: float | None
    wire_bytes: int = Field(description="With HTTP's headers and answers, for runs begun since release 1.1.")
    wire_bits_per_entry: float | None
    last_contact: float | None
    interval: float | None = Field(
        description="The longest pause between requests that a sensor has announced."
    )


class StreamInfo(Traffic):
    stream: str
    kind: Literal["pooled", "array"]
    scheme: Scheme
    channels: list[str]
    sensors: int
    sample_rate: float | None
    resolution: int | None = Field(description="Seconds: the width that is never merged away.")
    segment: int | None = Field(description="Rows in a segment, if it keeps spectra.")
    complex: bool = Field(description="`channels` are then the parts of complex ones: a.re, a.im and so on.")
    wait: float | None
    created: float


class ListedStream(StreamInfo):
    state: State | None = Field(description="That of its gravest watch, or null if it has none.")
    score: float | None
    causes: list[str]


class Streams(BaseModel):
    streams: list[ListedStream]
    now: float = Field(description="The aggregator's clock, which `last_contact` is by.")


class SensorInfo(Traffic):
    sensor: str
    channels: list[str] | None = Field(description="Those that it owns in an array.")
    runs: int
    next_row: int
    skipped_rows: int


class Sensors(BaseModel):
    sensors: list[SensorInfo]
    now: float


class Deleted(BaseModel):
    deleted: str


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


class TokenRequest(BaseModel):
    name: PathName
    access: Access
    stream: PathName | None = None


class TokenInfo(TokenRequest):
    created: float


class NewToken(TokenInfo):
    token: str


class Tokens(BaseModel):
    tokens: list[TokenInfo]
