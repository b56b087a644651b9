"""Which run a file's rows go to, and how many of them an earlier release has sent.

A run numbers a file's rows as they are read, and a release may read other rows from the same bytes than the
one before it. So a file's *key*, which follows from its content, is the id only of the run that releases 1.0
and 1.1 made of it. That run is never carried on by number. Today's has an id of its own, and leaves out the
rows that the earlier one had come to.
"""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dibit._send.destination import Destination, Label, identity, run_of_label
from dibit_protocol.errors import RefusedError
from dibit_protocol.values import Flags, Floats
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import Chunk

# A change in which lines become rows needs a new number, and the runs of this one taken over as those of 1.
READING = 2
# The aggregator gives the time of a sensor's last row at least this exactly, in seconds.
_PRECISION = 1e-3


class RunState(NamedTuple):
    sensor: str
    rows: int
    next_row: int


def todays(key: bytes) -> bytes:
    return identity(hashlib.sha256(key), "reading", READING)


def states(to: Destination, run: bytes, labels: Iterable[Label]) -> dict[Label, RunState]:
    """What the aggregator has of a run, for those of the labels that have begun it."""
    found = {}
    for label in labels:
        if state := to.ask(f"/runs/{run_of_label(run, label).hex()}"):
            found[label] = RunState(state["sensor"], state["rows"], state["next_row"])
    return found


def is_begun(to: Destination, key: bytes, labels: Iterable[Label]) -> bool:
    return any(states(to, run, labels) for run in (todays(key), key))


class Start(NamedTuple):
    """The run for a file's rows, and how many of each sensor's first rows are in an earlier release's."""

    run: bytes
    carried: dict[Label, int]


class Rows(NamedTuple):
    """A file that may have been begun. It `grows` if it is followed."""

    name: str
    counts: Mapping[Label, int]
    parts: Callable[[], Iterable[tuple[Label, Chunk]]]
    timed: bool
    pivoted: bool
    grows: bool = False


def start(to: Destination, key: bytes, file: Rows) -> Start:
    earlier = states(to, key, file.counts)
    if not earlier:
        return Start(todays(key), {})
    if to.settings.get("resample") or (file.timed and to.settings.get("sample_rate")):
        # Its rows are numbered by their times, however many there are.
        return Start(key, {})
    begun = {} if to.settings.get("sample_rate") else states(to, todays(key), earlier)
    carried = {}
    for label, state in earlier.items():
        if label in begun:
            carried[label] = begun[label].next_row - begun[label].rows - to.settings.get("first_row", 0)
        elif state.rows == file.counts[label] and not file.grows:
            carried[label] = state.rows
        else:
            carried[label] = _place(to, file, label, state)
    return Start(todays(key), carried)


def _place(to: Destination, file: Rows, label: Label, earlier: RunState) -> int:
    """How many of today's rows lie up to the last that an earlier release sent."""
    times: list[Floats] = []
    filled: list[Flags] = []
    for each, chunk in file.parts():
        if each == label:
            filled.append(np.count_nonzero(~np.isnan(chunk.rows), axis=1) > 0)
            times += [] if chunk.times is None else [chunk.times]
    had = np.concatenate(filled)
    # Release 1.1 made no row of a time at which a long or averaged table has no value.
    places = np.flatnonzero(had) if file.pivoted else np.arange(len(had))
    if earlier.rows == len(places) and not file.grows:
        return len(had)
    if times and (found := _place_by_time(to, earlier.sensor, np.concatenate(times), file.grows)):
        return found
    log.warning(
        "An earlier release sent %s rows of %s, and no times show which was its last, so they are taken to "
        'be the first. If it skipped lines that are read today, as 1.1 did those with "unknown" when '
        "following, so many rows now count twice. To be sure, send the file to a new stream.",
        f"{earlier.rows:,}",
        file.name,
    )
    return int(places[earlier.rows - 1]) + 1 if earlier.rows <= len(places) else len(had)


def _place_by_time(to: Destination, sensor: str, times: Floats, grows: bool) -> int | None:
    """The rows up to the one at which the sensor's rows end in the stream, if that can only be this run's."""
    if (np.diff(times) < 0).any():
        return None
    with suppress(RefusedError):
        listed = (to.ask("/sensors") or {}).get("sensors", [])
        own = next((each for each in listed if each["sensor"] == sensor), None)
        # A followed file is its sensor's latest. An array's estimate ends where all its sensors have come to.
        if not own or own.get("erased_rows") or own.get("channels") or (own["runs"] > 1 and not grows):
            return None
        _, last = (to.ask("/estimate", sensor=sensor) or {}).get("span") or (np.inf, np.inf)
        places = np.flatnonzero(np.abs(times - last) < _PRECISION)
        if len(places) == 1:
            return int(places[0]) + 1
    return None
