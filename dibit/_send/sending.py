"""Sends a recording, so that running the same command again counts nothing twice."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dibit._send import runs
from dibit._send.contents import Extent, Fingerprint, arranged, digests_at, extents_of, part_of
from dibit._send.destination import Destination, Label, Sensors, check_sensors, identity
from dibit._send.receipts import Receipt, Receipts
from dibit._send.row_times import Timeline
from dibit_protocol.errors import UndeliveredError, UnreachableError
from dibit_protocol.values import Flags, Indices, printable
from dibit_sensor.delivery.delivery import log
from dibit_sensor.recordings import Chunk, ReadOptions, Recording, open_recording

Progress = Callable[[str, float | None], None]
"""Told the step under way, and the share of it that is done if that is known."""

ERASED = "Rows that have been erased since are not sent again, unless you pass --refill."


class Sent(NamedTuple):
    """Of the source's `rows`, `earlier` had been counted before."""

    rows: int
    earlier: int
    channels: int
    bytes: int


def default_name(source: str) -> str:
    """A file's name without its endings, for a stream or sensor that is given none."""
    return printable(Path(source.removesuffix(".gz")).stem)[:100]


def send(
    source: str,
    options: ReadOptions,
    url: str,
    stream: str,
    name: str | None,
    *,
    opened: Callable[[Recording], None],
    progress: Progress,
    start: float | None = None,
    resolution: str | None = None,
    segment: int | None = None,
    tell: Callable[[str], None] = lambda _: None,
    **settings: Any,
) -> Sent:
    """`settings` are the Sensor's. `opened` is shown the recording before any of it is sent.

    `start` is the time of the first row, where the recording has no date. `tell` gets lines for the user.
    """
    to = Destination(url, stream, name, settings, start, resolution, segment, tell)
    with open_recording(source, options) as recording:
        if source == "-" or recording.live:
            opened(recording)
            return send_once(to, recording, progress)
        # All is read once before anything is sent. A file mended after a bad cell is another file, and the
        # rows ahead of that cell would be counted twice.
        extents = extents_of(_watched(recording, "Checking", progress))
        opened(recording)
        check_sensors(len(extents))
        with kept_in(source, sum(extent.rows for extent in extents.values())):
            to.check_rate(recording)
            return _send_file(to, recording, options, source, extents, progress)


def keys_of(to: Destination, recording: Recording, content: Fingerprint, options: ReadOptions) -> list[bytes]:
    """A file's key, which is the same whether it is packed or not, and the one that the releases gave it."""
    digests = [content.hash.copy()] if recording.gzipped else []
    choices = to.choices(recording.channels, options)
    return [identity(digest, *choices) for digest in [*digests, recording.digest()]]


def _send_file(
    to: Destination,
    recording: Recording,
    options: ReadOptions,
    source: str,
    extents: dict[Label, Extent],
    progress: Progress,
) -> Sent:
    counts = {label: extent.rows for label, extent in extents.items()}
    content = Fingerprint(recording.content())
    receipts = Receipts(to, options)
    keys = keys_of(to, recording, content, options)
    to.empty_spools(counts)
    key = next((key for key in keys if runs.is_begun(to, key, counts)), None)
    key = key or _key_before_growth(to, recording, content, extents, receipts) or keys[0]
    rows = runs.Rows(recording.name, counts, recording.parts, bool(recording.time_column), recording.pivoted)
    run, carried = runs.start(to, key, rows)
    name = default_name(source) if to.name is None else to.name
    if None in counts and (begun := runs.states(to, run, counts)):
        name = begun[None].sensor
    receipt = Receipt(
        key.hex(),
        source,
        name,
        recording.channels,
        content.size,
        content.digest,
        content.anchors[-1],
        extents,
    )
    known = receipts.by_key.get(key.hex())
    is_known = known and known.size >= content.size
    if not is_known:
        receipts.save(receipt)
    omitted = {label: Omitted(carried.get(label, 0)) for label in counts}
    sent = deliver(to, recording, Delivery(key, run, name, recording.channels, counts, omitted), progress)
    if not is_known:
        receipts.save(replace(receipt, finished=True), synced=False)
    if sent.earlier and (to.ask() or {}).get("erased_rows"):
        to.tell(ERASED)
    return sent


def _key_before_growth(
    to: Destination,
    recording: Recording,
    content: Fingerprint,
    extents: dict[Label, Extent],
    receipts: Receipts,
) -> bytes | None:
    """That of the run which the file began when it was shorter, if it can be carried on."""
    alike = [
        each
        for each in receipts.by_key.values()
        if each.anchor in content.anchors and sorted(each.channels) == sorted(recording.channels)
    ]
    if not alike:
        return None
    starts = digests_at(recording.content(), [each.size for each in alike])
    # Rows without dates may be alike by design, and a long table's are sorted, so they may have moved.
    keeps_rows = not recording.pivoted and all(extent.dated for extent in extents.values())
    for each in sorted(alike, key=lambda each: -each.size):
        key = bytes.fromhex(each.key)
        if starts.get(each.size) != each.digest or not runs.is_begun(to, key, extents):
            continue
        if keeps_rows or each.size == content.size:
            return key
        log.warning(
            "%s begins with all that %s had when it was sent, and those rows are counted again. For a file "
            "that grows, use --follow or a quoted pattern, such as 'log_*.csv'.",
            recording.name,
            each.file,
        )
        break
    return None


