"""Sorts any number of records by time in bounded memory: sorted runs in a temporary file, then a merge."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Records in memory at once, which is a few MB.
RUN = 1 << 17
# With very many runs, memory grows by this many records for each, so that reads don't become tiny.
LEAST_READ = 256


def by_time(batches: Iterable[NDArray[Any]], dtype: np.dtype[Any]) -> Iterator[NDArray[Any]]:
    """The same records, which have a field `time`, in rising order of it."""
    with tempfile.SpooledTemporaryFile(RUN * dtype.itemsize) as file:
        # For each run, the bytes of the file that have yet to be read.
        unread = []
        for run in _runs(batches):
            start = file.tell()
            file.write(run.tobytes())
            unread.append(range(start, file.tell()))
        size = max(LEAST_READ, RUN // max(1, len(unread))) * dtype.itemsize
        heads = [np.empty(0, dtype) for _ in unread]
        while any(unread) or any(map(len, heads)):
            for index, rest in enumerate(unread):
                if rest and 2 * heads[index].nbytes <= size:
                    file.seek(rest.start)
                    more = np.frombuffer(file.read(min(size, len(rest))), dtype)
                    heads[index] = np.concatenate([heads[index], more])
                    unread[index] = rest[size:]
            # No unread record comes before the end of its own run's head.
            ends = [head["time"][-1] for head, rest in zip(heads, unread, strict=True) if rest]
            cuts = [np.searchsorted(head["time"], min(ends, default=np.inf), "right") for head in heads]
            yield _sorted([head[:cut] for head, cut in zip(heads, cuts, strict=True) if cut])
            heads = [head[cut:] for head, cut in zip(heads, cuts, strict=True)]


def _runs(batches: Iterable[NDArray[Any]]) -> Iterator[NDArray[Any]]:
    held = []
    count = 0
    for batch in batches:
        held.append(batch)
        count += len(batch)
        if count >= RUN:
            yield _sorted(held)
            held = []
            count = 0
    if count:
        yield _sorted(held)


def _sorted(parts: list[NDArray[Any]]) -> NDArray[Any]:
    records = np.concatenate(parts)
    return records.take(np.argsort(records["time"], kind="stable"))
