"""The bytes of a file, pipe or device, unpacked if gzipped, and what there is to say about them."""

import errno
import hashlib
import os
import select
import sys
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from io import BufferedReader
from pathlib import Path
from typing import IO, cast

from dibit_protocol.errors import RecordingError
from dibit_protocol.values import printable
from dibit_sensor.recordings.sharing import shared

# Large enough to hide the cost of a call, small enough that its cells as Python strings take some MB.
BLOCK = 1 << 20
# The preview of a pipe ends at a pause, after a second or at this size, whichever is first. A file that is
# piped in mostly fits, and a live sensor's first row is not held up for long.
PAUSE = 0.25
PATIENCE = 1.0
MAX_PREVIEW = 64 << 20
# A stream that is silent for so long is slow, and so was hardly opened in the middle of a line.
QUIET = 2.0
# So many bad lines of a live source are each reported.
TOLD = 3
CODE_PAGE = "code page"


class EmptyError(RecordingError):
    """A recording has no rows, or none yet."""


class Source:
    """Bytes that can be previewed any number of times and then read once.

    The preview of a file is all of it. That of a pipe is what `gather` has put in a temporary file.
    """

    def __init__(self, path: str | Path) -> None:
        self.name = "standard input" if path == "-" else printable(str(path))
        self.notes: list[str] = []
        self.listener: Callable[[], None] = lambda: None
        # Each topic's place among the notes.
        self._noted: dict[str, int] = {}
        self._files = ExitStack()
        self._position = 0
        try:
            self._stream = self._open(path)
            self.device = path != "-" and self._stream.isatty()
            self.piped = self._stream.isatty() or not self._stream.seekable() or _is_device(path)
            self._kept = self._scratch() if self.piped else self._stream
            self._start = self._kept.tell()
            self._size = self._kept.seek(0, os.SEEK_END) - self._start
        except (OSError, ValueError) as error:
            self.close()
            raise self._unreadable(error) from None
        # Whether the preview reaches the end.
        self.whole = not self.piped
        # Whether a pipe has been silent for a while since the end of the preview.
        self.quiet = False
        # Whether its rows come as they are measured, so that one bad line is skipped and doesn't end it.
        self.live = self.piped
        self.skipped = 0
        # Whether the rows must be given in the order of the lines even if all of them are at hand.
        self.followed = False
        # Whether its first line may be only the end of one.
        self.begins_midway = self.device
        # The number and the text of a line that has been read, all but its end.
        self.unended: tuple[int, str] | None = None
        self._digest: hashlib._Hash | None = None

    def _open(self, path: str | Path) -> BufferedReader:
        if path == "-":
            if sys.stdin is None:
                raise ValueError("it is closed")
            return cast(BufferedReader, sys.stdin.buffer)
        if Path(path).is_dir():
            raise ValueError("it is a folder. Name a file in it")
        return self._files.enter_context(open(path, "rb", opener=shared))

    def _scratch(self) -> IO[bytes]:
        return self._files.enter_context(tempfile.SpooledTemporaryFile(BLOCK))

    def closing(self, close: Callable[[], None]) -> None:
        """Have a function called when the source is closed."""
        self._files.callback(close)

    def close(self) -> None:
        self._files.close()

    def note(self, text: str, topic: str | None = None) -> None:
        """Tell the user something, once for each topic."""
        if (topic or text) not in self._noted:
            self._noted[topic or text] = len(self.notes)
            self.notes.append(text)
            self.listener()

    def revise(self, topic: str, text: str) -> None:
        """A file has one note on the topic, the latest. A live source has told the earlier ones already."""
        if topic in self._noted and not self.live:
            self.notes[self._noted[topic]] = text
        else:
            self.note(text, None if self.live else topic)

    def error(self, text: str, line: int | None = None, place: str = "line") -> RecordingError:
        if line is not None and CODE_PAGE in self._noted and "--encoding" not in text:
            # Read in the wrong code page, half of a character can be a quote, a backslash or a bar.
            text += " The text is not UTF-8: if it isn't Windows-1252 either, pass --encoding, such as cp932."
        return RecordingError(self.name + ("" if line is None else f", {place} {line}") + f": {text}")

    def no_rows(self) -> RecordingError:
        if self.skipped:
            return self.error(f"no line is a good row. {self.notes[-1]}")
        return self.empty("there are no rows of data. Check that the recording was saved in full.")

    def empty(self, text: str) -> EmptyError:
        return EmptyError(f"{self.name}: {text}")

    def refuse(self, error: RecordingError, preview: bool, count: int = 1) -> None:
        """Raise the error of a bad line. In a live source, count `count` lines as skipped instead."""
        if not self.live:
            raise error
        if preview:
            return
        before = self.skipped
        self.skipped += count
        # The first few are told, then the 10th, the 100th and so on, so that a long fault can't flood a log.
        if before < TOLD or len(str(before)) < len(str(self.skipped)):
            self.note(f"Skipped a bad line ({self.skipped:,} so far). {error}")

    def digest(self) -> "hashlib._Hash":
        """The SHA-256 of a file's bytes, as far as it reached when it was opened."""
        if self._digest is None:
            self._digest = hashlib.sha256()
            for data in self._raw(preview=True):
                self._digest.update(data)
        return self._digest.copy()

    def file(self) -> IO[bytes]:
        """All of the content, for a library that seeks in it. A pipe or gzip is copied for this."""
        if self.gzipped or not self.whole or self._start:
            self.substitute(self.blocks(preview=False))
        self._kept.seek(0)
        return self._kept

    def substitute(self, content: Iterable[bytes]) -> None:
        """Have these bytes read in place of the source's own."""
        self.digest()
        copy = self._scratch()
        try:
            size = sum(map(copy.write, content))
        except OSError as error:
            raise self._unreadable(error) from None
        self._kept = copy
        self._start = 0
        self._size = size
        self.whole = True

    def progress(self) -> float | None:
        return None if self.piped else min(1.0, self._position / max(1, self._size))

    def gather(self) -> None:
        """Wait for more of a pipe, and add to the preview all that then comes without a pause.

        It also returns, once, when the pipe turns quiet.
        """
        self.quiet = not (self.whole or self.quiet or self._ready(QUIET, otherwise=True))
        if self.quiet:
            return
        deadline = None
        try:
            while not self.whole:
                data = self._receive()
                self._kept.seek(self._size)
                self._size += self._kept.write(data)
                self.whole = not data
                deadline = deadline or time.monotonic() + PATIENCE
                if self._size >= MAX_PREVIEW or time.monotonic() > deadline:
                    return
                # Where there is no way to wait, a full buffer suggests that more is behind it.
                if data and not self._ready(PAUSE, otherwise=len(data) >= 4096):
                    return
        except OSError as error:
            raise self._unreadable(error) from None

    @property
    def full(self) -> bool:
        """Whether the preview can grow no further."""
        return self.whole or self._size >= MAX_PREVIEW

    def _ready(self, timeout: float, otherwise: bool) -> bool:
        try:
            return bool(select.select([self._stream], [], [], timeout)[0])
        except (OSError, ValueError):
            # Windows can't wait on a pipe.
            return otherwise

    def _receive(self) -> bytes:
        try:
            return self._stream.read1(BLOCK)
        except OSError as error:
            # This is how a terminal says that its other end has hung up.
            if error.errno == errno.EIO:
                self.note("The device hung up.")
                return b""
            raise

    def head(self, size: int) -> bytes:
        """The first bytes of the preview."""
        data = b""
        try:
            for block in self.blocks(preview=True):
                data += block
                if len(data) >= size:
                    break
        except RecordingError:
            # Reading meets the same fault, after it has given the rows before it.
            if not data:
                raise
        return data[:size]

    @property
    def gzipped(self) -> bool:
        return next(self._raw(preview=True), b"").startswith(b"\x1f\x8b")

    def blocks(self, preview: bool) -> Iterator[bytes]:
        """The content from its start, in pieces of at most BLOCK bytes and never empty."""
        return self._unpacked(preview) if self.gzipped else self._raw(preview)

    def advance(self, fraction: float) -> None:
        """Set the progress, for a format that is not read from front to back."""
        self._position = round(fraction * self._size)

    def _raw(self, preview: bool) -> Iterator[bytes]:
        try:
            position = 0
            while position < self._size:
                self._kept.seek(self._start + position)
                if not (data := self._kept.read(min(BLOCK, self._size - position))):
                    raise ValueError("it became shorter while it was read")
                self._position = position = position + len(data)
                yield data
            if not preview and not self.whole:
                yield from iter(self._receive, b"")
        except (OSError, ValueError) as error:
            raise self._unreadable(error) from None

    def _unpacked(self, preview: bool) -> Iterator[bytes]:
        # The gzip module would wait for a full buffer, and can't stop short at the end of a preview.
        member = zlib.decompressobj(wbits=31)
        for data in self._raw(preview):
            while True:
                if member.eof:
                    if not (data := data.lstrip(b"\0")):
                        break
                    member = zlib.decompressobj(wbits=31)
                try:
                    content = member.decompress(data, BLOCK)
                except zlib.error as error:
                    raise self.error(f"the gzip data is damaged ({error}). Copy the file again.") from None
                data = member.unused_data if member.eof else member.unconsumed_tail
                if content:
                    yield content
                elif not data:
                    break
        if not member.eof and (self.whole or not preview):
            raise self.error("the gzip data is cut short. Copy the file again.")

    def _unreadable(self, error: Exception) -> RecordingError:
        if isinstance(error, FileNotFoundError):
            return self.error("no such file. Check the path, or give - for standard input.")
        return self.error(f"can't be read: {getattr(error, 'strerror', None) or error}.")


def _is_device(path: str | Path) -> bool:
    return path != "-" and Path(path).is_char_device()


class Reader:
    """A source's bytes by count, for the binary formats."""

    def __init__(self, source: Source, preview: bool) -> None:
        self._blocks = source.blocks(preview)
        self._buffer = bytearray()
        self.position = 0

    def read(self, size: int) -> bytes:
        """So many bytes, or fewer at the end."""
        while len(self._buffer) < size and (data := next(self._blocks, b"")):
            self._buffer += data
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        self.position += len(data)
        return data

    def skip(self, size: int) -> None:
        while size > 0 and (data := self.read(min(size, BLOCK))):
            size -= len(data)

    def records(self, size: int, count: int) -> Iterator[bytes]:
        """Up to `count` whole records of `size` bytes, as many at a time as have arrived."""
        while count > 0:
            wanted = min(count, max(1, len(self._buffer) // size))
            if len(data := self.read(wanted * size)) < size:
                return
            more = min(count - wanted, len(self._buffer) // size)
            count -= wanted + more
            yield data + self.read(more * size)
