"""Repeats a costly pass over a file from a temporary copy of its results, so that text is parsed once."""

import pickle
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, Generic, TypeVar

T = TypeVar("T")

# The copy stays in memory up to this size.
SMALL = 1 << 15
# It may take this share of the free disk space. Beyond that, the pass is simply made again.
SHARE = 0.25


class Replay(Generic[T]):
    """The items of `produce`. Only a pass that reaches its end is kept, and passes may not overlap."""

    def __init__(self, produce: Callable[[], Iterator[T]]) -> None:
        self._produce = produce
        self._copy: IO[bytes] | None = None
        self._count: int | None = None
        self._done = 0

    @property
    def progress(self) -> float | None:
        """The share of the copy that has been given out, once there is one."""
        return self._done / self._count if self._count else None

    def __iter__(self) -> Iterator[T]:
        if self._copy is None or self._count is None:
            yield from self._record()
            return
        self._copy.seek(0)
        for done in range(self._count):
            self._done = done + 1
            # The file has no name and holds only what this process wrote.
            yield pickle.load(self._copy)

    def _record(self) -> Iterator[T]:
        self.close()
        self._copy = tempfile.SpooledTemporaryFile(SMALL)  # noqa: SIM115
        room = float(SMALL)
        count = 0
        with suppress(OSError):
            room = SHARE * shutil.disk_usage(tempfile.gettempdir()).free
        for item in self._produce():
            count += 1
            if self._copy is not None:
                try:
                    pickler = pickle.Pickler(self._copy, pickle.HIGHEST_PROTOCOL)
                    # No item refers to itself, and noting each cell in case one did is slow.
                    pickler.fast = True
                    pickler.dump(item)
                    self._copy.flush()
                    full = self._copy.tell() > room
                except OSError:
                    full = True
                if full:
                    self.close()
            yield item
        if self._copy is not None:
            self._count = self._done = count

    def close(self) -> None:
        if self._copy is not None:
            with suppress(OSError):
                self._copy.close()
        self._copy = self._count = None
