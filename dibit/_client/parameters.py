"""Times, durations and windows as users give them, made into the routes' parameters."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, tzinfo
from typing import Any, TypeAlias

from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.time_text import Duration as Duration
from dibit_protocol.time_text import as_seconds as as_seconds
from dibit_protocol.time_text import parse_time, parse_zone, seconds_from_now, show_zone
from dibit_sensor.delivery.connection import segment

Time: TypeAlias = str | float | datetime | None
Healthy: TypeAlias = tuple[Time, Time] | Sequence[tuple[Time, Time]]


def as_time(moment: Time) -> str | float | None:
    """Text goes as it is, so -1h and now are by the aggregator's clock, as `last` is."""
    return moment.timestamp() if isinstance(moment, datetime) else moment


def device_path(name: str) -> str:
    return f"/v1/devices/{segment(name)}"


def window_of(
    last: Duration | None, since: Time, until: Time, sensor: str | None, centred: bool | None
) -> dict[str, Any]:
    return {
        "last": None if last is None else f"{as_seconds(last):f}",
        "since": as_time(since),
        "until": as_time(until),
        "sensor": sensor,
        "centred": centred,
    }


def as_zone(timezone: str | tzinfo | None) -> str | None:
    """Spelled as a released aggregator takes it too, or None for UTC."""
    if timezone in (None, ""):
        return None
    try:
        name = show_zone(timezone if isinstance(timezone, tzinfo) else parse_zone(str(timezone)))
    except InputError:
        # The aggregator may know zones that this machine doesn't.
        name = str(timezone)
    return None if name == "UTC" else name


def in_zone(moment: Time, timezone: str | tzinfo | None) -> Time:
    """A local time as seconds since 1970, for a route of which a release would take it for UTC."""
    if not timezone or not isinstance(moment, str) or seconds_from_now(moment) is not None:
        return moment
    return parse_time(moment, timezone if isinstance(timezone, tzinfo) else parse_zone(timezone))


def periods_of(reference: Healthy) -> list[tuple[str | None, str]]:
    """As text, which NumPy's numbers become too."""
    is_several = isinstance(reference, tuple | list) and any(
        isinstance(each, tuple | list) for each in reference
    )
    given: Sequence[Any] = reference if is_several else [reference]
    periods = []
    for period in given:
        if not isinstance(period, tuple | list) or len(period) != 2 or period[1] is None:
            raise InputError(
                "reference is a healthy period as (since, until), or a list of such. Only since may be None."
            )
        since, until = map(as_time, period)
        periods.append((None if since is None else str(since), str(until)))
    return periods


def names_of(channels: Sequence[str]) -> list[str]:
    if isinstance(channels, str) or not len(channels):
        raise InputError('channels is a list of one name or more, such as ["flow", "current"].')
    return list(channels)


def reference_of(
    reference: Healthy,
    every: Duration | None,
    timezone: str | tzinfo | None,
    channels: Sequence[str] | None = None,
) -> dict[str, Any]:
    """One period of all channels is spelled as a released aggregator takes it.

    Anything else is spelled so that such an aggregator refuses it, as it would pass over `channels` unsaid.
    """
    periods = periods_of(reference)
    found = {"every": None if every is None else f"{as_seconds(every):f}", "timezone": as_zone(timezone)}
    if channels is None and len(periods) == 1:
        return found | {"reference_since": periods[0][0], "reference_until": periods[0][1]}
    return found | {"reference": periods, "channels": None if channels is None else names_of(channels)}


@contextmanager
def explaining_old_aggregators() -> Iterator[None]:
    """Around a request with `reference_of`'s parameters. Only a released aggregator needs reference_until."""
    try:
        yield
    except RefusedError as error:
        if "reference_until" in str(error) and "required" in str(error):
            raise RefusedError(
                "The aggregator is too old for a reference of several periods, and for channels. Upgrade it.",
                error.status,
            ) from None
        raise
