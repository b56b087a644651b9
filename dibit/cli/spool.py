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
    from dibit._send.live.journal import Journal
    from dibit_sensor.delivery.outbox import Outbox

spool = typer.Typer(help="Look after a spool that no sensor is using.", no_args_is_help=True)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The spool's folder.")]


def _journal(folder: Path) -> "Journal | None":
    """That of a gateway, if the folder is a gateway's alone."""
    from dibit._send.live import journal
    from dibit_sensor.delivery.spool import FILE_NAME

    if not (folder / journal.FILE_NAME).is_file():
        return None
    if (folder / FILE_NAME).is_file():
        warn(f"This leaves out {journal.FILE_NAME}, which is a gateway's. Give it a folder of its own.")
        return None
    return journal.Journal(folder)


def _open(folder: Path) -> "Outbox":
    from dibit_sensor.delivery.drafts import open_outbox
    from dibit_sensor.delivery.spool import FILE_NAME

    if not (folder / FILE_NAME).is_file():
        raise InputError(f"{folder} is not a spool: it holds no {FILE_NAME}.")
    return open_outbox(folder, warn)


@spool.command()
def show(folder: Folder) -> None:
    """Show the rows that a spool holds."""
    from dibit_protocol.messages import unpack_header

    waiting = 0
    if journal := _journal(folder):
        with closing(journal):
            lines = [(run.stream, run.sensor, journal.count(run)) for run in journal.runs()]
            waiting = len(journal.messages())
    else:
        with closing(_open(folder)) as outbox:
            runs = outbox.runs()
            lines = [(run.stream, unpack_header(run.header).sensor, outbox.rows[run.id]) for run in runs]
    out.print(table(["stream", "sensor", "rows"], lines, left=2))
    if waiting:
        say(f"{waiting:,} messages are in no row yet. They wait for the gateway's next start.")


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
    from dibit._send.destination import Destination
    from dibit._send.live.forwarding import deliver
    from dibit_sensor.delivery.connection import Connection
    from dibit_sensor.delivery.delivery import Delivery

    connection = Connection(url, token, ca=ca)
    if journal := _journal(folder):
        settings = {"token": token, "ca": ca, "close_timeout": timeout}
        rows = 0
        with closing(journal):
            for held in _chosen({run.stream for run in journal.runs()}, source, stream):
                runs = [run for run in journal.runs() if run.stream == held]
                rows += sum(map(journal.count, runs))
                deliver(Destination(url, stream or held, None, settings), journal, runs)
    else:
        with closing(_open(folder)) as outbox:
            _chosen({run.stream for run in outbox.runs()}, source, stream)
            if source is not None:
                outbox.keep_to(source)
            rows = sum(outbox.rows.values())
            delivery = Delivery(connection, outbox, stream=stream)
            try:
                delivery.drain(timeout)
            finally:
                delivery.stop()
    say(f'Delivered {rows:,} rows to "{stream}".' if stream else f"Delivered {rows:,} rows.")


def _chosen(held: set[str], source: str | None, stream: str | None) -> list[str]:
    """The streams whose rows --from and --stream mean, or InputError."""
    from dibit_protocol.values import listing
    from dibit_sensor.delivery.connection import segment

    if source is not None and source not in held:
        raise InputError(f"The spool holds no rows for {source!r}. `dibit spool show` lists what it holds.")
    chosen = sorted(held) if source is None else [source]
    if stream is not None:
        segment(stream)
        if len(chosen) > 1:
            raise InputError(f"The spool holds rows for {listing(chosen)}. Choose one of them with --from.")
    return chosen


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
    with closing(_journal(folder) or _open(folder)) as store:
        o.confirm(f"Discard the rows for {stream!r} for good?", yes)
        say(f"Discarded {store.discard(stream):,} rows.")
