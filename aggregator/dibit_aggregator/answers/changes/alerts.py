"""Alerts, as users read them and as a watch amends them."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

AlertKind: TypeAlias = Literal["changed", "silent"]


@dataclass(frozen=True, kw_only=True)
class Alert:
    id: str
    stream: str
    watch: str
    sensor: str | None
    """Null for a change in the whole stream."""
    kind: AlertKind
    started: float
    ended: float | None
    raised: float
    """By the aggregator's clock. A change starts and ends by the rows' times."""
    score: float | None
    causes: list[str]

    _sent_too = ("state",)

    @property
    def state(self) -> Literal["firing", "resolved"]:
        return "firing" if self.ended is None else "resolved"


@dataclass(frozen=True, kw_only=True)
class AlertInfo(Alert):
    muted_until: float | None
    """Null unless it fires and its watch is muted."""


class NewAlert(NamedTuple):
    """One that is yet to be stored. Late rows can make one that has ended already."""

    sensor: str | None
    kind: AlertKind
    started: float
    ended: float | None
    score: float | None
    causes: list[str]


@dataclass
class Amendments:
    """What is to become of a watch's alerts. `started` and `ended` have new times for stored ones, by id."""

    raised: list[NewAlert] = field(default_factory=list)
    started: dict[str, float] = field(default_factory=dict)
    ended: dict[str, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.raised or self.started or self.ended)

    def add(self, other: "Amendments") -> None:
        self.raised += other.raised
        self.started |= other.started
        self.ended |= other.ended
