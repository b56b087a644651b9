"""Parts of frames to moments, decoding a few megabytes at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from dibit_aggregator.fold.from_blocks import of_blocks
from dibit_aggregator.fold.from_rows import of_labelled_rows
from dibit_aggregator.fold.moments import Labelled, Moments, merge_labelled
from dibit_protocol import codec
from dibit_protocol.coding.scratch import keep_scratch_memory
from dibit_protocol.decoded import Rows
from dibit_protocol.frame import Part
from dibit_protocol.values import BLOCK, Floats, Indices, ceil_div

_FIRST = np.zeros(1, dtype=np.int64)


def chunk_rows(channels: int) -> int:
    """Rows to decode at a time: a few megabytes, and enough to outweigh the work per matrix."""
    return max(8192, 2**21 // channels // BLOCK * BLOCK)


def of_parts(parts: Sequence[Part]) -> Moments:
    """The moments of all the parts' rows together."""
    return of_labelled_parts(parts, _FIRST, _FIRST).moments


def of_labelled_parts(parts: Sequence[Part], starts: Indices, labels: Indices) -> Labelled:
    """One moments for each label. The rows from each of `starts` on, counted through all parts, have one.

    The parts have the same channels. It is quickest if those of one kind stand together.
    """
    keep_scratch_memory()
    changes = np.append(True, labels[1:] != labels[:-1])
    starts, labels = starts[changes], labels[changes]
    found = merge_labelled(_by_chunk(parts, starts, labels))
    done = 0
    for part in parts:
        rows = part.stop - part.start
        if (lost := part.frame.clipping(part.channels)) is not None:
            add_clipping(found, lost, *within(starts, labels, done, rows), rows)
        done += rows
    return found


def within(starts: Indices, labels: Indices, first: int, rows: int) -> tuple[Indices, Indices]:
    """The starts and labels of that many rows from `first` on, counted from there."""
    low, high = np.searchsorted(starts, [first, first + rows - 1], side="right").tolist()
    return np.maximum(starts[low - 1 : high] - first, 0), labels[low - 1 : high]


def add_clipping(found: Labelled, lost: Floats, starts: Indices, labels: Indices, rows: int) -> None:
    """Share out the energy that each of these rows has `lost`, shaped (channels,)."""
    places = np.searchsorted(found.labels, labels)
    counts = np.bincount(places, weights=np.diff(starts, append=rows), minlength=len(found.labels))
    found.moments.clipped[:, :, 0] += counts[:, None] * lost


def chunks(parts: Sequence[Part]) -> Iterator[list[Part]]:
    """The same rows in the same order, as parts that are of one kind and can be decoded together."""
    most = chunk_rows(parts[0].channels)
    chunk: list[Part] = []
    size = 0
    for frame, first, last, header in parts:
        step = max(most - most % frame.grain, frame.grain)
        for start in range(first, last, step):
            stop = min(start + step, last)
            # A short block takes the room of a whole one.
            unit = min(frame.grain, BLOCK)
            rows = ceil_div(stop - start, unit) * unit
            if chunk and (size + rows > most or frame.kind != chunk[0].frame.kind):
                yield chunk
                chunk = []
                size = 0
            chunk.append(Part(frame, start, stop, header))
            size += rows
    yield chunk


def _by_chunk(parts: Sequence[Part], starts: Indices, labels: Indices) -> Iterator[Labelled]:
    done = 0
    for chunk in chunks(parts):
        rows = sum(part.stop - part.start for part in chunk)
        here, owners = within(starts, labels, done, rows)
        decoded = codec.decode(chunk)
        if isinstance(decoded, Rows):
            lengths = np.diff(here, append=rows).astype(np.intp)
            yield from of_labelled_rows(decoded, np.repeat(owners, lengths))
        else:
            yield from of_blocks(decoded, here, owners)
        done += rows
