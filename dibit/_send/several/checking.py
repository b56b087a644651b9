"""Reads each of several files through, and keeps only what the choices among them need."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from dibit._send.contents import Extent, Fingerprint, digests_at, extents_of
from dibit._send.destination import Destination, Label
from dibit._send.sending import keys_of
from dibit._send.several.patterns import Match
from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings import ReadOptions, Recording
from dibit_sensor.recordings.formats.detection import read_source
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.tail import Tail, Truncated

Version = tuple[int, int, int]


@dataclass(eq=False)
class File:
    """A file as it was when it was checked. Most fields are those of its `Recording`."""

    path: str
    name: str
    to: Destination
    options: ReadOptions
    followed: bool
    modified: float
    content: Fingerprint
    keys: list[bytes]
    extents: dict[Label, Extent]
    format: str
    gzipped: bool
    channels: list[str]
    columns: list[tuple[str, str]]
    left: list[tuple[str, str]]
    time_column: str | None
    time_complaint: str | None
    pivoted: bool
    guesses: dict[str, str]
    notes: list[str]

    @property
    def counts(self) -> dict[Label, int]:
        return {label: extent.rows for label, extent in self.extents.items()}

    @property
    def whole(self) -> Extent:
        """The rows and the period of all its sensors."""
        each = self.extents.values()
        return Extent(sum(self.counts.values()), min(e.first for e in each), max(e.last for e in each))

    @contextmanager
    def opened(self) -> Iterator[Recording]:
        with _open(self.path, self.options, self.followed) as recording:
            self.check_same(recording)
            yield recording

    def check_same(self, recording: Recording) -> None:
        """The file may have grown since it was checked, but not changed otherwise."""
        size = self.content.size
        is_same = digests_at(recording.content(), [size]).get(size) == self.content.digest
        if not is_same or (recording.channels, recording.time_column) != (self.channels, self.time_column):
            raise ChangedError(f"{self.name} has changed since it was checked. Run the command again.")


class ChangedError(RecordingError):
    pass


def _open(path: str, options: ReadOptions, followed: bool) -> Recording:
    # Rows must have the same numbers as they have, or had, while the file is followed.
    source = Tail(Path(path), finished=True) if followed else Source(path)
    return read_source(source, options)


def version(path: str) -> Version | None:
    with suppress(OSError):
        status = os.stat(path)  # noqa: PTH116
        return status.st_ino, status.st_size, status.st_mtime_ns
    return None


class Checker:
    """Reads a file again only once it has changed. With `followed`, bad lines are skipped."""

    def __init__(self, to: Destination, followed: bool = False) -> None:
        self._to = to
        self._followed = followed
        self._results: dict[Match, tuple[Version | None, dict[str, File | RecordingError]]] = {}

    def keep_only(self, matches: list[Match]) -> None:
        self._results = {match: self._results[match] for match in matches if match in self._results}

    def check(self, match: Match, options: ReadOptions) -> File | RecordingError:
        now = version(match.path)
        if match not in self._results or self._results[match][0] != now:
            self._results[match] = now, {}
        results = self._results[match][1]
        if repr(options) not in results:
            try:
                results[repr(options)] = self._read(match, options, now[2] / 1e9 if now else 0)
            except RecordingError as error:
                # A traceback would keep the file's buffers.
                results[repr(options)] = error.with_traceback(None)
            except Truncated:
                return ChangedError(f"{match.path} changed while it was read.")
        return results[repr(options)]

    def _read(self, match: Match, options: ReadOptions, modified: float) -> File:
        to = self._to if match.sensor is None else replace(self._to, name=self._to.name_for(match.sensor))
        if version(match.path) and not (Path(match.path).is_file() or Path(match.path).is_dir()):
            raise RecordingError(f"{match.path}: a pipe or a port can't be one of several. Send it alone.")
        with _open(match.path, options, self._followed) as recording:
            extents = extents_of(recording.parts())
            content = Fingerprint(recording.content())
            return File(
                path=match.path,
                name=recording.name,
                to=to,
                options=options,
                followed=self._followed,
                modified=modified,
                content=content,
                keys=keys_of(to, recording, content, options),
                extents=extents,
                format=recording.format,
                gzipped=recording.gzipped,
                channels=recording.channels,
                columns=recording.columns,
                left=recording.left,
                time_column=recording.time_column,
                time_complaint=recording.time_complaint,
                pivoted=recording.pivoted,
                guesses=recording.guesses,
                notes=recording.notes,
            )
