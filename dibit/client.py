"""Reads from an aggregator, and manages its streams and tokens."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields
from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import httpx
import numpy as np

from dibit_aggregator.answers.changes import Changes
from dibit_aggregator.answers.estimate import Estimate
from dibit_aggregator.answers.hermitian import ComplexEstimate
from dibit_aggregator.answers.series import Series
from dibit_aggregator.answers.spectrum import Spectrum
from dibit_aggregator.answers.track import Track
from dibit_aggregator.answers.window import parse_duration
from dibit_protocol.errors import InputError, ProtocolError
from dibit_protocol.header import Scheme
from dibit_protocol.packets.device import Device, Kind
from dibit_sensor.connection import Connection, segment, stream_path

Time: TypeAlias = str | float | datetime | None
Duration: TypeAlias = str | float | timedelta

_DURATIONS = ("resolution", "metrics")


def _time(moment: Time) -> str | float | None:
    return moment.timestamp() if isinstance(moment, datetime) else moment


def _device_path(name: str) -> str:
    return f"/v1/devices/{segment(name)}"


def _seconds(duration: Duration) -> float:
    if isinstance(duration, timedelta):
        return duration.total_seconds()
    return parse_duration(duration) if isinstance(duration, str) else float(duration)


def _choice(
    last: Duration | None, since: Time, until: Time, sensor: str | None, centred: bool | None
) -> dict[str, Any]:
    return {
        "last": None if last is None else f"{_seconds(last):f}",
        "since": _time(since),
        "until": _time(until),
        "sensor": sensor,
        "centred": centred,
    }


def _zone(timezone: str | tzinfo | None) -> str | None:
    return None if timezone is None else str(timezone).removeprefix("UTC") or None


def _against(
    reference: tuple[Time, Time], every: Duration | None, timezone: str | tzinfo | None
) -> dict[str, Any]:
    if not isinstance(reference, tuple | list) or len(reference) != 2 or reference[1] is None:
        raise InputError("reference is the healthy period as (since, until). Only since may be None.")
    # As text, which NumPy's numbers become too.
    since, until = (None if each is None else str(_time(each)) for each in reference)
    width = None if every is None else f"{_seconds(every):f}"
    return {"reference_since": since, "reference_until": until, "every": width, "timezone": _zone(timezone)}


class Client:
    """An aggregator, seen from outside. Times are datetimes, ISO 8601 or seconds since 1970.

    >>> import dibit
    >>> client = dibit.Client(url)
    >>> client.create_array("bridge", {"north": ["n1", "n2"], "south": ["s1"]})
    >>> client.estimate("bridge", last="15m").channels
    ['n1', 'n2', 's1']
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        ca: str | Path | None = None,
        timeout: float = 150.0,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        self._connection = Connection(url, token, ca=ca, timeout=timeout, transport=transport)
        self.url = self._connection.url

    def estimate(
        self,
        stream: str,
        *,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        sensor: str | None = None,
        centred: bool | None = None,
    ) -> Estimate:
        """The estimate from every row acknowledged so far, or from those of a window or of one sensor."""
        params = _choice(last, since, until, sensor, centred)
        content = self._connection.request("GET", stream_path(stream, "/estimate"), params=params)
        # An earlier release gives fewer fields.
        found = {field.name: content[field.name] for field in fields(Estimate) if field.name in content}
        if lacking := [
            field.name for field in fields(Estimate) if field.name not in found and field.default is MISSING
        ]:
            raise ProtocolError(f"The answer from {self.url} is not an estimate: it lacks {lacking[0]!r}.")
        for name in ("mean", "covariance", "standard_error", "counts"):
            found[name] = np.array(found[name], dtype=np.int64 if name == "counts" else np.float64)
        found["span"] = found.get("span") and tuple(found["span"])
        estimate = Estimate(**found)
        return ComplexEstimate.of(estimate) if content.get("hermitian") else estimate

    def series(
        self,
        stream: str,
        every: Duration,
        *,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        timezone: str | tzinfo | None = None,
        sensor: str | None = None,
        centred: bool | None = None,
    ) -> Series:
        """An estimate for each interval of `every`, counted from midnight in `timezone` or in UTC.

        With a `timezone`, a text such as "2026-01-31" that has no offset of its own is a local time too.
        """
        params = _choice(last, since, until, sensor, centred) | {
            "every": f"{_seconds(every):f}",
            "timezone": _zone(timezone),
        }
        return Series.from_content(
            self._connection.request("GET", stream_path(stream, "/series"), params=params)
        )

    def spectrum(
        self,
        stream: str,
        *,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        sensor: str | None = None,
    ) -> Spectrum:
        """The cross-spectral matrix of a stream declared with `segment`. Windows are as for `estimate`."""
        params = _choice(last, since, until, sensor, None)
        return Spectrum.from_content(
            self._connection.request("GET", stream_path(stream, "/spectrum"), params=params)
        )

    def track(
        self,
        stream: str,
        near: float,
        every: Duration | None = None,
        *,
        within: float | None = None,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        sensor: str | None = None,
    ) -> Track:
        """The frequency over time of the mode that lies `near` this one, and `within` that far, or 15%.

        Without `every`, the intervals are as short as what is kept allows.
        """
        params = _choice(last, since, until, sensor, None) | {
            "near": near,
            "within": within,
            "every": None if every is None else f"{_seconds(every):f}",
        }
        return Track.from_content(
            self._connection.request("GET", stream_path(stream, "/spectrum/track"), params=params)
        )

    def resolution(self, stream: str, *, sensor: str | None = None) -> list[dict[str, float]]:
        """How finely the history is kept: `since`, `until` and `resolution` for each stretch."""
        path = stream_path(stream, "/resolution")
        return list(self._connection.request("GET", path, params={"sensor": sensor})["kept"])

    def history(
        self,
        stream: str,
        *,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        sensor: str | None = None,
        centred: bool | None = None,
        points: int = 60,
        eigenvalues: int = 3,
        reference: tuple[Time, Time] = (None, None),
    ) -> dict[str, Any]:
        """Estimates over time, as the history route gives them. `reference` is a window's (since, until)."""
        params = _choice(last, since, until, sensor, centred) | {
            "points": points,
            "eigenvalues": eigenvalues,
            "reference_since": _time(reference[0]),
            "reference_until": _time(reference[1]),
        }
        return self._connection.request("GET", stream_path(stream, "/history"), params=params)

    def changes(
        self,
        stream: str,
        reference: tuple[Time, Time],
        every: Duration | None = None,
        *,
        sensitivity: float = 1.0,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        timezone: str | tzinfo | None = None,
        sensor: str | None = None,
    ) -> Changes:
        """Each interval after a healthy `reference`, or in a window, with its score and its causes."""
        params = _choice(last, since, until, sensor, None) | _against(reference, every, timezone)
        path = stream_path(stream, "/changes")
        return Changes.from_content(
            self._connection.request("GET", path, params=params | {"sensitivity": sensitivity})
        )

    def watch(
        self,
        stream: str,
        reference: tuple[Time, Time],
        every: Duration | None = None,
        *,
        name: str = "default",
        consecutive: int = 2,
        sensitivity: float = 1.0,
        sensor: str | None = None,
        each_sensor: bool = False,
        silence: Duration | None = None,
        timezone: str | tzinfo | None = None,
    ) -> dict[str, Any]:
        """Have the aggregator judge all that follows the `reference`, and raise alerts. Returns the watch.

        Saying the same again changes nothing, and other terms replace the watch of that `name`. A sensor may
        be silent for `silence`: by default for `consecutive` intervals, and with 0 for ever.
        """
        terms = _against(reference, every, timezone) | {
            "consecutive": consecutive,
            "sensitivity": sensitivity,
            "sensor": sensor,
            "each_sensor": each_sensor,
            "silence": None if silence is None else _seconds(silence),
        }
        return self._connection.request("PUT", stream_path(stream, f"/watches/{segment(name)}"), json=terms)

    def watches(self, stream: str | None = None) -> list[dict[str, Any]]:
        """Those of a stream or of all, each with its state, score and causes."""
        path = "/v1/watches" if stream is None else stream_path(stream, "/watches")
        return list(self._connection.request("GET", path)["watches"])

    def unwatch(self, stream: str, name: str = "default") -> None:
        """Delete a watch with its scores and its alerts."""
        self._connection.request("DELETE", stream_path(stream, f"/watches/{segment(name)}"))

    def scores(
        self,
        stream: str,
        name: str = "default",
        *,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        sensor: str | None = None,
    ) -> Changes:
        """The intervals that a watch has judged."""
        path, params = (
            stream_path(stream, f"/watches/{segment(name)}/scores"),
            _choice(last, since, until, sensor, None),
        )
        return Changes.from_content(self._connection.request("GET", path, params=params))

    def alerts(
        self,
        stream: str | None = None,
        *,
        firing: bool = False,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
    ) -> list[dict[str, Any]]:
        """Those of a stream or of all, oldest first. `firing` leaves out those that are resolved."""
        path = "/v1/alerts" if stream is None else stream_path(stream, "/alerts")
        params = _choice(last, since, until, None, None) | {"firing": firing}
        return list(self._connection.request("GET", path, params=params)["alerts"])

    def streams(self) -> list[dict[str, Any]]:
        return list(self._connection.request("GET", "/v1/streams")["streams"])

    def sensors(self, stream: str) -> list[dict[str, Any]]:
        return list(self._connection.request("GET", stream_path(stream, "/sensors"))["sensors"])

    def create_stream(
        self,
        stream: str,
        channels: Sequence[str],
        *,
        scheme: Scheme = "adaptive",
        sample_rate: float | None = None,
        resolution: Duration | None = None,
        metrics: Duration | None = None,
        segment: int | None = None,
        complex: bool = False,
    ) -> None:
        """Declare a pooled stream ahead of its sensors. Declaring it again with more channels extends it.

        `resolution` is a width of time, such as "30m", that is never merged away. `metrics` is a window, such
        as "5m", whose means, variances and correlations /metrics shows; 0 ends that. `segment` also keeps
        spectra, of segments of that many rows. `complex` makes each channel complex.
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
            complex=complex or None,
        )

    def _declare(self, stream: str, declaration: dict[str, Any], **newer: Any) -> None:
        """Release 1.0 would ignore the `newer` fields without a word, so it is asked first what it knows."""
        if newer := {
            name: _seconds(value) if name in _DURATIONS else value
            for name, value in newer.items()
            if value is not None
        }:
            self._connection.request("GET", "/v1/about")
        self._connection.request("PUT", stream_path(stream), json=declaration | newer)

    def create_array(
        self,
        stream: str,
        sensors: Mapping[str, Sequence[str]],
        *,
        scheme: Scheme = "adaptive",
        sample_rate: float | None = None,
        wait: Duration = 300,
        max_waiting: int | None = None,
        resolution: Duration | None = None,
        metrics: Duration | None = None,
        segment: int | None = None,
        complex: bool = False,
    ) -> None:
        """Declare which sensor owns which channels. Declaring it again with more of either extends it.

        Rows wait for a silent sensor for `wait`, or until more than `max_waiting` of them do. The other
        options are those of `create_stream`.
        """
        if any(isinstance(channels, str) for channels in sensors.values()):
            raise InputError('Each sensor needs a list of channels, as in {"north": ["n1", "n2"]}.')
        declaration = {
            "sensors": {sensor: list(channels) for sensor, channels in sensors.items()},
            "scheme": scheme,
            "sample_rate": sample_rate,
            "wait": _seconds(wait),
            "max_waiting": max_waiting,
        }
        self._declare(
            stream,
            declaration,
            resolution=resolution,
            metrics=metrics,
            segment=segment,
            complex=complex or None,
        )

    def delete_stream(self, stream: str) -> None:
        """Delete a stream with all its history. Its running sensors get an error."""
        self._connection.request("DELETE", stream_path(stream))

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
        """Register a sensor that sends packets. Doing so again with the same terms gives the same device.

        `units` is what one count is worth, for all channels or for each. `kind` follows the stream's scheme,
        or else is "budget". `horizon` and `c` are the online kind's.
        """
        if isinstance(channels, str):
            raise InputError(f'channels is a list of names, such as ["{channels}"].')
        terms = {
            "stream": stream,
            "channels": list(channels),
            "sample_rate": np.asarray(sample_rate).tolist(),
            "units": (np.asarray(units) if np.ndim(units) else np.full(len(channels), units)).tolist(),
            "kind": kind,
            "key": f"{key:x}" if isinstance(key, int) else key,
            "horizon": horizon,
            "c": c,
        }
        given = {term: value for term, value in terms.items() if value is not None}
        return Device.model_validate(self._connection.request("PUT", _device_path(name), json=given))

    def device(self, name: str) -> Device:
        return Device.model_validate(self._connection.request("GET", _device_path(name)))

    def devices(self, stream: str | None = None) -> list[dict[str, Any]]:
        """Each device with what has come from it: `rows`, `lost_rows`, `repeats`, `refused` and more."""
        return list(self._connection.request("GET", "/v1/devices", params={"stream": stream})["devices"])

    def remove_device(self, name: str) -> None:
        """The rows that it has sent stay in its stream."""
        self._connection.request("DELETE", _device_path(name))

    def send_packet(self, name: str, packet: bytes, *, age: float = 0) -> int:
        """Pass on a packet that came `age` seconds ago. Returns its rows, or 0 if it was counted before."""
        if not isinstance(packet, bytes | bytearray | memoryview):
            raise InputError(f"A packet is bytes, not {type(packet).__name__}.")
        path, params = f"{_device_path(name)}/packets", {"age": round(age, 3) or None}
        answer = self._connection.request("POST", path, params=params, body=bytes(packet), expect="rows")
        return int(answer["rows"])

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
