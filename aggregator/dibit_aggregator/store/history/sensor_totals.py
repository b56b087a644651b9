"""A pooled sensor's moments of all time, which spare a read of a whole fleet merging all its buckets.

A total is that of exactly the sensor's buckets, or it is null. Whatever changes those buckets, other than a
fold, sets it to null, and the sensor's next fold makes it anew. A lone sensor's is its stream's.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from sqlalchemy import Connection

from dibit_aggregator.fold.moments import Moments, from_blobs, merge_groups, size_in_bytes, stack, to_blobs
from dibit_aggregator.store.history import buckets
from dibit_protocol.errors import StorageError
from dibit_protocol.values import MAX_TIME, MIN_TIME

# A wider sensor of a large fleet has so few buckets that a total would save little, and slow each fold.
_LARGEST = 2**15


def with_batch(
    connection: Connection,
    stream: int,
    stored: Mapping[str, bytes | None],
    new: Moments,
    owners: Sequence[str],
) -> dict[str, bytes]:
    """The totals of the `owners` of a batch. `stored` has those of the sensors that had buckets before it."""
    width = new.channels
    if not owners or size_in_bytes(width) > _LARGEST:
        return {}
    sensors = sorted(set(owners))
    old = {
        name: stored[name] or _from_buckets(connection, stream, name, width)
        for name in sensors
        if name in stored
    }
    blobs = {name: blob for name, blob in old.items() if blob}
    moments = stack([from_blobs(list(blobs.values()), width), new]) if blobs else new
    places = {name: place for place, name in enumerate(sensors)}
    labels = np.array([places[name] for name in (*blobs, *owners)], dtype=np.int64)
    totals = zip(sensors, to_blobs(merge_groups(moments, labels)), strict=True)
    return {name: blob for name, blob in totals if name in blobs or name not in old}


def _from_buckets(connection: Connection, stream: int, sensor: str, width: int) -> bytes | None:
    ids = buckets.listed(connection, buckets.find_series(connection, stream, sensor), MIN_TIME, MAX_TIME).ids
    # A damaged bucket fails the reads that need it, and must not stop folds too.
    with suppress(StorageError):
        for moments in buckets.merged(connection, ids, np.zeros_like(ids), width):
            return to_blobs(moments)[0]
    return None
