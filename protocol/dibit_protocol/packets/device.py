"""A device: what never changes about a sensor that sends packets, and so is registered once."""

import json
import math
import struct
import zlib
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

from dibit_protocol.errors import ProtocolError
from dibit_protocol.header import Channels, Header, Scheme
from dibit_protocol.kinds import online
from dibit_protocol.kinds.packet import MAX_UNIT, BudgetPacket, OnlinePacket, Packet
from dibit_protocol.names import public
from dibit_protocol.packets.layout import HEADER_BYTES, MAX_BYTES, read_heading
from dibit_protocol.packets.plain import Firmware, head
from dibit_protocol.values import check_stream_name

Kind: TypeAlias = Literal["budget", "online"]
BOOTS = 2**16
MAX_CHANNELS = 255


def _parse_key(given: object) -> object:
    try:
        return int(given, 16) if isinstance(given, str) else given
    except ValueError:
        raise ValueError("a key is up to 16 hexadecimal digits") from None


def _check_unit(unit: float) -> float:
    if not 1 / MAX_UNIT <= abs(unit) <= MAX_UNIT:
        raise ValueError("a unit per count lies between 1e-100 and 1e100, with either sign")
    return unit


# Hexadecimal in JSON, whose readers may round 64-bit numbers.
Key = Annotated[
    int,
    Field(ge=0, lt=2**64),
    BeforeValidator(_parse_key, json_schema_input_type=str),
    PlainSerializer(lambda key: f"{key:016x}", return_type=str),
]
Segment = Annotated[str, AfterValidator(check_stream_name)]


class DeviceSettings(BaseModel):
    """What is said of a device when it is registered."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    stream: Segment
    channels: Annotated[Channels, Field(max_length=MAX_CHANNELS)]
    sample_rate: float = Field(ge=1e-6, le=1e9, description="Rows per second.")
    units: list[Annotated[float, AfterValidator(_check_unit)]] | None = Field(
        default=None, description="What one count is worth, for each channel. The default is 1."
    )
    horizon: int = Field(default=online.HORIZON, ge=2, le=2**63, description="The online kind's N.")
    c: float = Field(default=online.C, ge=0.01, le=30, description="The online kind's C.")

    @model_validator(mode="after")
    def _a_unit_for_each(self) -> Self:
        if self.units is not None and len(self.units) != len(self.channels):
            raise ValueError(f"{len(self.channels)} channels need as many units, not {len(self.units)}")
        return self


@public
class Device(DeviceSettings):
    """A registered device. `c_header()` is for its firmware, and `dibit.PacketEncoder` takes it as it is."""

    name: Segment
    key: Key
    kind: Kind = "budget"
    shared_clock: bool = False
    """It is part of an array, and numbers its rows by the array's sample clock."""
    next_boot: int = 0
    """The number after the highest boot that the aggregator had heard from, when it gave this."""

    @property
    def scheme(self) -> Scheme:
        return "online" if self.kind == "online" else "adaptive"

    @property
    def firmware(self) -> Firmware:
        layout = zlib.crc32("\n".join([self.kind, str(int(self.shared_clock)), *self.channels]).encode())
        warmup = gain = 0
        if self.kind == "online":
            warmup = online.warmup_rows(self.horizon)
            gain = round(256 * self.c * math.log(self.horizon) ** 0.5)
        return Firmware(self.key, layout, len(self.channels), self.shared_clock, warmup, gain)

    def run_header(self, *, complex: bool = False) -> Header:
        return Header(
            sensor=self.name,
            scheme=self.scheme,
            channels=self.channels,
            key=self.key,
            sample_rate=self.sample_rate,
            complex=complex,
        )

    def read(self, packet: bytes) -> tuple[int, Packet]:
        """The boot that a packet comes from, and the packet as a frame. Its body is still to be checked."""
        if not HEADER_BYTES < len(packet) <= MAX_BYTES:
            raise ProtocolError(
                f'A packet has {HEADER_BYTES + 1} to {MAX_BYTES} bytes, but this one of "{self.name}" has '
                f"{len(packet)}. Send its raw bytes, and not their hexadecimal or base64."
            )
        position, rows, paused = read_heading(packet)
        announced = rows if paused is None else 0
        expected = head(self.firmware, position, announced, packet[HEADER_BYTES:])
        if not rows or not packet.startswith(expected):
            raise ProtocolError(
                f'A packet of "{self.name}" fails its check: it is damaged or padded, or was made with '
                f"another key, kind or channels. `dibit devices header {self.name}` prints the right ones."
            )
        boot, row = (0, position) if self.shared_clock else divmod(position, 2**32)
        units = struct.pack(f"<{len(self.units)}d", *self.units) if self.units else b""
        kind = OnlinePacket if self.kind == "online" else BudgetPacket
        return boot, kind(kind=f"{self.kind}-packet", row=row, rows=rows, data=packet, units=units)

    def c_header(self) -> str:
        """The text of device.h."""
        key, layout, channels, shared_clock, warmup, gain = self.firmware

        def quoted(name: str) -> str:
            # No name may end the comment, open another or make a trigraph.
            return json.dumps(name).replace("*", "\\u002a").replace("??", "?\\u003f")

        columns = "".join(
            f" *   {index}: {quoted(name)}, {unit:g} per count\n"
            for index, (name, unit) in enumerate(
                zip(self.channels, self.units or [1] * channels, strict=True)
            )
        )
        return (
            f"/* Device {quoted(self.name)} sends {self.kind} packets to the stream {quoted(self.stream)}.\n"
            f" * It takes {self.sample_rate:g} rows a second, each with these channels:\n{columns} */\n"
            "#ifndef DIBIT_DEVICE\n"
            f"#define DIBIT_CHANNELS {channels}\n"
            f"#define DIBIT_SAMPLE_RATE {self.sample_rate:.15g}\n"
            f"#define DIBIT_DEVICE {{0x{key:016x}ULL, 0x{layout:08x}UL, DIBIT_CHANNELS, "
            f"{int(shared_clock)}, {warmup}, {gain}}}\n"
            "#endif\n"
        )
