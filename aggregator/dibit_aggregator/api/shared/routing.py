"""What the routes under /v1 share. Each checks its caller, calls one function and formats the result."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import AfterValidator

from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.window import Window
from dibit_aggregator.api.shared.access import require
from dibit_aggregator.api.shared.checks import CheckedRoute
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.service import Service
from dibit_protocol.messages import MEDIA_TYPE
from dibit_protocol.time_text import parse_zone
from dibit_protocol.values import check_stream_name


@dataclass(frozen=True)
class Problem:
    detail: str


@dataclass(frozen=True)
class Deleted:
    deleted: str


_PACKED: dict[str, Any] = {"content": {MEDIA_TYPE: {}}}
_PROBLEM = {"model": documented(Problem), "description": "Refused; `detail` says why."}
TIME = "ISO 8601, in UTC or `timezone` unless it has an offset; seconds since 1970; or -1h or now."


def new_router() -> APIRouter:
    return APIRouter(
        prefix="/v1", route_class=CheckedRoute, responses={200: _PACKED, "4XX": _PROBLEM, 503: _PROBLEM}
    )


def enter(
    request: Request, need: Literal["read", "write", "either", "admin"], stream: str | None = None
) -> Service:
    require(request.scope["grant"], need, stream)
    service: Service = request.app.state.service
    return service


def wants_msgpack(request: Request) -> bool:
    return "msgpack" in request.headers.get("accept", "")


def reply(request: Request, answer: object) -> Response:
    headers = {"Vary": "Accept", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
    if wants_msgpack(request):
        return Response(serialize.as_msgpack(answer), media_type=MEDIA_TYPE, headers=headers)
    return Response(serialize.as_json(answer), media_type="application/json", headers=headers)


async def _window(
    last: Annotated[
        str | None, Query(description="Such as 90s, 15m, 6h or 7d, back from `until` or now.")
    ] = None,
    since: Annotated[str | None, Query(description=TIME)] = None,
    until: Annotated[str | None, Query(description=TIME)] = None,
    timezone: Annotated[
        str | None,
        Query(description="Of times without an offset, and of a series' days: Europe/Rome, or +05:30."),
    ] = None,
) -> Window:
    return Window.parse(last, since, until, parse_zone(timezone))


PathName = Annotated[str, AfterValidator(check_stream_name)]
Chosen = Annotated[Window, Depends(_window)]
OneSensor = Annotated[str | None, Query(description="Only this sensor's rows, in a pooled stream.")]
Centred = Annotated[
    bool | None, Query(description="Subtract the mean. The default for adaptive, not for online.")
]
