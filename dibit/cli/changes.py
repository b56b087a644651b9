"""`dibit changes`, `dibit watch`, `dibit alerts`, `dibit accept`, `dibit mute` and `dibit unmute`."""

import contextlib
import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any

import typer

from dibit.cli._shared import options as o
from dibit.cli._shared import tables
from dibit.cli._shared.ranking import worst_alert_first, worst_first
from dibit.cli._shared.terminal import out, say, table, warn
from dibit_aggregator.answers import alike
from dibit_aggregator.answers.display.table import Room
from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.time_text import (
    parse_zone,
    show_clock,
    show_duration,
    show_zone,
    split_period,
)

_SINCE = "When the healthy period begins."
_UNTIL = "When it ends. Times are as for --since."
ReferenceSince = Annotated[str | None, o.panel("Reference", _SINCE, show_default="the first row")]
ReferenceUntil = Annotated[str | None, o.panel("Reference", _UNTIL)]
Periods = Annotated[
    list[str] | None,
    o.panel("Reference", "A healthy period. Repeat it for several.", metavar="SINCE..UNTIL"),
]
Channels = Annotated[
    list[str] | None, typer.Option(metavar="CHANNEL,...", help="Judge only these.", show_default="all")
]
Every = Annotated[
    str | None,
    typer.Option(help="The length of an interval, such as 30s.", show_default="to suit the reference"),
]
Sensitivity = Annotated[float, typer.Option(help="Multiplies the scores: 2 halves every limit.")]
Timezone = Annotated[
    str | None, typer.Option(help="Of times without an offset: Europe/Rome.", show_default="UTC")
]
AnyStream = Annotated[str | None, typer.Argument(metavar="[STREAM]", help="Without one, all streams.")]
OneWatch = Annotated[str | None, typer.Option(help="Only this watch.", show_default="all of the stream's")]
Json = Annotated[bool, typer.Option("--json", help="Print what the route gives.")]


def _print_json(content: object) -> None:
    from dibit_aggregator.answers.serialize import as_json

    sys.stdout.buffer.write(as_json(content) + b"\n")


def _periods(since: str | None, until: str | None, several: list[str] | None) -> list[tuple[str | None, str]]:
    """Those that the flags name, which may be none."""
    if since is not None and until is None:
        raise InputError("The healthy period needs an end: pass --reference-until.")
    return [split_period(each) for each in several or []] + ([] if until is None else [(since, until)])


def _names(channels: list[str] | None) -> list[str] | None:
    return [name.strip() for some in channels for name in some.split(",")] if channels else None


def _when(seconds: float | None, timezone: str | None = None) -> str | None:
    return None if seconds is None else show_clock(seconds, parse_zone(timezone))


def _with_mute(state: str, found: dict[str, Any], timezone: str | None = None) -> str:
    """Of a watch or an alert."""
    until = _when(found.get("muted_until"), timezone)
    return f"{state}, muted until {until}" if until else state


def _print_table(headings: Sequence[str], lines: Iterable[Sequence[Any]]) -> None:
    """Each line ends with a score and its causes."""
    from dibit_aggregator.answers.changes.results import score_cells

    rows = [[*cells, *score_cells(score, causes)] for *cells, score, causes in lines]
    out.print(table([*headings, "score", "causes"], rows, left=len(headings) + 2))


def changes(
    stream: o.Stream,
    reference_until: ReferenceUntil = None,
    reference_since: ReferenceSince = None,
    every: Every = None,
    sensitivity: Sensitivity = 1.0,
    alarms: Annotated[bool, typer.Option("--alarms", help="List only the intervals that alarm.")] = False,
    json: Json = False,
    timezone: Timezone = None,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    sensor: o.OneSensor = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    reference: Periods = None,
    channels: Channels = None,
) -> None:
    """Compare each interval with a healthy period, and say what changed."""
    periods = _periods(reference_since, reference_until, reference)
    if not periods:
        raise typer.BadParameter("Name a healthy period with --reference-until, or with --reference.")
    with o.connect(url, token, ca) as client:
        found = client.changes(
            stream,
            periods,
            every,
            channels=_names(channels),
            sensitivity=sensitivity,
            last=last,
            since=since,
            until=until,
            timezone=timezone,
            sensor=sensor,
        )
    if json:
        return _print_json(replace(found, intervals=[each for each in found if each.alarm or not alarms]))
    tables.show(found._table(Room(), alarms, timezone))
    for warning in found.warnings:
        warn(warning)
    return None


