"""What is remembered of one boot of a device: when its rows were taken, and what some packets looked like."""

import zlib

from pydantic import BaseModel

from dibit_aggregator.fold.retention import UNSET_CLOCK
from dibit_protocol.coding import times
from dibit_protocol.frame import Frame
from dibit_protocol.packets.device import Device
from dibit_protocol.values import MAX_TIME

# A boot's earliest packets and its latest are known by their bytes, this many of each.
_KNOWN = 8
# A packet is late if it comes this many seconds after its last row was due.
_LATE = 2.0
# A sample clock may run this much slower than its rate without making its packets late.
_DRIFT = 0.001
# A queue is draining if its packets come in less than this share of the time that their rows took.
_DRAINING = 0.98


class Boot(BaseModel):
    end: int = 0
    """The number after the highest row so far, which has the times `taken` and `received`."""
    taken: float = 0
    received: float = 0
    late: bool = False
    interval: float | None = None
    """Seconds from one packet to the next."""
    digests: dict[int, int] = {}
    reused: bool = False
    """Two packets have claimed one row, so an unfamiliar one can't be trusted to be a repeat."""

    def recognises(self, frame: Frame) -> bool | None:
        """Whether it equals the packet that was counted at its row, if that is remembered."""
        return self.digests[frame.row] == zlib.crc32(frame.data) if frame.row in self.digests else None

    def admit(self, frame: Frame, device: Device, received: float) -> Frame:
        """The frame with its times."""
        self.digests[frame.row] = zlib.crc32(frame.data)
        if len(self.digests) > 2 * _KNOWN:
            del self.digests[sorted(self.digests)[_KNOWN]]
        rate, form = device.sample_rate, times.Form.EVEN
        if frame.end > self.end:
            self._advance(frame, rate, received)
        if device.shared_clock and UNSET_CLOCK <= frame.row / rate <= frame.end / rate <= MAX_TIME:
            first, last, form = frame.row / rate, (frame.end - 1) / rate, form | times.Form.GIVEN
        else:
            last = max(min(self.taken - (self.end - frame.end) / rate, received), 0)
            first = max(last - (frame.rows - 1) / rate, 0)
        return frame.model_copy(update={"times": times.SPAN.pack(first, last), "clock": bytes([form])})

    def _advance(self, frame: Frame, rate: float, received: float) -> None:
        """A packet that waited in a queue is timed by the sample rate, from those that came before it.

        If the next is late too and the queue isn't draining, then there is none: the device has paused, or
        is slower than its rate. Arrival is then the better guide.
        """
        lasted, waited = (frame.end - self.end) / rate, received - self.received
        due = self.taken + lasted * (1 + _DRIFT)
        late = self.end > 0 and received > due + _LATE and waited >= _DRAINING * lasted
        paused = late and self.late
        self.interval = frame.rows / rate * (max(waited / lasted, 1) if paused else 1)
        self.taken = received if paused or not self.end else min(due, received)
        self.end, self.received, self.late = frame.end, received, late
