"""`dibit send`."""

import math
import sys
from contextlib import closing, suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dibit.cli._shared import broker as b
from dibit.cli._shared import live, several
from dibit.cli._shared import options as o
from dibit.cli._shared.dry_run import show_reading
from dibit.cli._shared.reading import DryRun, Teller, read_options, reads
from dibit.cli._shared.reading import File as File
from dibit.cli._shared.terminal import progress_bar, say
from dibit_protocol.errors import InputError, RefusedError, UnreachableError
from dibit_protocol.kinds import online
from dibit_protocol.time_text import parse_time

if TYPE_CHECKING:
    from dibit._send.sending import Sent


class WhenFull(StrEnum):
    block = "block"
    drop = "drop"


@reads
def send(
    context: typer.Context,
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A recording, a port, mqtt://HOST, or - for standard input.")
    ],
    stream: Annotated[
        str | None, typer.Option(help="The stream's name.", show_default="the file's name")
    ] = None,
    sensor: Annotated[
        str | None, typer.Option(help="The sensor's name.", show_default="the file's name")
    ] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    scheme: o.Scheme = o.SchemeName.adaptive,
    seed: o.Seed = None,
    horizon: o.Horizon = online.HORIZON,
    warmup: o.Warmup = None,
    c: o.C = online.C,
    first_row: Annotated[int, o.panel("Sensor", "The first row's number on an array's sample clock.")] = 0,
    sample_rate: Annotated[
        str | None,
        o.panel("Sensor", "Rows per second, or stream: numbers rows by their times, or gives them times."),
    ] = None,
    frame_rows: o.FrameRows = None,
    max_delay: o.MaxDelay = None,
    spool: o.Spool = None,
    outbox_bytes: Annotated[int, o.panel("Sensor", "The most to hold unacknowledged.")] = 64 * 2**20,
    when_full: Annotated[WhenFull, o.panel("Sensor", "Wait, or drop the oldest frames.")] = WhenFull.block,
    timeout: o.Timeout = 30.0,
    start: Annotated[
        str | None,
        o.panel("Reading", "The first row's time, where the file has no date: ISO 8601, -1h or now."),
    ] = None,
    sensor_column: Annotated[
        str | None, o.panel("Reading", "The column that names each row's device, to send each as a sensor.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep sending as the file grows, through restarts and rotation.")
    ] = False,
    bits: o.Bits = None,
    resample: o.Resample = False,
    request_timeout: Annotated[
        float, o.panel("Sensor", "Seconds to wait for one answer.", **o.duration(0.001))
    ] = 60.0,
    resolution: Annotated[
        str | None, o.panel("Aggregator", "Keep history at least this fine for good, such as 30m.")
    ] = None,
    segment: Annotated[
        int | None, o.panel("Aggregator", "Also keep spectra, of segments of this many rows, such as 1024.")
    ] = None,
    dry_run: DryRun = False,
    refill: Annotated[
        bool, typer.Option("--refill", help="Send only the rows that lie in periods which were erased.")
    ] = False,
    baud: live.Baud = None,
    topic: live.Topics = None,
    client_id: live.ClientId = None,
    username: b.Username = None,
    password: b.Password = None,
    broker_ca: b.Authority = None,
    broker_cert: b.Certificate = None,
    broker_key: b.Key = None,
    more: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE]...", help="More files. A pattern such as 'log_*.csv' stands for many."
        ),
    ] = None,
) -> None:
    """Stream recordings or a live source to an aggregator. Run again, it carries on where it stopped."""
    from dibit._send import refilling, sending
    from dibit._send.destination import Destination
    from dibit._send.live.pipes import is_live
    from dibit._send.live.stopping import until_terminated
    from dibit._send.several.patterns import common_name

    live.check_flags(context)
    names = [file, *(more or [])]
    are_several = several.are_several(names, follow, baud)
    options = read_options(context)
    begins = _start(start, options.timezone)
    if dry_run and live.is_broker(file):
        live.try_messages(context, options)
        return
    if dry_run and are_several:
        several.show_readings(names, options, Destination(url, stream or "", sensor, {}, begins))
        return
    if dry_run:
        with live.open_source(file, baud, options) as recording:
            show_reading(recording, _rate(sample_rate), begins)
        return
    if refill and follow:
        raise InputError("--refill sends a file's rows once. Leave out --follow.")
    if stream is None and file == "-":
        raise InputError("Standard input has no name to give the stream. Pass --stream NAME.")
    if stream is None:
        stream = common_name(names) if are_several else sending.default_name(file)
    if stream is None:
        raise InputError("The files have no name in common to give the stream. Pass --stream NAME.")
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
            "bits",
            "resample",
            "request_timeout",
            "spool",
            "outbox_bytes",
        )
    }
    settings |= {
        "scheme": scheme.plain,
        "when_full": when_full.value,
        "close_timeout": timeout,
        "max_delay": o.max_delay(max_delay, bits),
        "sample_rate": _rate(sample_rate),
    }
    if sys.stderr.isatty() and file != "-" and not (follow or spool):
        _look_for(url, token, ca, context)
    teller = Teller()
    to = Destination(url, stream, sensor, settings, begins, resolution, segment, say)
    if live.is_broker(file):
        with until_terminated():
            live.send_messages(context, to, options)
        return
    if are_several:
        if together := several.send(names, options, to, follow, refill):
            _report_several(together, stream)
        return
    sent = None
    with progress_bar() as progress:

        def advance(step: str, share: float | None) -> None:
            teller.catch_up()
            progress(step, share)

        try:
            if refill:
                _report(refilling.refill(file, options, to, teller.opened), stream)
                return
            if follow:
                from dibit._send.following import Follower

                with until_terminated():
                    Follower(Path(file), options, to, teller.opened, advance).run()
            elif baud or is_live(file):
                with until_terminated():
                    sent = live.send_lines(file, baud, to, options, teller, advance)
            else:
                sent = sending.send(
                    file,
                    options,
                    url,
                    stream,
                    sensor,
                    opened=teller.opened,
                    progress=advance,
                    start=begins,
                    resolution=resolution,
                    segment=segment,
                    tell=say,
                    **settings,
                )
        finally:
            teller.finish()
    if sent is None:
        return
    _report(sent, stream)
    if sensor_column:
        say(f"The stream's estimate pools the sensors. For one, run dibit estimate {stream} --sensor NAME.")


