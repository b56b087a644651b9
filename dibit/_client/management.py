"""The half of the client that manages streams, devices and tokens."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import unquote

import httpx
import numpy as np

from dibit._client.parameters import Duration, Time, as_seconds, as_time, as_zone, device_path
from dibit_protocol.errors import DibitError, DibitWarning, InputError, RefusedError
from dibit_protocol.header import Scheme
from dibit_protocol.packets.device import Device, Kind
from dibit_sensor.delivery.connection import Connection, segment, stream_path

_DURATIONS = ("resolution", "keep", "metrics")


class _Suggesting(Connection):
    """Where a stream doesn't exist, it suggests the nearest of those that the caller may see."""

    def request(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        try:
            return super().request(method, path, **options)
        except RefusedError as error:
            if error.status == 404 and str(error).startswith("There is no stream") and "/streams/" in path:
                nearest = self._nearest(unquote(path.split("/")[3]))
                if nearest is not None:
                    raise RefusedError(f'{error} Did you mean "{nearest}"?', 404) from None
            raise

    def _nearest(self, name: str) -> str | None:
        try:
            known = {
                each["stream"].casefold(): each["stream"]
                for each in super().request("GET", "/v1/streams")["streams"]
            }
        except DibitError:
            return None
        matches = get_close_matches(name.casefold(), known, 1)
        return known[matches[0]] if matches else None


class Management:
    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        ca: str | Path | None = None,
        timeout: float = 150.0,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._connection = _Suggesting(url, token, ca=ca, timeout=timeout, transport=transport)
        self.url = self._connection.url

    def streams(self) -> list[dict[str, Any]]:
        return list(self._connection.request("GET", "/v1/streams")["streams"])

    def sensors(self, stream: str) -> list[dict[str, Any]]:
        return list(self._connection.request("GET", stream_path(stream, "/sensors"))["sensors"])

    def create_stream(
        self,
        stream: str,
        channels: Sequence[str],
        *,
        scheme: Scheme | None = None,
        sample_rate: float | None = None,
        resolution: Duration | None = None,
        metrics: Duration | None = None,
        segment: int | None = None,
        complex: bool | None = None,
        keep: Duration | None = None,
        shorten: bool = False,
    ) -> None:
        """Declare a pooled stream ahead of its sensors. Declaring it again with more channels extends it.

        `resolution`, such as "30m", keeps history at least that fine: for good, or for `keep`, such as "90d".
        A shorter `keep` than was declared before counts only with `shorten`. `metrics` is a window, such as
        "5m", whose means, variances and correlations /metrics shows; 0 ends that. `segment` also keeps
        spectra, of segments of that many rows. `complex` makes each channel complex. An option that is left
        out stays as it is. A new stream is adaptive and real.
        """
        if isinstance(channels, str):
            raise InputError(f'channels is a list of names, such as ["{channels}"].')
        declaration = {"scheme": scheme, "sample_rate": sample_rate}
        self._declare(
            stream,
            declaration,
            channels=list(channels),
            resolution=resolution,
            metrics=metrics,
            segment=segment,
            complex=complex,
            keep=keep,
            shorten=shorten or None,
        )

    def _declare(self, stream: str, declaration: dict[str, Any], **newer: Any) -> None:
        """Release 1.0 would ignore the `newer` fields without a word, so it is asked first what it knows."""
        given = {
            name: as_seconds(value) if name in _DURATIONS else value
            for name, value in newer.items()
            if value is not None
        }
        if any(value is not False for value in given.values()):
            self._connection.request("GET", "/v1/about")
        given |= {name: value for name, value in declaration.items() if value is not None}
        declared = self._connection.request("PUT", stream_path(stream), json=given)
        if given.get("keep") and "keep" not in declared:
            raise RefusedError(
                f"The aggregator at {self.url} is too old for keep: it has declared the stream, and keeps "
                "its resolution for good. Upgrade it.",
                409,
            )

    def create_array(
        self,
        stream: str,
        sensors: Mapping[str, Sequence[str]],
        *,
        scheme: Scheme | None = None,
        sample_rate: float | None = None,
        wait: Duration | None = None,
        max_waiting: int | None = None,
        resolution: Duration | None = None,
        metrics: Duration | None = None,
        segment: int | None = None,
        complex: bool | None = None,
        keep: Duration | None = None,
        shorten: bool = False,
    ) -> None:
        """Declare which sensor owns which channels. Declaring it again with more of either extends it.

        Rows wait for a silent sensor for `wait`, which is 5 minutes at first, or until more than
        `max_waiting` of them do; 0 lifts that limit. The other options are those of `create_stream`.
        """
        if any(isinstance(channels, str) for channels in sensors.values()):
            raise InputError('Each sensor needs a list of channels, as in {"north": ["n1", "n2"]}.')
        if wait is None:
            wait = self._wait_to_repeat(stream)
        declaration = {
            "sensors": {sensor: list(channels) for sensor, channels in sensors.items()},
            "scheme": scheme,
            "sample_rate": sample_rate,
            # As text, since the aggregator takes the number 300 for the default that released clients send.
            "wait": None if wait is None else str(as_seconds(wait)),
            "max_waiting": max_waiting,
        }
        self._declare(
            stream,
            declaration,
            resolution=resolution,
            metrics=metrics,
            segment=segment,
            complex=complex,
            keep=keep,
            shorten=shorten or None,
        )

    def _wait_to_repeat(self, stream: str) -> float | None:
        """Releases 1.0 and 1.1, which know no `keep`, reset an array's wait unless it is declared again."""
        try:
            # Past the suggestions, which would list all streams whenever an array is new.
            described = Connection.request(self._connection, "GET", stream_path(stream))
        except RefusedError as error:
            if error.status in (403, 404):
                return None
            raise
        return None if "keep" in described else described.get("wait")

    def erase(
        self,
        stream: str,
        since: Time,
        until: Time,
        sensor: str | None = None,
        dry_run: bool = False,
        *,
        timezone: str | tzinfo | None = None,
    ) -> int:
        """Take a window's rows out of a stream for good, and return their number. Either end may be None.

        `sensor` takes only that one's, in a pooled stream. `dry_run` changes nothing. Edges at which the
        history can't be cut are refused, with some that would do. A DibitWarning tells of what else it costs.
        """
        erased = self._erase(stream, since, until, sensor, dry_run, timezone)
        for warning in erased["warnings"]:
            warnings.warn(warning, DibitWarning, stacklevel=2)
        return int(erased["rows"])

    def _erase(
        self,
        stream: str,
        since: Time,
        until: Time,
        sensor: str | None,
        dry_run: bool,
        timezone: str | tzinfo | None,
    ) -> dict[str, Any]:
        # As text, which NumPy's numbers become too.
        since, until = (None if each is None else str(as_time(each)) for each in (since, until))
        wanted = {"since": since, "until": until, "timezone": as_zone(timezone), "sensor": sensor}
        path = stream_path(stream, "/erasures")
        return self._connection.request("POST", path, json=wanted | {"dry_run": bool(dry_run)})

    def erasures(self, stream: str) -> list[dict[str, Any]]:
        """What was erased, oldest first: `erased_at`, `since`, `until`, `sensor` and `rows`."""
        return list(self._connection.request("GET", stream_path(stream, "/erasures"))["erasures"])

    def delete_stream(self, stream: str) -> None:
        """Delete a stream with all its history. Its running sensors get an error."""
        self._connection.request("DELETE", stream_path(stream))

    def rename_channel(self, stream: str, old: str, new: str) -> None:
        """Rename a channel in the history, the watches and all else. Sensors may go on sending the old name.

        So no other channel can ever take that name.
        """
        self._connection.request(
            "POST", stream_path(stream, "/rename-channel"), json={"old": old, "new": new}
        )

    def retire(self, stream: str, sensor: str) -> None:
        """End the silence alerts of a sensor or a device, and stop an array from waiting for it.

        Its rows stay. It is back as soon as it sends new ones.
        """
        self._connection.request("POST", stream_path(stream, "/retire"), json={"sensor": sensor})

    def add_device(
        self,
        stream: str,
        name: str,
        channels: Sequence[str],
        *,
        sample_rate: float,
        units: float | Sequence[float] = 1,
        kind: Kind | None = None,
        key: int | str | None = None,
        horizon: int | None = None,
        c: float | None = None,
    ) -> Device:
        """Register a sensor that sends packets. Doing so again with the same settings gives the same device.

        `units` is what one count is worth, for all channels or for each. `kind` follows the stream's scheme,
        or else is "budget". `horizon` and `c` are the online kind's.
        """
        if isinstance(channels, str):
            raise InputError(f'channels is a list of names, such as ["{channels}"].')
        settings = {
            "stream": stream,
            "channels": list(channels),
            "sample_rate": np.asarray(sample_rate).tolist(),
            "units": (np.asarray(units) if np.ndim(units) else np.full(len(channels), units)).tolist(),
            "kind": kind,
            "key": f"{key:x}" if isinstance(key, int) else key,
            "horizon": horizon,
            "c": c,
        }
        given = {field: value for field, value in settings.items() if value is not None}
        return Device.model_validate(self._connection.request("PUT", device_path(name), json=given))

    def device(self, name: str) -> Device:
        return Device.model_validate(self._connection.request("GET", device_path(name)))

    def devices(self, stream: str | None = None) -> list[dict[str, Any]]:
        """Each device with what has come from it: `rows`, `lost_rows`, `repeats`, `refused` and more."""
        return list(self._connection.request("GET", "/v1/devices", params={"stream": stream})["devices"])

    def remove_device(self, name: str) -> None:
        """The rows that it has sent stay in its stream."""
        self._connection.request("DELETE", device_path(name))

    def send_packet(self, name: str, packet: bytes, *, age: float = 0) -> int:
        """Pass on a packet that came `age` seconds ago. Returns its rows, or 0 if it was counted before."""
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise InputError(f"A packet is bytes, not {type(packet).__name__}.")
        path = f"{device_path(name)}/packets"
        params = {"age": round(age, 3) or None}
        answer = self._connection.request("POST", path, params=params, body=bytes(packet), expect="rows")
        return int(answer["rows"])

    def mute(self, stream: str, duration: Duration, *, name: str | None = None) -> list[dict[str, Any]]:
        """Hold the notifications of a stream's watches, or of one, and send what still fires at the end.

        Returns the stream's watches, each with its `muted_until`.
        """
        wanted = {"duration": as_seconds(duration), "name": name}
        return list(self._connection.request("PUT", stream_path(stream, "/mute"), json=wanted)["watches"])

    def unmute(self, stream: str, *, name: str | None = None) -> list[dict[str, Any]]:
        """End a mute now. Returns the stream's watches."""
        path = stream_path(stream, "/mute")
        return list(self._connection.request("DELETE", path, params={"name": name})["watches"])

    def receivers(self) -> list[dict[str, Any]]:
        """Where notifications go, each with how many are `waiting`, and its `failure` if it takes none."""
        return list(self._connection.request("GET", "/v1/receivers")["receivers"])

    def create_token(
        self, name: str, access: Literal["read", "write", "read-write"], stream: str | None = None
    ) -> str:
        """Make a token, limited to `stream` if one is given, and return its secret."""
        wanted = {"name": name, "access": access, "stream": stream}
        return str(self._connection.request("POST", "/v1/tokens", json=wanted)["token"])

    def tokens(self) -> list[dict[str, Any]]:
        return list(self._connection.request("GET", "/v1/tokens")["tokens"])

    def revoke_token(self, name: str) -> None:
        self._connection.request("DELETE", f"/v1/tokens/{segment(name)}")

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