def watch(
    context: typer.Context,
    stream: AnyStream = None,
    reference_since: ReferenceSince = None,
    reference_until: ReferenceUntil = None,
    every: Every = None,
    name: Annotated[str, typer.Option(help="A stream can have several watches.")] = "default",
    consecutive: Annotated[
        int, typer.Option(help="Intervals in a row that fire an alert, or resolve it.")
    ] = 2,
    sensitivity: Sensitivity = 1.0,
    sensor: Annotated[str | None, typer.Option(help="Watch only this sensor of a pooled stream.")] = None,
    each_sensor: Annotated[
        bool, typer.Option("--each-sensor", help="Judge each against its own reference.")
    ] = False,
    silence: Annotated[
        str | None,
        typer.Option(
            help="How long a sensor may be silent, or 0 for ever.", show_default="--consecutive intervals"
        ),
    ] = None,
    delete: Annotated[bool, typer.Option("--delete", help="End the watch, and forget its alerts.")] = False,
    json: Json = False,
    timezone: Timezone = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
    reference: Periods = None,
    channels: Channels = None,
    edit: Annotated[
        bool, typer.Option("--edit", help="Change only the settings that are given, and keep the rest.")
    ] = False,
    forget_accepted: Annotated[
        bool, typer.Option("--forget-accepted", help="Take all accepted stretches out of the reference.")
    ] = False,
) -> None:
    """Have the aggregator keep watch against a healthy period. With no period, show the watches."""
    periods = _periods(reference_since, reference_until, reference)
    edit = edit or forget_accepted
    if (periods or delete or edit) and stream is None:
        raise InputError("Name the stream.")
    if (periods or edit) and delete:
        raise InputError("--delete takes no reference and no --edit.")
    settings: dict[str, Any] = {
        "every": every,
        "channels": _names(channels),
        "consecutive": consecutive,
        "sensitivity": sensitivity,
        "sensor": sensor,
        "each_sensor": each_sensor,
        "silence": silence,
    }
    given = {key: value for key, value in settings.items() if _is_given(context, key)}
    if edit and not (given or periods or forget_accepted):
        raise InputError("Say what to change, such as --sensitivity 0.5.")
    defaults = {each.name: each.default for each in context.command.params}
    if not (periods or edit) and any(value != defaults[key] for key, value in given.items()):
        raise InputError(
            "A watch needs a healthy period: pass --reference-until, with all its other settings. To change "
            "only some settings of a watch, pass --edit."
        )
    with o.connect(url, token, ca) as client:
        if stream and delete:
            client.unwatch(stream, name)
            return say(f'Deleted the watch "{name}" of "{stream}".')
        if stream and edit:
            given |= {"reference": periods or None, "forget_accepted": forget_accepted}
            found = [client.edit_watch(stream, name, timezone=timezone, **given)]
        elif stream and periods:
            found = [client.watch(stream, periods, name=name, timezone=timezone, **settings)]
        else:
            found = client.watches(stream)
    if json:
        return _print_json({"watches": found})
    if not found:
        return say("There are no watches. Start one with: dibit watch STREAM --reference-until TIME")
    _print_watches(found, timezone)
    if stream:
        _print_details(found, timezone)
    return None


def _is_given(context: typer.Context, option: str) -> bool:
    source = context.get_parameter_source(option)
    return source is not None and source.name != "DEFAULT"


