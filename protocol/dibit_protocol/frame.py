"""A frame: consecutive rows of a run, encoded. What every kind has in common, and what each must supply."""

import struct
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dibit_protocol.decoded import Blocks, Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.header import Header, Scheme
from dibit_protocol.values import BLOCK, MAX_ROW, MAX_TIME, MIN_TIME, Floats, ceil_div

_SPAN = struct.Struct("<2d")


class Frame(BaseModel):
    """The fields as they travel; docs/protocol.md gives the layout of each. A kind adds its own."""

    model_config = ConfigDict(strict=True, frozen=True)

    scheme: ClassVar[Scheme | None] = None
    """The scheme of the runs that may send this kind, or None for all."""
    grain: ClassVar[int] = BLOCK
    """The frame can be cut at every multiple of this many rows."""

    kind: str
    row: int = Field(ge=0, le=MAX_ROW)
    rows: int = Field(ge=1, le=MAX_ROW)
    times: bytes = b""
    piece: int = Field(default=0, ge=0, le=MAX_ROW, multiple_of=BLOCK)
    data: bytes

    @abstractmethod
    def check(self, header: Header) -> None:
        """Raise ProtocolError unless the kind's own fields decode to finite values."""

    @staticmethod
    @abstractmethod
    def decode(parts: Sequence["Part"]) -> Rows | Blocks:
        """The rows of these parts, in order. Their frames are checked, of this kind and equally wide."""

    @abstractmethod
    def cut_fields(self, start: int, stop: int, header: Header) -> dict[str, object]:
        """The kind's own fields for a frame of just rows `start` to `stop`."""

    def clipping(self, channels: int) -> Floats | None:
        """The energy per row and channel that the sensor reports as lost, if it reports any."""
        return None

    def cut(self, start: int, stop: int, header: Header) -> Self:
        piece = self.piece or self.rows
        times = self.times[start // piece * _SPAN.size : ceil_div(stop, piece) * _SPAN.size]
        shared = {"row": self.row + start, "rows": stop - start, "times": times}
        return self.model_copy(update=shared | self.cut_fields(start, stop, header))

    @property
    def end(self) -> int:
        """The number of the row after the last."""
        return self.row + self.rows

    def pieces(self) -> Iterator[tuple[int, int, float, float]]:
        """Each stretch with times of its own, as (start, stop, earliest, latest), counting from 0."""
        length = self.piece or self.rows
        for index, (earliest, latest) in enumerate(_SPAN.iter_unpack(self.times)):
            yield index * length, min((index + 1) * length, self.rows), earliest, latest

    def expect(self, field: str, size: int) -> None:
        """Refuse the frame unless `field` holds `size` bytes."""
        if (found := len(getattr(self, field))) != size:
            raise ProtocolError(f"{field} holds {found} bytes where {size} are needed")

    def stamped(self, now: float) -> Self:
        """With `now` as its time, if it comes from a sensor that has no clock."""
        return self if self.times else self.model_copy(update={"times": _SPAN.pack(now, now)})

    def check_times(self) -> None:
        if not (self.times or self.piece):
            return
        self.expect("times", _SPAN.size * ceil_div(self.rows, self.piece or self.rows))
        for earliest, latest in _SPAN.iter_unpack(self.times):
            if not MIN_TIME <= earliest <= latest <= MAX_TIME:
                raise ProtocolError(
                    f"times {earliest} and {latest} are not an earliest and a latest in seconds since 1970"
                )


class Part(NamedTuple):
    """Rows `start` to `stop` of a frame, with its run's header. `start` begins a block."""

    frame: Frame
    start: int
    stop: int
    header: Header

    @property
    def blocks(self) -> int:
        return ceil_div(self.stop - self.start, BLOCK)

    @property
    def channels(self) -> int:
        return len(self.header.channels)


def pack_times(times: Floats | None, piece: int = 0) -> bytes:
    """The `times` field for rows measured at `times`, shaped (rows,). Unknown times are 0."""
    if times is None:
        return _SPAN.pack(0, 0)
    starts = np.arange(0, len(times), piece or len(times))
    spans = [np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)]
    return np.stack(spans, axis=1).astype("<f8").tobytes()
