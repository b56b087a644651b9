"""A pooled stream's way from frames to moments: one for each run and bucket."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from dibit_aggregator.fold import accumulate
from dibit_aggregator.fold.allowance import within_allowance
from dibit_aggregator.fold.batch import Batch, Stored, most_groups
from dibit_aggregator.fold.moments import Labelled, merge_labelled, size_in_bytes
from dibit_aggregator.fold.retention import Periods, Retention, label_alike
from dibit_protocol.coding import times
from dibit_protocol.values import Indices

# The label of rows that are folded already, and are decoded only for the sake of others in their block.
_FOLDED = -1


def pool(frames: Sequence[Stored], channels: list[str], retention: Retention) -> Batch:
    """Moments with the channels in the stream's order. Rows that would make too many are left for later."""
    frames = sorted(frames, key=lambda stored: (stored.header.channels, stored.frame.kind, stored.run))
    source, rows, (starts, earliest, latest) = times.stretches_of([stored.frame for stored in frames])
    folded = [stored.start - stored.frame.row for stored in frames]
    stops = [stored.end for stored in frames]
    if any(stored.end - stored.start < stored.frame.rows for stored in frames):
        first = np.array(folded, dtype=np.int64)[source]
        ends = np.array([stored.end - stored.frame.row for stored in frames], dtype=np.int64)[source]
        due = (starts + rows > first) & (starts < ends)
        source = source[due]
        starts = np.maximum(starts, first)[due]
        earliest, latest = earliest[due], latest[due]
    periods = Periods.finest(earliest, latest)
    runs = np.array([stored.run for stored in frames], dtype=np.int64)
    periods = within_allowance(periods, retention, runs[source], frames, size_in_bytes(len(channels)))
    labels = label_alike(runs[source], periods.width, periods.cells())

    if beyond := int(np.argmax(labels >= most_groups(len(channels)))):
        last = int(source[beyond - 1])
        frames, stops = frames[: last + 1], stops[: last + 1]
        if source[beyond] == last:
            stops[last] = frames[last].frame.row + int(starts[beyond])
        starts, source, labels = starts[:beyond], source[:beyond], labels[:beyond]
        periods = periods.take(slice(beyond))

    owners = np.empty(labels.max() + 1, dtype=np.int64)
    owners[labels] = source
    return Batch(
        merge_labelled(_by_channels(frames, stops, channels, source, starts, labels)).moments,
        periods.grouped(labels),
        [frames[index].header.sensor for index in owners.tolist()],
        {stored.id: stop for stored, stop in zip(frames, stops, strict=True)},
    )


def _by_channels(
    frames: list[Stored],
    stops: list[int],
    channels: list[str],
    source: Indices,
    starts: Indices,
    labels: Indices,
) -> Iterator[Labelled]:
    """Stretch k begins at row `starts[k]` of frame `source[k]`. Frames with the same channels go together."""
    column = {channel: index for index, channel in enumerate(channels)}
    for names, group in groupby(range(len(frames)), lambda index: frames[index].header.channels):
        indices = list(group)
        parts = [frames[index].part(stops[index]) for index in indices]
        lengths, firsts = np.array([(part.stop - part.start, part.start) for part in parts], dtype=np.int64).T
        places = np.cumsum(lengths) - lengths
        mine = slice(*np.searchsorted(source, [indices[0], indices[-1] + 1]))
        edges = starts[mine] + (places - firsts)[source[mine] - indices[0]]
        at = np.searchsorted(edges, places)
        begun = edges[at] > places
        owners = labels[mine]
        if begun.any():
            edges = np.insert(edges, at[begun], places[begun])
            owners = np.insert(owners, at[begun], _FOLDED)
        moments, found = accumulate.of_labelled_parts(parts, edges, owners)
        wanted = slice(1 if found[0] == _FOLDED else 0, None)
        columns = [column[name] for name in names]
        yield Labelled(moments.take(wanted).placed(columns, len(channels)), found[wanted])
