"""A file that a logger is still writing, read until it is rotated."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dibit_sensor.recordings import source
from dibit_sensor.recordings.source import Source

# Seconds between looks at a file that has nothing new.
POLL = 0.1
# So many of the last bytes are read again each time, to see that the file has not been written over.
OVERLAP = 1024


class Truncated(Exception):
    """The file was emptied or written over. What it ended in may be half a line, and is not given."""


class Tail(Source):
    """Ends when another file has taken its name and has content, or with `finished` where it ends now."""

    def __init__(self, path: Path, finished: bool = False) -> None:
        super().__init__(path)
        self._path, self._gathered = path, 0
        self.whole, self.live, self.followed = finished, True, True
        self.status = os.fstat(self._stream.fileno())

    def is_replaced(self) -> bool:
        # A logger writes on to the old file until it opens the new one, which it has once that has content.
        try:
            status = self._path.stat()
        except OSError:
            return False
        return status.st_size > 0 and not os.path.samestat(status, self.status)

    def gather(self) -> None:
        """Wait until the file has grown since the last call, or has been quiet for a while."""
        began, was_quiet = time.monotonic(), self.quiet
        while not self.whole:
            self.whole = self.is_replaced()
            self._size = os.fstat(self._stream.fileno()).st_size
            self.quiet = not was_quiet and time.monotonic() - began > source.QUIET
            if self._size != self._gathered or self.quiet:
                break
            time.sleep(POLL)
        self._gathered = self._size

    def start(self, size: int) -> bytes:
        """The first bytes of the file as it is now, unpacked if it is gzipped."""
        data = self._read(0, size)
        return self.head(size) if data.startswith(b"\x1f\x8b") else data

    def file(self) -> IO[bytes]:
        raise self.error("--follow is for files that grow by lines, which this doesn't. Leave the flag out.")

    def _read(self, position: int, size: int) -> bytes:
        try:
            # A buffer would hide that the file has changed.
            self._stream.raw.seek(position, os.SEEK_SET)
            return self._stream.raw.read(size) or b""
        except OSError as error:
            raise self._unreadable(error) from None

    def _raw(self, preview: bool) -> Iterator[bytes]:
        position, last = 0, b""
        while not preview or position < self._size:
            ending = self.whole or self.is_replaced()
            size = min(source.BLOCK, self._size - position) if preview else source.BLOCK
            data = self._read(position - len(last), len(last) + size)
            if not data.startswith(last) or (preview and data == last):
                raise Truncated
            if new := data[len(last) :]:
                position, last = position + len(new), data[-OVERLAP:]
                yield new
            elif ending:
                return
            else:
                time.sleep(POLL)
