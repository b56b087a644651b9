"""Sends those of a recording's rows that lie in periods which were erased from the stream.

A row belongs to the last erasure that covers it, and each erasure has a run of its own. So the same command
counts nothing twice, even after a further erasure.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dibit._send.destination import Destination, Sensors, identity
from dibit._send.row_times import Timeline
from dibit._send.sending import Sent, default_name
from dibit_protocol.errors import InputError
from dibit_protocol.values import Floats, Indices
from dibit_sensor.recordings import ReadOptions, Recording, open_recording


def refill(source: str, options: ReadOptions, to: Destination, opened: Callable[[Recording], None]) -> Sent:
    with open_recording(source, options) as recording:
        if source == "-" or recording.live:
            raise InputError("--refill reads its rows more than once, so it needs a file.")
        rows = Counter[str | None]()
        for label, chunk in recording.parts():
            rows[label] += len(chunk.rows)
        opened(recording)
        if not recording.time_column and to.start is None:
            raise InputError(f"{recording.name} has no times, so --refill needs --start and --sample-rate.")
        to.check_rate(recording)
        name = default_name(source) if to.name is None else to.name
        file = _Refill(to, recording, name, max(rows.values()))
        run = identity(recording.digest(), *to.choices(recording.channels, options))
        sent = [file.send(erasure, run) for erasure in file.erasures_with_rows()]
    if not sent:
        raise InputError(
            f'No row of {source} lies in a period that was erased from "{to.stream}" for its sensor. '
            f"Check --sensor, and the times against `dibit streams erasures {to.stream}`."
        )
    total, earlier, _, size = map(sum, zip(*sent, strict=True))
    return Sent(total, earlier, len(recording.channels), size)


class _Refill:
    def __init__(self, to: Destination, recording: Recording, name: str, rows: int) -> None:
        self._to, self._recording, self._name = to, recording, name
        self._timeline = Timeline(to, recording, rows)
        self._timeline.begin(None, resumed=False)
        self._erasures: list[dict[str, Any]] = (to.ask("/erasures") or {}).get("erasures", [])
        is_array = (to.ask() or {}).get("kind") == "array"
        self._keeps_numbers = is_array and not (to.settings | self._timeline.settings).get("sample_rate")

    def erasures_with_rows(self) -> list[int]:
        found = {owner for *_, owners in self._parts() for owner in np.unique(owners).tolist()}
        return sorted(found - {-1})

    def _parts(self) -> Iterator[tuple[str | None, Floats, Floats, Indices]]:
        """A label, rows and times, and for each row the place of its erasure, or -1."""
        self._timeline.rewind()
        for label, chunk in self._recording.parts():
            times = self._timeline.times(label, chunk)
            assert times is not None
            sensor = self._name if label is None else self._to.name_for(label)
            owners = np.full(len(times), -1, dtype=np.int64)
            for place, erasure in enumerate(self._erasures):
                if erasure["sensor"] in (None, sensor):
                    owners[(times >= erasure["since"]) & (times < erasure["until"])] = place
            yield label, chunk.rows, times, owners

    def send(self, erasure: int, file_run: bytes) -> Sent:
        run = identity(hashlib.sha256(file_run), self._erasures[erasure]["erased_at"])
        settings = self._timeline.settings
        number = self._to.settings.get("first_row", 0)
        taken = Counter[str | None]()
        read = Counter[str | None]()
        with Sensors(self._to, self._recording, self._name, run, **settings, max_delay=None) as sensors:
            for label, rows, times, owners in self._parts():
                chosen = np.flatnonzero(owners == erasure)
                for some in np.split(chosen, np.flatnonzero(np.diff(chosen) > 1) + 1) if len(chosen) else []:
                    if self._keeps_numbers:
                        sensors[label].skip_to(number + read[label] + int(some[0]))
                    sensors[label].add_many(rows[some], times[some])
                taken[label] += len(chosen)
                read[label] += len(rows)
        count = taken.total() - sensors.mistimed_rows
        earlier = min(sum(sensors.earlier.values()), count) if sensors.bytes_sent else count
        return Sent(count, earlier, len(self._recording.channels), sensors.bytes_sent)
