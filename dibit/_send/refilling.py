"""Sends those of a recording's rows that lie in periods which were erased from the stream.

A row belongs to the last erasure that covers it, and each erasure has a run of its own. So the same command
counts nothing twice, even after a further erasure.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dibit._send.contents import Fingerprint, arranged, extents_of
from dibit._send.destination import Destination, Label, Sensors, identity
from dibit._send.row_times import Timeline
from dibit._send.sending import Delivery, Omitted, Sent, default_name, keys_of, numbered
from dibit_protocol.errors import InputError
from dibit_protocol.values import Indices
from dibit_sensor.recordings import Chunk, ReadOptions, Recording, open_recording


def refill(source: str, options: ReadOptions, to: Destination, opened: Callable[[Recording], None]) -> Sent:
    with open_recording(source, options) as recording:
        if source == "-" or recording.live:
            raise InputError("--refill reads its rows more than once, so it needs a file.")
        counts = {label: extent.rows for label, extent in extents_of(recording.parts()).items()}
        opened(recording)
        to.check_rate(recording)
        name = default_name(source) if to.name is None else to.name
        key = keys_of(to, recording, Fingerprint(recording.content()), options)[0]
        file = Delivery(key, key, name, recording.channels, counts, {label: Omitted() for label in counts})
        return summed(refill_file(to, recording, file, erasures_of(to)), source, to)


def erasures_of(to: Destination) -> list[dict[str, Any]]:
    return list((to.ask("/erasures") or {}).get("erasures", []))


def refill_file(
    to: Destination, recording: Recording, file: Delivery, erasures: list[dict[str, Any]]
) -> list[Sent]:
    if not recording.time_column and to.start is None:
        raise InputError(f"{recording.name} has no times, so --refill needs --start and --sample-rate.")
    refilling = _Refill(to, recording, file, erasures)
    return [refilling.send(erasure) for erasure in refilling.erasures_with_rows()]


def summed(sent: list[Sent], source: str, to: Destination) -> Sent:
    if not sent:
        raise InputError(
            f'No row of {source} lies in a period that was erased from "{to.stream}" for its sensor. '
            f"Check --sensor, and the times against `dibit streams erasures {to.stream}`."
        )
    total, earlier, _, size = map(sum, zip(*sent, strict=True))
    return Sent(total, earlier, sent[0].channels, size)


class _Refill:
    def __init__(
        self, to: Destination, recording: Recording, file: Delivery, erasures: list[dict[str, Any]]
    ) -> None:
        self._to = to
        self._recording = recording
        self._file = file
        self._erasures = erasures
        self._timeline = Timeline(to, recording, max(file.counts.values()))
        self._timeline.begin(None, resumed=False)

    def erasures_with_rows(self) -> list[int]:
        found = {owner for *_, owners in self._parts() for owner in np.unique(owners).tolist()}
        return sorted(found - {-1})

    def _parts(self) -> Iterator[tuple[Label, int, Chunk, Indices]]:
        """A label, the first row's number, the rows, and for each the place of its erasure, or -1."""
        file = self._file
        self._timeline.rewind()
        for label, first, chunk in numbered(self._recording.parts(), file.counts):
            times = self._timeline.times(label, chunk)
            assert times is not None
            sensor = file.sensor if label is None else self._to.name_for(label)
            owners = np.full(len(times), -1, dtype=np.int64)
            for place, erasure in enumerate(self._erasures):
                if erasure["sensor"] in (None, sensor):
                    owners[(times >= erasure["since"]) & (times < erasure["until"])] = place
            owners[~file.omitted[label].kept(first, first + len(times))] = -1
            rows = arranged(chunk.rows, file.own or self._recording.channels, file.channels)
            yield label, first, Chunk(rows, times), owners

    def send(self, erasure: int) -> Sent:
        file = self._file
        run = identity(hashlib.sha256(file.key), self._erasures[erasure]["erased_at"])
        settings = self._timeline.settings | {"max_delay": None}
        taken = 0
        with Sensors(self._to, self._recording, file.sensor, run, file.channels, **settings) as sensors:
            for label, first, chunk, owners in self._parts():
                if count := int(np.count_nonzero(owners == erasure)):
                    sensors.add(label, first, chunk, owners == erasure)
                    taken += count
        count = taken - sensors.mistimed_rows
        earlier = min(sum(sensors.earlier.values()), count) if sensors.bytes_sent else count
        return Sent(count, earlier, len(file.channels), sensors.bytes_sent)
