"""Sends a growing file through restarts, rotation and rewriting, so that each of its rows is counted once.

Each file that has had the name is a run: a sequence of numbered rows under one id. A file that begins with
the last rows of the one before carries that one's run on, at the number that its first row had there.

The aggregator knows how many of a run's rows it has counted, and a file is always read from its start, so no
position is kept here that could disagree with it. The state on this machine only says which file is which
part of which run, and is saved before the rows that it covers are sent. Without that state, a run's id
follows from the file's first row. How far a file has grown is saved without a sync, to spare the disk: older
marks place a rewritten file just as well, as long as it still has their rows.
"""

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from dibit._send import overlap, rotation, runs
from dibit._send.contents import extents_of
from dibit._send.destination import Destination, Label, Sensors, identity
from dibit._send.known import History, Known, Seen
from dibit._send.overlap import Marks, marks_of
from dibit._send.row_times import RELATIVE
from dibit._send.sending import Progress, default_name
from dibit._send.several.patterns import common_name
from dibit._send.state import State
from dibit_protocol.errors import InputError, RecordingError
from dibit_protocol.values import listing
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import Chunk, ReadOptions, Recording
from dibit_sensor.recordings.formats.detection import Earlier, read_source
from dibit_sensor.recordings.options import checked
from dibit_sensor.recordings.tail import FINGERPRINT, POLL, Tail, Truncated
from dibit_sensor.recordings.text.lines import note_cut

# Fewer rows than this are taken for new ones, unless it is sure that they are not.
_LEAST_OVERLAP = 8


class _Contents(NamedTuple):
    """The rows that a new file has so far, by sensor."""

    marks: dict[str, Marks]
    dated: bool
    newest_first: bool


class _Unfinished(Exception):
    """A file has only rows that were read before, and has not yet come to the last of those."""


