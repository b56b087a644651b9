"""A file that a logger is still writing, read until it is rotated."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from io import RawIOBase
from pathlib import Path
from typing import IO, cast

from dibit_sensor.recordings import source
from dibit_sensor.recordings.sharing import shared
from dibit_sensor.recordings.source import Source

# Seconds between looks at a file that has nothing new.
POLL = 0.1
# So many of the last bytes are read again each time, to see that the file has not been written over.
OVERLAP = 1024
# A file is known by up to so many of its first bytes.
FINGERPRINT = 1 << 16
# A file up to this size is taken in one read, so that it can be rewritten faster than it is parsed.
HELD = 4 << 20
# On Windows even a shared file keeps its name from being used again while it is open.
STAYS_OPEN = sys.platform != "win32"


class Truncated(Exception):
    """The file was emptied or written over. What it ended in may be half a line, and is not given."""


class Tail(Source):
    """Ends when another file has taken its name and has content, or with `finished` where it ends now."""

    def __init__(self, path: Path, finished: bool = False) -> None:
        super().__init__(path)
        self.path = path
        self.target = path.resolve()
        self.finished = self.whole = finished
        self.live = self.followed = True
        self._gathered = 0
        self._first_read = b""
        self._held = b""
        self._only_held = False
        self.status = os.fstat(self._stream.fileno())
        if not STAYS_OPEN:
            self._stream.close()

    def is_replaced(self) -> bool:
        # A logger writes on to the old file until it opens the new one, which it has once that has content.
        try:
            status = self.path.stat()
        except OSError:
            return False
        return status.st_size > 0 and not os.path.samestat(status, self.status)

    def gather(self) -> None:
        """Wait until the file has grown since the last call, or has been quiet for a while."""
        began = time.monotonic()
        was_quiet = self.quiet
        while not self.whole:
            self.whole = self.is_replaced()
            with self._opened() as file:
                self._size = os.fstat(file.fileno()).st_size
            self.quiet = not was_quiet and time.monotonic() - began > source.QUIET
            if self._size != self._gathered or self.quiet:
                break
            time.sleep(POLL)
        self._gathered = self._size
        if self._only_held:
            self._size = len(self._held)
        elif self._size <= HELD:
            content = self._read(0, self._size)
            if not content.startswith(self._held):
                raise Truncated
            self._held, self._size = content, len(content)

    def again(self) -> "Tail":
        """Another source of what has been gathered, which ends there."""
        other = Tail(self.path, finished=True)
        if self._size == len(self._held):
            other._held = self._held
            other._only_held = True
        return other

    def is_intact(self) -> bool:
        """Whether `again` gives the same rows as this source, as far as the file's start shows."""
        if self._size == len(self._held):
            return True
        return not self.is_replaced() and self._read(0, FINGERPRINT).startswith(self._first_read)

    def start(self, size: int) -> bytes:
        """The first bytes of the file as it is now, unpacked if it is gzipped."""
        data = self._read(0, size)
        return self.head(size) if data.startswith(b"\x1f\x8b") else data

    def fingerprint(self) -> bytes:
        """The first bytes that rows were read from. The file itself may have been written over since."""
        return self.head(FINGERPRINT) if self._first_read.startswith(b"\x1f\x8b") else self._first_read

    def file(self) -> IO[bytes]:
        raise self.error("--follow is for files that grow by lines, which this doesn't. Leave the flag out.")

    @contextmanager
    def _opened(self) -> Iterator[RawIOBase]:
        """The file itself, as a buffer would hide that it has changed."""
        try:
            if STAYS_OPEN:
                yield cast(RawIOBase, self._stream.raw)
            else:
                with self._open_again() as file:
                    yield file
        except OSError as error:
            raise self._unreadable(error) from None

    def _open_again(self) -> RawIOBase:
        """Raises Truncated once the name is another file's. The rest of this one is then to be looked for."""
        while True:
            try:
                file = open(self.target, "rb", buffering=0, opener=shared)  # noqa: SIM115
            except (FileNotFoundError, PermissionError):
                # It is being rotated, or its logger has it to itself for a moment.
                pass
            else:
                if os.path.samestat(os.fstat(file.fileno()), self.status):
                    return file
                file.close()
            if self.finished or self.is_replaced():
                raise Truncated
            time.sleep(POLL)

    def _read(self, position: int, size: int) -> bytes:
        with self._opened() as file:
            file.seek(position, os.SEEK_SET)
            return file.read(size) or b""

    def _raw(self, preview: bool) -> Iterator[bytes]:
        position = 0
        last = b""
        while not preview or position < self._size:
            ending = self.whole or self.is_replaced()
            size = min(source.BLOCK, self._size - position) if preview else source.BLOCK
            start = position - len(last)
            if position < len(self._held) or self._only_held:
                data = self._held[start : position + size]
            else:
                data = self._read(start, len(last) + size)
            if not data.startswith(last) or (preview and data == last):
                raise Truncated
            if new := data[len(last) :]:
                if not preview and position < FINGERPRINT:
                    self._first_read += new[: FINGERPRINT - position]
                position += len(new)
                last = data[-OVERLAP:]
                yield new
            elif ending:
                return
            else:
                time.sleep(POLL)
