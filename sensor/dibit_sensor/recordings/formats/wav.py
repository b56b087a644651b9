"""WAV audio. The wave module reads neither floats nor, before Python 3.12, extensible headers."""

import struct
from collections.abc import Iterator

import numpy as np

from dibit_protocol.values import Floats
from dibit_sensor.recordings.source import Reader, Source
from dibit_sensor.recordings.table import MAX_COLUMNS, Block, Table

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
# A recorder that writes to a pipe can't go back to fill in the length, and claims 2 or 4 GB.
ENDLESS = (range(0x7FFF0000, 0x80010000), range(0xFFFF0000, 1 << 32))


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE"


class Wav(Table):
    format = "WAV"
    place = "row"
    plain = True

    def __init__(self, source: Source, order: str, fmt: bytes, start: int, length: int | None) -> None:
        if len(fmt) < 16:
            raise source.error("the WAV header does not describe the samples. Export the audio again.")
        tag, channels, rate, _, frame, bits = struct.unpack_from(order + "HHIIHH", fmt)
        if tag == EXTENSIBLE and len(fmt) >= 28:
            (tag,) = struct.unpack_from(order + "I", fmt, 24)
        if tag not in (PCM, FLOAT):
            raise source.error(f"the audio is compressed (WAV format {tag}). Export it as PCM or float WAV.")
        size = frame // max(1, channels)
        sizes = (1, 2, 3, 4, 8) if tag == PCM else (4, 8)
        if (
            not 0 < channels <= MAX_COLUMNS
            or size not in sizes
            or size * channels != frame
            or bits > 8 * size
        ):
            raise source.error(
                f"the WAV header is damaged: {channels} channels of {bits} bits in {frame} bytes. "
                "Export the audio again."
            )
        super().__init__([""] * channels)
        self.narrow = {"f4"} if (tag, size) == (FLOAT, 4) else set()
        self.rate = rate or None
        self._source = source
        self._order = order
        if tag == FLOAT:
            self._kind = "f"
        else:
            self._kind = "u" if size == 1 else "i"
        self._size = size
        self._start = start
        self._rows = None if length is None else length // frame

    def blocks(self, preview: bool) -> Iterator[Block]:
        reader = Reader(self._source, preview)
        reader.skip(self._start)
        done = 0
        for data in reader.records(
            self._size * len(self.names), 1 << 62 if self._rows is None else self._rows
        ):
            rows = self._samples(data).reshape(-1, len(self.names))
            yield Block(range(done + 1, done + 1 + len(rows)), list(rows.T))
            done += len(rows)
        if done < (self._rows or 0) and (self._source.whole or not preview):
            raise self._source.error(
                f"the audio is cut short after {done:,} of its {self._rows:,} rows. Copy the file again."
            )

    def _samples(self, data: bytes) -> Floats:
        if self._size != 3:
            with np.errstate(invalid="ignore"):
                return np.frombuffer(data, f"{self._order}{self._kind}{self._size}").astype(np.float64)
        parts = np.frombuffer(data, np.uint8).reshape(-1, 3).T
        low, middle, high = parts if self._order == "<" else parts[::-1]
        samples: Floats = high.astype(np.int8) * 65536.0 + middle * 256.0 + low
        return samples


def open_wav(source: Source) -> Table | None:
    """The audio, or None if the preview ends before the samples."""
    reader = Reader(source, preview=True)
    riff = reader.read(12)
    order = ">" if riff.startswith(b"RIFX") else "<"
    (total,) = struct.unpack_from(order + "I", riff, 4)
    chunks: dict[bytes, bytes] = {}
    while len(header := reader.read(8)) == 8:
        name, size = struct.unpack(order + "4sI", header)
        if name == b"data":
            length = size
            sizes = chunks.get(b"ds64", b"")
            never_filled_in = not size and not reader.position < total < 1 << 30
            if len(sizes) >= 16:
                length = int.from_bytes(sizes[8:16], "little") or None
            elif never_filled_in or any(size in claims for claims in ENDLESS):
                length = None
            return Wav(source, order, chunks.get(b"fmt ", b""), reader.position, length)
        content = reader.read(min(size, 64))
        if name in (b"fmt ", b"ds64"):
            chunks[name] = content
        reader.skip(size + size % 2 - len(content))
    if source.full:
        raise source.error("the WAV file ends before its samples. Copy the file again.")
    return None
