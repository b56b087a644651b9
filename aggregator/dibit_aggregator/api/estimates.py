"""The routes that read estimates."""

from typing import Annotated

from fastapi import Query, Request, Response

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.covariance import views
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.peers.results import Peers
from dibit_aggregator.answers.window import Window
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import (
    TIME,
    Centred,
    Chosen,
    OneSensor,
    PathName,
    enter,
    new_router,
    reply,
    wants_msgpack,
)
from dibit_aggregator.reads import estimates, limits, peers, windows
from dibit_protocol.time_text import parse_width, parse_zone
from dibit_protocol.values import MAX_ROW

router = new_router()


@router.get("/streams/{stream}/estimate", response_model=documented(views.EstimateBody))
def get_estimate(
    request: Request,
    stream: PathName,
    window: Chosen,
    sensor: OneSensor = None,
    centred: Centred = None,
    include: Annotated[
        list[views.Extra] | None, Query(description="Further fields; may be repeated.")
    ] = None,
    components: Annotated[
        int, Query(ge=0, le=MAX_ROW, description="How many components get their vectors.")
    ] = 10,
    standardize: Annotated[bool, Query(description="Take the components of the correlation.")] = False,
) -> Response:
    """The estimate from every row acknowledged so far, or from those in a window."""
    with enter(request, "read", stream).folded(stream) as (connection, found):
        if not limits.is_total(window, sensor):
            limits.check_moments(connection, found, window, sensor)
        estimate = estimates.estimate(connection, found, window, sensor, centred)
    if found.options.complex:
        estimate = ComplexEstimate.of(estimate)
    return reply(request, views.describe(estimate, include or (), components, standardize))


@router.get("/streams/{stream}/history", response_model=documented(views.History))
def get_history(
    request: Request,
    stream: PathName,
    window: Chosen,
    sensor: OneSensor = None,
    centred: Centred = None,
    points: Annotated[int, Query(ge=1, le=1000, description="The most points to give.")] = 60,
    eigenvalues: Annotated[int, Query(ge=0, le=100_000, description="How many leading ones per point.")] = 3,
    reference_since: Annotated[str | None, Query(description=TIME)] = None,
    reference_until: Annotated[str | None, Query(description=TIME)] = None,
) -> Response:
    """Estimates over time, in brief. Distances are from the reference window, or else the first point."""
    zone = parse_zone(request.query_params.get("timezone"))
    reference = Window.parse(None, reference_since, reference_until, zone)
    with enter(request, "read", stream).folded(stream) as (connection, found):
        limits.check_moments(connection, found, window, sensor)
        if reference != Window():
            limits.check_moments(connection, found, reference, sensor)
        history = estimates.history(
            connection,
            found,
            window,
            sensor,
            centred,
            points=min(points, limits.history_points(found)),
            eigenvalues=eigenvalues,
            reference=reference,
        )
    return reply(request, history)


@router.get("/streams/{stream}/series", response_model=documented(Series))
def get_series(
    request: Request,
    stream: PathName,
    window: Chosen,
    every: Annotated[str, Query(description="The length of an interval, such as 30s, 30m or 1d.")],
    sensor: OneSensor = None,
    centred: Centred = None,
    packed: Annotated[
        bool, Query(description="In msgpack, give each array as little-endian 64-bit numbers.")
    ] = False,
) -> Response:
    """An estimate for each interval."""
    width = parse_width(every)
    timezone = request.query_params.get("timezone")
    with enter(request, "read", stream).folded(stream) as (connection, found):
        limits.check_moments(connection, found, window, sensor)
        series = estimates.series(connection, found, window, sensor, centred, every=width, timezone=timezone)
    return reply(request, serialize.packed(series) if packed and wants_msgpack(request) else series)


@router.get("/streams/{stream}/peers", response_model=documented(Peers))
def get_peers(request: Request, stream: PathName, window: Chosen) -> Response:
    """Each sensor of a pooled stream against the others, worst first."""
    with enter(request, "read", stream).folded(stream) as (connection, found):
        answer = peers.peers(connection, found, window)
    return reply(request, answer)


@router.get("/streams/{stream}/resolution", response_model=documented(windows.Resolution))
def get_resolution(request: Request, stream: PathName, sensor: OneSensor = None) -> Response:
    """How finely each stretch of the history is kept."""
    with enter(request, "read", stream).folded(stream) as (connection, found):
        return reply(request, windows.resolutions(connection, found, sensor))
