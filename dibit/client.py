"""The client: what it reads from an aggregator. It inherits the rest from management.py."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

from dibit._client.management import Management
from dibit._client.parameters import (
    Duration,
    Healthy,
    Time,
    as_seconds,
    as_time,
    as_zone,
    explaining_old_aggregators,
    in_zone,
    names_of,
    periods_of,
    reference_of,
    window_of,
)
from dibit_aggregator.answers import serialize
from dibit_aggregator.answers.changes.results import Changes
from dibit_aggregator.answers.covariance.estimate import Estimate
from dibit_aggregator.answers.covariance.hermitian import ComplexEstimate
from dibit_aggregator.answers.covariance.series import Series
from dibit_aggregator.answers.peers.results import Peers
from dibit_aggregator.answers.spectra.spectrum import Spectrum
from dibit_aggregator.answers.spectra.track import Track
from dibit_protocol.errors import ProtocolError
from dibit_protocol.names import public
from dibit_sensor.delivery.connection import segment, stream_path

__all__ = ["Client", "Duration", "Time"]


@public
class Client(Management):
    """An aggregator, seen from outside.

    Times are datetimes, ISO 8601, seconds since 1970, or such as "-1h" and "now" by the aggregator's clock.

    >>> import dibit
    >>> client = dibit.Client(url)
    >>> client.create_array("bridge", {"north": ["n1", "n2"], "south": ["s1"]})
    >>> client.estimate("bridge", last="15m").channels
    ['n1', 'n2', 's1']
    """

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
        params = window_of(last, since, until, sensor, centred)
        content = self._connection.request("GET", stream_path(stream, "/estimate"), params=params)
        try:
            estimate = serialize.read(Estimate, content)
        except KeyError as lacking:
            raise ProtocolError(
                f"The answer from {self.url} is not an estimate: it lacks {lacking}."
            ) from None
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
        params = window_of(last, since, until, sensor, centred) | {
            "every": f"{as_seconds(every):f}",
            "packed": True,
            "timezone": as_zone(timezone),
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
        params = window_of(last, since, until, sensor, None)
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
        """The frequency over time of the mode that is at most `within` from `near`: by default, 15% of it.

        Without `every`, the intervals are as short as what is kept allows.
        """
        params = window_of(last, since, until, sensor, None) | {
            "near": near,
            "within": within,
            "every": None if every is None else f"{as_seconds(every):f}",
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
        timezone: str | tzinfo | None = None,
    ) -> dict[str, Any]:
        """Estimates over time, as the history route gives them. `reference` is a window's (since, until).

        With a `timezone`, a text such as "2026-01-31" that has no offset of its own is a local time.
        """
        params = window_of(last, in_zone(since, timezone), in_zone(until, timezone), sensor, centred) | {
            "points": points,
            "eigenvalues": eigenvalues,
            "reference_since": as_time(in_zone(reference[0], timezone)),
            "reference_until": as_time(in_zone(reference[1], timezone)),
        }
        return self._connection.request("GET", stream_path(stream, "/history"), params=params)

    def changes(
        self,
        stream: str,
        reference: Healthy,
        every: Duration | None = None,
        *,
        channels: Sequence[str] | None = None,
        sensitivity: float = 1.0,
        last: Duration | None = None,
        since: Time = None,
        until: Time = None,
        timezone: str | tzinfo | None = None,
        sensor: str | None = None,
    ) -> Changes:
        """Each interval after a healthy `reference`, or in a window, with its score and its causes.

        `reference` is (since, until), or a list of such periods. With `channels`, only those are judged.
        """
        params = window_of(last, since, until, sensor, None) | reference_of(
            reference, every, timezone, channels
        )
        path = stream_path(stream, "/changes")
        if "reference" in params:
            params["reference"] = [f"{start or ''}..{stop}" for start, stop in params["reference"]]
        with explaining_old_aggregators():
            answer = self._connection.request("GET", path, params=params | {"sensitivity": sensitivity})
        return Changes.from_content(answer)

    def peers(
        self, stream: str, *, last: Duration | None = None, since: Time = None, until: Time = None
    ) -> Peers:
        """Each sensor of a pooled stream against the others, worst first. Windows are as for `estimate`."""
        params = window_of(last, since, until, None, None)
        content = self._connection.request("GET", stream_path(stream, "/peers"), params=params)
        return serialize.read(Peers, content)

    def watch(
        self,
        stream: str,
        reference: Healthy,
        every: Duration | None = None,
        *,
        channels: Sequence[str] | None = None,
        name: str = "default",
        consecutive: int = 2,
        sensitivity: float = 1.0,
        sensor: str | None = None,
        each_sensor: bool = False,
        silence: Duration | None = None,
        timezone: str | tzinfo | None = None,
    ) -> dict[str, Any]:
        """Have the aggregator judge all that follows the `reference`, and raise alerts. Returns the watch.

        Saying the same again changes nothing, and other settings edit the watch of that `name`. A sensor
        may be silent for `silence`: by default for `consecutive` intervals, and with 0 for ever.
        """
        body = reference_of(reference, every, timezone, channels) | {
            "consecutive": consecutive,
            "sensitivity": sensitivity,
            "sensor": sensor,
            "each_sensor": each_sensor,
            "silence": None if silence is None else as_seconds(silence),
        }
        with explaining_old_aggregators():
            return self._connection.request(
                "PUT", stream_path(stream, f"/watches/{segment(name)}"), json=body
            )

    def edit_watch(
        self,
        stream: str,
        name: str = "default",
        *,
        reference: Healthy | None = None,
        every: Duration | None = None,
        channels: Sequence[str] | None = None,
        consecutive: int | None = None,
        sensitivity: float | None = None,
        sensor: str | None = None,
        each_sensor: bool | None = None,
        silence: Duration | None = None,
        forget_accepted: bool = False,
        timezone: str | tzinfo | None = None,
    ) -> dict[str, Any]:
        """Change only the settings that are given, and return the watch. Its alerts stay.

        To put a setting back to its default, call `watch` with all the others.
        """
        body = {
            "reference": None if reference is None else periods_of(reference),
            "every": None if every is None else as_seconds(every),
            "channels": None if channels is None else names_of(channels),
            "consecutive": consecutive,
            "sensitivity": sensitivity,
            "sensor": sensor,
            "each_sensor": each_sensor,
            "silence": None if silence is None else as_seconds(silence),
            "forget_accepted": forget_accepted,
            "timezone": as_zone(timezone),
        }
        given = {key: value for key, value in body.items() if value is not None}
        return self._connection.request("PATCH", stream_path(stream, f"/watches/{segment(name)}"), json=given)

    def accept(
        self,
        stream: str,
        since: Time = None,
        until: Time = None,
        name: str = "default",
        *,
        sensor: str | None = None,
        timezone: str | tzinfo | None = None,
    ) -> dict[str, Any]:
        """Add a stretch to a watch's reference, which ends its alert. Returns the watch.

        By default the stretch begins with the alert that fires, and ends with the newest interval. `sensor`
        accepts it for only one of those that the watch judges each by itself.
        """
        start, stop = (None if each is None else str(as_time(each)) for each in (since, until))
        body = {"since": start, "until": stop, "sensor": sensor, "timezone": as_zone(timezone)}
        path = stream_path(stream, f"/watches/{segment(name)}/accept")
        return self._connection.request("POST", path, json=body)

    def watches(self, stream: str | None = None) -> list[dict[str, Any]]:
        """The watches of one stream or of all, each with its state, score and causes."""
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
        path = stream_path(stream, f"/watches/{segment(name)}/scores")
        params = window_of(last, since, until, sensor, None)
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
        """The alerts of one stream or of all, oldest first. `firing` leaves out those that are resolved."""
        path = "/v1/alerts" if stream is None else stream_path(stream, "/alerts")
        params = window_of(last, since, until, None, None) | {"firing": firing}
        return list(self._connection.request("GET", path, params=params)["alerts"])
