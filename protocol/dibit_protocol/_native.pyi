import numpy as np
from numpy.typing import NDArray

def encode_span(codes: NDArray[np.int16], draws: NDArray[np.uint16], varies: bytes, /) -> bytes: ...
def decode_span(
    data: bytes, draws: NDArray[np.uint16], varies: bytes, codes: NDArray[np.int16], /
) -> bool: ...
def pack_rows(
    state: bytearray, device: tuple[int, ...], boot: int, row: int, rows: NDArray[np.int32], size: int, /
) -> bytes: ...
def read_packet_body(
    data: bytes,
    key: int,
    position: int,
    exponents: NDArray[np.uint8],
    origins: NDArray[np.int64],
    levels: NDArray[np.int32],
    /,
) -> bytes | None: ...
