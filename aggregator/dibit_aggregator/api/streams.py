"""The routes that list, declare and delete streams, rename channels, retire sensors and erase rows."""

import time
from dataclasses import dataclass, field
from typing import Literal

from fastapi import Request, Response
from pydantic import BaseModel, ConfigDict, Field

from dibit_aggregator.answers.changes.watches import Standing, State
from dibit_aggregator.answers.window import Window
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import TIME, Deleted, PathName, enter, new_router, reply
from dibit_aggregator.store import catalog, declaring, renaming, retiring, traffic
from dibit_aggregator.store.erasing import log
from dibit_aggregator.store.erasing.plan import Erased
from dibit_aggregator.store.tokens import Access
from dibit_aggregator.watching import reports
from dibit_protocol.header import Name
from dibit_protocol.time_text import parse_zone
from dibit_protocol.values import MAX_TIME, MIN_TIME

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
    access: Access | Literal["admin"]
    """What the caller's token may do."""


@dataclass(frozen=True)
class ListedSensor(traffic.SensorInfo):
    state: State | None = None
    """The gravest that a watch gives it, or null if none tells of this sensor."""
    score: float | None = None
    causes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sensors:
    sensors: list[ListedSensor]
    now: float


class Renaming(BaseModel):
    old: Name
    new: Name


class Retirement(BaseModel):
    sensor: Name


class Erasing(BaseModel):
    # A misspelt dry_run or sensor would erase what was not meant.
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    since: str | float | None = Field(default=None, description=TIME)
    until: str | float | None = Field(default=None, description=TIME)
    timezone: str | None = Field(default=None, description="Of times without an offset.")
    sensor: Name | None = Field(default=None, description="Only this sensor's rows, in a pooled stream.")
    dry_run: bool = Field(default=False, description="Only tell what would go.")

    def window(self) -> Window:
        """An end that is left out is open, even after a `since` of -1h."""
        since = MIN_TIME if self.since is None else self.since
        until = MAX_TIME if self.until is None else self.until
        return Window.parse(None, str(since), str(until), parse_zone(self.timezone))


@dataclass(frozen=True)
class Erasures:
    erasures: list[log.Erasure]
    """Oldest first."""


def listed_stream(stream: traffic.StreamInfo, standing: Standing | None) -> ListedStream:
    if standing is None:
        return ListedStream(**vars(stream), state=None, score=None, causes=[])
    return ListedStream(**vars(stream), **vars(standing))


def _listed_sensor(sensor: traffic.SensorInfo, standing: Standing | None) -> ListedSensor:
    return ListedSensor(**vars(sensor), **(vars(standing) if standing else {}))


@router.get("/streams", response_model=documented(Streams))
def list_streams(request: Request) -> Response:
    """The streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        described = traffic.describe_streams(connection, only and [only])
        standings = reports.standings(reports.describe(connection, only))
    streams = [listed_stream(each, standings.get(each.stream)) for each in described]
    return reply(request, Streams(streams, time.time(), request.scope["grant"].access))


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
        standings = reports.sensor_standings(connection, stream, reports.describe(connection, stream))
    listed = [_listed_sensor(each, standings.get((stream, each.sensor))) for each in sensors]
    return reply(request, Sensors(listed, time.time()))


@router.post("/streams/{stream}/retire", response_model=documented(traffic.SensorInfo))
def retire_sensor(request: Request, stream: PathName, wanted: Retirement) -> Response:
    """Expect nothing of a sensor until it sends new rows. Its rows stay."""
    enter(request, "read", stream)
    service = enter(request, "write", stream)
    retired = retiring.retire(service.db, stream, wanted.sensor)
    service.watcher.catch_up(stream)
    return reply(request, retired)


@router.post("/streams/{stream}/erasures", response_model=documented(Erased))
def erase_rows(request: Request, stream: PathName, wanted: Erasing) -> Response:
    """Take a window's rows out of the estimate, the history, the spectra and the watches, for good."""
    service = enter(request, "admin")
    return reply(request, service.erase(stream, wanted.window(), wanted.sensor, wanted.dry_run))


@router.get("/streams/{stream}/erasures", response_model=documented(Erasures))
def list_erasures(request: Request, stream: PathName) -> Response:
    with enter(request, "either", stream).db.read() as connection:
        return reply(request, Erasures(log.of_stream(connection, catalog.require(connection, stream).id)))
