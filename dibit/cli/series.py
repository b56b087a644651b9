"""`dibit series`."""

import csv
import io
import math
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared import tables
from dibit.cli._shared.terminal import out, warn, write
from dibit_aggregator.answers.display.table import Room
from dibit_protocol.errors import InputError

if TYPE_CHECKING:
    from dibit_aggregator.answers.covariance.series import Series

# The room that a time and its n take in the table, and that a covariance with its error takes.
_LEADING, _COLUMN = 31, 21


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


def series(
    stream: o.Stream,
    every: Annotated[str, typer.Option(help="The length of an interval, such as 30s, 30m or 1d.")],
    timezone: Annotated[
        str | None, typer.Option(help="Of days, and of --since and --until: Europe/Rome.", show_default="UTC")
    ] = None,
    format: Annotated[
        Format, typer.Option(help="csv and json have every mean, covariance and error.")
    ] = Format.table,
    pair: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="A covariance for the table; may be repeated.")
    ] = None,
    centred: Annotated[
        bool | None, typer.Option(help="Subtract the mean.", show_default="adaptive does")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--out", "-o", help="Write json or csv to this file.")
    ] = None,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    sensor: o.OneSensor = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Print an estimate for each interval of time."""
    from dibit_aggregator.answers.serialize import as_json

    if output and format == "table":
        raise InputError("--out needs --format json or csv.")
    with o.connect(url, token, ca) as client:
        found = client.series(
            stream,
            every,
            last=last,
            since=since,
            until=until,
            timezone=timezone,
            sensor=sensor,
            centred=centred,
        )
    if format == "table":
        _print_table(found, pair or [])
    else:
        content = _as_csv(found) if format == "csv" else as_json(found) + b"\n"
        write(content, output)
    if format != "json":
        for warning in found.warnings:
            warn(warning)


def _as_csv(found: "Series") -> bytes:
    names, columns = zip(*found.columns(), strict=True)
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(["start", "stop", *names])
    lists = [column.tolist() for column in (found.start, found.stop, *columns)]
    for start, stop, *values in zip(*lists, strict=True):
        ends = (found.local(end).isoformat() for end in (start, stop))
        writer.writerow([*ends, *("" if math.isnan(value) else value for value in values)])
    return file.getvalue().encode()


def _print_table(found: "Series", wanted: list[str]) -> None:
    room = Room(
        columns=max((out.width - _LEADING) // _COLUMN, 1),
        way_out="Choose with --pair A,B, or get all with --format csv.",
    )
    tables.show(found._table(room, [o.find_pair(text, found.channels) for text in wanted]))
