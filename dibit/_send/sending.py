"""Sends a recording, so that running the same command again counts nothing twice."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dibit._send.destination import Destination, Sensors, check_sensors, identity
from dibit._send.row_times import Timeline
from dibit_protocol.errors import UndeliveredError, UnreachableError
from dibit_protocol.values import printable
from dibit_sensor.recordings import Chunk, ReadOptions, Recording, open_recording

Progress = Callable[[str, float | None], None]
"""Told the step under way, and the share of it that is done if that is known."""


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
        counts: Counter[str | None] = Counter()
        for label, chunk in _watched(recording, "Checking", progress):
            counts[label] += len(chunk.rows)
        opened(recording)
        check_sensors(len(counts))
        run = identity(recording.digest(), *to.choices(recording.channels, options))
        with _kept_in(source, counts.total()):
            to.check_rate(recording)
            name = default_name(source) if name is None else name
            return _send_file(to, recording, name, run, counts, progress)


def _send_file(
    to: Destination,
    recording: Recording,
    name: str,
    run: bytes,
    counts: Counter[str | None],
    progress: Progress,
) -> Sent:
    timeline = Timeline(to, recording, max(counts.values()))
    with Sensors(to, recording, name, run, **timeline.settings, max_delay=None) as sensors:
        opened = {label: sensors[label] for label in counts}
        earlier = sum(min(sensors.earlier[label], count) for label, count in counts.items())
        # The aggregator counts the rows of the grid, and their number says nothing of the file's.
        resample = to.settings.get("resample")
        if earlier < counts.total() or resample:
            timeline.begin(run, resumed=earlier > 0)
            for label, chunk in _watched(recording, "Sending", progress):
                opened[label].add_many(chunk.rows, timeline.times(label, chunk))
        progress("Delivering", None)
    timeline.end()
    if earlier and (to.ask() or {}).get("erased_rows"):
        to.tell("Rows that have been erased since are not sent again, unless you pass --refill.")
    rows = counts.total() - sensors.mistimed_rows
    if not sensors.bytes_sent:
        earlier = rows
    elif resample and earlier:
        to.tell(
            f"Carried on after {sum(sensors.earlier.values()):,} rows of the grid that were already there."
        )
        earlier = 0
    return Sent(rows, min(earlier, rows), len(recording.channels), sensors.bytes_sent)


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
def _kept_in(source: str, rows: int) -> Iterator[None]:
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
