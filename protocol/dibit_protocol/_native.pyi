import numpy as np
from numpy.typing import NDArray

from dibit_protocol.values import Codes, Flags, Floats, Indices

def encode_span(codes: NDArray[np.int16], draws: NDArray[np.uint16], varies: bytes, /) -> bytes: ...
def decode_span(
    data: bytes, draws: NDArray[np.uint16], varies: bytes, codes: NDArray[np.int16], /
) -> bool: ...
def pack_rows(
    state: bytearray,
    device: tuple[int, ...],
    boot: int,
    row: int,
    rows: NDArray[np.int32],
    size: int,
    paused: int,
    /,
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
def unpack_levels(
    codes: Codes, states: NDArray[np.uint64], chosen: Flags, levels: NDArray[np.float32], /
) -> None: ...
def sum_levels(
    codes: Codes,
    states: NDArray[np.uint64],
    chosen: Flags,
    gain: Floats,
    owner: Indices,
    sums: Floats,
    squares: Floats,
    gram: Floats,
    /,
) -> None: ...
def put_rows(
    codes: Codes,
    states: NDArray[np.uint64],
    chosen: Flags,
    base: Floats,
    gain: Floats,
    noise: Floats,
    places: Indices,
    columns: Indices,
    order: Indices,
    run_of_row: Indices,
    values: Floats,
    noises: Floats,
    /,
) -> None: ...
def sum_runs(
    values: Floats, noise: Floats, lengths: Indices, owner: Indices, centres: Floats, /, *results: Floats
) -> None: ...
def multiply_groups(a: Floats, b: Floats, starts: Indices, products: Floats, /) -> None: ...
def merge_groups(*fields_order_starts_and_results: Floats | Indices) -> None: ...
def instructions() -> int: ...
def limit_instructions(widest: int, /) -> None: ...
