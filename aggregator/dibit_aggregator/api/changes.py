"""The routes of changes, watches and alerts, with what they take and give."""

from typing import Annotated, Literal

from fastapi import Query, Request, Response
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dibit_aggregator.answers.changes.results import Kind, Verdict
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
from dibit_aggregator.reads import changes
from dibit_aggregator.service import Service
from dibit_aggregator.store import alerts
from dibit_aggregator.watching import watches
from dibit_aggregator.watching.watches import State
from dibit_protocol.header import Name
from dibit_protocol.time_text import parse_seconds, parse_width

router = new_router()

_EVERY = "The length of an interval, such as 30s or 5m. Without it, one is chosen that suits the reference."
_SENSITIVITY = "Multiplies the scores: 2 halves every limit."
Firing = Annotated[bool, Query(description="Only those that fire.")]


class Finding(BaseModel):
    kind: Kind
    channels: list[str]
    before: float
    after: float | None
    score: float


class Interval(BaseModel):
    start: float
    stop: float
    n: int
    score: float | None = Field(description="Above 1 is an alarm. Null if there are too few rows.")
    alarm: bool
    state: Verdict
    causes: list[str] = Field(description="Strongest first.")
    findings: list[Finding] = Field(description="The causes of an alarm in numbers.")


class ChangesBody(BaseModel):
    stream: str
    sensor: str | None
    every: int
    reference: tuple[float, float]
    sensitivity: float
    intervals: list[Interval]
    warnings: list[str]


class WatchRequest(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, extra="forbid")

    reference_since: str | float | None = Field(default=None, description=TIME)
    reference_until: str | float = Field(description=TIME)
    timezone: str | None = Field(default=None, description="Of times without an offset.")
    every: Annotated[int, BeforeValidator(parse_width, json_schema_input_type=str | float)] | None = Field(
        default=None, description=_EVERY
    )
    sensitivity: float = Field(default=1, ge=0.01, le=100, description=_SENSITIVITY)
    consecutive: int = Field(
        default=2, ge=1, le=100, description="Intervals in a row to fire, and to resolve."
    )
    sensor: Name | None = Field(default=None, description="Only this sensor's rows, in a pooled stream.")
    each_sensor: bool = Field(default=False, description="Judge each sensor against its own reference.")
    silence: (
        Annotated[float, Field(ge=0), BeforeValidator(parse_seconds, json_schema_input_type=str | float)]
        | None
    ) = Field(
        default=None,
        description="How long a sensor may be silent: by default `consecutive` intervals; 0 is for ever.",
    )


class Standing(BaseModel):
    state: State
    score: float | None = Field(description="Of the newest interval that is judged.")
    causes: list[str]


class Subject(Standing):
    sensor: str | None
    start: float | None
    stop: float | None
    warnings: list[str]


class WatchInfo(watches.Terms, Standing):
    stream: str
    name: str
    created: float
    subjects: list[Subject] = Field(description="The whole stream, or each sensor that is judged.")


class Watches(BaseModel):
    watches: list[WatchInfo]


class Alert(BaseModel):
    id: str
    state: Literal["firing", "resolved"]
    stream: str
    watch: str
    sensor: str | None
    kind: Literal["changed", "silent"]
    started: float
    ended: float | None
    raised: float = Field(
        description="By the aggregator's clock. A change starts and ends by the rows' times."
    )
    score: float | None
    causes: list[str]


class Alerts(BaseModel):
    alerts: list[Alert]


def _enter_to_manage(request: Request, stream: str) -> Service:
    """A sensor's token can't silence its own watch, and a viewer's can't page anybody."""
    enter(request, "read", stream)
    return enter(request, "write", stream)


@router.get("/streams/{stream}/changes", response_model=ChangesBody)
def get_changes(
    request: Request,
    stream: PathName,
    window: Chosen,
    reference_until: Annotated[str, Query(description=TIME)],
    reference_since: Annotated[str | None, Query(description=TIME)] = None,
    every: Annotated[str | None, Query(description=_EVERY)] = None,
    sensitivity: Annotated[float, Query(ge=0.01, le=100, description=_SENSITIVITY)] = 1,
    sensor: OneSensor = None,
) -> Response:
    """Each interval after the reference, or in a window, with its score and its causes."""
    timezone = request.query_params.get("timezone")
    reference = changes.parse_reference(reference_since, reference_until, timezone)
    width = None if every is None else parse_width(every)
    with enter(request, "read", stream).folded(stream) as (connection, found):
        answer = changes.changes(
            connection,
            found,
            window,
            sensor,
            reference=reference,
            every=width,
            sensitivity=sensitivity,
            timezone=timezone,
        )
    return reply(request, answer.to_content())


@router.put("/streams/{stream}/watches/{name}", response_model=WatchInfo)
def put_watch(request: Request, stream: PathName, name: PathName, wanted: WatchRequest) -> Response:
    """Freeze a reference, and judge all that follows it. Other terms replace the watch of this name."""
    service = _enter_to_manage(request, stream)
    service.settings.check_names([], name)
    since = None if wanted.reference_since is None else str(wanted.reference_since)
    reference = changes.parse_reference(since, str(wanted.reference_until), wanted.timezone)
    terms = watches.Terms.model_validate(
        wanted.model_dump() | {"reference": reference[:2], "every": wanted.every or 0}
    )
    with service.folded(stream) as (_, found):
        pass
    watches.create(service.db, found, name, terms)
    return get_watch(request, stream, name)


@router.get("/streams/{stream}/watches/{name}", response_model=WatchInfo)
def get_watch(request: Request, stream: PathName, name: PathName) -> Response:
    with enter(request, "read", stream).judged(stream) as (connection, found):
        watches.require(connection, found, name)
        return reply(
            request, next(each for each in watches.describe(connection, stream) if each["name"] == name)
        )


@router.delete("/streams/{stream}/watches/{name}", response_model=documented(Deleted))
def delete_watch(request: Request, stream: PathName, name: PathName) -> Response:
    """With its scores and its alerts."""
    watches.delete(_enter_to_manage(request, stream).db, stream, name)
    return reply(request, Deleted(name))


@router.get("/streams/{stream}/watches/{name}/scores", response_model=ChangesBody)
def get_scores(
    request: Request, stream: PathName, name: PathName, window: Chosen, sensor: OneSensor = None
) -> Response:
    """The intervals that the watch has judged."""
    with enter(request, "read", stream).judged(stream) as (connection, found):
        return reply(request, watches.history(connection, found, name, window, sensor).to_content())


@router.get("/streams/{stream}/watches", response_model=Watches)
def list_watches(request: Request, stream: PathName) -> Response:
    with enter(request, "read", stream).judged(stream) as (connection, _):
        return reply(request, {"watches": watches.describe(connection, stream)})


@router.get("/streams/{stream}/alerts", response_model=Alerts)
def list_alerts(request: Request, stream: PathName, window: Chosen, firing: Firing = False) -> Response:
    """Those that reach into the window, oldest first."""
    with enter(request, "read", stream).judged(stream) as (connection, _):
        return reply(request, {"alerts": alerts.listed(connection, stream, window, firing)})


@router.get("/watches", response_model=Watches)
def list_all_watches(request: Request) -> Response:
    """Of the streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        return reply(request, {"watches": watches.describe(connection, only)})


@router.get("/alerts", response_model=Alerts)
def list_all_alerts(request: Request, window: Chosen, firing: Firing = False) -> Response:
    """Of the streams that the caller may read."""
    only = request.scope["grant"].stream
    with enter(request, "read", only).db.read() as connection:
        return reply(request, {"alerts": alerts.listed(connection, only, window, firing)})
