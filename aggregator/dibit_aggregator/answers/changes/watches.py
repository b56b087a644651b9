"""Watches: what is kept of them, and what users read."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, get_args

from dibit_aggregator.answers.changes.periods import Reference
from dibit_aggregator.answers.shapes import Period

State: TypeAlias = Literal["changed", "silent", "pending", "unknown", "healthy"]
STATES: tuple[State, ...] = get_args(State)
"""The gravest first."""


@dataclass(frozen=True, kw_only=True)
class WatchSettings:
    reference: Period
    """From the beginning of its first period to the end of its last."""
    periods: list[Period] = field(default_factory=list)
    """Of the reference."""
    channels: list[str] | None = None
    """Those that are judged, if not all."""
    every: int
    sensitivity: float = 1.0
    consecutive: int = 2
    sensor: str | None = None
    each_sensor: bool = False
    silence: float | None = None
    """Seconds for which a sensor may be silent. Null is `consecutive` intervals, and 0 is for ever."""

    def __post_init__(self) -> None:
        # Release 1.1 stored no list.
        if not self.periods:
            object.__setattr__(self, "periods", [self.reference])

    @property
    def healthy(self) -> Reference:
        return Reference(self.periods, self.channels)


class Watch(NamedTuple):
    id: int
    stream_id: int
    stream: str
    name: str
    created: float
    revision: int
    """Counts the writes of what it found."""
    settings: WatchSettings


@dataclass(frozen=True)
class Latest:
    """The newest interval that is judged."""

    start: float
    stop: float
    score: float | None
    causes: list[str]


@dataclass(frozen=True, kw_only=True)
class SubjectProgress:
    warnings: list[str] = field(default_factory=list)
    """About its baseline, or why it has none."""
    rows: float = 0
    """How many rows a usual interval has; 0 while the subject has no baseline."""
    false_alarm_rate: float | None = None
    since: float
    """Rows before this are not judged: they are the reference's, or older than the scores that are kept."""
    until: float
    """Every interval before this is judged with the rows of the buckets up to `bucket`."""
    bucket: int = 0
    latest: Latest | None = None


class Subject(NamedTuple):
    """What a watch judges: one sensor, or the whole stream if `sensor` is empty."""

    id: int
    """0 until it is stored."""
    sensor: str
    progress: SubjectProgress


class Sender(NamedTuple):
    """What a watch knows of a sensor. An array's sensor is known before it has sent."""

    name: str
    heard: float | None = None
    """Its last contact, by the aggregator's clock."""
    pause: float = 0
    """The seconds between requests that it has announced."""
    rows: int = 0
    reached: float | None = None
    """The time of the last row that it sent."""
    setbacks: int = 0
    """How often it has sent rows from before the second that it had reached."""


@dataclass(frozen=True, kw_only=True)
class Standing:
    state: State
    score: float | None
    """Of the newest interval that is judged."""
    causes: list[str]


@dataclass(frozen=True, kw_only=True)
class SubjectInfo(Standing):
    sensor: str | None
    start: float | None
    stop: float | None
    false_alarm_rate: float | None = None
    """The share of the reference's intervals that alarm when they are held out of it."""
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class WatchInfo(Standing, WatchSettings):
    stream: str
    name: str
    created: float
    false_alarm_rate: float | None = None
    """The highest of its subjects'."""
    subjects: list[SubjectInfo]
    """The whole stream, or each sensor that is judged."""
    muted_until: float | None = None
    """Null unless its notifications are held."""
    warnings: list[str] = field(default_factory=list)
