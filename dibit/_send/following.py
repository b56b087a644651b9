"""Sends a growing file through restarts and rotation, so that each of its rows is counted once.

Each file that has had the name is a run: a sequence of numbered rows under one id. The aggregator knows how
many of a run's rows it has counted, and a file is always read from its start, so no position is kept here
that could disagree with it. The state on this machine only says which file is which run. Without that state,
a run's id follows from the file's first row.
"""

import hashlib
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NoReturn

from dibit._send.destination import Destination, Sensors, identity
from dibit._send.sending import Progress, default_name
from dibit._send.state import State
from dibit_protocol.errors import InputError, RecordingError
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import Chunk, ReadOptions, Recording
from dibit_sensor.recordings.formats.detection import Earlier, read_source
from dibit_sensor.recordings.options import checked
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.tail import POLL, Tail, Truncated

# A file is known by up to so many of its first bytes.
_FINGERPRINT = 1 << 16
_MAX_KNOWN = 50
_REWRITE_POLLS = 10
# What rotation adds to a name: log.csv.1, log.csv-20240131.gz, log-2024-01-31.csv. Not log_2.csv, which is
# as likely to be another device's.
_ROTATED = (
    r"(?:{name}[-._]\d[-._\dT]*|{stem}[-._]\d{{4}}[-._]?\d\d[-._\dT]*{suffix}|{stem}\.\d+{suffix})(?:\.gz)?"
)


