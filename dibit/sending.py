"""Sends a recording, so that running the same command again counts nothing twice."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dibit_protocol.errors import InputError, RecordingError, UndeliveredError, UnreachableError
from dibit_protocol.messages import RUN_ID_BYTES
from dibit_protocol.values import printable
from dibit_sensor.recordings import Chunk, ReadOptions, Recording, open_recording
from dibit_sensor.sensor import Sensor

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
    **settings: Any,
) -> Sent:
    """`settings` are the Sensor's. `opened` is shown the recording before any of it is sent."""
    run, rows = None, None
    if source != "-" and Path(source).is_file():
        # All is read once before anything is sent. A file mended after a bad cell is another file, and the
        # rows ahead of that cell would be counted twice.
        with open_recording(source, options) as recording:
            rows = sum(len(chunk.rows) for chunk in _watched(recording, "Checking", progress))
            opened(recording)
        if settings.get("sample_rate") and not recording.time_column:
            raise InputError(
                f"{source} has no time column to number its rows by. Name one with --time-column."
            )
        # With the scheme in it, asking for another scheme is refused instead of being called done.
        choices = (
            sorted(recording.channels),
            name,
            settings.get("first_row", 0),
            settings.get("scheme", "adaptive"),
        )
        run = _identity(Path(source), *choices)
        name = default_name(source) if name is None else name
        settings["max_delay"] = None

    with open_recording(source, options) as recording, _kept_in(source, rows):
        if not run:
            opened(recording)
        with Sensor(url, stream, recording.channels, name, **settings) as sensor:
            earlier, taken = sensor.resume(run) if run else 0, 0
            if earlier != rows:
                for chunk in _watched(recording, "Sending", progress):
                    # Rows that a logger appends meanwhile are no part of the file that was checked.
                    room = None if rows is None else rows - taken
                    sensor.add_many(chunk.rows[:room], None if chunk.times is None else chunk.times[:room])
                    taken += len(chunk.rows[:room])
            progress("Delivering", None)
    return Sent(max(taken, earlier), earlier, len(recording.channels), sensor.bytes_sent)


@contextmanager
def _kept_in(source: str, rows: int | None) -> Iterator[None]:
    """Rows that a file still holds are not lost, and the error should say so."""
    try:
        yield
    except (UnreachableError, UndeliveredError) as error:
        if rows is None:
            raise
        raise UndeliveredError(
            f"{error} Up to {rows:,} rows of {source} are not yet counted; "
            "run the same command again to carry on.",
            rows,
        ) from None


def _watched(recording: Recording, step: str, progress: Progress) -> Iterator[Chunk]:
    for chunk in recording.chunks():
        yield chunk
        progress(step, recording.progress())


def _identity(path: Path, *choices: object) -> bytes:
    """A run id that follows from the file's content, and not from its name or the seed."""
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256")
    except OSError as error:
        raise RecordingError(f"{path} can't be read: {error.strerror}.") from None
    digest.update(ascii(choices).encode())
    return digest.digest()[:RUN_ID_BYTES]
