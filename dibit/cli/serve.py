"""`dibit serve`, `dibit backup` and `dibit migrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dibit.cli._shared.options import duration, panel
from dibit.cli._shared.terminal import say
from dibit_protocol.errors import InputError

Db = Annotated[
    str, typer.Option(help="A SQLite file, or a PostgreSQL URL or libpq string.", envvar="DIBIT_DB")
]


def _limit(text: str, default: str, **settings: Any) -> Any:
    return panel("Limits", text, show_default=default, **settings)


def serve(
    context: typer.Context,
    host: Annotated[
        str | None, typer.Option(help="The address to listen on.", show_default="127.0.0.1")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 takes a free one.", show_default="8000")] = None,
    db: Db = "dibit.db",
    workers: Annotated[
        int | None, typer.Option(help="Processes that share the port.", show_default="1")
    ] = None,
    log_level: Annotated[
        str | None, typer.Option(help="debug, info, warning or error.", show_default="info")
    ] = None,
    token: Annotated[str | None, panel("Access", "The admin token. DIBIT_TOKEN keeps it out of ps.")] = None,
    allow_open: Annotated[
        bool,
        typer.Option("--allow-open", help="Listen beyond loopback with no token.", rich_help_panel="Access"),
    ] = False,
    allow_hosts: Annotated[
        str | None, panel("Access", "With no token, further host names to answer to: a,b.")
    ] = None,
    tls_cert: Annotated[str | None, panel("Access", "Serve HTTPS with this PEM certificate chain.")] = None,
    tls_key: Annotated[str | None, panel("Access", "Its private key.")] = None,
    max_body_bytes: Annotated[int | None, _limit("Of a request.", "16 MiB")] = None,
    max_channels: Annotated[int | None, _limit("Of a stream.", "2048")] = None,
    max_frame_rows: Annotated[int | None, _limit("Of a frame.", "65536")] = None,
    max_frames: Annotated[int | None, _limit("In a request.", "1024")] = None,
    max_name_length: Annotated[int | None, _limit("In characters.", "128")] = None,
    max_nesting: Annotated[int | None, _limit("Of maps and lists in a message.", "8")] = None,
    max_streams: Annotated[int | None, _limit("In the database.", "1000")] = None,
    max_backlog_bytes: Annotated[
        int | None, _limit("A stream's unfolded frames before sensors get 429.", "64 MiB")
    ] = None,
    history_bytes: Annotated[
        int | None, _limit("A stream's buckets, and as much for its sensors'.", "32 MiB")
    ] = None,
    fold_interval: Annotated[
        float | None, _limit("How often to fold the streams that have enough frames.", "1", **duration())
    ] = None,
    max_metrics: Annotated[
        int | None,
        _limit("Means, variances and correlations in /metrics, for all streams together.", "10000"),
    ] = None,
    alertmanager: Annotated[
        str | None,
        panel("Alerts", "Alertmanagers that get the alerts of watches: http://a:9093,http://b:9093."),
    ] = None,
    webhook: Annotated[
        str | None, panel("Alerts", "Addresses that get each alert as JSON, with commas between them.")
    ] = None,
    max_sensors: Annotated[int | None, _limit("That have sent to a stream.", "100000")] = None,
    max_devices: Annotated[int | None, _limit("Registered in a stream.", "100000")] = None,
    notify: Annotated[
        list[str] | None,
        panel(
            "Alerts", "Slack, Discord, Teams, ntfy, mail or any other address of Apprise's.", metavar="URL"
        ),
    ] = None,
) -> None:
    """Run the aggregator. Each flag is also a variable: --max-streams is DIBIT_MAX_STREAMS."""
    from pydantic import ValidationError

    from dibit._send.live.stopping import until_terminated
    from dibit_aggregator import server
    from dibit_aggregator.settings import Settings
    from dibit_protocol.messages import explain

    flags: dict[str, Any] = context.params | {"notify": notify or None}
    given = {key: value for key, value in flags.items() if value is not None and value is not False}
    try:
        settings = Settings(**given)
    except ValidationError as error:
        name = str(error.errors()[0]["loc"][0])
        source = "" if name in given else f" It comes from DIBIT_{name.upper()}."
        raise InputError(f"Invalid setting {explain(error.errors()).replace('_', '-')}.{source}") from None
    with until_terminated():
        server.serve(settings)


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new SQLite file.")], db: Db = "dibit.db"
) -> None:
    """Copy a database, also while it is being served. `dibit serve --db FILE` serves the copy."""
    from dibit_aggregator.store.db import copying

    say(f"Streams copied to {file}: {copying.backup(db, file)}")


def migrate(
    to: Annotated[str, typer.Option(metavar="URL", help="An empty database: postgresql://user@host/name.")],
    db: Db = "dibit.db",
) -> None:
    """Move a whole database into PostgreSQL. Stop its aggregator first; the original stays as it is."""
    from dibit_aggregator.store.db import copying

    say(f"Streams moved: {copying.migrate(db, to)}")
