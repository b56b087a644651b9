"""The routes that take frames, and that manage streams and tokens."""

import time
from typing import Annotated

from fastapi import Path, Request, Response
from starlette.requests import ClientDisconnect
from starlette.routing import Route

from dibit_aggregator.api import shapes
from dibit_aggregator.api.common import enter, new_router, reply
from dibit_aggregator.api.shapes import PathName
from dibit_aggregator.store import catalog, declaring, tokens, traffic
from dibit_aggregator.store.ingest.append import Submission
from dibit_aggregator.watching import watches
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.messages import MEDIA_TYPE, VERSION, unpack_message
from dibit_protocol.values import check_stream_name

router = new_router()

_ACKNOWLEDGEMENT_BYTES = len('HTTP/1.1 200 OK\r\ncontent-length: 19\r\n\r\n{"next_row":100000}')
_MSGPACK_TYPES = (MEDIA_TYPE, "application/x-msgpack", "application/vnd.msgpack")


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
    service = enter(request, "write", stream)
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() not in _MSGPACK_TYPES:
        raise RefusedError(f"Frames are sent with Content-Type: {MEDIA_TYPE}.", 415)
    try:
        check_stream_name(stream)
        body = await request.body()
    except (ValueError, ClientDisconnect) as error:
        raise InputError(f"{str(error) or 'The body was cut short'}.") from None
    submission = Submission(stream, unpack_message(body, service.settings), len(body), _overhead(request))
    return reply(request, {"next_row": await service.submit(submission)})


def _overhead(request: Request) -> int:
    """The bytes of HTTP/1.1 around a request's body, with those of a sensor's usual acknowledgement."""
    headers = sum(len(name) + len(value) + len(": \r\n") for name, value in request.scope["headers"])
    return len(request.scope["path"]) + headers + len("POST  HTTP/1.1\r\n\r\n") + _ACKNOWLEDGEMENT_BYTES


# The busiest route is served as a plain one, which spares it FastAPI's work on each request.
SHORTCUT = Route("/v1/streams/{stream}/frames", post_frames, methods=["POST"])


@router.get("/streams/{stream}/runs/{run}", response_model=shapes.RunState)
def get_run(
    request: Request, stream: PathName, run: Annotated[str, Path(pattern="^[0-9a-f]{32}$")]
) -> Response:
    """How far a run has come, for a sensor that carries it on."""
    with enter(request, "write", stream).db.read() as connection:
        return reply(
            request, traffic.describe_run(connection, catalog.require(connection, stream), bytes.fromhex(run))
        )


@router.get("/about", response_model=shapes.About)
def about(request: Request) -> Response:
    """What this aggregator reads. One of release 1.0 has no such route."""
    return reply(request, {"wire": VERSION})


@router.get("/streams", response_model=shapes.Streams)
def list_streams(request: Request) -> Response:
    """The streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        streams = watches.with_states(connection, traffic.describe_streams(connection, only and [only]))
    return reply(request, {"streams": streams, "now": time.time()})


@router.get("/streams/{stream}", response_model=shapes.StreamInfo)
def get_stream(request: Request, stream: PathName) -> Response:
    with enter(request, "either", stream).db.read() as connection:
        catalog.require(connection, stream)
        return reply(request, traffic.describe_streams(connection, [stream])[0])


@router.put("/streams/{stream}", response_model=shapes.StreamInfo)
def declare_stream(request: Request, stream: PathName, wanted: declaring.Declaration) -> Response:
    """Declare a pooled stream or an array. Declaring it again may extend it."""
    service = enter(request, "write", stream)
    declaring.declare(service.db, service.settings, stream, wanted)
    return get_stream(request, stream)


@router.delete("/streams/{stream}", response_model=shapes.Deleted)
def delete_stream(request: Request, stream: PathName) -> Response:
    catalog.delete(enter(request, "admin").db, stream)
    return reply(request, {"deleted": stream})


@router.get("/streams/{stream}/sensors", response_model=shapes.Sensors)
def list_sensors(request: Request, stream: PathName) -> Response:
    with enter(request, "read", stream).db.read() as connection:
        sensors = traffic.describe_sensors(connection, catalog.require(connection, stream))
    return reply(request, {"sensors": sensors, "now": time.time()})


@router.get("/tokens", response_model=shapes.Tokens)
def list_tokens(request: Request) -> Response:
    return reply(request, {"tokens": tokens.listed(enter(request, "admin").db)})


@router.post("/tokens", response_model=shapes.NewToken)
def create_token(request: Request, wanted: shapes.TokenRequest) -> Response:
    """Make a token. Its secret is in this answer and nowhere else."""
    service = enter(request, "admin")
    if not service.settings.token:
        raise RefusedError("This aggregator lets everybody in. Start it with --token to use tokens.", 409)
    service.settings.check_names([], wanted.name, wanted.stream or "")
    return reply(request, tokens.create(service.db, wanted.name, wanted.access, wanted.stream))


@router.delete("/tokens/{name}", response_model=shapes.Deleted)
def revoke_token(request: Request, name: PathName) -> Response:
    tokens.revoke(enter(request, "admin").db, name)
    request.app.state.doorkeeper.forget()
    return reply(request, {"deleted": name})
