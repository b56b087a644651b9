"""The routes that sensors use."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Path, Request, Response
from starlette.requests import ClientDisconnect
from starlette.routing import Route

from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import PathName, enter, new_router, reply
from dibit_aggregator.store import catalog, traffic
from dibit_aggregator.store.ingest.append import Submission
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.messages import MEDIA_TYPE, VERSION, unpack_message
from dibit_protocol.values import check_stream_name

router = new_router()

_ACKNOWLEDGEMENT_BYTES = len('HTTP/1.1 200 OK\r\ncontent-length: 19\r\n\r\n{"next_row":100000}')
_MSGPACK_TYPES = (MEDIA_TYPE, "application/x-msgpack", "application/vnd.msgpack")


@dataclass(frozen=True)
class Acknowledgement:
    next_row: int
    """Every frame of the run below this row number is on disk."""


@dataclass(frozen=True)
class About:
    wire: int
    """The latest version of the wire format that it reads."""


@router.post(
    "/streams/{stream}/frames",
    response_model=documented(Acknowledgement),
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
    return reply(request, Acknowledgement(await service.submit(submission, request.client)))


def _overhead(request: Request) -> int:
    """The bytes of HTTP/1.1 around a request's body, with those of a sensor's usual acknowledgement."""
    headers = sum(len(name) + len(value) + len(": \r\n") for name, value in request.scope["headers"])
    return len(request.scope["path"]) + headers + len("POST  HTTP/1.1\r\n\r\n") + _ACKNOWLEDGEMENT_BYTES


# The busiest route is served as a plain one, which spares it FastAPI's work on each request.
SHORTCUT = Route("/v1/streams/{stream}/frames", post_frames, methods=["POST"])


@router.get("/streams/{stream}/runs/{run}", response_model=documented(traffic.RunState))
def get_run(
    request: Request, stream: PathName, run: Annotated[str, Path(pattern="^[0-9a-f]{32}$")]
) -> Response:
    """How far a run has come, for a sensor that carries it on."""
    with enter(request, "write", stream).db.read() as connection:
        return reply(
            request, traffic.describe_run(connection, catalog.require(connection, stream), bytes.fromhex(run))
        )


@router.get("/about", response_model=documented(About))
def about(request: Request) -> Response:
    """What this aggregator reads. One of release 1.0 has no such route."""
    return reply(request, About(VERSION))
