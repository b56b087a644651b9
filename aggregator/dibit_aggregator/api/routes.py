"""The routes under /v1. Each checks its caller, calls one function and formats the result."""

import time
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from starlette.requests import ClientDisconnect
from starlette.routing import Route

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.window import Window
from dibit_aggregator.api import shapes
from dibit_aggregator.api.access import require
from dibit_aggregator.api.shapes import PathName
from dibit_aggregator.fold.layout import Layout
from dibit_aggregator.service import Service
from dibit_aggregator.store import catalog, queries, tokens
from dibit_aggregator.store.append import Submission
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.messages import MEDIA_TYPE, unpack_message
from dibit_protocol.values import check_stream_name

_PACKED: dict[str, Any] = {"content": {MEDIA_TYPE: {}}}
_PROBLEM = {"model": shapes.Problem, "description": "Refused; `detail` says why."}
router = APIRouter(prefix="/v1", responses={200: _PACKED, "4XX": _PROBLEM, 503: _PROBLEM})

_MSGPACK_TYPES = (MEDIA_TYPE, "application/x-msgpack", "application/vnd.msgpack")
_TIME = "ISO 8601, UTC unless it has an offset, or seconds since 1970."


def _enter(
    request: Request, need: Literal["read", "write", "either", "admin"], stream: str | None = None
) -> Service:
    require(request.scope["grant"], need, stream)
    service: Service = request.app.state.service
    return service


