"""Four codes to a byte, the first in the lowest two bits."""

import numpy as np

from dibit_protocol.frame import ceil_div
from dibit_protocol.values import Codes

# Row b holds the four codes of the byte b. A decoder turns it into a table of its own levels.
BYTE_CODES = (np.arange(256)[:, None] >> np.arange(0, 8, 2)) & 3


def pack_codes(codes: Codes) -> bytes:
    """Codes 0 to 3 in row order, with the last byte filled up by zeros."""
    flat = np.zeros(4 * ceil_div(codes.size, 4), dtype=np.uint8)
    flat[: codes.size] = codes.ravel()
    # One multiplication moves the four codes of a word into its top byte.
    words = flat.view("<u4") * np.uint32(0x01041040)
    packed: Codes = (words >> np.uint32(24)).astype(np.uint8)
    return packed.tobytes()


def code_bytes(data: bytes, start: int, stop: int, channels: int) -> bytes:
    """The bytes that hold rows `start` to `stop`. `start` is the first row of a block."""
    return data[start * channels // 4 : ceil_div(stop * channels, 4)]
