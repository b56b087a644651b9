"""`dibit estimate`, `dibit history` and `dibit peers`."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import RenderableType
from rich.live import Live
from rich.text import Text

from dibit.cli._shared import options as o
from dibit.cli._shared import tables
from dibit.cli._shared.terminal import out, table, warn, write
from dibit_aggregator.answers.display.table import Room
from dibit_protocol.errors import InputError, UnreachableError

if TYPE_CHECKING:
    from dibit_aggregator.answers.covariance.estimate import Estimate


class Format(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"
    npy = "npy"


class Show(StrEnum):
    covariance = "covariance"
    correlation = "correlation"
    psd = "psd"
    components = "components"
    standard_error = "standard-error"
    counts = "counts"


def estimate(
    stream: o.Stream,
    format: Annotated[
        Format, typer.Option(help="json has every field; csv and npy have the one matrix.")
    ] = Format.table,
    show: Annotated[
        Show, typer.Option(help="psd is the nearest positive semidefinite matrix.")
    ] = Show.covariance,
    components: Annotated[int, typer.Option(help="How many components to show.", min=1)] = 10,
    standardize: Annotated[
        bool, typer.Option("--standardize", help="Take the components of the correlation.")
    ] = False,
    centred: Annotated[
        bool | None, typer.Option(help="Subtract the mean.", show_default="adaptive does")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--out", "-o", help="Write json, csv or npy to this file.")
    ] = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Keep the table, or lines of JSON, up to date.")
    ] = False,
    every: Annotated[float, typer.Option(help="Seconds between updates.", **o.duration(0.1, 86400))] = 1.0,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    sensor: o.OneSensor = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Print a stream's estimate."""
    from dibit.cli._shared.views import View

    if output and format == "table":
        raise InputError("--out needs --format json, csv or npy.")
    if watch and (output or format in ("csv", "npy")):
        raise InputError(
            "--watch prints a table, or a line of JSON for each update. Leave out --out, csv and npy."
        )
    if format == "npy" and not output and sys.stdout.isatty():
        raise InputError("npy is binary. Pass --out FILE, or redirect the output.")
    view = View(show.value, components, standardize)
    with o.connect(url, token, ca) as client:

        def fetch() -> "Estimate":
            found = client.estimate(
                stream, last=last, since=since, until=until, sensor=sensor, centred=centred
            )
            # Tables and CSV hold real numbers, so they show a complex stream's parts.
            whole = format == "json" or (format == "npy" and show not in ("psd", "components"))
            return found if whole else getattr(found, "parts", found)

        def print_estimate(found: "Estimate") -> None:
            if format == "table":
                out.print(view.table(found, out.width))
                return
            content = {"json": view.json, "csv": view.csv, "npy": view.npy}[format](found)
            write(content, output)
            if format != "json":
                for warning in found.warnings:
                    warn(warning)

        if not watch:
            print_estimate(fetch())
        elif format == "table" and out.is_terminal:
            with Live(console=out, auto_refresh=False) as live:

                def update(content: RenderableType) -> None:
                    live.update(content, refresh=True)

                _repeat(
                    lambda: update(view.table(fetch(), out.width)),
                    lambda text: update(Text(text, "red")),
                    every,
                )
        else:
            _repeat(lambda: print_estimate(fetch()), warn, every)


def _repeat(step: Callable[[], None], report: Callable[[str], None], every: float) -> None:
    while True:
        try:
            step()
        except UnreachableError as error:
            report(str(error))
        time.sleep(every)


def history(
    stream: o.Stream,
    points: Annotated[int, typer.Option(help="The most lines to show.", min=1)] = 24,
    reference_since: Annotated[
        str | None, typer.Option(help="The window that distances are from.", show_default="the first line")
    ] = None,
    reference_until: Annotated[str | None, typer.Option(help="Its end.")] = None,
    json: Annotated[
        bool, typer.Option("--json", help="Print JSON, with each channel's variance too.")
    ] = False,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    sensor: o.OneSensor = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    timezone: Annotated[
        str | None,
        typer.Option(help="Of the times that are given and shown: Europe/Rome.", show_default="UTC"),
    ] = None,
) -> None:
    """Print how a stream's estimate has changed over time."""
    from dibit_aggregator.answers.serialize import as_json
    from dibit_protocol.time_text import parse_zone, show_clock, show_time, show_zone

    zone = parse_zone(timezone)
    with o.connect(url, token, ca) as client:
        series = client.history(
            stream,
            last=last,
            since=since,
            until=until,
            sensor=sensor,
            points=points,
            reference=(reference_since, reference_until),
            timezone=timezone,
        )
    if json:
        sys.stdout.buffer.write(as_json(series) + b"\n")
        return

    def shown(seconds: float) -> str:
        return show_clock(seconds, zone) if timezone else show_time(seconds)

    lines = [
        (*map(shown, point["span"]), point["n"], point["distance"], *point["eigenvalues"][:1])
        for point in series["points"]
    ]
    first = f"from ({show_zone(zone)})" if timezone else "from"
    out.print(table([first, "to", "rows", "distance", "top eigenvalue"], lines, left=2))
    for warning in series["warnings"]:
        warn(warning)


def peers(
    stream: o.Stream,
    alarms: Annotated[bool, typer.Option("--alarms", help="List only the sensors that alarm.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print what the route gives.")] = False,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Compare each sensor of a pooled stream with the others, and say which are odd."""
    from dibit_aggregator.answers.serialize import as_json

    with o.connect(url, token, ca) as client:
        found = client.peers(stream, last=last, since=since, until=until)
    if json:
        listed = replace(found, sensors=[each for each in found if each.alarm or not alarms])
        return write(as_json(listed) + b"\n", None)
    tables.show(found._table(Room(), alarms))
    for warning in found.warnings:
        warn(warning)
    return None
