"""`dibit send` from a broker, a serial port or a pipe."""

from typing import TYPE_CHECKING, Annotated

import typer

from dibit.cli._shared.options import panel
from dibit.cli._shared.reading import Teller
from dibit.cli._shared.terminal import say
from dibit.cli._shared.topics import show_topics
from dibit_protocol.errors import InputError

if TYPE_CHECKING:
    from dibit._devices.broker import Broker
    from dibit._send.destination import Destination
    from dibit._send.sending import Progress, Sent
    from dibit_sensor.recordings import ReadOptions, Recording

Baud = Annotated[
    int | None, panel("Reading", "Open a serial port at this speed, and again if it hangs up.", min=1)
]
Topics = Annotated[
    list[str] | None,
    panel("Broker", "What to subscribe to; may be repeated. {sensor} is a + that names each sensor."),
]
ClientId = Annotated[
    str | None, panel("Broker", "Names the session that it keeps.", show_default="one for each spool")
]

_OF_BROKERS = ["topic", "client_id", "broker_ca", "broker_cert", "broker_key"]
_NOT_OF_BROKERS = [
    *("follow", "baud", "refill", "start", "first_row", "sample_rate", "resample"),
    *("delimiter", "encoding", "header", "sheet", "name_column"),
]


def is_broker(source: str) -> bool:
    return source.lower().startswith(("mqtt://", "mqtts://"))


def check_flags(context: typer.Context) -> None:
    """Refuses those that mean nothing for the kind of source."""
    given = context.params

    def refuse(names: list[str], reason: str) -> None:
        for name in names:
            if given.get(name):
                raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")

    if not is_broker(given["file"]):
        refuse(_OF_BROKERS, "is for a broker, such as mqtt://127.0.0.1")
        refuse(["follow", "refill"] if given["baud"] else [], "is for a file, and --baud for a serial port")
        return
    refuse(_NOT_OF_BROKERS, "can't be used with a broker's messages")
    refuse(["when_full"] if given["when_full"] == "drop" else [], "can't be used with a broker's messages")
    if not given["time_column"]:
        refuse(["time_format", "time_unit", "date_order", "timezone"], "needs the key of --time-column")
    if given["stream"] is None and not given["dry_run"]:
        raise InputError("A broker has no name to give the stream. Pass --stream NAME.")


def _broker(context: typer.Context) -> "Broker":
    from dibit._devices.broker import Broker

    given = context.params
    files = (given[name] for name in ("broker_ca", "broker_cert", "broker_key"))
    return Broker(given["file"], given["username"], given["password"], *files)


def send_messages(context: typer.Context, to: "Destination", options: "ReadOptions") -> None:
    from dibit._send.live import gateway

    given = context.params
    gateway.send(to, _broker(context), given["topic"] or [], given["client_id"], options)


def try_messages(context: typer.Context, options: "ReadOptions") -> None:
    show_topics(_broker(context), context.params["topic"] or [], options, context.params["timeout"])


def open_source(name: str, baud: int | None, options: "ReadOptions") -> "Recording":
    """A file, a pipe or a port, for reading alone."""
    from dibit._send.live.serial_port import SerialPort
    from dibit_sensor.recordings.formats.detection import open_recording, read_source
    from dibit_sensor.recordings.options import checked

    if not baud:
        return open_recording(name, options)
    return read_source(SerialPort(name, baud, say), checked(options))


def send_lines(
    name: str,
    baud: int | None,
    to: "Destination",
    options: "ReadOptions",
    teller: Teller,
    progress: "Progress",
) -> "Sent | None":
    from dibit._send.live import pipes
    from dibit._send.live.serial_port import SerialPort

    source = SerialPort(name, baud, to.tell) if baud else pipes.Live(name)
    return pipes.send(to, source, options, teller.opened, progress)
