"""The routes of watches and their alerts."""

import time
from dataclasses import dataclass, replace
from typing import Annotated

from fastapi import Query, Request, Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dibit_aggregator.answers.changes.alerts import AlertInfo
from dibit_aggregator.answers.changes.receivers import ReceiverInfo
from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.changes.watches import WatchInfo, WatchSettings
from dibit_aggregator.answers.window import Window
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
from dibit_aggregator.store import notifications, watches
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.watching import managing, reports, revising
from dibit_protocol.header import Name
from dibit_protocol.time_text import parse_seconds, parse_width, parse_zone

router = new_router()

Firing = Annotated[bool, Query(description="Only those that fire.")]
CatchUp = Annotated[
    bool, Query(description="First judge the rows that have come. Without that, it is cheaper to poll.")
]
_Width = Annotated[int, BeforeValidator(parse_width, json_schema_input_type=str | float)]
_Seconds = Annotated[float, Field(ge=0), BeforeValidator(parse_seconds, json_schema_input_type=str | float)]
_MuteLength = Annotated[
    float, Field(gt=0, le=366 * 86400), BeforeValidator(parse_seconds, json_schema_input_type=str | float)
]
_ONE_WATCH = "Only the watch of this name, and not all of the stream's."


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


class EditRequest(WatchRequest):
    """What is left out stays as it is."""

    channels: list[str] | None = Field(default=None, min_length=1, description=CHANNELS)
    forget_accepted: bool = Field(default=False, description="Take all accepted stretches out again.")

    def applied_to(self, present: WatchSettings) -> WatchSettings:
        given = self.model_fields_set
        plain = {"channels", "sensitivity", "consecutive", "sensor", "each_sensor", "silence"} & given
        settings = replace(present, **{name: getattr(self, name) for name in plain})
        if self.sensor and "each_sensor" not in given:
            settings = replace(settings, each_sensor=False)
        if self.each_sensor and "sensor" not in given:
            settings = replace(settings, sensor=None)
        if "every" in given:
            settings = replace(settings, every=self.every or managing.ANY_LENGTH)
        if self.reference is not None or (self.reference_since, self.reference_until) != (None, None):
            wanted = self.settings()
            settings = replace(settings, reference=wanted.reference, periods=wanted.periods)
        return settings


