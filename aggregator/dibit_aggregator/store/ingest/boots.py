"""What is remembered of one boot of a device: its times, its pauses, and what some packets looked like.

A frame's rows are numbered as its packet's, plus one for each pause before them that only arrivals have
shown. That row never comes, so no segment of a spectrum reaches across the pause.
"""

import zlib
from typing import Any

from pydantic import BaseModel, model_validator

from dibit_aggregator.fold.retention import UNSET_CLOCK
from dibit_aggregator.store.ingest.arrivals import Pause, Timing
from dibit_aggregator.store.ingest.doubts import Doubt
from dibit_aggregator.store.ingest.pauses import Rhythm, told_pause
from dibit_protocol.coding import times
from dibit_protocol.frame import Frame
from dibit_protocol.kinds.packet import Packet
from dibit_protocol.packets.device import Device
from dibit_protocol.values import MAX_TIME

# Packets that are known by their bytes: a boot's earliest, which a device that reuses the boot sends first,
# its latest, which a link repeats, and some between them that lie ever further apart.
_EARLIEST, _BETWEEN, _LATEST = 64, 24, 8
# Packets that may be missing between two of one series.
_MOST_LOST = 16


class Boot(BaseModel):
    timing: Timing = Timing()
    digests: dict[int, int] = {}
    reused: tuple[float, float] | None = None
    """When packets first and last claimed used rows. An unfamiliar one then can't pass for a repeat."""
    unknown: tuple[float, int] | None = None
    """When the last series of repeats began that weren't known by their bytes, and the row after them."""
    dated: bool = False
    """Its rows' numbers give their times."""
    told: int | None = None
    """What its highest packet told of pauses."""
    lowest: tuple[int, int | None] | None = None
    """With a shared clock, the lowest packet's first row, and what that told of pauses."""
    rhythm: Rhythm = Rhythm()
    paused_rows: int = 0
    sleep: float = 0
    """Seconds of its last pause, for as long as another is to be expected."""
    woke: float = 0

    @model_validator(mode="before")
    @classmethod
    def _from_version_2(cls, stored: Any) -> Any:
        if "end" not in stored:
            return stored
        reused = (stored["received"], stored["received"]) if stored["reused"] else None
        rhythm = {"woke": stored["end"]}
        return {"timing": stored, "digests": stored["digests"], "reused": reused, "rhythm": rhythm}

    @property
    def interval(self) -> float:
        """The most seconds from one packet to the next that are no cause for alarm."""
        return max(self.timing.interval or 0, self.sleep)

    @property
    def doubts(self) -> list[Doubt]:
        return [] if self.dated else self.timing.doubts(self._tells_pauses)

    @property
    def _tells_pauses(self) -> bool:
        return self.told is not None or self.rhythm.regular

    def recognises(self, frame: Frame) -> bool | None:
        """Whether it equals the packet that was counted at its row, if that is remembered."""
        return self.digests[frame.row] == zlib.crc32(frame.data) if frame.row in self.digests else None

    def note_unknown(self, packet: Packet, received: float) -> None:
        self.unknown = self._series_began(packet, received), packet.end

    def note_reuse(self, packet: Packet, received: float) -> None:
        """The packets that led up to it then passed for repeats wrongly."""
        first, last = self.reused or (self._series_began(packet, received), received)
        self.reused = min(first, received), max(last, received)

    def _series_began(self, packet: Packet, received: float) -> float:
        if self.unknown is None:
            return received
        began, end = self.unknown
        return began if 0 <= packet.row - end <= _MOST_LOST * packet.rows else received

    def admit(self, packet: Packet, device: Device, received: float, now: float) -> Frame:
        """The packet as a frame, with its times and its numbers in the run."""
        self._remember(packet)
        rate = device.sample_rate
        if device.shared_clock:
            self._extend_down(packet)
        if packet.end > self.timing.end:
            self._advance(packet, device, received, now)
            last = self.timing.taken
        else:
            last = self.timing.time_of_straggler(packet.end, rate, received)
            if self.reused:
                # It may be of the later start, and only fit a hole of the earlier.
                self.timing.doubt(last, last, received - last)

        form = times.Form.EVEN
        if device.shared_clock and UNSET_CLOCK <= packet.row / rate <= packet.end / rate <= MAX_TIME:
            self.dated = True
            form |= times.Form.GIVEN
            period = packet.row / rate, (packet.end - 1) / rate
        else:
            period = max(last - (packet.rows - 1) / rate, 0), max(last, 0)
        # An array's rows are paired by their numbers.
        row = packet.row if device.shared_clock else packet.row + self.timing.wakings_before(packet.row)
        return packet.model_copy(
            update={"row": row, "times": times.PERIOD.pack(*period), "clock": bytes([form])}
        )

    def is_pause(self, packet: Packet, device: Device) -> bool:
        """Whether the packet tells that no rows were taken between the highest so far and its own."""
        gap = packet.row - self.timing.end
        return gap > 0 and self._told_pause(packet, device) == gap

    def _told_pause(self, packet: Packet, device: Device) -> int:
        told = packet.heading.paused
        if told is None or (device.shared_clock and not self.timing.end):
            return 0
        gap = packet.row - self.timing.end
        return told_pause(gap, self.told, told, next_row=packet.row, may_restart=device.shared_clock)

    def _advance(self, packet: Packet, device: Device, received: float, now: float) -> None:
        timing, rate = self.timing, device.sample_rate
        paused = self._told_pause(packet, device)
        self.told = packet.heading.paused
        if not timing.end:
            self.rhythm.woke = packet.row
        elif self.told is None:
            paused = self.rhythm.paused(timing.end, packet.row, packet.rows)
        self.paused_rows += paused

        gap = packet.row - timing.end
        taken_before = timing.taken
        wakings_before = timing.waking_count
        timing.advance(packet.row, packet.end, rate, received, pause=self._known_of(paused, device), now=now)
        if timing.waking_count > wakings_before:
            self.sleep = timing.taken - taken_before
            self.woke = timing.taken
            self.paused_rows += 0 if device.shared_clock else 1
        elif paused:
            self.sleep = (min(paused, gap) + packet.rows) / rate
            self.woke = timing.taken
        elif timing.taken - self.woke > 10 * self.sleep:
            self.sleep = 0

    def _known_of(self, paused: int, device: Device) -> Pause:
        if not self._tells_pauses:
            # A shared clock may stop while its array sleeps, so its count can't rule a pause out.
            return Pause.COUNTED if device.shared_clock else Pause.UNTOLD
        if paused == 1:
            return Pause.OF_ANY_LENGTH
        return Pause.COUNTED if paused else Pause.NONE

    def _extend_down(self, packet: Packet) -> None:
        """A shared clock's run begins at its lowest row, so a straggler below that opens a gap."""
        if self.lowest is None and self.timing.end:
            return
        if self.lowest is not None:
            row, told = self.lowest
            if packet.row > row:
                return
            if told is not None:
                gap = row - packet.end
                self.paused_rows += told_pause(
                    gap, packet.heading.paused, told, next_row=row, may_restart=True
                )
        self.lowest = packet.row, packet.heading.paused

    def _remember(self, packet: Packet) -> None:
        self.digests[packet.row] = zlib.crc32(packet.data)
        if len(self.digests) > _EARLIEST + _BETWEEN + _LATEST:
            rows = sorted(self.digests)

            def gap_without(at: int) -> float:
                return (rows[at + 1] - rows[0]) / (rows[at - 1] - rows[0])

            del self.digests[rows[min(range(_EARLIEST, len(rows) - _LATEST), key=gap_without)]]
