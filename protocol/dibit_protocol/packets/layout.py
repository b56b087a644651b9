"""The numbers that fix a packet's bytes, and what its header says. See docs/packets.md."""

from typing import NamedTuple

HEADER_BYTES = 10
PAUSE_BYTES = 4
# A packet tells its boot's paused rows modulo this.
PAUSE_MODULUS = 2**20
MAX_ROWS = 4095
MAX_BYTES = 4096
DIVISORS = (32, 27, 23, 19)


class Heading(NamedTuple):
    """What a packet's header says."""

    position: int
    rows: int
    paused: int | None
    """The rows of all its boot's pauses so far, modulo PAUSE_MODULUS; None if it has told of none."""

    @property
    def size(self) -> int:
        return HEADER_BYTES if self.paused is None else HEADER_BYTES + PAUSE_BYTES


def read_heading(packet: bytes) -> Heading:
    position = int.from_bytes(packet[:6], "little")
    if rows := int.from_bytes(packet[6:8], "little") & MAX_ROWS:
        return Heading(position, rows, None)
    extra = int.from_bytes(packet[HEADER_BYTES : HEADER_BYTES + PAUSE_BYTES], "little")
    return Heading(position, extra & MAX_ROWS, extra >> 12)