def accept(
    stream: o.Stream,
    since: Annotated[
        str | None, typer.Option(help="When the stretch begins.", show_default="with the alert that fires")
    ] = None,
    until: Annotated[
        str | None, typer.Option(help="When it ends.", show_default="the newest interval")
    ] = None,
    name: Annotated[str, typer.Option(help="The watch.")] = "default",
    sensor: Annotated[str | None, typer.Option(help="Only for this one, where each is judged.")] = None,
    json: Json = False,
    timezone: Timezone = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Add a stretch to a watch's reference, as a new normal or another state. That ends its alert."""
    with o.connect(url, token, ca) as client:
        found = client.accept(stream, since, until, name, sensor=sensor, timezone=timezone)
    if json:
        return _print_json({"watches": [found]})
    _print_watches([found], timezone)
    return _print_details([found], timezone)


def _print_details(found: list[dict[str, Any]], timezone: str | None) -> None:
    """Of one stream's watches. An older aggregator says neither how late alerts are nor what is accepted."""
    for each in found:
        if "alert_delay" in each:
            step = 60 if each["alert_delay"] > 120 else 1
            delay = show_duration(math.ceil(each["alert_delay"] / step) * step)
            say(f'The watch "{each["name"]}" alerts within {delay} of a lasting change.')
        for stretch in each.get("accepted", []):
            whose = f" for {stretch['sensor']}" if stretch["sensor"] else ""
            since, until = _when(stretch["since"], timezone), _when(stretch["until"], timezone)
            say(f"Accepted{whose}: {since} to {until}.")


def _print_watches(found: list[dict[str, Any]], timezone: str | None) -> None:
    zone = show_zone(parse_zone(timezone))
    subjects = [(subject, each) for each in found for subject in each["subjects"]]
    lines = []
    for subject, each in sorted(subjects, key=lambda pair: worst_first(pair[0])):
        which = each["stream"], each["name"], subject["sensor"], show_duration(each["every"])
        causes = subject["causes"]
        if causes and set(causes) <= set(subject["warnings"]):
            causes = ["See the warnings"]
        standing = _with_mute(subject["state"], each, timezone), subject["score"], causes
        lines.append([*which, _when(subject["stop"], timezone), *standing])
    _print_table(["stream", "watch", "sensor", "every", f"judged until ({zone})", "state"], lines)
    for warning in _warnings_of(found):
        warn(warning)


def _warnings_of(watches: list[dict[str, Any]]) -> list[str]:
    """A warning that only some of the watches give names their streams."""
    own = []
    for each in watches:
        of_subjects = ((one["sensor"], text) for one in each["subjects"] for text in one["warnings"])
        # An aggregator of release 1.1 doesn't merge them.
        own.append(each["warnings"] if "warnings" in each else alike.merged(of_subjects))
    common = set.intersection(*map(set, own)) if own else set()
    return alike.merged(
        (None if text in common else each["stream"], text)
        for each, texts in zip(watches, own, strict=True)
        for text in texts
    )


def alerts(
    stream: AnyStream = None,
    firing: Annotated[bool, typer.Option("--firing", help="Leave out those that are resolved.")] = False,
    json: Json = False,
    last: o.Last = None,
    since: o.Since = None,
    until: o.Until = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """List the alerts that watches have raised, worst first."""
    with o.connect(url, token, ca) as client:
        found = client.alerts(stream, firing=firing, last=last, since=since, until=until)
        receivers = []
        # An older aggregator lacks the route, and a token for one stream may not ask.
        with contextlib.suppress(RefusedError):
            receivers = client.receivers()
    if json:
        _print_json({"alerts": found})
    elif not found:
        say("There are no alerts.")
    else:
        _print_alerts(found)
    for receiver in receivers:
        for warning in receiver["warnings"]:
            warn(warning)


def _print_alerts(found: list[dict[str, Any]]) -> None:
    lines = []
    for each in sorted(found, key=worst_alert_first):
        which = each["stream"], each["watch"], each["sensor"]
        period = _when(each["started"]), _when(each["ended"]) or _with_mute("firing", each)
        lines.append([*which, *period, each["kind"], each["score"], each["causes"]])
    _print_table(["stream", "watch", "sensor", "started (UTC)", "ended", "kind"], lines)


def mute(
    stream: o.Stream,
    duration: Annotated[str, typer.Argument(metavar="DURATION", help="From now, such as 2h.")],
    name: OneWatch = None,
    url: o.Url = o.LOCAL,
    token: o.Token = None,
    ca: o.Ca = None,
) -> None:
    """Hold a stream's notifications for a while. What still fires at the end is sent then."""
    with o.connect(url, token, ca) as client:
        _print_watches(client.mute(stream, duration, name=name), None)


def unmute(
    stream: o.Stream, name: OneWatch = None, url: o.Url = o.LOCAL, token: o.Token = None, ca: o.Ca = None
) -> None:
    """End a mute now."""
    with o.connect(url, token, ca) as client:
        _print_watches(client.unmute(stream, name=name), None)
