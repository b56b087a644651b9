"""A batch: stored frames made into moments by sensor and span of time. This is the pooled way."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dibit_aggregator.fold import accumulate, timeline
from dibit_aggregator.fold.moments import Moments, size_in_bytes, stack
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.values import Floats, Indices


class Stored(NamedTuple):
    """A frame from the database. Its rows below `start` are folded already."""

    id: int
    run: int
    header: Header
    frame: Frame
    start: int


class Batch(NamedTuple):
    """Moments, and for each of them a sensor and the earliest and latest time of its rows."""

    moments: Moments
    sensors: list[str]
    earliest: Floats
    latest: Floats


def most_groups(channels: int) -> int:
    """How many moments a batch may hold, whatever times its frames claim: 64 MiB of them, or four."""
    return max(2**26 // size_in_bytes(channels), 4)


def most_runs(channels: int) -> int:
    """Few enough that each run can still have several spans of time."""
    return max(most_groups(channels) // 8, 1)


def group_by_time(
    earliest: Floats, latest: Floats, owners: Indices, most: int
) -> tuple[Indices, Floats, Floats]:
    """Label spans by owner and time, with `most` labels at most. Also each label's own span."""
    cells = most
    while True:
        times = timeline.coarsen(earliest, latest, cells)
        keys, labels = np.unique(owners * len(times) + times, return_inverse=True)
        if len(keys) <= most or cells == 1:
            break
        cells //= 2
    first, last = np.full(len(keys), np.inf), np.full(len(keys), -np.inf)
    np.minimum.at(first, labels, earliest)
    np.maximum.at(last, labels, latest)
    return labels, first, last


def pool(frames: Sequence[Stored], channels: list[str]) -> Batch:
    """Moments of a pooled stream's frames, with the channels in the stream's order."""
    by_order: dict[tuple[str, ...], list[Stored]] = {}
    for stored in frames:
        by_order.setdefault(tuple(stored.header.channels), []).append(stored)
    batches = []
    for order, alike in by_order.items():
        batch = _pool_alike(alike, len(channels), max(most_groups(len(channels)) // len(by_order), 1))
        if list(order) != channels:
            place = {channel: index for index, channel in enumerate(order)}
            batch = batch._replace(
                moments=batch.moments.reorder(np.array([place[name] for name in channels]))
            )
        batches.append(batch)
    return Batch(
        stack([batch.moments for batch in batches]),
        [sensor for batch in batches for sensor in batch.sensors],
        np.concatenate([batch.earliest for batch in batches]),
        np.concatenate([batch.latest for batch in batches]),
    )


def _pool_alike(frames: Sequence[Stored], channels: int, most: int) -> Batch:
    pieces = [(stored, *piece) for stored in frames for piece in stored.frame.pieces()]
    owners = np.array([piece[0].run for piece in pieces])
    earliest, latest = np.array([piece[3:] for piece in pieces]).T
    labels, first, last = group_by_time(earliest, latest, owners, most)
    groups: list[list[Part]] = [[] for _ in first]
    sensors = [""] * len(groups)
    for label, (stored, start, stop, _, _) in zip(labels.tolist(), pieces, strict=True):
        group, header = groups[label], stored.header
        if group and group[-1].frame is stored.frame and group[-1].stop == start:
            start = group.pop().start
        group.append(Part(stored.frame, start, stop, header))
        sensors[label] = header.sensor
    return Batch(accumulate.of_groups(groups, channels), sensors, first, last)
