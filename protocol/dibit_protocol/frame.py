"""A frame: consecutive rows of a run, encoded. What every kind of frame has in common."""

import struct
from collections.abc import Iterator
from typing import Literal, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from dibit_protocol.errors import ProtocolError
from dibit_protocol.values import MAX_ROW, MAX_TIME, MIN_TIME, Floats

Scheme: TypeAlias = Literal["online", "adaptive"]
Kind: TypeAlias = Literal["exact", "online", "adaptive"]

# Rows in a block. Its two range bytes per channel then cost 1/8 bit per entry, and its codes fill
# whole bytes for any number of channels.
BLOCK = 128

_SPAN = struct.Struct("<2d")


class Frame(BaseModel):
    """The fields of a frame as they travel; docs/protocol.md gives the layout of each."""

    model_config = ConfigDict(strict=True, frozen=True)

    kind: Kind
    row: int = Field(ge=0, le=MAX_ROW)
    rows: int = Field(ge=1, le=MAX_ROW)
    times: bytes = b""
    piece: int = Field(default=0, ge=0, le=MAX_ROW, multiple_of=BLOCK)
    data: bytes
    origin: bytes = b""
    unit: bytes = b""
    ranges: bytes = b""
    spikes: bytes = b""
    clipped: bytes = b""
    gaps: bytes = b""
    mask: bytes = b""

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

    def stamped(self, now: float) -> "Frame":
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


def ceil_div(size: int, part: int) -> int:
    return -(-size // part)


def pack_times(times: Floats | None, piece: int = 0) -> bytes:
    """The `times` field for rows measured at `times`, shaped (rows,). Unknown times are 0."""
    if times is None:
        return _SPAN.pack(0, 0)
    starts = np.arange(0, len(times), piece or len(times))
    spans = [np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)]
    return np.stack(spans, axis=1).astype("<f8").tobytes()
