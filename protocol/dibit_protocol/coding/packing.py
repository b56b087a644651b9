"""What the two-bit kinds share: four codes to a byte, and records of a number and a value."""

from collections.abc import Callable, Sequence

import numpy as np

from dibit_protocol.frame import Part
from dibit_protocol.values import BLOCK, Codes, Floats, Indices, ceil_div

# Row b holds the four codes of the byte b.
BYTE_CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3


def pack_codes(codes: Codes) -> bytes:
    """Codes 0 to 3 in row order, the first in the lowest two bits, with the last byte filled up by zeros."""
    flat = np.zeros(4 * ceil_div(codes.size, 4), dtype=np.uint8)
    flat[: codes.size] = codes.ravel()
    # One multiplication moves the four codes of a word into its top byte.
    words = flat.view("<u4") * np.uint32(0x01041040)
    packed: Codes = (words >> np.uint32(24)).astype(np.uint8)
    return packed.tobytes()


def code_bytes(data: bytes, start: int, stop: int, channels: int) -> bytes:
    """The bytes that hold rows `start` to `stop`. `start` is the first row of a block."""
    return data[start * channels // 4 : ceil_div(stop * channels, 4)]


def gather_codes(parts: Sequence[Part]) -> tuple[Codes, Indices]:
    """`Blocks.codes`, with each part filled up to whole blocks, and `Blocks.rows`."""
    channels = parts[0].channels
    size = BLOCK * channels // 4
    chunks = []
    rows = []
    for part in parts:
        full, rest = divmod(part.stop - part.start, BLOCK)
        chunks.append(code_bytes(part.frame.data, part.start, part.stop, channels))
        rows += [BLOCK] * full
        if rest:
            chunks.append(bytes(size - ceil_div(rest * channels, 4)))
            rows.append(rest)
    codes = np.frombuffer(b"".join(chunks), dtype=np.uint8)
    return codes.reshape(-1, channels, BLOCK // 4), np.array(rows, dtype=np.int64)


# A spike is its entry's position in the frame and its value; a clipping report, a channel and an energy.
NUMBERED = np.dtype([("at", "<u4"), ("value", "<f8")])


def pack_numbered(at: Indices, values: Floats) -> bytes:
    records = np.empty(len(at), dtype=NUMBERED)
    records["at"], records["value"] = at, values
    return records.tobytes()


def gather_exceptions(
    parts: Sequence[Part], *finders: Callable[[Part], tuple[Indices, Floats] | None]
) -> tuple[Indices, Floats]:
    """`Blocks.exceptions` and their values. Each finder gives those of one part, counted from its start."""
    positions = [np.empty(0, dtype=np.int64)]
    values = [np.empty(0)]
    offset = 0
    for part in parts:
        for finder in finders:
            if found := finder(part):
                positions.append(found[0] + offset)
                values.append(found[1])
        offset += part.blocks * BLOCK * part.channels
    return np.concatenate(positions), np.concatenate(values)
