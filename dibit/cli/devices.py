"""`dibit devices` and `dibit mqtt`."""

from contextlib import suppress
from enum import StrEnum
from typing import Annotated, Any, cast

import typer

from dibit.cli._shared import broker as b
from dibit.cli._shared import options as o
from dibit.cli._shared.ranking import worst_device_first
from dibit.cli._shared.terminal import last_contact, out, say, table, warn
from dibit_aggregator.answers import alike
from dibit_protocol.errors import InputError

devices = typer.Typer(help="Register, list and remove devices that send packets.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The device's name, unique in the aggregator.")]


class Kind(StrEnum):
    budget = "budget"
    online = "online"


@devices.command()
def add(
    stream: o.Stream,
    name: Name,
    channels: Annotated[list[str], typer.Argument(metavar="CHANNEL,...", help="Such as x,y,z.")],
    sample_rate: Annotated[float, typer.Option(help="Rows per second.")],
    units: Annotated[
        str, typer.Option(help="What one count is worth: one number, or one for each channel with commas.")
    ] = "1",
    kind: Annotated[
        Kind | None,
        typer.Option(help="online is the paper's sensor.", show_default="as the stream's scheme, or budget"),
    ] = None,
    key: Annotated[str | None, typer.Option(help="Hexadecimal.", show_default="drawn at random")] = None,
    horizon: Annotated[
        int | None, typer.Option(help="The online kind's N.", show_default="1,000,000")
    ] = None,
    c: Annotated[float | None, typer.Option("--c", help="The online kind's C.", show_default="0.7")] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Register a device, and print the C header for its firmware."""
    names = [each.strip() for some in channels for each in some.split(",")]
    try:
        worth = [float(unit) for unit in units.split(",")]
    except ValueError:
        raise InputError(f"--units takes numbers such as 0.001 or 0.5,0.5,2, not {units!r}.") from None
    with o.connect(url, token, ca) as client:
        device = client.add_device(
            stream,
            name,
            names,
            sample_rate=sample_rate,
            units=worth if len(worth) > 1 else worth[0],
            kind=cast(Any, kind and kind.value),
            key=key,
            horizon=horizon,
            c=c,
        )
    print(device.c_header(), end="")


@devices.command()
def header(name: Name, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None) -> None:
    """Print a device's C header again."""
    with o.connect(url, token, ca) as client:
        print(client.device(name).c_header(), end="")


@devices.command("list")
def list_devices(
    stream: Annotated[str | None, typer.Argument(metavar="[STREAM]", help="Only this stream's.")] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Show the devices, worst first, with the rows that came and those that were lost."""
    with o.connect(url, token, ca) as client:
        found = sorted(client.devices(stream), key=worst_device_first)
    keys = ["name", "stream", "kind", "boots", "rows", "lost_rows", "packets", "repeats", "refused"]
    lines = [(*(each[key] for key in keys), last_contact(each)) for each in found]
    out.print(table([*(key.replace("_", " ") for key in keys), "last contact"], lines, left=3))
    refusals = {each["name"]: each["last_refusal"] for each in found if each["last_refusal"]}
    for warning in alike.merged(
        (name, f'The last refusal of "{name}": {why}') for name, why in refusals.items()
    ):
        warn(warning)


@devices.command()
def remove(
    name: Name, yes: o.Yes = False, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None
) -> None:
    """Forget a device and its key. The rows that it has sent stay."""
    o.confirm(f"Remove {name!r}, and refuse its packets?", yes)
    with o.connect(url, token, ca) as client:
        client.remove_device(name)
    say(f'Removed "{name}".')


def mqtt(
    broker: Annotated[
        str, typer.Argument(metavar="BROKER", help="Its address; mqtts://HOST uses TLS.")
    ] = "mqtt://127.0.0.1:1883",
    topic: Annotated[
        list[str] | None,
        typer.Option(
            help="What to subscribe to; may be repeated. A raw packet's topic ends in its device's name.",
            show_default="dibit/+",
        ),
    ] = None,
    lorawan_port: Annotated[
        int | None, typer.Option(help="Ignore LoRaWAN uplinks on other ports.", min=1, max=255)
    ] = None,
    client_id: Annotated[
        str, o.panel("Broker", "Names the session that it keeps. Each bridge needs its own.")
    ] = "dibit",
    username: b.Username = None,
    password: b.Password = None,
    broker_ca: b.Authority = None,
    broker_cert: b.Certificate = None,
    broker_key: b.Key = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Pass packets from an MQTT broker to an aggregator: raw, or in The Things Stack's or ChirpStack's JSON.

    By default mosquitto queues 1,000 messages for a bridge that is away or behind, and drops the rest. Raise
    its max_queued_messages. For devices that publish plain numbers, see `dibit send mqtt://HOST`.
    """
    from dibit._devices.bridge import TOPIC, Bridge
    from dibit._devices.broker import Broker
    from dibit.client import Client

    source = Broker(broker, username, password, broker_ca, broker_cert, broker_key)
    # Stopping waits for the requests that are under way, so they get less time than usual.
    with Client(url, token, ca=ca, timeout=20) as client:
        bridge = Bridge(client, source, topic or [TOPIC], client_id, lorawan_port, say)
        with suppress(KeyboardInterrupt):
            bridge.run()
    say(bridge.summary())
