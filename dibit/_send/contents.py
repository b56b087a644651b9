"""What one pass over a file shows: enough to know it again, though it is renamed, packed or has grown."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dibit._send.destination import Label
from dibit._send.overlap import marks_of
from dibit._send.row_times import RELATIVE
from dibit_protocol.values import Floats
from dibit_sensor.recordings import Chunk

# So many rows at each end are remembered, since the outermost may be cut short.
_EDGE = 4


class Fingerprint:
    """Of a file's bytes, unpacked. `anchors` has the digests of its first 1, 2, 4, 8… bytes.

    So a file's last anchor is among those of every file that begins with it.
    """

    def __init__(self, blocks: Iterable[bytes] = ()) -> None:
        self.size = 0
        self.anchors: list[str] = []
        self.hash = hashlib.sha256()
        for data in blocks:
            self.add(data)

    @property
    def digest(self) -> str:
        return self.hash.hexdigest()

    def add(self, data: bytes) -> None:
        while data:
            room = 2 ** len(self.anchors) - self.size
            piece, data = data[:room], data[room:]
            self.hash.update(piece)
            self.size += len(piece)
            if len(piece) == room:
                self.anchors.append(self.digest[:16])


def digests_at(blocks: Iterable[bytes], sizes: Iterable[int]) -> dict[int, str]:
    """The digest of the first bytes, for each of the sizes that the content reaches."""
    waiting = sorted(set(sizes), reverse=True)
    found = {}
    so_far = hashlib.sha256()
    position = 0
    for data in blocks:
        rest = memoryview(data)
        while waiting and waiting[-1] <= position + len(rest):
            size = waiting.pop()
            so_far.update(rest[: size - position])
            rest = rest[size - position :]
            position = size
            found[size] = so_far.hexdigest()
        if not waiting:
            break
        so_far.update(rest)
        position += len(rest)
    return found


@dataclass
class Extent:
    """One sensor's rows in a file. `ties` of them have the time `last`. `head` and `tail` are marks."""

    rows: int = 0
    first: float = math.inf
    last: float = -math.inf
    ties: int = 0
    head: list[int] = field(default_factory=list)
    tail: list[int] = field(default_factory=list)

    @property
    def dated(self) -> bool:
        return RELATIVE <= self.first <= self.last

    def meets(self, other: "Extent") -> bool:
        return self.dated and other.dated and self.first <= other.last and other.first <= self.last

    def add(self, chunk: Chunk) -> None:
        self.rows += len(chunk.rows)
        if room := _EDGE - len(self.head):
            self.head += marks_of(part_of(chunk, slice(room))).tolist()
        self.tail = (self.tail + marks_of(part_of(chunk, slice(-_EDGE, None))).tolist())[-_EDGE:]
        if chunk.times is None:
            return
        latest = float(chunk.times.max())
        if latest > self.last:
            self.last = latest
            self.ties = 0
        self.ties += int(np.count_nonzero(chunk.times == self.last))
        self.first = min(self.first, float(chunk.times.min()))


def part_of(chunk: Chunk, rows: slice) -> Chunk:
    return Chunk(chunk.rows[rows], None if chunk.times is None else chunk.times[rows])


def extents_of(parts: Iterable[tuple[Label, Chunk]]) -> dict[Label, Extent]:
    extents: dict[Label, Extent] = {}
    for label, chunk in parts:
        extents.setdefault(label, Extent()).add(chunk)
    return extents


def arranged(rows: Floats, own: Sequence[str], wanted: Sequence[str]) -> Floats:
    """Rows of the channels `own` as rows of those `wanted`, which are missing where it lacks them."""
    if list(own) == list(wanted):
        return rows
    places = {name: place for place, name in enumerate(own)}
    padded = np.column_stack([rows, np.full(len(rows), np.nan)])
    return np.ascontiguousarray(padded[:, [places.get(name, -1) for name in wanted]])
