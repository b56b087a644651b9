"""Finds the rows of a file that another file has too, whether that is at hand or was sent and is gone."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dibit._send.contents import Extent, arranged
from dibit._send.destination import Label
from dibit._send.overlap import marks_of
from dibit._send.receipts import Receipt
from dibit._send.sending import Omitted, numbered
from dibit._send.several.checking import File
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_clock
from dibit_protocol.values import Flags, Floats
from dibit_sensor.recordings import Chunk

# `repeat` counts the equal rows before this one in its file, and `file` is the place in the order of sending.
_ROW = np.dtype(
    [("time", "f8"), ("mark", "u8"), ("repeat", "i4"), ("unsent", "?"), ("file", "i4"), ("number", "i8")]
)
_WAYS_OUT = (
    "Nothing was sent. If they are from different devices, put {sensor} where the names differ, as in "
    "'{sensor}_*.csv', or send each device's with its own --sensor. To correct rows, erase their period and "
    "send only the corrected files, with --refill."
)


@dataclass(eq=False)
class Job:
    """A file and what is to become of it. Each sensor's first `counted` rows are in the stream already."""

    file: File
    key: bytes
    sensor: str
    # Its own channels as the stream names them, and all that its sensor sends.
    own: list[str]
    channels: list[str] = field(default_factory=list)
    run: bytes = b""
    counted: dict[Label, int] = field(default_factory=lambda: defaultdict(int))
    omitted: dict[Label, Omitted] = field(default_factory=lambda: defaultdict(Omitted))
    is_begun: bool = False
    # Whether this very content has been dealt with before, to its end.
    was_finished: bool = False

    @property
    def unsent(self) -> int:
        starts = {label: min(self.counted[label], rows) for label, rows in self.file.counts.items()}
        return sum(
            rows - starts[label] - self.omitted[label].count(starts[label], rows)
            for label, rows in self.file.counts.items()
        )

    def rows(
        self, channels: list[str], wanted: Callable[[Floats], Flags]
    ) -> Iterator[tuple[Label, NDArray[Any]]]:
        """Those whose times are wanted, marked by their values in these channels."""
        with self.file.opened() as recording:
            for label, first, (values, times) in numbered(recording.parts(), self.file.counts):
                assert times is not None
                chosen = np.flatnonzero(wanted(times))
                rows = np.zeros(len(chosen), _ROW)
                rows["time"] = times[chosen]
                rows["mark"] = marks_of(Chunk(arranged(values[chosen], self.own, channels), times[chosen]))
                rows["number"] = first + chosen
                rows["unsent"] = rows["number"] >= self.counted[label]
                yield label, rows


def omit_shared(jobs: list[Job]) -> list[tuple[str, str]]:
    """Of equal rows in one sensor's files, all but the first are omitted. Returns notes, by file."""
    jobs = [job for job in jobs if job.file.whole.dated]
    firsts = np.array([job.file.whole.first for job in jobs])
    lasts = np.array([job.file.whole.last for job in jobs])
    is_open = np.array([job.unsent > 0 for job in jobs], dtype=bool)
    neighbours = {}
    for place in range(len(jobs)):
        meets = (firsts <= lasts[place]) & (lasts >= firsts[place]) & (is_open | is_open[place])
        meets[place] = False
        if meets.any():
            neighbours[place] = np.flatnonzero(meets)
    if not neighbours:
        return []
    common = sorted(set.intersection(*(set(jobs[place].own) for place in neighbours)))
    if not common:
        names = " and ".join(jobs[place].file.name for place in list(neighbours)[:2])
        raise InputError(f"Files such as {names} overlap, with no channel in all to compare. {_WAYS_OUT}")
    by_label = defaultdict(list)
    for place, others in neighbours.items():
        for label, rows in jobs[place].rows(common, within(firsts[others], lasts[others])):
            rows["file"] = place
            by_label[label].append(rows)
    return [note for label, rows in by_label.items() for note in _settle(jobs, label, np.concatenate(rows))]


def within(firsts: Floats, lasts: Floats) -> Callable[[Floats], Flags]:
    """Tells the times that lie in any of these periods."""
    starts, ends = np.sort(firsts), np.sort(lasts)
    return lambda times: np.searchsorted(starts, times, "right") > np.searchsorted(ends, times, "left")


def _sorted(rows: NDArray[Any], *fields: str) -> NDArray[Any]:
    return rows[np.lexsort([rows[name] for name in reversed(fields)])]


def _like_previous(rows: NDArray[Any], *fields: str) -> Flags:
    alike = np.zeros(len(rows), dtype=bool)
    alike[1:] = np.logical_and.reduce([rows[name][1:] == rows[name][:-1] for name in fields])
    return alike