def _report(sent: "Sent", stream: str) -> None:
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
        f"{8 * sent.bytes / fresh / sent.channels:.3f} bits per value."
    )


def _report_several(sent: "Sent", stream: str) -> None:
    if sent.earlier == sent.rows:
        say(f'These files were already sent to "{stream}", and no row was counted twice.')
        return
    if sent.earlier:
        say(f"Left out {sent.earlier:,} rows that the stream or another of the files has.")
    _report(sent._replace(rows=sent.rows - sent.earlier, earlier=0), stream)


def _look_for(url: str, token: str | None, ca: Path | None, context: typer.Context) -> None:
    """Somebody at a terminal hears at once that nothing answers. A script waits, as --timeout does."""
    from dibit_sensor.delivery.connection import Connection

    if getattr(context.get_parameter_source("timeout"), "name", "") == "DEFAULT":
        with closing(Connection(url, token, ca=ca, timeout=10)) as link, suppress(RefusedError):
            try:
                link.request("GET", "/healthz")
            except UnreachableError as error:
                raise UnreachableError(
                    f"{error} Nothing was sent. With --timeout 60, this waits for it."
                ) from None


def _rate(text: str | None) -> float | str | None:
    if text in (None, "stream"):
        return text
    with suppress(ValueError):
        rate = float(str(text))
        if 0 < rate < math.inf:
            return rate
    raise InputError(
        f"--sample-rate is a number of rows per second above 0 or the word stream, not {text!r}."
    )


def _start(text: str | None, timezone: str | None) -> float | None:
    from dibit_sensor.recordings.options import zone

    if text is None:
        return None
    local = zone(timezone)
    try:
        return parse_time(text, local)
    except InputError:
        raise InputError(
            f"--start is a time such as 2024-01-31T13:30:00, seconds since 1970, -1h or now, not {text!r}."
        ) from None
