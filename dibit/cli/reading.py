"""What the commands that read a recording share: its flags, and telling how it was read."""

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dibit.cli import options as o
from dibit.cli.terminal import say

if TYPE_CHECKING:
    from dibit_sensor.recordings import ReadOptions, Recording

File = Annotated[str, typer.Argument(metavar="FILE", help="A recording, or - for standard input.")]

# The type and the help of each flag, by its field in ReadOptions.
FLAGS: dict[str, tuple[Any, str]] = {
    "columns": (list[str], "The channels, by name or number: x,y or 2-5."),
    "missing": (list[str], "A marker of missing values; may be repeated."),
    "delimiter": (str, "A character, or tab or space."),
    "decimal": (str, "The decimal mark."),
    "thousands": (str, "The mark that groups digits."),
    "encoding": (str, "Such as cp1251."),
    "header": (int, "The line that holds the names, or 0 for none."),
    "time_column": (str, "The column of times, or none."),
    "date_order": (str, "dmy or mdy."),
    "timezone": (str, "Of times without an offset; the default is UTC."),
}


def reads(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the reading flags, which it gets from `read_options`."""

    @wraps(command)
    def with_flags(*arguments: Any, **given: Any) -> None:
        command(*arguments, **{name: value for name, value in given.items() if name not in FLAGS})

    own = inspect.signature(command)
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[kind | None, o.panel("Reading", text)],
        )
        for name, (kind, text) in FLAGS.items()
    ]
    with_flags.__signature__ = own.replace(parameters=[*own.parameters.values(), *added])  # type: ignore[attr-defined]
    with_flags.__annotations__ = command.__annotations__ | {each.name: each.annotation for each in added}
    return with_flags


def read_options(context: typer.Context) -> "ReadOptions":
    from dibit_sensor.recordings import ReadOptions

    given = {field.name: context.params.get(field.name) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


class Teller:
    """Says how a recording was read, and each of its notes once."""

    def __init__(self) -> None:
        self._notes: list[str] = []
        self._told = 0

    def opened(self, recording: "Recording") -> None:
        say(f"{recording.name}: {recording.format}")
        say(f"Took {len(recording.channels)} channels: {', '.join(recording.channels)}")
        if recording.left:
            say("Left out: " + ", ".join(f"{column} ({reason})" for column, reason in recording.left))
        if recording.time_column:
            say(f"Times from: {recording.time_column}")
        self._notes = recording.notes
        self.catch_up()

    def catch_up(self) -> None:
        for note in self._notes[self._told :]:
            say(f"Note: {note}")
        self._told = len(self._notes)
