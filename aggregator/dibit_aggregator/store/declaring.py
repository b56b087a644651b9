"""Declaring a stream ahead of its sensors.

Declaring it again may extend it, and takes nothing away: every node may declare at every start, with whatever
it knew when it was set up. So an option that is left out stays as it is, a resolution only gets finer,
and the time for which it is kept only gets longer.
"""

import math
import time
from typing import Annotated, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dibit_aggregator.fold.arrays.layout import Layout
from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.fold.retention import DAY
from dibit_aggregator.settings import Settings
from dibit_aggregator.store import catalog
from dibit_aggregator.store.catalog import LONGEST_SEGMENT, SHORTEST_SEGMENT, Options, Stream
from dibit_aggregator.store.db.database import Database, Lock
from dibit_aggregator.store.fitting import check_named_once
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.header import Channels, Name, Scheme, distinct
from dibit_protocol.parts import part_names
from dibit_protocol.time_text import parse_seconds, parse_width, show_duration
from dibit_protocol.values import MAX_ROW, listing

# Buckets of a declared resolution are not merged. This allows one for each second at 128 channels.
_LARGEST_DAILY_GROWTH = 50 * 10**9
# A row in 30 years, and one in a femtosecond. Beyond these, times and densities could overflow.
_SLOWEST, _FASTEST = 1e-9, 1e15
_DEFAULT_WAIT = Layout.model_fields["wait"].default


def _parse_width_or_zero(given: object) -> int:
    return 0 if parse_seconds(given) == 0 else parse_width(given)


_WidthOrZero = Annotated[int, BeforeValidator(_parse_width_or_zero, json_schema_input_type=str | float)]


class Declaration(BaseModel):
    """A pooled stream has `channels`, and an array has `sensors`. What is left out stays as it is."""

    model_config = ConfigDict(allow_inf_nan=False)

    channels: Channels | None = None
    sensors: (
        Annotated[dict[Name, Channels], Field(min_length=1, description="Each sensor's channels.")] | None
    ) = None
    scheme: Scheme | None = Field(default=None, description="Of a new stream, adaptive by default.")
    sample_rate: float | None = Field(
        default=None, ge=_SLOWEST, le=_FASTEST, description="Rows per second; row 0 is at 1970."
    )
    resolution: Annotated[int, BeforeValidator(parse_width, json_schema_input_type=str | float)] | None = (
        Field(default=None, description="Keep history at least this fine, such as 30m.")
    )
    keep: _WidthOrZero | None = Field(
        default=None,
        description="For how long the resolution is kept, such as 90d. 0, as at first, is for good.",
    )
    shorten: bool = Field(default=False, description="Take `keep` even if a longer one was declared.")
    segment: int | None = Field(
        default=None,
        ge=SHORTEST_SEGMENT,
        le=LONGEST_SEGMENT,
        description="Also keep spectra, of segments of this many rows.",
    )
    complex: bool | None = Field(
        default=None, description="Each channel is complex, and is kept as its two parts."
    )
    metrics: _WidthOrZero | None = Field(
        default=None, description="A window, such as 5m, for /metrics to show. 0 ends that."
    )
    wait: (
        Annotated[float, Field(ge=0), BeforeValidator(parse_seconds, json_schema_input_type=str | float)]
        | None
    ) = Field(
        default=None,
        description="How long an array's rows wait for a silent sensor, such as 90s. 5m at first.",
    )
    max_waiting: int | None = Field(
        default=None, ge=0, le=MAX_ROW, description="The most rows that wait. 0 lifts the limit."
    )

    @model_validator(mode="before")
    @classmethod
    def _without_released_default(cls, given: object) -> object:
        """The clients of 1.0 and 1.1 send all these fields, with a wait of 300 if their caller gave none."""
        if not isinstance(given, dict) or not {"scheme", "sample_rate", "max_waiting"} <= given.keys():
            return given
        return given | {"wait": None} if given.get("wait") == _DEFAULT_WAIT else given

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


def _with_present_names(stream: Stream, wanted: Declaration) -> Declaration:
    channels = wanted.channels or []
    check_named_once(stream, channels)
    sensors = wanted.sensors and {name: stream.present_names(owned) for name, owned in wanted.sensors.items()}
    return wanted.model_copy(update={"channels": stream.present_names(channels), "sensors": sensors})


def declare(db: Database, settings: Settings, name: str, wanted: Declaration) -> None:
    with db.write() as connection:
        db.lock(connection, Lock.STREAM, [name])
        before = catalog.find(connection, [name]).get(name)
        if before and wanted.complex is None:
            wanted = wanted.model_copy(update={"complex": before.options.complex})
        if wanted.complex:
            wanted = _in_parts(wanted)
        stream = _extended(before, wanted) if before else new_stream(name, wanted)
        # Saved first, so that a fault in its names or its width is the one that is named.
        catalog.save(db, connection, settings, stream)
        _check_growth(stream, before)


