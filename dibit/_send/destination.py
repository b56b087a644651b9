"""Where a recording goes: a stream, through one sensor or through one for each of its devices."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dibit_protocol.errors import InputError, RefusedError
from dibit_protocol.messages import RUN_ID_BYTES
from dibit_protocol.time_text import parse_duration
from dibit_protocol.values import Flags, printable
from dibit_sensor.delivery.connection import Connection, stream_path
from dibit_sensor.delivery.retrying import persistently
from dibit_sensor.recordings import Chunk, ReadOptions, Recording
from dibit_sensor.sensor import Sensor

# Each sensor has a thread and a connection.
MAX_SENSORS = 200
# Jitter and gaps blur the rate that a file's first rows show. A spectrum warns of a smaller difference.
_RATE_TOLERANCE = 0.1

Label: TypeAlias = str | None
"""What a row has in --sensor-column, or None without that flag."""


@dataclass
class Destination:
    """`settings` are the Sensor's. `tell` is given lines for the user."""

    url: str
    stream: str
    name: str | None
    settings: dict[str, Any]
    start: float | None = None
    resolution: str | None = None
    segment: int | None = None
    tell: Callable[[str], None] = field(default=lambda _: None)

    def choices(self, channels: list[str], options: ReadOptions) -> tuple[object, ...]:
        """The choices that go into a run's id beside the content. Stored ids depend on the first four."""
        # With the scheme in it, asking for another scheme is refused instead of being called done.
        scheme = self.settings.get("scheme", "adaptive")
        others = {name: getattr(options, name) for name in ("sheet", "every", "name_column", "sensor_column")}
        if (options.name_column or "").lower() == "none":
            del others["name_column"]
        others["resample"] = self.settings.get("resample")
        given = [(name, value) for name, value in others.items() if value]
        return sorted(channels), self.name, self.settings.get("first_row", 0), scheme, *given

    def name_for(self, label: str) -> str:
        """The sensor of a label. With --sensor, the labels of two files can be told apart."""
        return printable(".".join(filter(None, (self.name, label))))[:100].strip() or "unlabelled"

    def declare(self, recording: Recording, channels: list[str] | None = None) -> None:
        """Make the stream ahead of its sensors, if more is asked of it than they can say."""
        if self.resolution is None and self.segment is None:
            return
        from dibit.client import Client

        channels = channels or recording.channels
        asked = {"resolution": self.resolution and parse_duration(self.resolution), "segment": self.segment}
        stream = self.ask() or {}
        if all(value in (None, stream.get(name)) for name, value in asked.items()):
            return
        with Client(self.url, self.settings.get("token"), ca=self.settings.get("ca")) as client:
            if stream.get("kind") == "array":
                owners = self._owners(stream)
                former = stream.get("former_names", {})
                present = {former.get(name, name) for name in channels}
                # A file whose channels no sensor owns is about to be refused, and must change nothing.
                if any(present <= set(owned) for owned in owners.values()):
                    client.create_array(self.stream, owners, resolution=self.resolution, segment=self.segment)
                return
            client.create_stream(
                self.stream,
                channels,
                scheme=self.settings.get("scheme", "adaptive"),
                sample_rate=stream.get("sample_rate") or (self._rate(recording) if self.segment else None),
                resolution=self.resolution,
                segment=self.segment,
            )

    def _owners(self, array: Mapping[str, object]) -> dict[str, list[str]]:
        """Each sensor's channels, which it takes to declare an array again."""
        way_out = "Give --resolution and --segment to dibit streams create-array."
        # `keep` came with the release that leaves what a declaration omits as it is.
        if "keep" not in array:
            raise InputError(
                f'"{self.stream}" is an array, and this aggregator would reset its other options. {way_out}'
            )
        try:
            listed = self.ask("/sensors") or {"sensors": []}
        except RefusedError as error:
            if error.status != 403:
                raise
            raise InputError(
                f'"{self.stream}" is an array, and this token may not read who owns its channels. {way_out}'
            ) from None
        return {each["sensor"]: each["channels"] for each in listed["sensors"]}

    def spool_for(self, label: Label) -> Path | None:
        if not (spool := self.settings.get("spool")):
            return None
        return Path(spool) if label is None else Path(spool, identity(hashlib.sha256(), label).hex())

    def empty_spools(self, labels: Iterable[Label]) -> None:
        """Deliver what an earlier command left, so that the aggregator knows how far each run has come."""
        names = ("token", "ca", "close_timeout", "request_timeout")
        settings = {name: self.settings[name] for name in names if name in self.settings}
        for spool in filter(None, map(self.spool_for, labels)):
            # The sensor that sends rows meets the same refusal, and reports it.
            with suppress(RefusedError):
                if spool.exists():
                    Sensor(self.url, self.stream, ["none"], spool=spool, **settings).close()

    def rows_by_sensor(self) -> dict[str, int]:
        """Empty also where the token may not read it."""
        try:
            listed = self.ask("/sensors") or {"sensors": []}
        except RefusedError:
            return {}
        return {each["sensor"]: each["rows"] for each in listed["sensors"]}

    def check_rate(self, recording: Recording) -> None:
        """Refuse a recording whose rows the stream's spectra would take for those of another rate."""
        own = recording.rate or recording.period.rate()
        if not own or self.settings.get("resample"):
            return
        # Rows without times are given those of --sample-rate, whatever the file says.
        if self.settings.get("sample_rate") and not recording.time_column:
            return
        stream = self.ask() or {}
        rate = stream.get("sample_rate")
        if rate and stream.get("segment") and not math.isclose(own, rate, rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f'{recording.name} has {own:g} rows per second, and "{self.stream}" keeps spectra at '
                f"{rate:g}. Pass --sample-rate stream --resample, or send it to another stream."
            )

    def _rate(self, recording: Recording) -> float | None:
        given = self.settings.get("sample_rate")
        rate = given if isinstance(given, int | float) else recording.rate or recording.period.rate()
        self.tell(
            f"Spectra take the rate to be {rate:g} rows per second."
            if rate
            else "No steady rate shows, so spectra are in cycles per row. For hertz, pass --sample-rate."
        )
        return rate

    def ask(self, rest: str = "", **query: str) -> dict[str, Any] | None:
        """The answer at the stream's path plus `rest`, or None for a 404. Retries for `close_timeout`."""
        patience = self.settings.get("close_timeout", 30.0)
        token, ca, timeout = (self.settings.get(name) for name in ("token", "ca", "request_timeout"))
        with closing(Connection(self.url, token, ca=ca, timeout=timeout or 60)) as link:
            path = stream_path(self.stream, rest)
            try:
                return persistently(lambda: link.request("GET", path, params=query), patience)
            except RefusedError as error:
                if error.status == 404:
                    return None
                raise


