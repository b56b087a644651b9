"""The routes that list, declare and delete streams, rename their channels and retire their sensors."""

import time
from dataclasses import dataclass

from fastapi import Request, Response
from pydantic import BaseModel

from dibit_aggregator.answers.changes.watches import Standing, State
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import Deleted, PathName, enter, new_router, reply
from dibit_aggregator.store import catalog, declaring, renaming, retiring, traffic
from dibit_aggregator.watching import reports
from dibit_protocol.header import Name

router = new_router()


@dataclass(frozen=True)
class ListedStream(traffic.StreamInfo):
    state: State | None
    """That of its gravest watch, or null if it has none."""
    score: float | None
    causes: list[str]


@dataclass(frozen=True)
class Streams:
    streams: list[ListedStream]
    now: float
    """The aggregator's clock, which `last_contact` is by."""


@dataclass(frozen=True)
class Sensors:
    sensors: list[traffic.SensorInfo]
    now: float


class Renaming(BaseModel):
    old: Name
    new: Name


class Retirement(BaseModel):
    sensor: Name


def _listed(stream: traffic.StreamInfo, standing: Standing | None) -> ListedStream:
    if standing is None:
        return ListedStream(**vars(stream), state=None, score=None, causes=[])
    return ListedStream(**vars(stream), **vars(standing))


@router.get("/streams", response_model=documented(Streams))
def list_streams(request: Request) -> Response:
    """The streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        described = traffic.describe_streams(connection, only and [only])
        standings = reports.standings(connection, only)
    streams = [_listed(each, standings.get(each.stream)) for each in described]
    return reply(request, Streams(streams, time.time()))


@router.get("/streams/{stream}", response_model=documented(traffic.StreamInfo))
def get_stream(request: Request, stream: PathName) -> Response:
    with enter(request, "either", stream).db.read() as connection:
        catalog.require(connection, stream)
        return reply(request, traffic.describe_streams(connection, [stream])[0])


@router.put("/streams/{stream}", response_model=documented(traffic.StreamInfo))
def declare_stream(request: Request, stream: PathName, wanted: declaring.Declaration) -> Response:
    """Declare a pooled stream or an array. Declaring it again may extend it."""
    enter(request, "write", stream).declare(stream, wanted)
    return get_stream(request, stream)


@router.delete("/streams/{stream}", response_model=documented(Deleted))
def delete_stream(request: Request, stream: PathName) -> Response:
    catalog.delete(enter(request, "admin").db, stream)
    return reply(request, Deleted(stream))


@router.post("/streams/{stream}/rename-channel", response_model=documented(traffic.StreamInfo))
def rename_channel(request: Request, stream: PathName, wanted: Renaming) -> Response:
    """Give a channel another name. Sensors may go on sending the old one."""
    service = enter(request, "admin")
    renaming.rename_channel(service.db, service.settings, stream, wanted.old, wanted.new)
    return get_stream(request, stream)


@router.get("/streams/{stream}/sensors", response_model=documented(Sensors))
def list_sensors(request: Request, stream: PathName) -> Response:
    with enter(request, "read", stream).db.read() as connection:
        sensors = traffic.describe_sensors(connection, catalog.require(connection, stream))
    return reply(request, Sensors(sensors, time.time()))


@router.post("/streams/{stream}/retire", response_model=documented(traffic.SensorInfo))
def retire_sensor(request: Request, stream: PathName, wanted: Retirement) -> Response:
    """Expect nothing of a sensor until it sends new rows. Its rows stay."""
    enter(request, "read", stream)
    service = enter(request, "write", stream)
    retired = retiring.retire(service.db, stream, wanted.sensor)
    service.watcher.catch_up(stream)
    return reply(request, retired)
