"""The JSON in which The Things Stack and ChirpStack 4 hand on a LoRaWAN uplink, by MQTT or webhook."""

import base64
import json
from datetime import datetime
from typing import Any, NamedTuple

from dibit_protocol.errors import ProtocolError


class Uplink(NamedTuple):
    device: str
    packet: bytes
    received: float | None = None
    """When the network had it, in seconds since 1970."""


def as_event(message: bytes) -> dict[str, Any] | None:
    """The JSON object that a message is, if it is one."""
    try:
        event = json.loads(message.decode())
    except (ValueError, RecursionError):
        return None
    return event if isinstance(event, dict) else None


def read_event(event: dict[str, Any], port: int | None = None) -> Uplink | None:
    """None for what holds no packet: a join, an uplink of MAC commands alone, or one on another `port`."""
    try:
        # Fields that are zero or empty may be left out.
        if "end_device_ids" in event:
            name = event["end_device_ids"]["device_id"]
            uplink = event.get("uplink_message") or {}
            data = uplink.get("frm_payload")
            used = uplink.get("f_port")
            received = _seconds(uplink.get("received_at")) or _seconds(event.get("received_at"))
        else:
            name = event["deviceInfo"]["deviceName"]
            data = event.get("data")
            used = event.get("fPort")
            received = _server_time(event.get("rxInfo")) or _seconds(event.get("time"))
        if not data or not used or port not in (None, used):
            return None
        if isinstance(name, str):
            return Uplink(name, base64.b64decode(data, validate=True), received)
    except (KeyError, TypeError, AttributeError, ValueError):
        pass
    raise ProtocolError(
        "This is no event of The Things Stack, with end_device_ids.device_id and uplink_message.frm_payload "
        "in base64, nor one of ChirpStack 4, with deviceInfo.deviceName and data."
    )


def _server_time(receptions: Any) -> float | None:
    """When ChirpStack itself first had the uplink. The event's `time` may be a gateway's, and far off."""
    if not isinstance(receptions, list):
        return None
    moments = [_seconds(each.get("nsTime")) for each in receptions if isinstance(each, dict)]
    return min(filter(None, moments), default=None)


def _seconds(moment: Any) -> float | None:
    """A packet is worth having even without its time."""
    try:
        parsed = datetime.fromisoformat(moment)
        # A year before 2000 is an unset clock, or a zero that was written out.
        return parsed.timestamp() if parsed.tzinfo and parsed.year >= 2000 else None
    except (TypeError, ValueError, OverflowError):
        return None
