"""The route that tells how every stream and every sensor is doing."""

import time
from dataclasses import dataclass

from fastapi import Request, Response

from dibit_aggregator.answers.changes.watches import Standing, State
from dibit_aggregator.api.shared.documenting import documented
from dibit_aggregator.api.shared.routing import enter, new_router, reply
from dibit_aggregator.api.streams import Streams, listed_stream
from dibit_aggregator.api.watches import receiver_warnings
from dibit_aggregator.store import traffic
from dibit_aggregator.watching import reports

router = new_router()


@dataclass(frozen=True)
class BriefSensor:
    """Its fields mean what they do in a stream's list of sensors."""

    stream: str
    sensor: str
    last_contact: float | None
    interval: float | None
    retired: float | None
    state: State | None
    score: float | None
    causes: list[str]


@dataclass(frozen=True)
class Overview(Streams):
    sensors: list[BriefSensor]
    muted: list[str]
    """The streams that have a watch whose notifications are held."""
    warnings: list[str]
    """Of the receivers that fail."""


def _brief(stream: str, sensor: traffic.SensorInfo, standing: Standing | None) -> BriefSensor:
    return BriefSensor(
        stream=stream,
        sensor=sensor.sensor,
        last_contact=sensor.last_contact,
        interval=sensor.interval,
        retired=sensor.retired,
        state=standing.state if standing else None,
        score=standing.score if standing else None,
        causes=standing.causes if standing else [],
    )


@router.get("/overview", response_model=documented(Overview))
def get_overview(request: Request) -> Response:
    """The streams that the caller may read, and all their sensors. Nothing is folded or judged for it."""
    grant = request.scope["grant"]
    service = enter(request, "read", grant.stream)
    with service.db.read() as connection:
        described = traffic.describe_with_sensors(connection, grant.stream and [grant.stream])
        watches = reports.describe(connection, grant.stream)
        of_sensors = reports.sensor_standings(connection, grant.stream, watches)
        warnings = receiver_warnings(request, service, connection)
    of_streams = reports.standings(watches)
    overview = Overview(
        streams=[listed_stream(stream, of_streams.get(stream.stream)) for stream, _ in described],
        now=time.time(),
        access=grant.access,
        sensors=[
            _brief(stream.stream, sensor, of_sensors.get((stream.stream, sensor.sensor)))
            for stream, sensors in described
            for sensor in sensors
        ],
        muted=sorted({watch.stream for watch in watches if watch.muted_until is not None}),
        warnings=warnings,
    )
    return reply(request, overview)
