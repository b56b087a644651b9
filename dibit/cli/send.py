"""`dibit send`."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from dibit.cli import options as o
from dibit.cli.reading import File, Teller, read_options, reads
from dibit.cli.terminal import progress_bar, say
from dibit_protocol.errors import InputError
from dibit_protocol.kinds import online


class WhenFull(StrEnum):
    block = "block"
    drop = "drop"


@reads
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
    teller = Teller()
    with progress_bar() as progress:

        def advance(step: str, share: float | None) -> None:
            teller.catch_up()
            progress(step, share)

        sent = sending.send(
            file,
            read_options(context),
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
