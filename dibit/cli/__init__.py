"""The `dibit` command. Each command imports what it needs when it runs, so that all start quickly."""

import gc
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

import dibit
from dibit.cli import (
    changes,
    compare,
    demo,
    devices,
    manage,
    paper,
    read,
    send,
    series,
    serve,
    simulate,
    spectrum,
    spool,
)
from dibit.cli._shared import usage
from dibit.cli._shared.terminal import complain, warn
from dibit_protocol.errors import DibitError

app = typer.Typer(
    help="Live covariance from sensors at two bits per value.",
    cls=usage.Group,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS: dict[str, list[Callable[..., None] | tuple[str, typer.Typer]]] = {
    "Try it": [demo.demo, compare.compare, paper.paper],
    "Send rows": [
        send.send,
        simulate.simulate,
        devices.mqtt,
        ("devices", devices.devices),
        ("spool", spool.spool),
    ],
    "Read": [read.estimate, series.series, spectrum.spectrum, read.history],
    "Watch for changes": [
        changes.changes,
        read.peers,
        changes.watch,
        changes.alerts,
        changes.accept,
        changes.mute,
        changes.unmute,
    ],
    "Run an aggregator": [
        serve.serve,
        serve.backup,
        serve.migrate,
        manage.erase,
        ("streams", manage.streams),
        ("tokens", manage.tokens),
    ],
}
for title, commands in _COMMANDS.items():
    for command in commands:
        if isinstance(command, tuple):
            name, group = command
            app.add_typer(group, name=name, cls=usage.Group, rich_help_panel=title)
            for each in group.registered_commands:
                each.cls = usage.Command
        else:
            app.command(cls=usage.Command, rich_help_panel=title)(command)


def _show_version(asked: bool) -> None:
    if asked:
        from dibit_protocol import native

        print(f"dibit {dibit.__version__} ({native.DESCRIPTION})")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def _arguments() -> list[str] | None:
    """On Windows, Typer would expand even a quoted pattern, which `send` needs whole to find new files."""
    if sys.platform != "win32" or sys.argv[1:2] != ["send"]:
        return None
    return [os.path.expandvars(os.path.expanduser(word)) for word in sys.argv[1:]]  # noqa: PTH111


def main() -> None:
    # Imports make many objects that stay, and looking them over again and again takes a quarter of start-up.
    gc.set_threshold(50_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    # A service manager's stop is as clean as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = lambda message, *_, **__: warn(str(message))
    logging.getLogger("dibit.sensor").addHandler(_Warnings())
    try:
        app(_arguments(), prog_name="dibit")
    except (DibitError, OSError, MemoryError) as error:
        complain(str(error) or "There is not enough memory.")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
