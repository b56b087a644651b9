"""Declaring a stream ahead of its sensors. Declaring it again may extend it, and takes nothing away."""

import time
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import LONGEST_SEGMENT, SHORTEST_SEGMENT, Options, Stream
from dibit_aggregator.store.db.database import Database, Lock
from dibit_protocol.errors import RefusedError
from dibit_protocol.header import Channels, Name, Scheme, distinct
from dibit_protocol.parts import part_names
from dibit_protocol.time_text import parse_seconds, parse_width
from dibit_protocol.values import MAX_ROW, listing


def _parse_metrics(given: object) -> int:
    return 0 if parse_seconds(given) == 0 else parse_width(given)


class Declaration(BaseModel):
    """A pooled stream has `channels`, and an array has `sensors`."""

    model_config = ConfigDict(allow_inf_nan=False)

    channels: Channels | None = None
    sensors: (
        Annotated[dict[Name, Channels], Field(min_length=1, description="Each sensor's channels.")] | None
    ) = None
    scheme: Scheme = "adaptive"
    sample_rate: float | None = Field(default=None, gt=0, description="Rows per second; row 0 is at 1970.")
    resolution: Annotated[int, BeforeValidator(parse_width, json_schema_input_type=str | float)] | None = (
        Field(default=None, description="A width of time that is never merged away, such as 30m.")
    )
    segment: int | None = Field(
        default=None,
        ge=SHORTEST_SEGMENT,
        le=LONGEST_SEGMENT,
        description="Also keep spectra, of segments of this many rows.",
    )
    complex: bool = Field(default=False, description="Each channel is complex, and is kept as its two parts.")
    metrics: Annotated[int, BeforeValidator(_parse_metrics, json_schema_input_type=str | float)] | None = (
        Field(default=None, description="A window, such as 5m, for /metrics to show. 0 ends that.")
    )
    wait: Annotated[
        float, Field(ge=0), BeforeValidator(parse_seconds, json_schema_input_type=str | float)
    ] = Field(
        default=300, description="Seconds, or such as 5m, for which an array's rows wait for a silent sensor."
    )
    max_waiting: int | None = Field(default=None, ge=1, le=MAX_ROW, description="The most rows that wait.")

    @model_validator(mode="after")
    def _one_sort(self) -> Self:
        if self.sensors:
            self.channels = distinct([channel for owned in self.sensors.values() for channel in owned])
        elif not self.channels:
            raise ValueError("a pooled stream needs channels, and an array needs sensors")
        return self


def _in_parts(wanted: Declaration) -> Declaration:
    sensors = wanted.sensors and {sensor: part_names(owned) for sensor, owned in wanted.sensors.items()}
    return wanted.model_copy(update={"channels": part_names(wanted.channels or ()), "sensors": sensors})


def declare(db: Database, settings: Settings, name: str, wanted: Declaration) -> None:
    wanted = _in_parts(wanted) if wanted.complex else wanted
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [name])
        stream = catalog.find(connection, [name]).get(name)
        catalog.save(
            db, connection, settings, _extended(stream, wanted) if stream else new_stream(name, wanted)
        )


def new_stream(name: str, wanted: Declaration) -> Stream:
    """Complex channels are named by their parts here, as in a run's header."""
    layout = Layout(**wanted.model_dump(include=set(Layout.model_fields))) if wanted.sensors else None
    options = Options(
        sample_rate=None if layout else wanted.sample_rate,
        resolution=wanted.resolution,
        segment=wanted.segment,
        complex=wanted.complex,
        metrics=wanted.metrics or None,
    )
    return Stream(0, name, wanted.scheme, time.time(), wanted.channels or [], layout, options)


def _extended(stream: Stream, wanted: Declaration) -> Stream:
    _check(stream, wanted)
    channels = list(dict.fromkeys([*stream.channels, *(wanted.channels or ())]))
    options = Options(
        sample_rate=None if stream.layout else stream.sample_rate or wanted.sample_rate,
        resolution=wanted.resolution or stream.options.resolution,
        segment=wanted.segment or stream.options.segment,
        complex=stream.options.complex,
        metrics=stream.options.metrics if wanted.metrics is None else wanted.metrics or None,
        editions=stream.options.editions + [len(stream.channels)] * (channels != stream.channels),
    )
    if layout := stream.layout:
        sensors = dict(layout.sensors)
        for sensor, owned in (wanted.sensors or {}).items():
            sensors[sensor] = list(dict.fromkeys([*sensors.get(sensor, ()), *owned]))
        layout = layout.model_copy(
            update={"sensors": sensors, "wait": wanted.wait, "max_waiting": wanted.max_waiting}
        )
    return stream._replace(channels=channels, layout=layout, options=options)


def _check(stream: Stream, wanted: Declaration) -> None:
    def refusal(what: str) -> RefusedError:
        return RefusedError(f'"{stream.name}" exists {what}. Delete it, or choose another name.', 409)

    if bool(stream.layout) != bool(wanted.sensors):
        raise refusal("as an array" if stream.layout else "as a pooled stream")
    if stream.options.complex != wanted.complex:
        raise refusal("with complex channels" if stream.options.complex else "with real channels")
    if len({stream.options.segment, wanted.segment} - {None}) > 1:
        raise refusal(f"with segment={stream.options.segment}")
    if stream.layout:
        owners = {channel: sensor for sensor, owned in stream.layout.sensors.items() for channel in owned}
        asked = [(sensor, channel) for sensor, owned in (wanted.sensors or {}).items() for channel in owned]
        if moved := [channel for sensor, channel in asked if owners.get(channel, sensor) != sensor]:
            raise refusal(f"with other sensors or channels: {listing(moved)} would change hands")
    # A node that hasn't heard of an extension still declares the stream as it was.
    channels = set(wanted.channels or ())
    if channels not in stream.editions() and (
        lacking := [each for each in stream.channels if each not in channels]
    ):
        raise refusal(
            "with other sensors or channels: a declaration can add some, but this one lacks "
            f"{listing(lacking)}"
        )
    if stream.scheme != wanted.scheme:
        raise refusal(f"with the scheme {stream.scheme}")
    rates = {stream.sample_rate, wanted.sample_rate}
    if len(rates if stream.layout else rates - {None}) > 1:
        raise refusal(f"with the sample rate {stream.sample_rate}")