class Follower:
    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        to: Destination,
        opened: Callable[[Recording], None],
        progress: Progress,
    ) -> None:
        if str(path) == "-" or (path.exists() and not path.is_file()):
            raise InputError("--follow takes a file. A pipe or a port is read live without it.")
        if to.start is not None:
            raise InputError("--start can't be used with --follow, as each new file would begin at it again.")
        self._path = path
        self._options = checked(options)
        self._opened = opened
        self._progress = progress
        # The file holds every row, so an outage of any length loses none.
        self._to = replace(to, settings=to.settings | {"close_timeout": None})
        self._name = default_name(str(path)) if to.name is None else to.name
        self._choices = to.choices(list(options.columns), options)
        state = State(to.settings.get("spool"), str(path.absolute()), to.stream, self._choices)
        self._history = History(state)
        self._state_folder = state.path.parent
        # As on the first run, or after the state was lost.
        self._has_no_past = not self._history.files
        # Whether the last file is still there under another name, as it is after rotation.
        self._last_is_kept = False

    def run(self) -> NoReturn:
        while True:
            self._wait_for_file()
            current = self._history.last
            if current and not rotation.is_current(self._path, current):
                # Catching up takes time, in which the name may move on again.
                if self._catch_up(current):
                    continue
                current = None
            tail = None
            try:
                tail = Tail(self._path)
                self._send(tail, current)
            except Truncated:
                continue
            except _Unfinished:
                assert tail
                rotation.wait_for_change(self._path, tail.status)
            except RecordingError:
                # A file may be rotated before it has a row.
                if self._path.exists() and not (tail and tail.is_replaced()):
                    raise

    def _wait_for_file(self) -> None:
        if not self._path.exists():
            self._to.tell(f"Waiting for {self._path}.")
        while not self._path.exists():
            time.sleep(POLL)

    def _catch_up(self, last: Known) -> bool:
        """Send the last file's end, and any files that came and went since. Returns whether any was sent."""
        moved, missed, doubtful = rotation.trail(self._path, last)
        if doubtful:
            log.warning(
                "%s may have been linked to %s meanwhile. These are not sent: they may be another device's.",
                self._path,
                listing([other.name for other in doubtful]),
            )
        self._last_is_kept = moved is not None
        sent = False
        for other in [moved, *missed] if moved else missed:
            head = rotation.head(other)
            known = self._history.find(head)
            if head and not (known and known.finished):
                try:
                    self._send(Tail(other, finished=True), known)
                    sent = True
                except _Unfinished:
                    continue
                except (RecordingError, Truncated) as error:
                    log.warning("%s was not sent to its end. %s", other, error)
            self._last_is_kept = True
        return sent

    def _open(self, tail: Tail, known: Known | None) -> Recording:
        # A few rows may be judged otherwise than many, so the channels stay those that were taken before.
        earlier = None
        if known:
            earlier = Earlier(*known.heading, known.channels)
            tail.begins_midway = known.begins_midway
        elif last := self._history.last:
            earlier = Earlier(*(last.latest_heading or last.heading), last.channels)
            tail.begins_midway = last.ends_midway
        return read_source(tail, self._options, earlier)

    def _send(self, tail: Tail, known: Known | None) -> None:
        if known and not known.matches(tail.start(FINGERPRINT)):
            # It was rotated just now.
            tail.close()
            raise Truncated
        with self._open(tail, known) as recording:
            self._opened(recording)
            if not recording.time_column and self._to.settings.get("sample_rate"):
                raise InputError(
                    f"{recording.name} has no times, and with --follow they can't come from --sample-rate. "
                    "Leave it out, and each row gets the time at which it is read."
                )
            parts = recording.parts()
            first = next(parts)
            if not known:
                known = self._add(tail, recording, first[1])
            elif not known.matches(tail.fingerprint()):
                raise Truncated
            if known.reading < runs.READING:
                self._take_over(tail, recording, known)
            try:
                self._send_parts(tail, recording, known, chain([first], parts))
                known.finished = True
            except Truncated:
                if tail.unended:
                    note_cut(tail, *tail.unended)
                raise
            finally:
                known.ends_midway = tail.unended is not None
                known.latest_heading = recording.latest_heading
                self._history.save()

    def _take_over(self, tail: Tail, recording: Recording, known: Known) -> None:
        """Give the file today's run, which begins where that of an earlier release has ended."""

        def parts() -> Iterator[tuple[Label, Chunk]]:
            # Sending meets the same fault, after the rows before it.
            with suppress(RecordingError), self._open(tail.again(), known) as again:
                yield from again.parts()

        key = bytes.fromhex(known.run)
        counts = {label: extent.rows for label, extent in extents_of(parts()).items()}
        self._to.empty_spools(counts)
        rows = runs.Rows(recording.name, counts, parts, bool(recording.time_column), recording.pivoted, True)
        run, carried = runs.start(self._to, key, rows)
        known.run = run.hex()
        known.reading = runs.READING
        known.carried = {label or "": count for label, count in carried.items()}

    def _send_parts(
        self, tail: Tail, recording: Recording, known: Known, parts: Iterable[tuple[str | None, Chunk]]
    ) -> None:
        numbers = defaultdict(int, known.offsets)
        self._note(tail, recording, known)
        self._history.save()
        with Sensors(self._to, recording, self._name, bytes.fromhex(known.run)) as sensors:
            for label, chunk in parts:
                key = label or ""
                start = numbers[key]
                numbers[key] += len(chunk.rows)
                grew = known.seen.setdefault(key, Seen(start)).add(marks_of(chunk), numbers[key])
                if grew or len(tail.fingerprint()) > known.size:
                    self._note(tail, recording, known)
                    self._history.save(synced=False)
                is_first = label not in sensors.earlier
                sensor = sensors[label]
                carried = known.carried.get(key, 0)
                counted = sensors.counted(label) + carried
                if is_first and counted:
                    self._to.tell(f"Carrying on after {counted:,} rows that are already there.")
                elif is_first and self._has_no_past and len(self._history.files) == 1:
                    self._warn_of_earlier_rows(sensor.name)
                sensors.add(label, start, chunk, np.arange(start, numbers[key]) >= carried)
                self._progress("Following", None)

    def _note(self, tail: Tail, recording: Recording, known: Known) -> None:
        """Bring what is known up to date, with as long a fingerprint as the file allows."""
        head = tail.fingerprint()
        known.size = len(head)
        known.digest = hashlib.sha256(head).hexdigest()
        known.inode = tail.status.st_ino
        known.finished = False
        known.latest_heading = recording.latest_heading

    def _warn_of_earlier_rows(self, own: str) -> None:
        rows = self._to.rows_by_sensor()
        # As one of a pattern's files, it had the name that they share.
        names = [own, self._to.name or common_name([str(self._path)]) or own]
        if sensor := next(filter(rows.get, names), None):
            self._has_no_past = False
            log.warning(
                '"%s" has rows from "%s" already, and %s is not known to be their file. Any of them that it '
                "still has are counted again. Keep %s from one run to the next.",
                self._to.stream,
                sensor,
                self._path,
                self._state_folder,
            )

    def _add(self, tail: Tail, recording: Recording, chunk: Chunk) -> Known:
        row = ascii((chunk.rows[0].tolist(), None if chunk.times is None else float(chunk.times[0])))
        first = hashlib.sha256(row.encode())
        alike = [each.repeat for each in self._history.files if each.first == first.hexdigest()]
        repeat = max(alike, default=-1) + 1
        known = Known(
            run=identity(first.copy(), "follow", self._name, repeat, *self._choices).hex(),
            first=first.hexdigest(),
            repeat=repeat,
            channels=recording.channels,
            heading=recording.heading,
            opened=tail.status.st_mtime if tail.finished else time.time(),
            target=str(tail.target).removesuffix(".gz"),
            begins_midway=tail.begins_midway,
        )
        if last := self._history.last:
            known.run = runs.todays(bytes.fromhex(known.run)).hex()
            known.reading = runs.READING
            self._place(known, last, self._contents(tail), recording)
        else:
            # The file may have been sent as it is now, without --follow.
            whole = identity(recording.digest(), *self._to.choices(recording.channels, self._options))
            if runs.is_begun(self._to, whole, [None]):
                known.run = whole.hex()
        self._history.add(known)
        return known

    def _contents(self, tail: Tail) -> _Contents:
        marks = defaultdict(list)
        times: list[float] = []
        again = tail.again()
        # Sending meets the same fault, after the rows before it.
        with suppress(RecordingError), self._open(again, None) as recording:
            for label, chunk in recording.parts():
                marks[label or ""].append(marks_of(chunk))
                if chunk.times is not None:
                    times = [times[0] if times else chunk.times[0], chunk.times[-1]]
        if not tail.is_intact():
            raise Truncated
        return _Contents(
            {label: np.concatenate(parts) for label, parts in marks.items()},
            dated=bool(times) and times[0] >= RELATIVE,
            newest_first=bool(times) and times[0] > times[-1],
        )

    def _place(self, known: Known, last: Known, contents: _Contents, recording: Recording) -> None:
        """Settle a new file's run, and the numbers of its rows in it."""
        repeats = self._repeats(last, contents, recording)
        if not repeats:
            known.offsets = self._without_edited(last, contents)
        elif self._to.settings.get("scheme") == "online":
            # Its run can't be carried on without the rows of its warm-up.
            with Sensors(self._to, recording, self._name, bytes.fromhex(last.run)) as sensors:
                for key, rows in repeats.items():
                    label = key if self._options.sensor_column else None
                    known.offsets[key] = min(last.seen[key].end - rows - sensors.counted(label), 0)
        else:
            known.run, known.seen, known.carried = last.run, last.seen, last.carried
            known.offsets = {key: seen.end - repeats.get(key, 0) for key, seen in last.seen.items()}
        for key, marks in contents.marks.items():
            start = known.offsets.get(key, 0)
            known.seen.setdefault(key, Seen(start)).add(marks, start + len(marks))
        if repeats:
            self._to.tell(f"{self._path} was written again, with {sum(repeats.values()):,} rows that it had.")
        elif not known.offsets:
            self._to.tell(f"{self._path} was rotated.")
            if not (last.finished or self._last_is_kept):
                self._to.tell(
                    "The earlier file is gone. If it had rows that were not yet read, they are lost."
                )
            if not (last.seen or self._last_is_kept):
                log.warning("If %s has kept rows of the earlier file, they are counted again.", self._path)

    def _repeats(self, last: Known, contents: _Contents, recording: Recording) -> dict[str, int]:
        """How many of each sensor's first rows in a new file are the last ones of the file before."""
        found = {}
        for key in sorted(contents.marks.keys() & last.seen.keys()):
            seen, marks = last.seen[key], contents.marks[key]
            most = seen.end - last.offsets.get(key, 0)
            if self._last_is_kept and not contents.dated:
                # A logger that starts over may write all the same rows again.
                most -= 1
            if shared := overlap.find(seen.marks, marks, most, contents.dated, recording.pivoted):
                found[key] = shared
        if self._last_is_kept and not any(each.sure for each in found.values()):
            return {}
        if any(each.rows > len(contents.marks[key]) for key, each in found.items()):
            raise _Unfinished
        believed = any(each.sure or each.rows >= _LEAST_OVERLAP for each in found.values())
        if not all(each.sure for each in found.values()):
            log.warning(
                "%s begins with rows like the last that it had, and they have no dates to tell them apart. "
                "%d were taken for %s, which may be wrong. Have the logger write a time in each row.",
                self._path,
                sum(each.rows for each in found.values()),
                "the same rows" if believed else "new rows",
            )
        return {key: each.rows for key, each in found.items()} if believed else {}

    def _without_edited(self, last: Known, contents: _Contents) -> dict[str, int]:
        """Offsets that leave out a file's earlier rows, where these have not simply moved up."""
        offsets = {}
        for key in contents.marks.keys() & last.seen.keys() if contents.dated else ():
            if len(places := np.flatnonzero(np.isin(contents.marks[key], last.seen[key].marks))):
                offsets[key] = -int(places[-1]) - 1
        if offsets and contents.newest_first:
            raise InputError(
                f"{self._path} gets its new rows at the top, and --follow takes them only at the end. "
                "Have the logger write the oldest row first."
            )
        if offsets:
            log.warning(
                "%s was written again with changes to rows that are counted already. Only what follows the "
                "last unchanged row is sent.",
                self._path,
            )
        return offsets