def identity(digest: "hashlib._Hash", *choices: object) -> bytes:
    """A run id that follows from content and choices, and not from a file's name or the seed."""
    digest.update(ascii(choices).encode())
    return digest.digest()[:RUN_ID_BYTES]


def run_of_label(run: bytes, label: Label) -> bytes:
    return run if label is None else identity(hashlib.sha256(run), label)


class Sensors(ExitStack):
    """A recording's sensors by label, each opened when it is first needed. With a `run`, they carry it on."""

    def __init__(
        self,
        to: Destination,
        recording: Recording,
        name: str | None,
        run: bytes | None,
        channels: list[str] | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        self._channels = channels or recording.channels
        self._to = to
        self._recording = recording
        self._name = name
        self._run = run
        self._settings = to.settings | settings
        self._open: dict[str | None, Sensor] = {}
        # The rows of each that the aggregator had counted before.
        self.earlier: dict[str | None, int] = {}

    @property
    def bytes_sent(self) -> int:
        return sum(sensor.bytes_sent for sensor in self._open.values())

    @property
    def mistimed_rows(self) -> int:
        return sum(sensor.mistimed_rows for sensor in self._open.values())

    def counted(self, label: str | None) -> int:
        """The rows of this sensor that the aggregator had before it was opened."""
        self._sensor(label)
        return self.earlier[label]

    def __getitem__(self, label: str | None) -> Sensor:
        return self._sensor(label)

    def add(self, label: Label, first: int, chunk: Chunk, kept: Flags) -> None:
        """Take the `kept` rows of a chunk that begins at the sensor's row `first`, each under its number."""
        sensor = self._sensor(label)
        edges = np.flatnonzero(np.diff(kept, prepend=False, append=False)).tolist()
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            number = self._settings.get("first_row", 0) + first + start
            # With a sample rate, the rows' times give them their numbers.
            if not self._settings.get("sample_rate") and number > sensor.next_row:
                sensor.skip_to(number)
            sensor.add_many(chunk.rows[start:stop], None if chunk.times is None else chunk.times[start:stop])

    def _sensor(self, label: str | None) -> Sensor:
        if label not in self._open:
            check_sensors(len(self._open) + 1)
            if not self._open:
                self._to.declare(self._recording, self._channels)
            name = self._name if label is None else self._to.name_for(label)
            settings: dict[str, Any] = self._settings | {"spool": self._to.spool_for(label)}
            sensor = Sensor(self._to.url, self._to.stream, self._channels, name, **settings)
            self._open[label] = self.enter_context(sensor)
            self.earlier[label] = sensor.resume(run_of_label(self._run, label)) if self._run else 0
        return self._open[label]


def check_sensors(count: int) -> None:
    if count > MAX_SENSORS:
        raise InputError(
            f"--sensor-column has over {MAX_SENSORS} different labels. Give the column that names the "
            "devices, or split the file."
        )
