"""Watches: what is kept of them, and what users read."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, get_args

from dibit_aggregator.answers.changes.periods import Reference, joined
from dibit_aggregator.answers.shapes import Period

State: TypeAlias = Literal["changed", "silent", "pending", "unknown", "healthy"]
STATES: tuple[State, ...] = get_args(State)
"""The gravest first."""


@dataclass(frozen=True)
class Accepted:
    """A stretch that was added to the reference."""

    since: float
    until: float
    sensor: str | None = None
    """Null for all that the watch judges."""


@dataclass(frozen=True, kw_only=True)
class WatchSettings:
    reference: Period
    """From the beginning of its first period to the end of its last."""
    periods: list[Period] = field(default_factory=list)
    """Of the reference."""
    accepted: list[Accepted] = field(default_factory=list)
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

    def accepted_for(self, sensor: str | None) -> list[Period]:
        return joined((each.since, each.until) for each in self.accepted if each.sensor in (None, sensor))

    def learned(self, sensor: str | None) -> Reference:
        """All that a subject's baseline is learned from."""
        return Reference(joined([*self.periods, *self.accepted_for(sensor)]), self.channels)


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
    expires: float | None = None
    """When it stops standing for the present, by the aggregator's clock. Release 1.1 stored none."""


@dataclass(frozen=True)
class Stray:
    """A sensor whose rows say nothing of the present, and how things stood when that was noticed."""

    heard: float
    reached: float
    present: float
    """The time of its subject's newest row."""
    has_alert: bool = False


@dataclass(frozen=True, kw_only=True)
class SubjectProgress:
    warnings: list[str] = field(default_factory=list)
    """About its baseline, or why it has none."""
    current_warnings: list[str] = field(default_factory=list)
    """About its stream and its sensors as they are now."""
    rows: float = 0
    """How many rows a usual interval has; 0 while the subject has no baseline."""
    false_alarm_rate: float | None = None
    width: int = 0
    """How many of the stream's channels its baseline knows of; 0 until that is looked up."""
    since: float
    """Rows before this are not judged: they are the reference's, or older than the scores that are kept."""
    until: float
    """Every interval before this is judged with the rows of the buckets up to `bucket`."""
    bucket: int = 0
    late_rows: int = 0
    """Of an array: how many of the rows in those buckets came after their partners were folded."""
    latest: Latest | None = None
    revised: float | None = None
    """How far it had judged when it was last told to judge anew."""
    is_revising: bool = False
    """It has yet to get back there, and what it finds on the way is no news."""
    has_lost_rows: bool = False
    """It is revising because rows were erased, so an alert needs scores that still bear it out."""
    strays: dict[str, Stray] = field(default_factory=dict)
    held: float = 0
    """The most seconds for which its rows may be held back."""
    is_retired: bool = False
    """All its sensors are."""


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
    """When it last brought new rows, by the aggregator's clock."""
    pause: float = 0
    """The seconds between requests that it has announced."""
    rows: int = 0
    reached: float | None = None
    """The time of the last row that it sent."""
    setbacks: int = 0
    """How often it has sent rows from before the second that it had reached."""
    retired: float | None = None
    declared: float = 0
    """When it was added to an array that was there before."""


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
    alert_delay: float
    """The most seconds from the start of an interval in which a lasting change shows, to its alert."""
    subjects: list[SubjectInfo]
    """The whole stream, or each sensor that is judged."""
    muted_until: float | None = None
    """Null unless its notifications are held."""
    warnings: list[str] = field(default_factory=list)
    """Those of its subjects, with like ones merged, and those of receivers that fail."""