@dataclass
class _Known:
    """A file that has been followed. Its first `size` bytes have the SHA-256 `digest`."""

    run: str
    # The hash of its first row, and how many files before it began with the same.
    first: str
    repeat: int
    channels: list[str]
    heading: tuple[list[str], list[str]]
    opened: float
    inode: int = 0
    size: int = 0
    digest: str = ""
    finished: bool = False

    def matches(self, head: bytes) -> bool:
        return hashlib.sha256(head[: self.size]).hexdigest() == self.digest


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
        self._path, self._options, self._opened, self._progress = path, checked(options), opened, progress
        # The file holds every row, so an outage of any length loses none.
        self._to = replace(to, settings=to.settings | {"close_timeout": None})
        self._name = default_name(str(path)) if to.name is None else to.name
        self._choices = to.choices(list(options.columns), options)
        self._state = State(to.settings.get("spool"), str(path.absolute()), to.stream, self._choices)
        self._saves = True
        self._known: list[_Known] = []
        with suppress(TypeError):
            self._known = [_Known(**each) for each in self._state.load()]

    def run(self) -> NoReturn:
        while True:
            self._wait_for_file()
            current = self._known[-1] if self._known else None
            if current and not self._is_current(current):
                self._to.tell(f"{self._path} was rotated.")
                self._catch_up(current)
                current = None
            tail = None
            try:
                self._send(tail := Tail(self._path), current)
            except Truncated:
                continue
            except RecordingError:
                # A file may be rotated before it has a row.
                if self._path.exists() and not (tail and tail.is_replaced()):
                    raise

    def _wait_for_file(self) -> None:
        if not self._path.exists():
            self._to.tell(f"Waiting for {self._path}.")
        while not self._path.exists():
            time.sleep(POLL)

    def _is_current(self, known: _Known) -> bool:
        """Whether the path still has this file, perhaps written again with more rows, as rsync does."""
        renamed = any(
            _inode(other) == known.inode and not other.name.endswith(("~", ".bak"))
            for other in self._siblings()
        )
        if renamed and _inode(self._path) != known.inode:
            return False
        # A file that is being written again is too short at first.
        head = _head(self._path)
        for _ in range(_REWRITE_POLLS):
            if len(head) >= known.size:
                break
            time.sleep(POLL)
            head = _head(self._path)
        return known.matches(head)

    def _siblings(self) -> list[Path]:
        with suppress(OSError):
            return [
                other
                for other in self._path.parent.iterdir()
                if other.name.startswith(self._path.stem)
                and other.name != self._path.name
                and other.is_file()
            ]
        return []

    def _catch_up(self, last: _Known) -> None:
        """Send the last file's end from where rotation put it, and any files that came and went since."""
        times = {other: _modified(other) for other in self._siblings()}
        heads = {other: _head(other) for other in sorted(times, key=times.__getitem__)[-_MAX_KNOWN:]}
        copies = [other for other, head in heads.items() if last.matches(head)]
        if not last.finished and not copies:
            self._to.tell("The earlier file is gone. If it had rows that were not yet read, they are lost.")
        names = {part: re.escape(getattr(self._path, part)) for part in ("name", "stem", "suffix")}
        since = max([last.opened, *(times[other] for other in copies)])
        missed = [
            other
            for other, head in heads.items()
            if re.fullmatch(_ROTATED.format(**names), other.name) and times[other] >= since and head
        ]
        for other in copies[-1:] * (not last.finished) + missed:
            known = next((each for each in reversed(self._known) if each.matches(heads[other])), None)
            if not (known and known.finished):
                try:
                    self._send(Tail(other, finished=True), known)
                except (RecordingError, Truncated) as error:
                    log.warning("%s was not sent to its end. %s", other, error)

    def _send(self, tail: Tail, known: _Known | None) -> None:
        if known and not known.matches(tail.start(_FINGERPRINT)):
            # It was rotated just now.
            tail.close()
            raise Truncated
        last = known or (self._known[-1] if self._known else None)
        # A few rows may be judged otherwise than many, so the channels stay those that were taken before.
        earlier = Earlier(*last.heading, last.channels) if last else None
        with read_source(tail, self._options, earlier) as recording:
            self._opened(recording)
            if not recording.time_column and self._to.settings.get("sample_rate"):
                raise InputError(
                    f"{recording.name} has no times, and with --follow they can't come from --sample-rate. "
                    "Leave it out, and each row gets the time at which it is read."
                )
            parts = recording.parts()
            first = next(parts)
            known = known or self._add(recording, first[1])
            self._remember(tail, known)
            with Sensors(self._to, recording, self._name, bytes.fromhex(known.run)) as sensors:
                for label, chunk in chain([first], parts):
                    self._remember(tail, known)
                    new = label not in sensors.earlier
                    sensor = sensors[label]
                    if new and (counted := sensors.earlier[label]):
                        self._to.tell(f"Carrying on after {counted:,} rows that are already there.")
                    sensor.add_many(chunk.rows, chunk.times)
                    self._progress("Following", None)
        known.finished = True
        self._save()

    def _add(self, recording: Recording, chunk: Chunk) -> _Known:
        row = ascii((chunk.rows[0].tolist(), None if chunk.times is None else float(chunk.times[0])))
        first = hashlib.sha256(row.encode())
        repeat = max((each.repeat + 1 for each in self._known if each.first == first.hexdigest()), default=0)
        run = identity(first.copy(), "follow", self._name, repeat, *self._choices)
        if not self._known:
            # The file may have been sent as it is now, without --follow.
            whole = identity(recording.digest(), *self._to.choices(recording.channels, self._options))
            run = whole if self._to.ask(f"/runs/{whole.hex()}") else run
        known = _Known(
            run.hex(), first.hexdigest(), repeat, recording.channels, recording.heading, time.time()
        )
        self._known = [*self._known[1 - _MAX_KNOWN :], known]
        return known

    def _remember(self, tail: Tail, known: _Known) -> None:
        """Keep the fingerprint as long as the file allows, before the rows that it covers are sent."""
        if known.size >= _FINGERPRINT and known.inode == tail.status.st_ino and not known.finished:
            return
        head = tail.start(_FINGERPRINT)
        if not known.size or known.matches(head):
            known.size, known.digest = len(head), hashlib.sha256(head).hexdigest()
            known.inode, known.finished = tail.status.st_ino, False
            self._save()

    def _save(self) -> None:
        try:
            self._state.save([asdict(each) for each in self._known])
        except OSError as error:
            if self._saves:
                log.warning(
                    "%s can't be written (%s), so rotation during a stop would lose rows. Pass --spool.",
                    self._state.path,
                    error.strerror,
                )
            self._saves = False


def _head(path: Path) -> bytes:
    try:
        source = Source(path)
        try:
            return source.head(_FINGERPRINT)
        finally:
            source.close()
    except RecordingError:
        return b""


def _inode(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


def _modified(path: Path) -> float:
    with suppress(OSError):
        return path.stat().st_mtime
    return 0.0