class AcceptRequest(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    since: str | float | None = Field(default=None, description=f"{TIME} By default, when the alert began.")
    until: str | float | None = Field(default=None, description=f"{TIME} By default, all that is judged.")
    timezone: str | None = Field(default=None, description="Of times without an offset.")
    sensor: Name | None = Field(default=None, description="Only for this one, where each is judged.")

    def window(self) -> Window:
        since, until = (None if each is None else str(each) for each in (self.since, self.until))
        return Window.parse(None, since, until, parse_zone(self.timezone))


class MuteRequest(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    duration: _MuteLength = Field(description="From now, such as 2h, and a year at most.")
    name: PathName | None = Field(default=None, description=_ONE_WATCH)


@dataclass(frozen=True)
class Receivers:
    receivers: list[ReceiverInfo]


@dataclass(frozen=True)
class Watches:
    watches: list[WatchInfo]


@dataclass(frozen=True)
class Alerts:
    alerts: list[AlertInfo]


def _enter_to_manage(request: Request, stream: str) -> Service:
    """A sensor's token can't silence its own watch, and a viewer's can't page anybody."""
    enter(request, "read", stream)
    return enter(request, "write", stream)


def _caught_up(service: Service, stream: str) -> Stream:
    """What has come so far is folded, and judged by the settings under which it came."""
    service.watcher.catch_up(stream)
    with service.folded(stream) as (_, found):
        return found


def receiver_warnings(request: Request, service: Service, connection: Connection) -> list[str]:
    warnings = [text for each in service.watcher.describe_receivers(connection) for text in each.warnings]
    if warnings and request.scope["grant"].stream is not None:
        # A receiver's reason may quote another stream's alert.
        return ["A receiver doesn't take notifications. A token for all streams is told why."]
    return warnings


def _describe(
    request: Request, service: Service, connection: Connection, stream: str | None
) -> list[WatchInfo]:
    """Each watch warns of the receivers that fail."""
    warnings = receiver_warnings(request, service, connection)
    described = reports.describe(connection, stream, service.watcher.behind)
    return [replace(each, warnings=[*each.warnings, *warnings]) for each in described]


@router.put("/streams/{stream}/watches/{name}", response_model=documented(WatchInfo))
def put_watch(request: Request, stream: PathName, name: PathName, wanted: WatchRequest) -> Response:
    """Freeze a reference, and judge all that follows it. Other settings edit the watch of this name."""
    service = _enter_to_manage(request, stream)
    service.settings.check_names([], name)
    settings = wanted.settings()
    managing.create(service.db, _caught_up(service, stream), name, settings)
    return get_watch(request, stream, name)


@router.patch("/streams/{stream}/watches/{name}", response_model=documented(WatchInfo))
def patch_watch(request: Request, stream: PathName, name: PathName, wanted: EditRequest) -> Response:
    """Change some of its settings. Its alerts stay, and none is raised for the past."""
    service = _enter_to_manage(request, stream)
    managing.edit(service.db, _caught_up(service, stream), name, wanted.applied_to, wanted.forget_accepted)
    return get_watch(request, stream, name)


@router.post("/streams/{stream}/watches/{name}/accept", response_model=documented(WatchInfo))
def accept(request: Request, stream: PathName, name: PathName, wanted: AcceptRequest) -> Response:
    """Add a stretch to the reference, as a new normal or another state. That ends its alert."""
    service = _enter_to_manage(request, stream)
    window = wanted.window()
    revising.accept(service.db, _caught_up(service, stream), name, window, wanted.sensor)
    return get_watch(request, stream, name)


@router.get("/streams/{stream}/watches/{name}", response_model=documented(WatchInfo))
def get_watch(request: Request, stream: PathName, name: PathName) -> Response:
    service = enter(request, "read", stream)
    with service.judged(stream) as (connection, found):
        watches.require(connection, found, name)
        described = _describe(request, service, connection, stream)
    return reply(request, next(each for each in described if each.name == name))


@router.delete("/streams/{stream}/watches/{name}", response_model=documented(Deleted))
def delete_watch(request: Request, stream: PathName, name: PathName) -> Response:
    """With its scores and its alerts."""
    managing.delete(_enter_to_manage(request, stream).db, stream, name)
    return reply(request, Deleted(name))


@router.get("/streams/{stream}/watches/{name}/scores", response_model=documented(Changes))
def get_scores(
    request: Request,
    stream: PathName,
    name: PathName,
    window: Chosen,
    sensor: OneSensor = None,
    catch_up: CatchUp = True,
) -> Response:
    """The intervals that the watch has judged."""
    service = enter(request, "read", stream)
    with service.judged(stream, catch_up) as (connection, found):
        return reply(
            request, reports.history(connection, found, name, window, sensor, service.watcher.behind)
        )


@router.get("/streams/{stream}/watches", response_model=documented(Watches))
def list_watches(request: Request, stream: PathName, catch_up: CatchUp = True) -> Response:
    service = enter(request, "read", stream)
    with service.judged(stream, catch_up) as (connection, _):
        return reply(request, Watches(_describe(request, service, connection, stream)))


@router.put("/streams/{stream}/mute", response_model=documented(Watches))
def put_mute(request: Request, stream: PathName, wanted: MuteRequest) -> Response:
    """Hold notifications. What still fires at the end is sent then."""
    service = _enter_to_manage(request, stream)
    notifications.mute(service.db, stream, wanted.name, time.time() + wanted.duration)
    return list_watches(request, stream)


@router.delete("/streams/{stream}/mute", response_model=documented(Watches))
def delete_mute(
    request: Request, stream: PathName, name: Annotated[PathName | None, Query(description=_ONE_WATCH)] = None
) -> Response:
    service = _enter_to_manage(request, stream)
    # The rows that have come may end an alert, which is then not sent.
    service.watcher.catch_up(stream)
    notifications.mute(service.db, stream, name, None)
    return list_watches(request, stream)


@router.get("/receivers", response_model=documented(Receivers))
def list_receivers(request: Request) -> Response:
    """Where notifications go, and why any don't arrive."""
    service = enter(request, "read")
    with service.db.read() as connection:
        return reply(request, Receivers(service.watcher.describe_receivers(connection)))


@router.get("/streams/{stream}/alerts", response_model=documented(Alerts))
def list_alerts(
    request: Request, stream: PathName, window: Chosen, firing: Firing = False, catch_up: CatchUp = True
) -> Response:
    """Those that reach into the window, oldest first."""
    with enter(request, "read", stream).judged(stream, catch_up) as (connection, _):
        return reply(request, Alerts(reports.list_alerts(connection, stream, window, firing)))


@router.get("/watches", response_model=documented(Watches))
def list_all_watches(request: Request) -> Response:
    """Of the streams that the caller may read."""
    only = request.scope["grant"].stream
    service = enter(request, "read", only)
    with service.db.read() as connection:
        return reply(request, Watches(_describe(request, service, connection, only)))


@router.get("/alerts", response_model=documented(Alerts))
def list_all_alerts(request: Request, window: Chosen, firing: Firing = False) -> Response:
    """Of the streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        return reply(request, Alerts(reports.list_alerts(connection, only, window, firing)))
