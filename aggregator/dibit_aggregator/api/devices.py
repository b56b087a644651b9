"""The routes that register devices and take their packets."""

import asyncio
import logging
import time
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from fastapi import Query, Request, Response
from starlette.requests import ClientDisconnect

from dibit_aggregator.answers.shapes import ABSENT, Absent
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import Deleted, PathName, enter, new_router, reply
from dibit_aggregator.service import Service
from dibit_aggregator.store import devices
from dibit_aggregator.store.devices import DeviceState
from dibit_aggregator.store.ingest.append import Submission
from dibit_aggregator.store.ingest.packets import Arrival
from dibit_protocol.errors import InputError, ProtocolError, RefusedError
from dibit_protocol.packets import uplinks
from dibit_protocol.packets.device import Device
from dibit_protocol.values import check_stream_name, printable

router = new_router()


@dataclass(frozen=True)
class Devices:
    devices: list[DeviceState]


@dataclass(frozen=True)
class Counted:
    rows: int
    """The rows that are on disk through this request: 0 for a repeat."""


@dataclass(frozen=True)
class Handled(Counted):
    refused: str | Absent = ABSENT
    """Why the packet will never count."""


def _body(media_type: str, schema: dict[str, str]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": {media_type: {"schema": schema}}}}


def _enter_own(request: Request, need: Literal["write", "either"]) -> tuple[Service, str | None]:
    """Also the stream that the caller is limited to, if any."""
    only = request.scope["grant"].stream
    return enter(request, need, only), only


def _look_up(service: Service, name: str, stream: str | None) -> Device:
    try:
        check_stream_name(name)
    except ValueError as error:
        raise RefusedError(f"There is no such device: {error}.", 404) from None
    with service.db.read() as connection:
        found = devices.require(connection, name, stream)
    return found.device.model_copy(update={"next_boot": found.counts.next_boot})


async def _submit(service: Service, name: str, stream: str | None, packet: bytes, received: float) -> int:
    device = await asyncio.to_thread(_look_up, service, name, stream)
    return await service.submit(Submission(device.stream, Arrival(device, packet, received), len(packet)))


async def _content(request: Request) -> bytes:
    try:
        return await request.body()
    except ClientDisconnect:
        raise InputError("The body was cut short.") from None


@router.get("/devices", response_model=documented(Devices))
def list_devices(request: Request, stream: Annotated[PathName | None, Query()] = None) -> Response:
    stream = stream or request.scope["grant"].stream
    with enter(request, "either", stream).db.read() as connection:
        return reply(request, Devices(devices.describe(connection, stream)))


@router.get("/devices/{device}", response_model=Device)
def get_device(request: Request, device: PathName) -> Response:
    """All that its firmware needs, with its key."""
    service, only = _enter_own(request, "write")
    return reply(request, _look_up(service, device, only).model_dump())


@router.put("/devices/{device}", response_model=Device)
def register_device(request: Request, device: PathName, wanted: devices.Registration) -> Response:
    """Register a device. Registering the same again changes nothing."""
    service = enter(request, "write", wanted.stream)
    scoped = request.scope["grant"].stream is not None
    devices.register(service.db, service.settings, device, wanted, scoped=scoped)
    return get_device(request, device)


@router.delete("/devices/{device}", response_model=documented(Deleted))
def remove_device(request: Request, device: PathName) -> Response:
    devices.remove(enter(request, "admin").db, device)
    return reply(request, Deleted(device))


@router.post(
    "/devices/{device}/packets",
    response_model=documented(Counted),
    openapi_extra=_body("application/octet-stream", {"type": "string", "format": "binary"}),
)
async def post_packet(
    request: Request,
    device: PathName,
    age: Annotated[float, Query(ge=0, le=1e9, description="Seconds since the packet was received.")] = 0,
) -> Response:
    """Store one packet, as docs/packets.md describes it. Repeating one is harmless."""
    service, only = _enter_own(request, "write")
    packet = await _content(request)
    return reply(request, Counted(await _submit(service, device, only, packet, time.time() - age)))


@router.post(
    "/uplinks",
    response_model=documented(Handled),
    openapi_extra=_body("application/json", {"type": "object"}),
)
async def post_uplink(
    request: Request,
    port: Annotated[int | None, Query(ge=1, le=255, description="Ignore other LoRaWAN ports.")] = None,
) -> Response:
    """The webhook for The Things Stack and ChirpStack.

    A packet that will never count gets 200 too, or one bad device would make the whole webhook look broken.
    """
    service, only = _enter_own(request, "write")
    if (event := uplinks.as_event(await _content(request))) is None:
        raise ProtocolError("The body is not a JSON object. Set the webhook's format to JSON.")
    if (uplink := uplinks.read_event(event, port)) is None:
        return reply(request, Handled(0))
    now = time.time()
    received = min(uplink.received or now, now)
    try:
        return reply(request, Handled(await _submit(service, uplink.device, only, uplink.packet, received)))
    except (ProtocolError, RefusedError) as error:
        if isinstance(error, RefusedError) and error.status == 429:
            raise
        cause = printable(str(error))
        service.complain(logging.WARNING, cause)
        return reply(request, Handled(0, cause))
