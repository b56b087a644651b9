"""What is remembered of the files that have been followed under one name."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from dibit._send.overlap import Marks
from dibit._send.state import State
from dibit_sensor.delivery.delivery import log

_MOST_FILES = 50
# The marks of so many of a sensor's last rows are held in memory, and of so many on disk.
_HELD_MARKS, _SAVED_MARKS = 1 << 16, 256


@dataclass
class Seen:
    """The marks of the last rows that were read for one sensor. `end` is the number after the last."""

    end: int = 0
    marks: Marks = field(default_factory=lambda: np.empty(0, dtype=np.uint64))

    def add(self, marks: Marks, end: int) -> bool:
        """Take the rows numbered up to `end`, which may have been read before. Returns whether any is new."""
        before = self.marks[: max(len(self.marks) - (self.end - (end - len(marks))), 0)]
        if end < self.end or (end == self.end and len(before) + len(marks) < len(self.marks)):
            return False
        grew = end > self.end
        self.end = end
        self.marks = np.concatenate([before, marks])[-_HELD_MARKS:]
        return grew


@dataclass
class Known:
    """A file that has been followed. Its first `size` bytes have the SHA-256 `digest`.

    Sensors go by their labels, and the only one by "". Release 1.1 saved the fields up to `finished`.
    """

    run: str
    # The hash of its first row, and how many files before it began with the same.
    first: str
    repeat: int
    channels: list[str]
    heading: tuple[list[str], list[str]]
    # Files that were last written before this time came before it.
    opened: float
    inode: int = 0
    size: int = 0
    digest: str = ""
    finished: bool = False
    # Where it was, with any symbolic link resolved.
    target: str = ""
    # The names that its last rows came under, if they are not its first.
    latest_heading: tuple[list[str], list[str]] | None = None
    begins_midway: bool = False
    ends_midway: bool = False
    # The number in the run of each sensor's first row in this file. Rows below 0 belong to an earlier run.
    offsets: dict[str, int] = field(default_factory=dict)
    seen: dict[str, Seen] = field(default_factory=dict)
    # With 1, `run` is still the file's key, which an earlier release may have used as its run's id.
    reading: int = 1
    # The rows of each sensor that are numbered below this are in that release's run.
    carried: dict[str, int] = field(default_factory=dict)

    def matches(self, head: bytes) -> bool:
        return hashlib.sha256(head[: self.size]).hexdigest() == self.digest


class History:
    """The known files, oldest first."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._saves = True
        self.files: list[Known] = []
        with suppress(TypeError, ValueError):
            self.files = [Known(**each | {"seen": _loaded(each.get("seen", {}))}) for each in state.load()]

    @property
    def last(self) -> Known | None:
        return self.files[-1] if self.files else None

    def find(self, head: bytes) -> Known | None:
        return next((each for each in reversed(self.files) if each.matches(head)), None)

    def add(self, known: Known) -> None:
        for each in self.files:
            each.seen = {}
        self.files = [*self.files[1 - _MOST_FILES :], known]

    def save(self, synced: bool = True) -> None:
        write = self._state.save if synced else self._state.update
        try:
            write([vars(each) | {"seen": _dumped(each.seen)} for each in self.files])
        except OSError as error:
            if self._saves:
                log.warning(
                    "%s can't be written (%s), so rotation during a stop would lose rows. Pass --spool.",
                    self._state.path,
                    error.strerror,
                )
            self._saves = False


def _dumped(seen: dict[str, Seen]) -> dict[str, tuple[int, str]]:
    return {
        label: (each.end, each.marks[-_SAVED_MARKS:].astype("<u8").tobytes().hex())
        for label, each in seen.items()
    }


def _loaded(saved: dict[str, tuple[int, str]]) -> dict[str, Seen]:
    return {
        label: Seen(end, np.frombuffer(bytes.fromhex(marks), "<u8").astype(np.uint64))
        for label, (end, marks) in saved.items()
    }