def _settle(jobs: list[Job], label: Label, rows: NDArray[Any]) -> Iterator[tuple[str, str]]:
    rows = _sorted(rows, "time", "mark", "file", "number")
    places = np.arange(len(rows))
    is_again = _like_previous(rows, "time", "mark", "file")
    rows["repeat"] = places - np.maximum.accumulate(np.where(is_again, 0, places))
    # A row that is in the stream already comes before its equals, whichever file it is in.
    rows = _sorted(rows, "time", "mark", "repeat", "unsent", "file")
    omitted = _like_previous(rows, "time", "mark", "repeat")
    shares = set(rows["file"][omitted | np.roll(omitted, -1)].tolist())

    left = rows[~omitted]
    contested = _like_previous(left, "time") & ~_like_previous(left, "file")
    times = np.ascontiguousarray(rows["time"])
    for time in np.unique(left["time"][contested]).tolist():
        group = slice(np.searchsorted(times, time, "left"), np.searchsorted(times, time, "right"))
        yield from _settle_time(jobs, label, rows[group], omitted[group])

    by_file = _sorted(rows[omitted], "file")
    for some in np.split(by_file, np.flatnonzero(np.diff(by_file["file"])) + 1) if len(by_file) else []:
        jobs[some["file"][0]].omitted[label].add(some["number"])
    files, counts = np.unique(rows["file"][~_like_previous(rows, "time")], return_counts=True)
    for place in sorted(set(files[counts > 2].tolist()) - shares):
        note = (
            "The period overlaps another file's, but the rows don't. If these are different devices, pooling "
            "them gives false correlations: put {sensor} where the names differ, as in '{sensor}_*.csv'."
        )
        yield jobs[place].file.name, note


def _settle_time(
    jobs: list[Job], label: Label, rows: NDArray[Any], omitted: Flags
) -> Iterator[tuple[str, str]]:
    """Several files have rows of one time, and not the same ones. `omitted` is changed in place."""
    held: dict[int, set[tuple[int, int]]] = defaultdict(set)
    for place, mark, repeat in rows[["file", "mark", "repeat"]].tolist():
        held[place].add((mark, repeat))
    fullest = max(held, key=lambda place: len(held[place]))
    rivals = [place for place in held if not held[place] <= held[fullest]]
    if not rivals or not rows["unsent"].any():
        return
    time = float(rows["time"][0])
    one, other = (jobs[place].file for place in sorted([fullest, rivals[0]]))
    extents = one.extents[label], other.extents[label]
    if not any(time in (extent.first, extent.last) for extent in extents):
        when = show_clock(time, fraction=True)
        raise InputError(f"{one.name} and {other.name} have different rows for {when} UTC. {_WAYS_OUT}")
    if one.pivoted:
        first = rows["file"][np.argmin(rows["unsent"])] if not rows["unsent"].all() else min(held)
        omitted[:] = rows["file"] != first
        yield other.name, "The values of one time are split between two files. Only the first's are used."
        return
    if _touch(*extents):
        # Times are coarse, and a logger has turned to its next file. Rows that are alike are so by chance.
        omitted[:] = False
    yield other.name, "Where it meets another file, the two have different rows for one time. All are sent."


def _touch(one: Extent, other: Extent) -> bool:
    return max(one.first, other.first) == min(one.last, other.last)


@dataclass
class Gone:
    """A sensor's rows in a file that was sent and is not at hand. `channels` are as the stream names them."""

    receipt: Receipt
    label: Label
    channels: list[str]
    is_complete: bool


def omit_gone(job: Job, gone: list[Gone]) -> Iterator[tuple[str, str]]:
    """Omit the rows in the periods of those files, if the first or last rows of each show the same source."""
    doubts = []
    for each in gone:
        extent, label = each.receipt.extents[each.label], each.label
        wanted = within(np.array([extent.first]), np.array([extent.last]))
        rows = np.concatenate([some for own, some in job.rows(each.channels, wanted) if own == label])
        is_edge = np.isin(rows["mark"], np.array(extent.head + extent.tail, dtype=np.uint64))
        if _touch(extent, job.file.extents[label]):
            chosen = is_edge & each.is_complete
        elif each.is_complete and (is_edge.any() or job.was_finished):
            is_last = rows["time"] == extent.last
            chosen = ~is_last | (np.cumsum(is_last) <= extent.ties)
        else:
            doubts.append((each, rows["number"][rows["unsent"]]))
            continue
        job.omitted[label].add(rows["number"][chosen])
        if (chosen & rows["unsent"]).any() and not job.was_finished:
            note = (
                "Rows are left out that lie in the period of a file that was sent before, and has changed or "
                "gone since. To replace its rows, erase the period and pass --refill."
            )
            yield job.file.name, note
    for each, numbers in doubts:
        is_open = job.omitted[each.label].kept(0, job.file.counts[each.label])[numbers].any()
        if is_open and each.receipt.sensor == job.sensor:
            extent = each.receipt.extents[each.label]
            sent = "was sent" if each.is_complete else "was sent in part"
            raise InputError(
                f"{job.file.name} has rows from between {show_clock(extent.first)} and "
                f"{show_clock(extent.last)} UTC, the period of {each.receipt.file} when that {sent}. "
                f"Which of them the stream has can't be told without that file as it was. {_WAYS_OUT}"
            )
