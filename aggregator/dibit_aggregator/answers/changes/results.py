"""Changes: how each interval compares with a reference, as users read it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self, TypeAlias, overload

import numpy as np

from dibit_aggregator.answers.display import plots
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.display.table import (
    Lines,
    Room,
    Shaded,
    Table,
    about_omitted,
    counted,
    formatted,
)
from dibit_aggregator.answers.serialize import members, read
from dibit_aggregator.answers.shapes import Number, Period
from dibit_protocol.names import public
from dibit_protocol.time_text import parse_zone, show_clock, show_duration, show_zone

Kind: TypeAlias = Literal["mean", "variance", "correlation", "stuck", "missing", "offset", "scatter"]
Verdict: TypeAlias = Literal["healthy", "changed", "unknown"]

_SHOWN_CAUSES = 3
_DARKEST_SCORE = 8


def apart(before: float, after: float) -> tuple[str, str]:
    """With three digits, or as many more as show their difference to two."""
    size = max(abs(before), abs(after))
    step = abs(after - before)
    digits = min(max(math.floor(math.log10(size / step)) + 2, 3), 15) if step else 3
    # Rounded first, so that thousands are written out.
    rounded = (float(f"{each:.{digits}g}") for each in (before, after))
    first, second = (f"{each:.{max(digits, 7)}g}" for each in rounded)
    return first, second


@public
class Finding(NamedTuple):
    """A cause in numbers. For an offset, `before` is the mean that the other channels imply."""

    kind: Kind
    channels: list[str]
    before: float
    after: Number
    score: float

    @property
    def words(self) -> str:
        """
        >>> Finding("mean", ["Flow"], 32.08, 29.77, 3.5).words
        'Flow: mean fell from 32.1 to 29.8'
        """
        name = self.channels[0]
        other = self.channels[-1]
        if self.kind in ("stuck", "missing"):
            return f"{name} is {self.kind}"
        way = "rose" if self.after > self.before else "fell"
        if self.kind == "correlation":
            return f"{name} and {other}: correlation {way} from {self.before:z.2f} to {self.after:z.2f}"
        before, after = apart(self.before, self.after)
        if self.kind == "offset":
            return f"{name}: mean is {after} where the other channels, above all {other}, imply {before}"
        if self.kind == "scatter":
            return (
                f"{name}: scatter about what the other channels imply, above all {other}, {way} from "
                f"{before} to {after}"
            )
        return f"{name}: {self.kind} {way} from {before} to {after}"


@public
class Change(NamedTuple):
    """One interval, from `start` up to `stop`, in seconds since 1970."""

    start: float
    stop: float
    n: int
    score: Number
    """Above 1 is an alarm. NaN if the interval has too few rows."""
    causes: list[str]
    """Of an alarm, strongest first; or why the interval is unknown."""
    findings: list[Finding]
    """The causes of an alarm in numbers."""

    @property
    def alarm(self) -> bool:
        return self.score > 1

    @property
    def state(self) -> Verdict:
        if math.isnan(self.score):
            return "unknown"
        return "changed" if self.alarm else "healthy"

    def to_content(self) -> dict[str, Any]:
        return members(self) | {"findings": [members(each) for each in self.findings]}

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> Self:
        return read(cls, content)


# Inside a named tuple, mypy would take this for a field.
Change._sent_too = ("alarm", "state")  # type: ignore[attr-defined]


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Changes(Shown, Sequence[Change]):
    """A sequence of intervals, oldest first, each judged against the reference."""

    stream: str
    sensor: str | None
    every: int
    reference: tuple[float, float]
    """From the beginning of its first period to the end of its last."""
    periods: list[Period] | None = None
    """Of the reference. An aggregator of release 1.1 gives none."""
    channels: list[str] | None = None
    """Those that are judged, if not all."""
    false_alarm_rate: float | None = None
    """The share of the reference's intervals that alarm when they are held out of it."""
    sensitivity: float
    intervals: list[Change]
    warnings: list[str] = field(default_factory=list)

    def to_content(self) -> dict[str, Any]:
        return members(self) | {"intervals": [each.to_content() for each in self.intervals]}

    @classmethod
    def from_content(cls, content: Mapping[str, Any]) -> Self:
        return read(cls, content)

    def __repr__(self) -> str:
        states = [each.state for each in self]
        return (
            f"<Changes {self.stream!r}: {counted(len(self), 'interval')} of "
            f"{show_duration(self.every)}, {states.count('changed'):,} changed, "
            f"{states.count('unknown'):,} unknown>"
        )

    def __len__(self) -> int:
        return len(self.intervals)

    @overload
    def __getitem__(self, index: int) -> Change: ...
    @overload
    def __getitem__(self, index: slice) -> list[Change]: ...
    def __getitem__(self, index: int | slice) -> Change | list[Change]:
        return self.intervals[index]

    def _table(self, room: Room, only_alarms: bool = True, timezone: str | None = None) -> Table:
        listed = [each for each in self if each.alarm or not only_alarms]
        zone = parse_zone(timezone)
        lines = [
            (show_clock(each.start, zone), each.n, each.state, *score_cells(each.score, each.causes))
            for each in (listed[at] for at in room.ends(len(listed)))
        ]
        headings = [f"start ({show_zone(zone)})", "n", "state", "score", "causes"]
        states = [each.state for each in self]
        counts = ", ".join(f"{states.count(state):,} {state}" for state in ("changed", "healthy", "unknown"))
        below = [
            *about_omitted(len(lines), len(listed), "changed intervals" if only_alarms else "intervals"),
            f"Intervals of {show_duration(self.every)}: {counts}. A score above 1 is an alarm.",
        ]
        title = f"{self.stream}: changes against the reference"
        return Table(title, body=Lines(headings, lines, left=len(headings)), below=below)

    def _draw(self, channels: Sequence[str]) -> Any:
        """The scores. With `channels`, only changes that involve one of them are marked."""

        def is_involved(change: Change) -> bool:
            return not channels or any(set(channels) & set(each.channels) for each in change.findings)

        return plots.scores(
            f"{self.stream}: changes against the reference",
            np.array([(each.start + each.stop) / 2 for each in self]),
            np.array([each.score for each in self]),
            np.array([each.alarm and is_involved(each) for each in self], dtype=bool),
        )


def score_cells(score: float | None, causes: list[str]) -> tuple[Shaded, str]:
    """A score and its strongest causes, for a table."""
    shown = causes[:_SHOWN_CAUSES]
    if len(causes) > _SHOWN_CAUSES:
        shown.append(f"and {len(causes) - _SHOWN_CAUSES} more")
    shade = math.nan if score is None else score / _DARKEST_SCORE
    return Shaded(formatted(score, ".2f"), shade), "; ".join(shown)
