"""`dibit spool`."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared.released import in_both_orders
from dibit.cli._shared.terminal import out, say, table, warn
from dibit_protocol.errors import InputError

if TYPE_CHECKING:
    from dibit_sensor.delivery.outbox import Outbox

spool = typer.Typer(help="Look after a spool that no sensor is using.", no_args_is_help=True)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The spool's folder.")]


def _open(folder: Path) -> "Outbox":
    from dibit._send.live import journal
    from dibit_sensor.delivery.drafts import open_outbox
    from dibit_sensor.delivery.spool import FILE_NAME

    if (folder / journal.FILE_NAME).is_file() and not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} is a gateway's spool. `dibit send mqtt://…` with it sends what it holds.")
    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} is not a spool: it holds no {FILE_NAME}.")
    return open_outbox(folder, warn)


@spool.command()
def show(folder: Folder) -> None:
    """Show the rows that a spool holds."""
    from dibit_protocol.messages import unpack_header

    with closing(_open(folder)) as outbox:
        lines = [(run.stream, unpack_header(run.header).sensor, outbox.rows[run.id]) for run in outbox.runs()]
    out.print(table(["stream", "sensor", "rows"], lines, left=2))


@spool.command()
def send(
    folder: Folder,
    stream: Annotated[
        str | None,
        typer.Option(help="Send the rows to this stream, in place of the one they were meant for."),
    ] = None,
    source: Annotated[
        str | None, typer.Option("--from", help="Send only the rows that were meant for this stream.")
    ] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    timeout: o.Timeout = 30.0,
) -> None:
    """Deliver what a spool holds."""
    from dibit_protocol.values import listing
    from dibit_sensor.delivery.connection import Connection, segment
    from dibit_sensor.delivery.delivery import Delivery

    connection = Connection(url, token, ca=ca)
    with closing(_open(folder)) as outbox:
        held = sorted({run.stream for run in outbox.runs()})
        if source is not None and source not in held:
            raise InputError(
                f"The spool holds no rows for {source!r}. `dibit spool show` lists what it holds."
            )
        if stream is not None:
            segment(stream)
            if source is None and len(held) > 1:
                raise InputError(f"The spool holds rows for {listing(held)}. Choose one of them with --from.")
        if source is not None:
            outbox.keep_to(source)
        rows = sum(outbox.rows.values())
        delivery = Delivery(connection, outbox, stream=stream)
        try:
            delivery.drain(timeout)
        finally:
            delivery.stop()
    say(f'Delivered {rows:,} rows to "{stream}".' if stream else f"Delivered {rows:,} rows.")


def _has_stream(arguments: Sequence[Any]) -> bool:
    """Whether the second argument is 1.1's `stream`, with its url fourth, and not 1.0's url."""
    if len(arguments) < 2 or "://" in str(arguments[1]):
        return False
    return arguments[1] is None or any("://" in str(url) for url in arguments[3:4])


# `dibit.cli.manage.send`, which is where 1.0 had the command.
send_in_both_orders = in_both_orders(["folder", "url", "token", "ca", "timeout"], _has_stream)(send)


@spool.command()
def discard(
    folder: Folder,
    stream: Annotated[str, typer.Option(help="The stream whose rows to give up.")],
    yes: o.Yes = False,
) -> None:
    """Give up a stream's rows, such as those that the aggregator refuses."""
    with closing(_open(folder)) as outbox:
        o.confirm(f"Discard the rows for {stream!r} for good?", yes)
        say(f"Discarded {outbox.discard(stream):,} rows.")
