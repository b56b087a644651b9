"""Times, durations and windows as users give them, made into the routes' parameters."""

from datetime import datetime, tzinfo
from typing import Any, TypeAlias

from dibit_protocol.errors import InputError
from dibit_protocol.time_text import Duration as Duration
from dibit_protocol.time_text import as_seconds as as_seconds
from dibit_protocol.time_text import parse_zone, show_zone
from dibit_sensor.delivery.connection import segment

Time: TypeAlias = str | float | datetime | None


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


def reference_of(
    reference: tuple[Time, Time], every: Duration | None, timezone: str | tzinfo | None
) -> dict[str, Any]:
    if not isinstance(reference, tuple | list) or len(reference) != 2 or reference[1] is None:
        raise InputError("reference is the healthy period as (since, until). Only since may be None.")
    # As text, which NumPy's numbers become too.
    since, until = (None if each is None else str(as_time(each)) for each in reference)
    width = None if every is None else f"{as_seconds(every):f}"
    return {"reference_since": since, "reference_until": until, "every": width, "timezone": as_zone(timezone)}