def new_stream(name: str, wanted: Declaration) -> Stream:
    """Complex channels are named by their parts here, as in a run's header."""
    layout = None
    if wanted.sensors:
        layout = _extended_layout(Layout(sensors={}, sample_rate=wanted.sample_rate), wanted)
    options = _extended_options(Options(complex=bool(wanted.complex)), wanted)
    return Stream(0, name, wanted.scheme or "adaptive", time.time(), wanted.channels or [], layout, options)


def _extended(stream: Stream, wanted: Declaration) -> Stream:
    wanted = _with_present_names(stream, wanted)
    _check(stream, wanted)
    channels = list(dict.fromkeys([*stream.channels, *(wanted.channels or ())]))
    options = _extended_options(stream.options, wanted)
    if channels != stream.channels:
        options = options.model_copy(update={"editions": [*options.editions, len(stream.channels)]})
    layout = stream.layout and _extended_layout(stream.layout, wanted)
    if stream.layout:
        added = [sensor for sensor in wanted.sensors or () if sensor not in stream.layout.sensors]
        options = options.model_copy(
            update={"declared": options.declared | dict.fromkeys(added, time.time())}
        )
    return stream._replace(channels=channels, layout=layout, options=options)


def _extended_options(options: Options, wanted: Declaration) -> Options:
    changes: dict[str, float | None] = {}
    if wanted.sample_rate and not wanted.sensors:
        changes["sample_rate"] = wanted.sample_rate
    if wanted.resolution:
        # The widest buckets of which the intervals of every declaration so far can be made.
        changes["resolution"] = math.gcd(options.resolution or 0, wanted.resolution)
    if wanted.keep is not None:
        if not (options.resolution or wanted.resolution):
            raise InputError(
                'keep says for how long a resolution is kept. Declare one too, such as resolution="30m".'
            )
        changes["keep"] = wanted.keep
        if options.keep is not None and not wanted.shorten:
            changes["keep"] = max(options.keep, wanted.keep, key=lambda seconds: seconds or math.inf)
    if wanted.segment:
        changes["segment"] = wanted.segment
    if wanted.metrics is not None:
        changes["metrics"] = wanted.metrics or None
    return options.model_copy(update=changes)


def _extended_layout(layout: Layout, wanted: Declaration) -> Layout:
    sensors = dict(layout.sensors)
    for sensor, owned in (wanted.sensors or {}).items():
        sensors[sensor] = list(dict.fromkeys([*sensors.get(sensor, ()), *owned]))
    changes: dict[str, object] = {"sensors": sensors}
    if wanted.wait is not None:
        changes["wait"] = wanted.wait
    if wanted.max_waiting is not None:
        changes["max_waiting"] = wanted.max_waiting or None
    return layout.model_copy(update=changes)


def _daily_growth(stream: Stream) -> float:
    """The bytes that a day of rows without gaps adds to the stream's history for good."""
    if not stream.options.resolution:
        return 0
    rows = DAY * stream.sample_rate if stream.sample_rate else math.inf
    buckets = DAY / stream.options.resolution
    growth = min(buckets, rows) * size_in_bytes(len(stream.channels))
    if stream.spectral:
        # Segments overlap by half.
        growth += min(buckets, 2 * rows / stream.spectral.segment) * stream.spectral.size
    return growth


def _check_growth(stream: Stream, before: Stream | None) -> None:
    """A stream that a release let grow faster can still be declared as it is."""
    growth = _daily_growth(stream)
    if growth <= max(_LARGEST_DAILY_GROWTH, _daily_growth(before) if before else 0):
        return
    raise RefusedError(
        f'Kept by {show_duration(stream.options.resolution or 0)}, the history of "{stream.name}" would grow '
        f"by {growth / 1e9:,.0f} GB a day, and the limit is {_LARGEST_DAILY_GROWTH / 1e9:.0f} GB. Declare a "
        "coarser resolution, fewer channels or, for slow rows, their sample_rate.",
        409,
    )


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
    lacking = [each for each in stream.channels if each not in channels]
    if lacking and channels not in stream.editions():
        raise refusal(
            "with other sensors or channels: a declaration can add some, but this one lacks "
            f"{listing(lacking)}"
        )
    if wanted.scheme not in (None, stream.scheme):
        raise refusal(f"with the scheme {stream.scheme}")
    # A pooled stream can gain a rate. An array's rows are numbered by it, or without it, from the start.
    is_fixed = stream.layout or stream.sample_rate
    if is_fixed and wanted.sample_rate not in (None, stream.sample_rate):
        raise refusal(f"with the sample rate {stream.sample_rate}")
