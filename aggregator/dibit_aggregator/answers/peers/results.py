"""Peers: how each sensor compares with the others of its stream, as users read it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias, overload

import numpy as np

from dibit_aggregator.answers.changes.results import Finding, apart, score_cells
from dibit_aggregator.answers.covariance.estimate import import_pandas
from dibit_aggregator.answers.display import plots
from dibit_aggregator.answers.display.notebook import Shown
from dibit_aggregator.answers.display.table import Lines, Room, Table, about_omitted, about_period, counted
from dibit_aggregator.answers.shapes import Number, Period
from dibit_protocol.names import public

Place: TypeAlias = Literal["odd", "ordinary", "unknown"]


def among_peers(finding: Finding) -> str:
    """A cause in words, where `before` is the peers' value and `after` the sensor's own.

    >>> among_peers(Finding("mean", ["Flow"], 32.08, 29.77, 3.5))
    'Flow: mean is 29.8 where its peers have 32.1'
    """
    if finding.kind in ("stuck", "missing"):
        return finding.words
    if finding.kind == "correlation":
        usual, own = f"{finding.before:z.2f}", f"{finding.after:z.2f}"
    else:
        usual, own = apart(finding.before, finding.after)
    return f"{' and '.join(finding.channels)}: {finding.kind} is {own} where its peers have {usual}"


@public
class Peer(NamedTuple):
    """One sensor, held against the others."""

    sensor: str
    n: int
    """Its rows in the window."""
    score: Number
    """Above 1 is an alarm. NaN if it has too few rows."""
    causes: list[str]
    """Of an alarm, strongest first; or why the sensor is unknown."""

    @property
    def alarm(self) -> bool:
        return self.score > 1

    @property
    def state(self) -> Place:
        if math.isnan(self.score):
            return "unknown"
        return "odd" if self.alarm else "ordinary"


# Inside a named tuple, mypy would take this for a field.
Peer._sent_too = ("alarm", "state")  # type: ignore[attr-defined]


@public
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Peers(Shown, Sequence[Peer]):
    """A sequence of sensors, worst first. Those that can't be judged come last."""

    stream: str
    span: Period | None
    """The times of the first and the last row."""
    sensors: list[Peer]
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Peers {self.stream!r}: {self._summary()}>"

    def __len__(self) -> int:
        return len(self.sensors)

    @overload
    def __getitem__(self, index: int) -> Peer: ...
    @overload
    def __getitem__(self, index: slice) -> list[Peer]: ...
    def __getitem__(self, index: int | slice) -> Peer | list[Peer]:
        return self.sensors[index]

    def to_frame(self) -> Any:
        """A pandas DataFrame, indexed by sensor."""
        names = "sensor", "n", "score", "alarm", "state", "causes"
        columns = {name: [getattr(each, name) for each in self] for name in names}
        return import_pandas().DataFrame(columns).set_index("sensor")

    def _summary(self) -> str:
        states = [each.state for each in self]
        odd, unknown = states.count("odd"), states.count("unknown")
        return f"{counted(len(self), 'sensor')}, {odd:,} odd, {unknown:,} unknown"

    def _table(self, room: Room, only_alarms: bool = False) -> Table:
        listed = [each for each in self if each.alarm or not only_alarms]
        lines = [
            (each.sensor, each.n, each.state, *score_cells(each.score, each.causes))
            for each in listed[: room.lines]
        ]
        headings = ["sensor", "n", "state", "score", "causes"]
        below = [
            *about_omitted(len(lines), len(listed), "sensors", room.way_out),
            *about_period(self.span),
            f"{self._summary()}. A score above 1 is an alarm.",
        ]
        return Table(self._title, body=Lines(headings, lines, left=len(headings)), below=below)

    @property
    def _title(self) -> str:
        return f"{self.stream}: each sensor against its peers"

    def _draw(self, channels: Sequence[str]) -> Any:
        plots.chosen([], channels)
        judged = [each for each in self if each.state != "unknown"]
        return plots.ranking(
            self._title, [each.sensor for each in judged], np.array([each.score for each in judged])
        )
