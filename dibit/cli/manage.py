"""`dibit streams` and `dibit tokens`."""

from collections.abc import Sequence
from datetime import timedelta
from enum import StrEnum
from numbers import Integral, Real
from typing import Annotated, Any, cast

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared.ranking import print_with_states
from dibit.cli._shared.released import in_both_orders
from dibit.cli._shared.terminal import ago, last_contact, out, say, table, warn
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_duration, show_time
from dibit_protocol.values import MAX_TIME, MIN_TIME, listing

streams = typer.Typer(help="List, declare, change and delete streams.", no_args_is_help=True)
tokens = typer.Typer(help="Make, list and revoke tokens, with the admin token.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="The token's name.")]
Scheme = Annotated[
    o.SchemeName | None,
    typer.Option(help="The scheme that its sensors use.", show_default="adaptive at first"),
]
SampleRate = Annotated[
    float | None, typer.Option(help="Rows per second, for sensors that number rows by time.")
]
Resolution = Annotated[str | None, typer.Option(help="Keep history at least this fine, such as 30m.")]
Keep = Annotated[
    str | None,
    typer.Option(
        help="For how long the resolution is kept, such as 90d.", show_default="0, which is for good"
    ),
]
Shorten = Annotated[bool, typer.Option("--shorten", help="Take --keep even if a longer one was declared.")]
Segment = Annotated[int | None, typer.Option(help="Also keep spectra, of segments of this many rows.")]
Complex = Annotated[bool, typer.Option("--complex", help="Each channel is complex.")]
Metrics = Annotated[
    str | None,
    typer.Option(
        help="Show means, variances and correlations of this window, such as 5m, in /metrics. 0 ends that."
    ),
]


class Access(StrEnum):
    read = "read"
    write = "write"
    read_write = "read-write"


@streams.command("list")
def list_streams(url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None) -> None:
    """Show the streams, worst first."""
    with o.connect(url, token, ca) as client:
        found = client.streams()
    lines = [
        (
            each["stream"],
            each["kind"],
            each["scheme"],
            len(each["channels"]),
            each["sensors"],
            each["rows"],
            ago(each["last_contact"]),
        )
        for each in found
    ]
    headings = ["stream", "kind", "scheme", "channels", "sensors", "rows", "last contact"]
    print_with_states(found, headings, lines, left=3)
    for each in found:
        if former_names := each.get("former_names"):
            renamed = ", ".join(f'"{former}" is now "{present}"' for former, present in former_names.items())
            say(f"In {each['stream']}, {renamed}.")


@streams.command()
def sensors(stream: o.Stream, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None) -> None:
    """Show a stream's sensors, worst first."""
    with o.connect(url, token, ca) as client:
        found = sorted(client.sensors(stream), key=lambda each: each["skipped_rows"], reverse=True)
    keys = ["sensor", "runs", "rows", "skipped_rows", "next_row", "bits_per_entry"]
    headings = ["sensor", "runs", "rows", "skipped rows", "next row", "bits per value"]
    lines = [
        (*(each[key] for key in keys), each.get("wire_bits_per_entry"), last_contact(each)) for each in found
    ]
    print_with_states(found, [*headings, "on the wire", "last contact"], lines)


@streams.command()
def resolution(
    stream: o.Stream, sensor: o.OneSensor = None, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None
) -> None:
    """Show how finely each stretch of a stream's history is kept."""
    with o.connect(url, token, ca) as client:
        kept = client.resolution(stream, sensor=sensor)
    lines = [
        (show_time(each["since"]), show_time(each["until"]), show_duration(int(each["resolution"])))
        for each in kept
    ]
    out.print(table(["from", "to", "kept by"], lines, left=2))


@streams.command("create")
def create_stream(
    stream: o.Stream,
    channels: Annotated[list[str], typer.Argument(metavar="CHANNEL,...", help="Such as x,y,z.")],
    scheme: Scheme = None,
    sample_rate: SampleRate = None,
    resolution: Resolution = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    segment: Segment = None,
    complex: Complex = False,
    metrics: Metrics = None,
    keep: Keep = None,
    shorten: Shorten = False,
) -> None:
    """Declare a pooled stream ahead of its sensors, or extend one."""
    names = [name.strip() for some in channels for name in some.split(",")]
    with o.connect(url, token, ca) as client:
        client.create_stream(
            stream,
            names,
            scheme=scheme.plain if scheme else None,
            sample_rate=sample_rate,
            resolution=resolution,
            segment=segment,
            complex=complex or None,
            metrics=metrics,
            keep=keep,
            shorten=shorten,
        )
    say(f'The stream "{stream}" is ready for {", ".join(names)}.')


def _has_resolution(arguments: Sequence[Any]) -> bool:
    """Whether `resolution` has pushed on the arguments, so that one has a type that 1.0 didn't take there."""
    in_1_0: dict[int, Any] = {4: str | Real | timedelta, 5: Integral | None, 6: str}
    return any(not isinstance(arguments[at], kind) for at, kind in in_1_0.items() if at < len(arguments))


@streams.command()
@in_both_orders(
    ["stream", "owners", "scheme", "sample_rate", "wait", "max_waiting", "url", "token", "ca"],
    _has_resolution,
)
def create_array(
    stream: o.Stream,
    owners: Annotated[
        list[str], typer.Argument(metavar="SENSOR=CHANNEL,...", help="Such as north=n1,n2 south=s1.")
    ],
    scheme: Scheme = None,
    sample_rate: SampleRate = None,
    resolution: Resolution = None,
    wait: Annotated[
        str | None, typer.Option(help="How long rows wait for a silent sensor.", show_default="5m at first")
    ] = None,
    max_waiting: Annotated[
        int | None, typer.Option(help="The most rows that wait. 0 lifts the limit.")
    ] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    segment: Segment = None,
    complex: Complex = False,
    metrics: Metrics = None,
    keep: Keep = None,
    shorten: Shorten = False,
) -> None:
    """Declare which sensor of an array owns which channels, or extend one."""
    layout: dict[str, list[str]] = {}
    for owner in owners:
        sensor, equals, channels = owner.partition("=")
        if not equals:
            raise InputError(f"{owner!r} names no channels. Write it like north=n1,n2.")
        layout.setdefault(sensor, []).extend(channel.strip() for channel in channels.split(","))
    with o.connect(url, token, ca) as client:
        client.create_array(
            stream,
            layout,
            scheme=scheme.plain if scheme else None,
            sample_rate=sample_rate,
            wait=wait,
            max_waiting=max_waiting,
            resolution=resolution,
            segment=segment,
            complex=complex or None,
            metrics=metrics,
            keep=keep,
            shorten=shorten,
        )
    say(f'The array "{stream}" is ready for {", ".join(layout)}.')


@streams.command()
def rename_channel(
    stream: o.Stream,
    old: Annotated[str, typer.Argument(metavar="OLD", help="The channel's name.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="A name that no other channel has had.")],
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Rename a channel, and keep its history, watches and devices."""
    with o.connect(url, token, ca) as client:
        client.rename_channel(stream, old, new)
    say(f'"{old}" is now "{new}". Sensors may send either name.')


@streams.command()
def retire(
    stream: o.Stream,
    sensor: Annotated[str, typer.Argument(metavar="SENSOR", help="A sensor or a device.")],
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """End a sensor's silence alerts, and stop an array from waiting for it."""
    with o.connect(url, token, ca) as client:
        client.retire(stream, sensor)
    say(f'Retired "{sensor}". Its rows stay, and it is back if it sends new ones.')


@streams.command()
def erase(
    stream: o.Stream,
    since: o.Since = None,
    until: o.Until = None,
    sensor: o.OneSensor = None,
    timezone: Annotated[str | None, o.panel("Window", "Of times without an offset.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would go.")] = False,
    yes: o.Yes = False,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Take a window's rows out of a stream for good. It shows what would go, and asks first."""
    with o.connect(url, token, ca) as client:
        planned = client._erase(stream, since, until, sensor, True, timezone)
        _show_erasure(stream, planned)
        if dry_run or planned["earliest"] is None:
            return
        # Also with no terminal, where a script that doesn't say --yes has no answer to give.
        if not yes:
            typer.confirm("Erase them for good?", abort=True)
        # The times that were shown, as -1h has moved on since.
        erased = client._erase(stream, planned["since"], planned["until"], sensor, False, None)
    say(f"Erased {erased['rows']:,} rows.")


def _show_erasure(stream: str, planned: dict[str, Any]) -> None:
    if planned["earliest"] is not None:
        first, last = show_time(planned["earliest"]), show_time(planned["latest"])
        say(f'{planned["rows"]:,} rows of "{stream}" would go, from {first} to {last}.')
        say(f"Sensors: {listing(list(planned['sensors']))}")
    else:
        say(f'"{stream}" has no rows to erase there.')
    if planned["segments"]:
        say(f"Spectra: {planned['segments']:,} segments")
    for warning in planned["warnings"]:
        warn(warning)


@streams.command()
def erasures(stream: o.Stream, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None) -> None:
    """Show what has been erased from a stream."""
    with o.connect(url, token, ca) as client:
        found = client.erasures(stream)
    lines = [
        (
            show_time(each["erased_at"]),
            "(the start)" if each["since"] == MIN_TIME else show_time(each["since"]),
            "(the end)" if each["until"] == MAX_TIME else show_time(each["until"]),
            each["sensor"] or "(all)",
            each["rows"],
        )
        for each in found
    ]
    out.print(table(["erased", "from", "to", "sensor", "rows"], lines, left=4))


@streams.command()
def delete(
    stream: o.Stream, yes: o.Yes = False, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None
) -> None:
    """Delete a stream with all its history."""
    o.confirm(f"Delete {stream!r} for good?", yes)
    with o.connect(url, token, ca) as client:
        client.delete_stream(stream)
    say(f'Deleted "{stream}".')


@tokens.command()
def create(
    name: Name,
    access: Annotated[Access, typer.Option(help="What it may do.")],
    stream: Annotated[str | None, typer.Option(help="Limit it to this stream.")] = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Make a token and print it. It can't be shown again."""
    with o.connect(url, token, ca) as client:
        say(client.create_token(name, cast(Any, access.value), stream))


@tokens.command("list")
def list_tokens(url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None) -> None:
    """Show the tokens, without their secrets."""
    with o.connect(url, token, ca) as client:
        lines = [
            (each["name"], each["access"], each["stream"] or "(all)", ago(each["created"]))
            for each in client.tokens()
        ]
    out.print(table(["name", "access", "stream", "made"], lines, left=3))


@tokens.command()
def revoke(name: Name, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None) -> None:
    """Revoke a token."""
    with o.connect(url, token, ca) as client:
        client.revoke_token(name)
    say(f'Revoked "{name}".')
