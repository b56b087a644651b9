"""Arrays one after another, each in NumPy's format, as baselines are stored."""

import io
import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy

# The bytes before an array's header. The last two are the header's length.
_PREAMBLE = 10


def pack(arrays: Iterable[Any]) -> bytes:
    file = io.BytesIO()
    for each in arrays:
        np.save(file, np.asarray(each))
    return file.getvalue()


@lru_cache(maxsize=1024)
def _layout(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is in Fortran's order, and the type."""
    file = io.BytesIO(header)
    npy.read_magic(file)
    return npy.read_array_header_1_0(file)


def unpack(blob: bytes, at: int = 0) -> Iterator[Any]:
    """`numpy.load` parses every header anew, which takes longer than to judge an interval."""
    while at < len(blob):
        start = at + _PREAMBLE + int.from_bytes(blob[at + _PREAMBLE - 2 : at + _PREAMBLE], "little")
        shape, is_fortran, kind = _layout(blob[at:start])
        values = np.frombuffer(blob, kind, math.prod(shape), start).copy()
        yield values.reshape(shape, order="F" if is_fortran else "C")
        at = start + values.nbytes
