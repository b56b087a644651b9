"""Sends those of a recording's rows that lie in periods which were erased from the stream.

A row belongs to the last erasure that covers it, and each erasure has a run of its own. So the same command
counts nothing twice, even after a further erasure, or once the file has grown beyond the period.
"""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dibit._send import runs
from dibit._send.contents import Fingerprint, arranged, extents_of
from dibit._send.destination import Destination, Label, Sensors, identity
from dibit._send.row_times import Timeline
from dibit._send.sending import Delivery, Omitted, Sent, default_name, keys_of, numbered
from dibit._send.state import State
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_clock
from dibit_protocol.values import Indices
from dibit_sensor.delivery.delivery import log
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

    def _run(self, erasure: dict[str, Any]) -> bytes:
        """It follows from the rows up to the period's end. Those in it may be the same for idle devices."""
        if self._to.start is not None:
            # A start such as -1h gives other times on each run.
            return identity(hashlib.sha256(self._file.key), erasure["erased_at"])
        hashes: dict[str, hashlib._Hash] = defaultdict(hashlib.sha256)
        for label, first, (rows, times) in numbered(self._recording.parts(), self._file.counts):
            assert times is not None
            earlier = np.flatnonzero(times < erasure["until"])
            if len(earlier):
                table = np.column_stack([first + earlier, times[earlier], rows[earlier]])
                hashes[label or ""].update(table.tobytes())
        digests = sorted((label, each.hexdigest()) for label, each in hashes.items())
        choices = self._to.choices(self._recording.channels, ReadOptions())
        return identity(hashlib.sha256(), digests, erasure["erased_at"], *choices)

    def _claim(self, erasure: dict[str, Any], run: bytes) -> bool:
        """Record this path's run. False, with a warning, if other content there has refilled the period."""
        to, name = self._to, self._recording.name
        choices = to.choices([], ReadOptions())
        subject = "refill", to.stream, erasure["erased_at"], str(Path(name).absolute()), choices
        state = State(to.settings.get("spool"), *subject)
        earlier = state.load()
        if earlier not in (None, run.hex()) and runs.states(to, bytes.fromhex(earlier), self._file.counts):
            log.warning(
                "%s has changed since it refilled %s to %s UTC, so those rows are not sent again. To replace "
                "them, erase that period again. If these are other rows, give the file another name.",
                name,
                show_clock(erasure["since"]),
                show_clock(erasure["until"]),
            )
            return False
        # A file that stays as it is needs no record.
        with suppress(OSError):
            state.save(run.hex())
        return True

    def send(self, erasure: int) -> Sent:
        file = self._file
        run = self._run(self._erasures[erasure])
        if not self._claim(self._erasures[erasure], run):
            count = sum(int(np.count_nonzero(owners == erasure)) for *_, owners in self._parts())
            return Sent(count, count, len(file.channels), 0)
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
