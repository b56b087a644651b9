"""The routes that read spectra."""

from typing import Annotated

from fastapi import Depends, Query, Request, Response

from dibit_aggregator.answers.spectra import views
from dibit_aggregator.answers.spectra.spectrum import Band, Spectrum
from dibit_aggregator.answers.spectra.track import Track
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import Chosen, OneSensor, PathName, enter, new_router, reply
from dibit_aggregator.reads import spectra
from dibit_protocol.time_text import parse_width
from dibit_protocol.values import MAX_ROW

router = new_router()


async def _band(
    low: Annotated[float | None, Query(description="The lowest frequency to look at, by its size.")] = None,
    high: Annotated[float | None, Query(description="The highest.")] = None,
) -> Band:
    return low, high


ChosenBand = Annotated[Band, Depends(_band)]


def _read(request: Request, stream: str, window: Chosen, sensor: str | None) -> Spectrum:
    with enter(request, "read", stream).folded(stream) as (connection, found):
        return spectra.spectrum(connection, found, window, sensor)


@router.get("/streams/{stream}/spectrum", response_model=documented(Spectrum))
def get_spectrum(request: Request, stream: PathName, window: Chosen, sensor: OneSensor = None) -> Response:
    """The cross-spectral matrix from every whole segment so far, or from those in a window."""
    return reply(request, _read(request, stream, window, sensor))


@router.get("/streams/{stream}/spectrum/peaks", response_model=documented(views.Peaks))
def get_peaks(
    request: Request,
    stream: PathName,
    window: Chosen,
    band: ChosenBand,
    sensor: OneSensor = None,
    count: Annotated[
        int | None, Query(ge=1, le=MAX_ROW, description="How many of the most prominent to give.")
    ] = None,
    curves: Annotated[int, Query(ge=0, le=MAX_ROW, description="How many singular values to give.")] = 3,
) -> Response:
    """The singular values, and their peaks with each one's shape."""
    return reply(request, views.peaks(_read(request, stream, window, sensor), count, band, curves))


@router.get("/streams/{stream}/spectrum/pair", response_model=documented(views.Pair))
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


@router.get("/streams/{stream}/spectrum/track", response_model=documented(Track))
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
    width = None if every is None else parse_width(every)
    zone = request.query_params.get("timezone")
    with enter(request, "read", stream).folded(stream) as (connection, found):
        track = spectra.follow(
            connection, found, window, sensor, near=near, within=within, every=width, timezone=zone
        )
    return reply(request, track)