@dataclass
class Omitted:
    """A sensor's rows in a file that are counted by way of another run: the `first`, and `others`."""

    first: int = 0
    others: Indices = field(default_factory=lambda: np.empty(0, dtype=np.int64))

    def add(self, numbers: Indices) -> None:
        self.others = np.union1d(self.others, numbers)

    def count(self, start: int, stop: int) -> int:
        """How many of the rows with these numbers are omitted."""
        middle = min(max(start, self.first), stop)
        low, high = np.searchsorted(self.others, [middle, stop])
        return middle - start + int(high - low)

    def kept(self, start: int, stop: int) -> Flags:
        kept = np.arange(start, stop) >= self.first
        low, high = np.searchsorted(self.others, [start, stop])
        kept[self.others[low:high] - start] = False
        return kept


class Delivery(NamedTuple):
    """A file's rows on their way. `own` has the names of its channels in the stream, if they differ."""

    key: bytes
    run: bytes
    sensor: str
    channels: list[str]
    counts: dict[Label, int]
    omitted: dict[Label, Omitted]
    own: list[str] | None = None
    later: int | None = None
    """For one of several files, the rows of those that its sensor sends after it."""


def numbered(
    parts: Iterable[tuple[Label, Chunk]], counts: Mapping[Label, int]
) -> Iterator[tuple[Label, int, Chunk]]:
    """Each chunk with the number of its first row, as far as `counts`: the file may have grown since."""
    left = dict(counts)
    for label, chunk in parts:
        if room := min(left.get(label, 0), len(chunk.rows)):
            yield label, counts[label] - left[label], part_of(chunk, slice(room))
            left[label] -= room
        if not any(left.values()):
            return


def deliver(to: Destination, recording: Recording, file: Delivery, progress: Progress) -> Sent:
    """Rows that are omitted count among the `earlier` ones."""
    counts = file.counts
    total = sum(counts.values())
    timeline = Timeline(to, recording, max(counts.values()))
    settings = timeline.settings | {"max_delay": None}
    with Sensors(to, recording, file.sensor, file.run, file.channels, **settings) as sensors:
        earlier = sum(
            min(sensors.counted(label) + file.omitted[label].count(0, count), count)
            for label, count in counts.items()
        )
        # The aggregator counts the rows of the grid, and their number says nothing of the file's.
        resample = to.settings.get("resample")
        # Rows that are omitted now may have been sent in this very run.
        if earlier < total or resample or any(len(each.others) for each in file.omitted.values()):
            timeline.begin(file.key, resumed=earlier > 0, later=file.later)
            for label, first, chunk in numbered(_watched(recording, "Sending", progress), counts):
                rows = arranged(chunk.rows, file.own or recording.channels, file.channels)
                kept = file.omitted[label].kept(first, first + len(rows))
                sensors.add(label, first, Chunk(rows, timeline.times(label, chunk)), kept)
        progress("Delivering", None)
    timeline.end()
    total -= sensors.mistimed_rows
    if not sensors.bytes_sent:
        earlier = total
    elif resample and any(sensors.earlier.values()):
        to.tell(
            f"Carried on after {sum(sensors.earlier.values()):,} rows of the grid that were already there."
        )
        earlier = 0
    return Sent(total, min(earlier, total), len(file.channels), sensors.bytes_sent)


def send_once(to: Destination, recording: Recording, progress: Progress) -> Sent:
    """For a source that can't be read again."""
    timeline = Timeline(to, recording, None)
    rows = 0
    timeline.begin(None, resumed=False)
    with Sensors(to, recording, to.name, None, **timeline.settings) as sensors:
        for label, chunk in _watched(recording, "Sending", progress):
            sensors[label].add_many(chunk.rows, timeline.times(label, chunk))
            rows += len(chunk.rows)
        progress("Delivering", None)
    return Sent(rows - sensors.mistimed_rows, 0, len(recording.channels), sensors.bytes_sent)


@contextmanager
def kept_in(source: str, rows: int) -> Iterator[None]:
    """Rows that a file still holds are not lost, and the error should say so."""
    try:
        yield
    except (UnreachableError, UndeliveredError) as error:
        raise UndeliveredError(
            f"{error} Up to {rows:,} rows of {source} are not yet counted; "
            "run the same command again to carry on.",
            rows,
        ) from None


def _watched(recording: Recording, step: str, progress: Progress) -> Iterator[tuple[str | None, Chunk]]:
    for part in recording.parts():
        yield part
        progress(step, recording.progress())
