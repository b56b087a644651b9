"""A frame: consecutive rows of a run, encoded. What every kind has in common, and what each must supply."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from dibit_protocol.coding import times
from dibit_protocol.decoded import Blocks, Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.header import Header, Scheme
from dibit_protocol.values import BLOCK, MAX_ROW, Floats, ceil_div


class Frame(BaseModel):
    """The fields as they travel; docs/protocol.md gives the layout of each. A kind adds its own."""

    model_config = ConfigDict(strict=True, frozen=True)

    scheme: ClassVar[Scheme | None] = None
    """The scheme of the runs that may send this kind, or None for all."""
    grain: ClassVar[int] = BLOCK
    """The frame can be cut at every multiple of this many rows."""
    version: ClassVar[int] = 1
    """The version of the wire format that brought this kind."""

    kind: str
    row: int = Field(ge=0, le=MAX_ROW)
    rows: int = Field(ge=1, le=MAX_ROW)
    times: bytes = b""
    piece: int = Field(default=0, ge=0, le=MAX_ROW, multiple_of=BLOCK)
    clock: bytes = b""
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
        """The energy per row that the sensor reports as lost, shaped (channels,), if it reports any."""
        return None

    def remembering(self) -> "Frame":
        """The same frame, for one that will be decoded again: it may keep whatever is slow to find."""
        return self

    def weight(self, channels: int) -> int:
        """The bytes that it counts for in limits and backlogs: however small it is, two bits a value."""
        return max(len(self.data), self.rows * channels // 4)

    def cut(self, start: int, stop: int, header: Header) -> Self:
        shared = {"row": self.row + start, "rows": stop - start} | times.cut(self, start, stop)
        return self.model_copy(update=shared | self.cut_fields(start, stop, header))

    @property
    def end(self) -> int:
        """The number of the row after the last."""
        return self.row + self.rows

    def expect(self, field: str, size: int) -> None:
        """Refuse the frame unless `field` holds `size` bytes."""
        if (found := len(getattr(self, field))) != size:
            raise ProtocolError(f"{field} holds {found} bytes where {size} are needed")

    def stamped(self, now: float) -> Self:
        """With `now` as its time, if it comes from a sensor that has no clock."""
        return self if self.times else self.model_copy(update={"times": times.PERIOD.pack(now, now)})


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