def _reply(request: Request, content: dict[str, Any]) -> Response:
    headers = {"Vary": "Accept", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    if "msgpack" in request.headers.get("accept", ""):
        return Response(serialize.as_msgpack(content), media_type=MEDIA_TYPE, headers=headers)
    return Response(serialize.as_json(content), media_type="application/json", headers=headers)


async def _window(
    last: Annotated[
        str | None, Query(description="Such as 90s, 15m, 6h or 7d, back from `until` or now.")
    ] = None,
    since: Annotated[str | None, Query(description=_TIME)] = None,
    until: Annotated[str | None, Query(description=_TIME)] = None,
) -> Window:
    return Window.parse(last, since, until)


Chosen = Annotated[Window, Depends(_window)]
OneSensor = Annotated[str | None, Query(description="Only this sensor's rows, in a pooled stream.")]
Centred = Annotated[
    bool | None, Query(description="Subtract the mean. The default for adaptive, not for online.")
]


@router.post(
    "/streams/{stream}/frames",
    response_model=shapes.Acknowledgement,
    openapi_extra={
        "parameters": [{"name": "stream", "in": "path", "required": True, "schema": {"type": "string"}}],
        "requestBody": {
            "required": True,
            "content": {MEDIA_TYPE: {"schema": {"type": "string", "format": "binary"}}},
        },
    },
)
async def post_frames(request: Request) -> Response:
    """Store a message of frames, as docs/protocol.md describes it. Repeating one is harmless."""
    request.scope["route"] = SHORTCUT
    stream = request.path_params["stream"]
    service = _enter(request, "write", stream)
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() not in _MSGPACK_TYPES:
        raise RefusedError(f"Frames are sent with Content-Type: {MEDIA_TYPE}.", 415)
    try:
        check_stream_name(stream)
        body = await request.body()
    except (ValueError, ClientDisconnect) as error:
        raise InputError(f"{str(error) or 'The body was cut short'}.") from None
    submission = Submission(stream, unpack_message(body, service.settings), len(body))
    return _reply(request, {"next_row": await service.submit(submission)})


# The busiest route is served as a plain one, which spares it FastAPI's work on each request.
SHORTCUT = Route("/v1/streams/{stream}/frames", post_frames, methods=["POST"])


@router.get("/streams/{stream}/runs/{run}", response_model=shapes.RunState)
def get_run(
    request: Request, stream: PathName, run: Annotated[str, Path(pattern="^[0-9a-f]{32}$")]
) -> Response:
    """How far a run has come, for a sensor that carries it on."""
    with _enter(request, "write", stream).db.read() as connection:
        return _reply(
            request, catalog.describe_run(connection, catalog.require(connection, stream), bytes.fromhex(run))
        )


@router.get("/streams", response_model=shapes.Streams)
def list_streams(request: Request) -> Response:
    """The streams that the caller may read."""
    only = request.scope["grant"].stream
    with _enter(request, "read", only).db.read() as connection:
        return _reply(
            request, {"streams": catalog.describe_streams(connection, only and [only]), "now": time.time()}
        )


@router.get("/streams/{stream}", response_model=shapes.StreamInfo)
def get_stream(request: Request, stream: PathName) -> Response:
    with _enter(request, "either", stream).db.read() as connection:
        catalog.require(connection, stream)
        return _reply(request, catalog.describe_streams(connection, [stream])[0])


@router.put("/streams/{stream}", response_model=shapes.StreamInfo)
def declare_array(request: Request, stream: PathName, array: shapes.ArrayDeclaration) -> Response:
    """Declare an array stream. Declaring it again changes `wait` and `max_waiting` only."""
    service = _enter(request, "write", stream)
    catalog.create_array(service.db, service.settings, stream, array.scheme, Layout(**array.model_dump()))
    return get_stream(request, stream)


@router.delete("/streams/{stream}", response_model=shapes.Deleted)
def delete_stream(request: Request, stream: PathName) -> Response:
    catalog.delete(_enter(request, "admin").db, stream)
    return _reply(request, {"deleted": stream})


@router.get("/streams/{stream}/sensors", response_model=shapes.Sensors)
def list_sensors(request: Request, stream: PathName) -> Response:
    with _enter(request, "read", stream).db.read() as connection:
        sensors = catalog.describe_sensors(connection, catalog.require(connection, stream))
    return _reply(request, {"sensors": sensors, "now": time.time()})


@router.get("/streams/{stream}/estimate", response_model=shapes.EstimateBody)
def get_estimate(
    request: Request,
    stream: PathName,
    window: Chosen,
    sensor: OneSensor = None,
    centred: Centred = None,
    include: Annotated[
        list[serialize.Extra] | None, Query(description="Further fields; may be repeated.")
    ] = None,
    components: Annotated[int, Query(ge=0, description="How many components get their vectors.")] = 10,
    standardize: Annotated[bool, Query(description="Take the components of the correlation.")] = False,
) -> Response:
    """The estimate from every row acknowledged so far, or from those in a window."""
    with _enter(request, "read", stream).folded(stream) as (connection, found):
        estimate = queries.estimate(connection, found, window, sensor, centred)
    return _reply(request, serialize.describe(estimate, include or (), components, standardize))


@router.get("/streams/{stream}/history", response_model=shapes.History)
def get_history(
    request: Request,
    stream: PathName,
    window: Chosen,
    sensor: OneSensor = None,
    centred: Centred = None,
    points: Annotated[int, Query(ge=1, le=1000, description="The most points to give.")] = 60,
    eigenvalues: Annotated[int, Query(ge=0, le=100_000, description="How many leading ones per point.")] = 3,
    reference_since: Annotated[str | None, Query(description=_TIME)] = None,
    reference_until: Annotated[str | None, Query(description=_TIME)] = None,
) -> Response:
    """A series over time. Distances are from the reference window, or else from the first point."""
    reference = Window.parse(None, reference_since, reference_until)
    with _enter(request, "read", stream).folded(stream) as (connection, found):
        series = queries.history(
            connection,
            found,
            window,
            sensor,
            centred,
            points=points,
            eigenvalues=eigenvalues,
            reference=reference,
        )
    return _reply(request, series)


@router.get("/tokens", response_model=shapes.Tokens)
def list_tokens(request: Request) -> Response:
    return _reply(request, {"tokens": tokens.listed(_enter(request, "admin").db)})


@router.post("/tokens", response_model=shapes.NewToken)
def create_token(request: Request, wanted: shapes.TokenRequest) -> Response:
    """Make a token. Its secret is in this answer and nowhere else."""
    service = _enter(request, "admin")
    if not service.settings.token:
        raise RefusedError("This aggregator lets everybody in. Start it with --token to use tokens.", 409)
    service.settings.check_names([], wanted.name, wanted.stream or "")
    return _reply(request, tokens.create(service.db, wanted.name, wanted.access, wanted.stream))


@router.delete("/tokens/{name}", response_model=shapes.Deleted)
def revoke_token(request: Request, name: PathName) -> Response:
    tokens.revoke(_enter(request, "admin").db, name)
    request.app.state.doorkeeper.forget()
    return _reply(request, {"deleted": name})
