"""`dibit send` and `dibit compare`: the commands that read a recording."""

import sys
from dataclasses import fields
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dibit.cli import options as o
from dibit.cli.terminal import caution, out, progress_bar, say, table
from dibit_protocol.errors import InputError
from dibit_protocol.kinds import online

if TYPE_CHECKING:
    from dibit_sensor.recordings import ReadOptions, Recording

File = Annotated[str, typer.Argument(metavar="FILE", help="A recording, or - for standard input.")]
Columns = Annotated[list[str] | None, o.panel("Reading", "The channels, by name or number: x,y or 2-5.")]
Missing = Annotated[list[str] | None, o.panel("Reading", "A marker of missing values; may be repeated.")]
Delimiter = Annotated[str | None, o.panel("Reading", "A character, or tab or space.")]
Decimal = Annotated[str | None, o.panel("Reading", "The decimal mark.")]
Thousands = Annotated[str | None, o.panel("Reading", "The mark that groups digits.")]
Encoding = Annotated[str | None, o.panel("Reading", "Such as cp1251.")]
Header = Annotated[int | None, o.panel("Reading", "The line that holds the names, or 0 for none.")]
TimeColumn = Annotated[str | None, o.panel("Reading", "The column of times, or none.")]
DateOrder = Annotated[str | None, o.panel("Reading", "dmy or mdy.")]
Timezone = Annotated[str | None, o.panel("Reading", "Of times without an offset.", show_default="UTC")]


class WhenFull(StrEnum):
    block = "block"
    drop = "drop"


def _read_options(context: typer.Context) -> "ReadOptions":
    from dibit_sensor.recordings import ReadOptions

    given = {field.name: context.params[field.name] for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


class _Teller:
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


def send(
    context: typer.Context,
    file: File,
    stream: Annotated[
        str | None, typer.Option(help="The stream's name.", show_default="the file's name")
    ] = None,
    sensor: Annotated[
        str | None, typer.Option(help="The sensor's name.", show_default="the file's name")
    ] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    columns: Columns = None,
    missing: Missing = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    encoding: Encoding = None,
    header: Header = None,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    timezone: Timezone = None,
    scheme: o.Scheme = o.SchemeName.adaptive,
    seed: o.Seed = None,
    horizon: o.Horizon = online.HORIZON,
    warmup: o.Warmup = None,
    c: o.C = online.C,
    first_row: Annotated[int, o.panel("Sensor", "The first row's number on an array's sample clock.")] = 0,
    sample_rate: Annotated[
        str | None, o.panel("Sensor", "Number rows by their times: rows per second, or stream.")
    ] = None,
    frame_rows: o.FrameRows = None,
    max_delay: o.MaxDelay = 2.0,
    spool: o.Spool = None,
    outbox_bytes: Annotated[int, o.panel("Sensor", "The most to hold unacknowledged.")] = 64 * 2**20,
    when_full: Annotated[WhenFull, o.panel("Sensor", "Wait, or drop the oldest frames.")] = WhenFull.block,
    timeout: o.Timeout = 30.0,
) -> None:
    """Stream a recording to an aggregator. Run again, it carries on where it stopped."""
    from dibit import sending

    if stream is None and file == "-":
        raise InputError("Standard input has no name to give the stream. Pass --stream NAME.")
    stream = sending.default_name(file) if stream is None else stream
    settings: dict[str, Any] = {
        name: context.params[name]
        for name in (
            "token",
            "ca",
            "seed",
            "horizon",
            "warmup",
            "c",
            "first_row",
            "frame_rows",
            "max_delay",
            "spool",
            "outbox_bytes",
        )
    }
    settings |= {
        "scheme": scheme.plain,
        "when_full": when_full.value,
        "close_timeout": timeout,
        "sample_rate": _rate(sample_rate),
    }
    teller = _Teller()
    with progress_bar() as progress:

        def advance(step: str, share: float | None) -> None:
            teller.catch_up()
            progress(step, share)

        sent = sending.send(
            file,
            _read_options(context),
            url,
            stream,
            sensor,
            opened=teller.opened,
            progress=advance,
            **settings,
        )
    fresh = sent.rows - sent.earlier
    if not fresh:
        say(
            f'This file was already sent to "{stream}": all {sent.rows:,} rows are there, '
            "and none was counted twice."
        )
        say("To read it in another way, delete the stream first or send to a new one.")
        return
    if sent.earlier:
        say(f"Carried on after {sent.earlier:,} rows that were already there.")
    say(
        f'Sent {fresh:,} rows to "{stream}" in {sent.bytes:,} bytes: '
        f"{8 * sent.bytes / fresh / sent.channels:.3f} bits per entry."
    )


def _rate(text: str | None) -> float | str | None:
    try:
        return text if text in (None, "stream") else float(str(text))
    except ValueError:
        raise InputError(
            f"--sample-rate is a number of rows per second or the word stream, not {text!r}."
        ) from None


def compare(
    context: typer.Context,
    file: File,
    seeds: Annotated[int, typer.Option(help="Trials of each scheme.", min=1)] = 9,
    json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    columns: Columns = None,
    missing: Missing = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    thousands: Thousands = None,
    encoding: Encoding = None,
    header: Header = None,
    time_column: TimeColumn = None,
    date_order: DateOrder = None,
    timezone: Timezone = None,
) -> None:
    """Is dibit good enough for this recording? Shows bits and error by method, with no server."""
    from dibit import comparison
    from dibit_aggregator.answers.serialize import as_json
    from dibit_sensor.recordings import open_recording

    with open_recording(file, _read_options(context)) as recording, progress_bar() as progress:
        rows, outcomes = comparison.compare(recording, seeds, progress)
    if json:
        content = {
            "channels": recording.channels,
            "rows": rows,
            "notes": recording.notes,
            "methods": [each._asdict() for each in outcomes],
        }
        sys.stdout.buffer.write(as_json(content) + b"\n")
        return
    _Teller().opened(recording)
    say(f"{rows:,} rows")
    say()
    lines = [
        (
            each.method,
            f"{each.bits_per_entry:.2f}",
            f"{each.worst_entry:.2g}",
            None if each.coverage is None else f"{each.coverage:.0%}",
        )
        for each in outcomes
    ]
    out.print(table(["method", "bits per entry", "worst entry", "within error bars"], lines))
    say()
    say(
        "Worst entry: the largest error of the covariance in units of correlation; "
        f"the median of {seeds} seeds.",
        "dim",
    )
    say(
        "Dropped rows are charged 16 bits a value, but not rounded. Error bars are ±1.96 standard errors.",
        "dim",
    )
    for each in outcomes:
        for warning in each.warnings:
            caution(f"{each.method}: {warning}")
