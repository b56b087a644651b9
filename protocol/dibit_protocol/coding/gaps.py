"""Which entries of a coded frame are missing: as run lengths or as a bit mask, whichever is shorter."""

from typing import Any, Protocol, cast

import numpy as np

from dibit_protocol.errors import ProtocolError
from dibit_protocol.frame import Part
from dibit_protocol.values import Flags, Floats, Indices, ceil_div

# A length byte of this value means that the stretch goes on in the next byte.
_MORE = 255


class Marked(Protocol):
    """A frame of a kind that marks its missing entries in this way."""

    rows: int
    gaps: bytes
    mask: bytes

    def expect(self, field: str, size: int) -> None: ...


def encode(missing: Flags) -> dict[str, Any]:
    """The `gaps` and `mask` fields for flags shaped (rows, channels). One at least is empty."""
    if not missing.any():
        return {"gaps": b"", "mask": b""}
    # Channel by channel, because outages last in time.
    edges = np.flatnonzero(np.diff(missing.T.ravel(), prepend=False, append=False))
    full, rest = np.divmod(np.diff(edges, prepend=0), _MORE)
    ends = np.cumsum(full + 1)
    if ends[-1] >= ceil_div(missing.size, 8):
        return {"gaps": b"", "mask": np.packbits(missing, bitorder="little").tobytes()}
    lengths = np.full(ends[-1], _MORE, dtype=np.uint8)
    lengths[ends - 1] = rest
    return {"gaps": lengths.tobytes(), "mask": b""}


def check(frame: Marked, channels: int) -> None:
    entries = frame.rows * channels
    if frame.mask:
        frame.expect("mask", ceil_div(entries, 8))
        frame.expect("gaps", 0)
    elif frame.gaps:
        if len(frame.gaps) > ceil_div(entries, 8):
            raise ProtocolError("gaps is longer than a mask would be; send the mask")
        if frame.gaps[-1] == _MORE or (len(frame.gaps) - frame.gaps.count(_MORE)) % 2:
            raise ProtocolError("gaps must hold whole pairs of lengths")
        if np.frombuffer(frame.gaps, dtype=np.uint8).sum(dtype=np.int64) > entries:
            raise ProtocolError(f"gaps reaches past the frame's {entries} entries")


def decode(frame: Marked, channels: int, start: int, stop: int) -> Flags:
    """Flags shaped (stop − start, channels). `start` is the first row of a block."""
    rows = stop - start
    if frame.mask:
        packed = np.frombuffer(frame.mask, dtype=np.uint8, offset=start * channels // 8)
        bits = np.unpackbits(packed, count=rows * channels, bitorder="little")
        return bits.view(np.bool_).reshape(rows, channels)
    lengths = np.frombuffer(frame.gaps, dtype=np.uint8)
    edges = np.cumsum(lengths, dtype=np.int64)[lengths != _MORE]
    # Each edge moves to where it lies once the rows outside the stretch are taken away.
    channel, row = np.divmod(edges, frame.rows)
    moved = np.minimum(channel * rows + np.clip(row - start, 0, rows), rows * channels)
    stretches = np.diff(moved, prepend=0, append=rows * channels).astype(np.intp)
    return np.repeat(np.arange(len(stretches)) % 2 == 1, stretches).reshape(channels, rows).T


def in_part(part: Part) -> tuple[Indices, Floats] | None:
    """The positions of a part's missing entries, and NaN for each."""
    frame = cast(Marked, part.frame)
    if not (frame.gaps or frame.mask):
        return None
    at = np.flatnonzero(decode(frame, part.channels, part.start, part.stop))
    return at, np.full(len(at), np.nan)
