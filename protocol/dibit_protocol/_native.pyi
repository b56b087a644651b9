import numpy as np
from numpy.typing import NDArray

def encode_span(codes: NDArray[np.int16], draws: NDArray[np.uint16], varies: bytes, /) -> bytes: ...
def decode_span(
    data: bytes, draws: NDArray[np.uint16], varies: bytes, codes: NDArray[np.int16], /
) -> bool: ...
