"""Keeps the memory of temporary arrays from going back to the system between one frame and the next."""

from functools import cache

import numpy as np


@cache
def keep_scratch_memory() -> None:
    """Faulting fresh pages in for every temporary array can cost as much as the arithmetic on them.

    glibc stops returning blocks of a size once it has freed one that large, up to 32 MiB. This block is never
    touched, so it takes no memory, and under another allocator it does nothing.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
