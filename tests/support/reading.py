"""Reads a whole recording, for tests that look at all of it."""

import re
import shlex
from dataclasses import dataclass

import numpy as np
import pytest

from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings import ReadOptions, open_recording


@dataclass
class Result:
    format: str
    channels: list
    left: dict
    time_column: str | None
    notes: str
    rows: np.ndarray
    times: np.ndarray | None


def read(path, **options):
    with open_recording(path, ReadOptions(**options)) as recording:
        chunks = list(recording.chunks())
    return Result(
        recording.format,
        recording.channels,
        dict(recording.left),
        recording.time_column,
        "\n".join(recording.notes),
        np.concatenate([chunk.rows for chunk in chunks]),
        None if chunks[0].times is None else np.concatenate([chunk.times for chunk in chunks]),
    )


def refused(path, **options):
    """The rows that come before the error, and its message."""
    rows = []
    with pytest.raises(RecordingError) as caught, open_recording(path, ReadOptions(**options)) as recording:
        for chunk in recording.chunks():
            rows += chunk.rows.tolist()
    return rows, str(caught.value)


def advised(message):
    """The options of each run of flags that a refusal or a note advises."""
    word = r"(?:'[^']*'|\S*[^\s.,;]|[.,])"
    found = []
    for flags in re.findall(rf"(?:[Pp]ass| or|column) (--[a-z-]+ {word}(?: --[a-z-]+ {word})*)", message):
        words = shlex.split(flags)
        options = {}
        for flag, value in zip(words[::2], words[1::2], strict=True):
            name = flag.removeprefix("--").replace("-", "_")
            options[name] = [*options.get(name, []), value] if name in ("columns", "missing") else value
        found.append(options)
    return found


def table(folder, header, *columns):
    rows = (",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))
    return save(folder, header + "".join(rows))


def save(folder, content):
    path = folder / "log.dat"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
