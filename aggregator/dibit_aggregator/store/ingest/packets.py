"""A packet's part of an append: it becomes a frame of its boot's run, with times, or is a repeat."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from sqlalchemy import Connection

from dibit_aggregator.store import device_warnings, devices
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.device_warnings import DeviceWarning
from dibit_aggregator.store.ingest import ledger
from dibit_aggregator.store.ingest.boots import Boot
from dibit_aggregator.store.ingest.runs import Run
from dibit_protocol.codec import check_frame
from dibit_protocol.errors import ProtocolError, RefusedError
from dibit_protocol.frame import Frame
from dibit_protocol.header import Header
from dibit_protocol.packets.device import Device


class Arrival(NamedTuple):
    """A packet for the commit thread."""

    device: Device
    packet: bytes
    received: float

    @property
    def run(self) -> bytes:
        """Units are no part of it, so that correcting them can't make a packet count again."""
        boot = b"" if self.device.shared_clock else self.packet[4:6]
        identity = self.device.model_dump_json(include={"name", "key", "kind", "channels", "sample_rate"})
        return hashlib.blake2b(identity.encode() + boot, digest_size=16).digest()


class Appending(Protocol):
    """What packets need of the append that they are part of."""

    def find_stream(self, name: str) -> Stream: ...

    def find_run(self, stream: Stream, key: bytes) -> Run | None: ...

    def check_room(self, stream: Stream, run: Run | None, header: Header, fresh: Sequence[Frame]) -> None: ...

    def open_run(self, stream: Stream, key: bytes, header: Header, row: int) -> Run: ...

    def record(self, stream: Stream, run: Run, channels: int, fresh: Sequence[Frame], size: int) -> None:
        """Store the frames, and all that has changed in the run."""


class PacketIntake:
    """For one transaction, which holds the locks of its packets' streams."""

    def __init__(self, connection: Connection, appending: Appending, now: float) -> None:
        self._connection = connection
        self._appending = appending
        self._now = now
        self._owners: dict[str, devices.Registered] = {}

    def accept(self, arrival: Arrival) -> int:
        """The rows that it adds: 0 for a repeat."""
        sent = arrival.device
        owner = self._owners.get(sent.name) or devices.require(self._connection, sent.name, sent.stream)
        if owner.device.model_copy(update={"next_boot": sent.next_boot}) != sent:
            raise RefusedError(f'The device "{sent.name}" has just been registered anew. Try again.', 429)
        self._owners[sent.name] = owner
        try:
            rows = self._count(owner, arrival)
        except (ProtocolError, RefusedError) as error:
            if not isinstance(error, RefusedError) or error.status != 429:
                owner.counts.refused += 1
                owner.counts.last_refusal = str(error)
            raise
        if rows:
            owner.counts.packets += 1
        else:
            owner.counts.repeats += 1
        return rows

    def save(self) -> None:
        for owner in self._owners.values():
            owner.save_counts(self._connection)

    def _count(self, owner: devices.Registered, arrival: Arrival) -> int:
        device = owner.device
        stream = self._appending.find_stream(device.stream)
        header = device.run_header(complex=stream.options.complex)
        number, packet = device.read(arrival.packet)
        check_frame(packet, header)
        run = self._appending.find_run(stream, arrival.run)
        boot = Boot.model_validate_json(run.progress or "{}") if run else Boot()
        warnings = _warnings(device, boot)
        try:
            opening = ledger.find_opening(
                self._connection, owner, run.id if run else 0, boot, packet, arrival.received
            )
        except RefusedError:
            if run:
                self._keep(run, device, boot, warnings)
                self._appending.record(stream, run, len(header.channels), [], 0)
            raise
        if opening:
            self._appending.check_room(stream, run, header, [packet])

        if run is None:
            run = self._appending.open_run(stream, arrival.run, header, 0)
            # What a radio link adds to a packet is unknown here.
            run.wire_count = None
            # A boot counts from 0, but a shared clock ran before the device did.
            run.first_row = packet.row if device.shared_clock else 0
            owner.counts.next_boot = max(owner.counts.next_boot, number + 1)
        fresh = []
        if opening:
            ledger.fill(self._connection, stream.id, owner, run.id, opening, packet)
            frame = boot.admit(packet, device, arrival.received, self._now)
            fresh.append(frame)
            run.patience = boot.interval
            run.first_row = min(run.first_row, packet.row)
            # A straggler may prove that what was taken for a pause had rows.
            absent = max(run.next_row, frame.end) - run.first_row - run.row_count - frame.rows
            run.paused_rows = min(boot.paused_rows, absent)
        self._keep(run, device, boot, warnings)
        self._appending.record(stream, run, len(header.channels), fresh, len(arrival.packet))
        return packet.rows if opening else 0

    def _keep(self, run: Run, device: Device, boot: Boot, stored_warnings: list[DeviceWarning]) -> None:
        run.progress = boot.model_dump_json(exclude_defaults=True)
        warnings = _warnings(device, boot)
        if warnings != stored_warnings:
            device_warnings.replace(self._connection, run.stream_id, run.id, warnings)


def _warnings(device: Device, boot: Boot) -> list[DeviceWarning]:
    warnings = [DeviceWarning(device.name, "times", *doubt) for doubt in boot.doubts]
    if boot.reused:
        warnings.append(DeviceWarning(device.name, "reused", *boot.reused))
    return warnings
