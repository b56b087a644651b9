"""What the commands that read a recording share: its flags, and telling how it was read."""

import inspect
import re
import shlex
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from inspect import Parameter
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared.terminal import complain, err, say
from dibit_protocol.errors import AmbiguousError
from dibit_protocol.values import printable

if TYPE_CHECKING:
    from dibit_sensor.recordings import ReadOptions, Recording

File = Annotated[str, typer.Argument(metavar="FILE", help="A recording, or - for standard input.")]

Columns = Annotated[list[str] | None, o.panel("Reading", "The channels, by name or number: x,y or 2-5.")]
Missing = Annotated[
    list[str] | None, o.panel("Reading", "A marker of missing values, or COLUMN=MARKER; may be repeated.")
]
Delimiter = Annotated[str | None, o.panel("Reading", "A character, or tab or space.")]
Decimal = Annotated[str | None, o.panel("Reading", "The decimal mark.")]
Thousands = Annotated[str | None, o.panel("Reading", "The mark that groups digits.")]
Encoding = Annotated[str | None, o.panel("Reading", "Such as cp1251.")]
Header = Annotated[
    str | None, o.panel("Reading", "The line of the names, several such as 1-2, or 0 for none.")
]
TimeColumn = Annotated[str | None, o.panel("Reading", "The column of times, several such as 1,2, or none.")]
DateOrder = Annotated[str | None, o.panel("Reading", "dmy, mdy or ymd.")]
Timezone = Annotated[str | None, o.panel("Reading", "Of times without an offset.", show_default="UTC")]
TimeUnit = Annotated[str | None, o.panel("Reading", "Of numeric times: ns, us, ms, s, min, h, d or serial.")]
TimeFormat = Annotated[str | None, o.panel("Reading", "In strptime's codes, such as '%d %m %Y %H:%M'.")]
Sheet = Annotated[str | None, o.panel("Reading", "A workbook's sheet, by name or number.")]
NameColumn = Annotated[
    str | None, o.panel("Reading", "The column that names a long table's series, or none.")
]
Every = Annotated[str | None, o.panel("Reading", "Average the values on a grid of this step, such as 10s.")]
Brackets = Annotated[str | None, o.panel("Reading", "What a number such as (3.1) is: negative or positive.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show how each column is understood.")]

# The flags, by their fields in ReadOptions. Python callers may give these by position, so the order is fixed.
_POSITIONAL = {
    "columns": Columns,
    "missing": Missing,
    "delimiter": Delimiter,
    "decimal": Decimal,
    "thousands": Thousands,
    "encoding": Encoding,
    "header": Header,
    "time_column": TimeColumn,
    "date_order": DateOrder,
    "timezone": Timezone,
}
_KEYWORD = {
    "time_unit": TimeUnit,
    "sheet": Sheet,
    "name_column": NameColumn,
    "every": Every,
    "time_format": TimeFormat,
    "brackets": Brackets,
}


def _as_parameters(flags: Mapping[str, object], kind: Any) -> list[Parameter]:
    return [Parameter(name, kind, default=None, annotation=annotation) for name, annotation in flags.items()]


def reads(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the reading flags, after its `ca` or `json`. It gets them from `read_options`."""
    own = inspect.signature(command)
    listed = list(own.parameters.values())
    place = 1 + list(own.parameters).index("ca" if "ca" in own.parameters else "json")
    early = _as_parameters(_POSITIONAL, Parameter.POSITIONAL_OR_KEYWORD)
    late = _as_parameters(_KEYWORD, Parameter.KEYWORD_ONLY)
    whole = own.replace(parameters=[*listed[:place], *early, *listed[place:], *late])

    @wraps(command)
    def with_flags(*arguments: Any, **keywords: Any) -> None:
        given = whole.bind(*arguments, **keywords).arguments
        try:
            command(**{name: value for name, value in given.items() if name in own.parameters})
        except AmbiguousError as error:
            # Only at the command line is there a command to repeat.
            if given["context"].info_name not in sys.argv[1:2]:
                raise
            complain(str(error))
            for flags in error.readings:
                err.print(printable(f"  {_again(sys.argv[1:], shlex.split(flags))}"), soft_wrap=True)
            raise typer.Exit(1) from None

    with_flags.__signature__ = whole  # type: ignore[attr-defined]
    with_flags.__annotations__ = command.__annotations__ | _POSITIONAL | _KEYWORD
    return with_flags


def _again(words: list[str], flags: list[str]) -> str:
    """The command that was typed, with these flags in place of any that it had, and with no secret.

    >>> _again(["send", "a b.csv", "--columns=x,y", "--token", "abc"], ["--columns", "x"])
    "dibit send 'a b.csv' --token SECRET --columns x"
    """
    kept = ["dibit"]
    rest = iter(words)
    for word in rest:
        name, joined, _ = word.partition("=")
        is_secret = name.startswith("--") and name.endswith(("token", "password"))
        if name not in flags[::2] and not is_secret:
            kept.append(re.sub(r"(://[^/:]*:).*@", r"\1SECRET@", word))
            continue
        if not joined:
            next(rest, None)
        if is_secret:
            kept += [name, "SECRET"]
    return shlex.join(kept + flags)


def read_options(context: typer.Context) -> "ReadOptions":
    from dibit_sensor.recordings import ReadOptions

    given = {field.name: context.params.get(field.name) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


class Teller:
    """Says how a recording was read, and each of its notes once."""

    def __init__(self) -> None:
        self._recording: Recording | None = None
        self._notes_told = 0
        # How many rows the period had when it was last told.
        self._rows_told = 0

    def opened(self, recording: "Recording") -> None:
        self.finish()
        self._recording = recording
        self._notes_told = 0
        self._rows_told = 0
        say(f"{recording.name}: {recording.format}")
        count = len(recording.channels)
        say(f"Took {count} {'channel' if count == 1 else 'channels'}: {', '.join(recording.channels)}")
        if recording.left:
            say("Left out: " + ", ".join(f"{column} ({reason})" for column, reason in recording.left))
        if recording.time_column:
            say(f"Times from: {recording.time_column}")
        recording.listen(self.catch_up)
        self.catch_up(least=1)

    def catch_up(self, least: int = 2) -> None:
        """Tell the new notes, and the period of the times as soon as it has `least` rows."""
        if recording := self._recording:
            if not self._rows_told and recording.period.rows >= least:
                self._tell_period(recording)
            for note in recording.notes[self._notes_told :]:
                say(f"Note: {note}")
            self._notes_told = len(recording.notes)

    def finish(self) -> None:
        """Tell what a live source came to in the end."""
        if recording := self._recording:
            if recording.period.rows > self._rows_told:
                self._tell_period(recording)
            if count := recording.skipped:
                say(f"Skipped {count:,} bad {'line' if count == 1 else 'lines'} of {recording.name}.")

    def _tell_period(self, recording: "Recording") -> None:
        self._rows_told = recording.period.rows
        say(f"Times: {recording.period}")
