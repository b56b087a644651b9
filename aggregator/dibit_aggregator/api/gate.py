"""What every request passes through: identification, limits on its body, and errors as responses."""

import asyncio
import logging
import time
from email.utils import formatdate

from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dibit_aggregator.api.metrics import Metrics
from dibit_aggregator.api.shared.access import Doorkeeper
from dibit_aggregator.service import Service
from dibit_protocol.errors import DibitError, LimitError, RefusedError, StorageError
from dibit_protocol.values import printable

# A parser of JSON makes some thirty bytes of each byte. The widest array's declaration still fits.
_JSON_BYTES = 2**20
# How many bodies of the largest size may be in memory at once.
_BODIES_AT_ONCE = 8
# Seconds of silence in the middle of a body after which its sender counts as gone.
_STALL = 60
# What a caller may hear of a database's error, by what its driver says.
_OUTAGES = {
    "is locked": "is locked",
    "lock timeout": "is locked",
    "is busy": "is busy",
    "disk is full": "is on a full disk",
    "no space left": "is on a full disk",
}


def problem(detail: str, status: int) -> JSONResponse:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}, 503: {"Retry-After": "1"}}
    return JSONResponse({"detail": printable(detail)}, status, headers.get(status))


def _status(error: Exception) -> int:
    if isinstance(error, RefusedError):
        return error.status
    if isinstance(error, LimitError):
        return 413
    return 503 if isinstance(error, StorageError) else 400


def _headers(given: list[tuple[bytes, bytes]], status: int, terse: bool) -> list[tuple[bytes, bytes]]:
    """A sensor pays for each byte of an acknowledgement, so one that asks for no format gets the least."""
    if terse and status == 200:
        return [header for header in given if header[0] == b"content-length"]
    # The mark tells this aggregator's refusal, which is final, from a proxy's or a captive portal's.
    mark = [(b"dibit", b"1")] if status >= 400 else []
    return [*given, *mark, (b"date", formatdate(usegmt=True).encode())]


class Gate:
    def __init__(self, app: ASGIApp, service: Service, doorkeeper: Doorkeeper, metrics: Metrics) -> None:
        self._app = app
        self._service = service
        self._doorkeeper = doorkeeper
        self._metrics = metrics
        self._room = _BODIES_AT_ONCE * max(service.settings.max_body_bytes, 2**22)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        began = time.perf_counter()
        status = 500
        received = 0
        path = scope["path"]
        headers = dict(scope["headers"])
        limit = self._service.settings.max_body_bytes
        posts_frames = path.endswith("/frames") and scope["method"] == "POST"
        if not posts_frames:
            limit = min(limit, _JSON_BYTES)

        async def bounded_receive() -> Message:
            nonlocal received
            try:
                async with asyncio.timeout(_STALL):
                    message = await receive()
            except TimeoutError:
                raise HTTPException(408, "The body stopped arriving.") from None
            size = len(message.get("body", b""))
            received += size
            self._room -= size
            # FastAPI lets this one kind of exception through while it reads a body.
            if received > limit:
                raise HTTPException(413, _too_large(limit, posts_frames))
            if self._room < 0:
                raise HTTPException(429, "Too many large requests are under way. Try later.")
            return message

        async def noting_send(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                terse = posts_frames and b"accept" not in headers
                message = {**message, "headers": _headers(message.get("headers", []), status, terse)}
            await send(message)

        try:
            if path.startswith(("/v1/", "/metrics")):
                scope["grant"] = await self._doorkeeper.identify(headers)
            if int(headers.get(b"content-length", 0)) > limit:
                raise LimitError(_too_large(limit, posts_frames))
            await self._app(scope, bounded_receive, noting_send)
        except DibitError as error:
            await self._refusal(scope, error)(scope, receive, noting_send)
        except MemoryError:
            response = self._refusal(scope, StorageError("The aggregator is out of memory."))
            await response(scope, receive, noting_send)
        finally:
            self._room += received
            self._metrics.observe(
                getattr(scope.get("route"), "path", "other"), status, time.perf_counter() - began
            )

    def _refusal(self, scope: Scope, error: DibitError) -> JSONResponse:
        status, detail = _status(error), str(error)
        if status != 404:
            # The route's pattern and not the path, which holds whatever the caller typed.
            where = getattr(scope.get("route"), "path", "a route")
            self._service.complain(logging.WARNING, printable(f"{status} on {where}: {detail}"))
        # The database's errors open with its address, and go on in the driver's words, which may quote SQL.
        if status >= 500 and self._service.db.name in detail:
            detail = f"The aggregator's database {_outage(detail)}; its log has more. Try later."
        return problem(detail, status)


def _outage(message: str) -> str:
    words = message.lower()
    return next((cause for sign, cause in _OUTAGES.items() if sign in words), "is unavailable")


def _too_large(limit: int, posts_frames: bool) -> str:
    if not posts_frames and limit == _JSON_BYTES:
        return f"The body exceeds the limit of {limit} bytes. Only frames may be larger, so send less."
    return f"The body exceeds the limit of {limit} bytes (--max-body-bytes)."
