"""The routes that read spectra, and what they give. Null stands for an undefined value."""

from typing import Annotated

from fastapi import Depends, Query, Request, Response
from pydantic import BaseModel, Field

from dibit_aggregator.answers.spectra import views
from dibit_aggregator.answers.spectra.spectrum import Band, Spectrum
from dibit_aggregator.api.shapes import Matrix, Span, Vector
from dibit_aggregator.api.shared.routing import Chosen, OneSensor, PathName, enter, new_router, reply
from dibit_aggregator.reads import spectra
from dibit_protocol.time_text import parse_width

router = new_router()


class _About(BaseModel):
    stream: str
    channels: list[str]
    segment: int
    sample_rate: float | None = Field(description="Without one, frequencies are in cycles per row.")
    complex: bool
    n: int = Field(description="Segments.")
    span: Span
    left_out: int
    warnings: list[str]
    frequencies: list[float]


class SpectrumBody(_About):
    density_real: list[Matrix] = Field(description="(frequencies, channels, channels), as are the next two.")
    density_imag: list[Matrix]
    standard_error: list[Matrix]
    noise_floor: Matrix = Field(description="(frequencies, channels)")
    counts: list[list[int]]


class Peak(BaseModel):
    frequency: float
    shape_real: Vector = Field(description="In each channel's own units, with the largest as 1.")
    shape_imag: Vector
    standardized_real: Vector = Field(description="The shape in units of each channel's spread.")
    standardized_imag: Vector
    level: float | None = Field(description="The first singular value there, in dB.")
    prominence: float


class Peaks(_About):
    singular_values: Matrix = Field(
        description="(curves, frequencies), in dB, of channels scaled to power 1."
    )
    noise_floor: Vector = Field(description="In dB on the same scale.")
    peaks: list[Peak]


class Delay(BaseModel):
    seconds: float | None = Field(description="Positive if b hears it later.")
    standard_error: float | None
    samples: float | None
    warnings: list[str]


class Pair(_About):
    pair: tuple[str, str]
    coherence: Vector
    phase: Vector = Field(description="The radians by which b leads a.")
    density_real: Vector
    density_imag: Vector
    standard_error: Vector
    power: Matrix = Field(description="(2, frequencies): each one's own density, as is `noise_floor`.")
    noise_floor: Matrix
    delay: Delay
    covariance_real: float | None = Field(default=None, description="Of a with b as it is `lag` later.")
    covariance_imag: float | None = None


class TrackBody(BaseModel):
    """From `start` to `mac`, each field has an item for every interval that has segments."""

    stream: str
    start: list[float]
    stop: list[float]
    n: list[int]
    frequency: Vector
    prominence: Vector
    mac: Vector
    warnings: list[str]


async def _band(
    low: Annotated[float | None, Query(description="The lowest frequency to look at, by its size.")] = None,
    high: Annotated[float | None, Query(description="The highest.")] = None,
) -> Band:
    return low, high


ChosenBand = Annotated[Band, Depends(_band)]


def _read(request: Request, stream: str, window: Chosen, sensor: str | None) -> Spectrum:
    with enter(request, "read", stream).folded(stream) as (connection, found):
        return spectra.spectrum(connection, found, window, sensor)


@router.get("/streams/{stream}/spectrum", response_model=SpectrumBody)
def get_spectrum(request: Request, stream: PathName, window: Chosen, sensor: OneSensor = None) -> Response:
    """The cross-spectral matrix from every whole segment so far, or from those in a window."""
    return reply(request, _read(request, stream, window, sensor).to_content())


@router.get("/streams/{stream}/spectrum/peaks", response_model=Peaks)
def get_peaks(
    request: Request,
    stream: PathName,
    window: Chosen,
    band: ChosenBand,
    sensor: OneSensor = None,
    count: Annotated[int | None, Query(ge=1, description="How many of the most prominent to give.")] = None,
    curves: Annotated[int, Query(ge=0, description="How many singular values to give.")] = 3,
) -> Response:
    """The singular values, and their peaks with each one's shape."""
    return reply(request, views.peaks(_read(request, stream, window, sensor), count, band, curves))


@router.get("/streams/{stream}/spectrum/pair", response_model=Pair)
def get_pair(
    request: Request,
    stream: PathName,
    window: Chosen,
    band: ChosenBand,
    a: Annotated[str, Query(description="A channel.")],
    b: Annotated[str, Query(description="Another.")],
    sensor: OneSensor = None,
    lag: Annotated[float | None, Query(description="Seconds, at which to give their covariance.")] = None,
) -> Response:
    """Coherence, phase and the delay between two channels. The band applies to the delay."""
    return reply(request, views.pair(_read(request, stream, window, sensor), a, b, band, lag))


@router.get("/streams/{stream}/spectrum/track", response_model=TrackBody)
def get_track(
    request: Request,
    stream: PathName,
    window: Chosen,
    near: Annotated[float, Query(description="The mode's frequency, roughly.", allow_inf_nan=False)],
    sensor: OneSensor = None,
    within: Annotated[
        float | None, Query(description="How far from it to look; 15% of it if absent.")
    ] = None,
    every: Annotated[str | None, Query(description="The length of an interval, such as 30m.")] = None,
) -> Response:
    """One mode's frequency over time."""
    width, zone = None if every is None else parse_width(every), request.query_params.get("timezone")
    with enter(request, "read", stream).folded(stream) as (connection, found):
        track = spectra.follow(
            connection, found, window, sensor, near=near, within=within, every=width, timezone=zone
        )
    return reply(request, vars(track))
