"""A device's packet, as the frame that it is stored as. See docs/packets.md."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np

from dibit_protocol import native
from dibit_protocol.coding.packing import BYTE_CODES
from dibit_protocol.decoded import Rows
from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.packets.layout import DIVISORS, MAX_ROWS, Heading, read_heading
from dibit_protocol.values import Floats, ceil_div

if TYPE_CHECKING or native.COMPILED:
    from dibit_protocol import _native as reader
else:
    from dibit_protocol.packets import plain as reader

# Leaves the largest value that a packet can name far within MAX_VALUE.
MAX_UNIT = 1e100

_STEPS = np.array([2 ** (exponent // 4) / DIVISORS[exponent % 4] for exponent in range(256)])
_ONLINE_CHANNEL = np.dtype([("scale", "<u2"), ("clipping", "u1")])


class Packet(Frame):
    """`data` is the packet as it came. Only its registered device can verify the check in its header."""

    grain = MAX_ROWS + 1
    version = 2
    kurtosis: ClassVar[float]

    units: bytes = b""

    @property
    def heading(self) -> Heading:
        return read_heading(self.data)

    @abstractmethod
    def in_counts(self, header: Header) -> tuple[Floats, Floats]:
        """The values, shaped (rows, channels), and each channel's noise variance."""

    def check(self, header: Header) -> None:
        heading = self.heading
        if len(self.data) <= heading.size or heading.rows != self.rows:
            raise ProtocolError(f"data is not a packet of {self.rows} rows")
        if self.units:
            self.expect("units", 8 * len(header.channels))
            if not (np.abs(self._units()) <= MAX_UNIT).all():
                raise ProtocolError(f"a unit is not a number within ±{MAX_UNIT:g}")
        self.in_counts(header)

    def weight(self, channels: int) -> int:
        return max(len(self.data), self.rows * channels)

    @staticmethod
    def decode(parts: Sequence[Part]) -> Rows:
        values, noise = [], []
        for frame, start, stop, header in parts:
            packet = cast(Packet, frame)
            counts, variances = packet.in_counts(header)
            values.append(counts[start:stop] * packet._units())
            noise.append(variances * packet._units() ** 2)
        lengths = [len(each) for each in values]
        return Rows(np.concatenate(values), np.repeat(noise, lengths, 0), packet.kurtosis)

    def cut_fields(self, start: int, stop: int, header: Header) -> dict[str, object]:
        raise ProtocolError("A packet can't be split.")

    def _units(self) -> Floats:
        return np.frombuffer(self.units, dtype="<f8") if self.units else np.ones(1)


class BudgetPacket(Packet):
    scheme = "adaptive"
    kurtosis = 1.8

    def in_counts(self, header: Header) -> tuple[Floats, Floats]:
        channels = len(header.channels)
        heading = self.heading
        body = self.data[heading.size :]
        exponents, origins = np.empty(channels, np.uint8), np.empty(channels, np.int64)
        levels = np.empty((self.rows, channels), np.int32)
        ratios = reader.read_packet_body(body, header.key, heading.position, exponents, origins, levels)
        if ratios is None:
            raise ProtocolError("the packet does not decode")
        steps: Floats = np.where(exponents > 0, _STEPS[exponents], 0.0)
        squares = steps * steps
        for ratio in ratios:
            steps = steps * 32 * _STEPS[ratio]
            squares += steps * steps
        values: Floats = (levels + 32767.5) * (steps / 65536) + origins
        return values, squares / 12


class OnlinePacket(Packet):
    scheme = "online"
    kurtosis = 2.6

    def in_counts(self, header: Header) -> tuple[Floats, Floats]:
        channels = len(header.channels)
        head = self.heading.size
        start = head + _ONLINE_CHANNEL.itemsize * channels
        self.expect("data", start + ceil_div(self.rows * channels, 4))
        packed = np.frombuffer(self.data, _ONLINE_CHANNEL, channels, head)["scale"].astype(np.int32)
        scales = np.ldexp((packed & 1023).astype(np.float64), (packed >> 10) - 14)
        codes = BYTE_CODES[np.frombuffer(self.data, np.uint8, offset=start)].ravel()[: self.rows * channels]
        return (codes.reshape(-1, channels) - 1.5) * scales, scales * scales / 4

    def clipping(self, channels: int) -> Floats | None:
        levels = np.frombuffer(self.data, _ONLINE_CHANNEL, channels, self.heading.size)["clipping"]
        lost: Floats = np.where(levels > 0, np.exp2((3.0 * levels - 128) / 8), 0) * self._units() ** 2
        return lost if levels.any() else None
