"""The routes of watches and their alerts."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Query, Request, Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dibit_aggregator.answers.changes.alerts import Alert
from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.changes.watches import WatchInfo, WatchSettings
from dibit_aggregator.api.changes import CHANNELS, EVERY, PERIODS, SENSITIVITY, reference_of
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import (
    TIME,
    Chosen,
    Deleted,
    OneSensor,
    PathName,
    enter,
    new_router,
    reply,
)
from dibit_aggregator.service import Service
from dibit_aggregator.store import alerts, watches
from dibit_aggregator.watching import managing, reports
from dibit_protocol.header import Name
from dibit_protocol.time_text import parse_seconds, parse_width

router = new_router()

Firing = Annotated[bool, Query(description="Only those that fire.")]
_Width = Annotated[int, BeforeValidator(parse_width, json_schema_input_type=str | float)]
_Seconds = Annotated[float, Field(ge=0), BeforeValidator(parse_seconds, json_schema_input_type=str | float)]


class WatchRequest(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    reference_since: str | float | None = Field(default=None, description=TIME)
    reference_until: str | float | None = Field(default=None, description=TIME)
    reference: list[tuple[str | float | None, str | float]] | None = Field(
        default=None, description=f"{PERIODS} Each is [since, until]."
    )
    channels: list[str] | None = Field(default=None, description=CHANNELS)
    timezone: str | None = Field(default=None, description="Of times without an offset.")
    every: _Width | None = Field(default=None, description=EVERY)
    sensitivity: float = Field(default=1, ge=0.01, le=100, description=SENSITIVITY)
    consecutive: int = Field(
        default=2, ge=1, le=100, description="Intervals in a row to fire, and to resolve."
    )
    sensor: Name | None = Field(default=None, description="Only this sensor's rows, in a pooled stream.")
    each_sensor: bool = Field(default=False, description="Judge each sensor against its own reference.")
    silence: _Seconds | None = Field(
        default=None,
        description="How long a sensor may be silent: by default `consecutive` intervals; 0 is for ever.",
    )

    def settings(self) -> WatchSettings:
        single = self.reference_since, self.reference_until
        reference = reference_of(self.reference or [], single, self.channels, self.timezone)
        return WatchSettings(
            reference=reference.extent,
            periods=reference.periods,
            channels=reference.channels,
            every=self.every or managing.ANY_LENGTH,
            sensitivity=float(self.sensitivity),
            consecutive=self.consecutive,
            sensor=self.sensor,
            each_sensor=self.each_sensor,
            silence=self.silence,
        )


@dataclass(frozen=True)
class Watches:
    watches: list[WatchInfo]


@dataclass(frozen=True)
class Alerts:
    alerts: list[Alert]


def _enter_to_manage(request: Request, stream: str) -> Service:
    """A sensor's token can't silence its own watch, and a viewer's can't page anybody."""
    enter(request, "read", stream)
    return enter(request, "write", stream)


@router.put("/streams/{stream}/watches/{name}", response_model=documented(WatchInfo))
def put_watch(request: Request, stream: PathName, name: PathName, wanted: WatchRequest) -> Response:
    """Freeze a reference, and judge all that follows it. Other settings replace the watch of this name."""
    service = _enter_to_manage(request, stream)
    service.settings.check_names([], name)
    settings = wanted.settings()
    with service.folded(stream) as (_, found):
        pass
    managing.create(service.db, found, name, settings)
    return get_watch(request, stream, name)


@router.get("/streams/{stream}/watches/{name}", response_model=documented(WatchInfo))
def get_watch(request: Request, stream: PathName, name: PathName) -> Response:
    service = enter(request, "read", stream)
    with service.judged(stream) as (connection, found):
        watches.require(connection, found, name)
        described = reports.describe(connection, stream, service.watcher.behind)
    return reply(request, next(each for each in described if each.name == name))


@router.delete("/streams/{stream}/watches/{name}", response_model=documented(Deleted))
def delete_watch(request: Request, stream: PathName, name: PathName) -> Response:
    """With its scores and its alerts."""
    managing.delete(_enter_to_manage(request, stream).db, stream, name)
    return reply(request, Deleted(name))


@router.get("/streams/{stream}/watches/{name}/scores", response_model=documented(Changes))
def get_scores(
    request: Request, stream: PathName, name: PathName, window: Chosen, sensor: OneSensor = None
) -> Response:
    """The intervals that the watch has judged."""
    service = enter(request, "read", stream)
    with service.judged(stream) as (connection, found):
        return reply(
            request, reports.history(connection, found, name, window, sensor, service.watcher.behind)
        )


@router.get("/streams/{stream}/watches", response_model=documented(Watches))
def list_watches(request: Request, stream: PathName) -> Response:
    service = enter(request, "read", stream)
    with service.judged(stream) as (connection, _):
        return reply(request, Watches(reports.describe(connection, stream, service.watcher.behind)))


@router.get("/streams/{stream}/alerts", response_model=documented(Alerts))
def list_alerts(request: Request, stream: PathName, window: Chosen, firing: Firing = False) -> Response:
    """Those that reach into the window, oldest first."""
    with enter(request, "read", stream).judged(stream) as (connection, _):
        return reply(request, Alerts(alerts.listed(connection, stream, window, firing)))


@router.get("/watches", response_model=documented(Watches))
def list_all_watches(request: Request) -> Response:
    """Of the streams that the caller may read."""
    only = request.scope["grant"].stream
    service = enter(request, "read", only)
    with service.db.read() as connection:
        return reply(request, Watches(reports.describe(connection, only, service.watcher.behind)))


@router.get("/alerts", response_model=documented(Alerts))
def list_all_alerts(request: Request, window: Chosen, firing: Firing = False) -> Response:
    """Of the streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        return reply(request, Alerts(alerts.listed(connection, only, window, firing)))
