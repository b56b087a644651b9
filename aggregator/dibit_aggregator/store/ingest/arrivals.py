"""When a boot's rows were taken, as far as their numbers and their packets' arrival tell. No SQL.

Invariants:

- Rows are timed from earlier ones by the sample rate, and no later than their arrival.
- A packet that comes later than that has waited in a queue, or follows a pause that the device didn't tell
  of. Its rows are timed at once, by the likelier cause, as a read may follow at any moment.
- Where a device tells of its pauses, the rows between two of them are evenly timed, however slowly they come.
- Rows lie within a doubt if arrivals suggest that they were timed wrongly by more than TOLERANCE.
"""

from enum import Enum, auto
from typing import NamedTuple

from pydantic import BaseModel

from dibit_aggregator.store.ingest.doubts import TOLERANCE, Doubt, with_doubt
from dibit_aggregator.store.ingest.pauses import Schedule

# A packet is late if it comes this many seconds after its last row was due.
_LATE = 2.0
# More seconds than a link's jitter.
_LONG = 10.0
# A sample clock may run this much slower than its rate without making its packets late.
_DRIFT = 0.001
# The same for the oscillator that times a sleep.
_SLEEP_DRIFT = 0.05
# A queue is draining if its packets come in less than this share of the time that their rows took.
_DRAINING = 0.98
# A sample clock may run this much faster than its rate without seeming to be a queue that drains.
_FAST = 0.1
# Outages are short beside the time that a device has been running. A sleep is this many times longer.
_SLEEP_RATIO = 20
# Lateness beyond this share of a packet's own duration is more than a slow sample clock explains.
_SLOW = 0.25
# More packets than a node holds back in a burst. Beyond them, it is slower than its rate.
_MOST_BUFFERED = 128
_MOST_WAKINGS = 8


class Pause(Enum):
    """What is known of a pause between two packets, before their arrivals are looked at."""

    NONE = auto()
    COUNTED = auto()
    """If there was one, the rows' numbers went on through it."""
    OF_ANY_LENGTH = auto()
    UNTOLD = auto()


class Waking(NamedTuple):
    """A pause that arrivals have shown. It follows the rows below `end`, whose last has the time `taken`."""

    end: int
    taken: float


class Timing(BaseModel):
    end: int = 0
    """The number after the highest row so far, which has the times `taken` and `received`."""
    taken: float = 0
    received: float = 0
    held: float = 0
    """Seconds for which that packet waited behind the first of its burst. They are no part of `received`."""
    buffered: int = 0
    """Packets in a row that came more slowly than their rows were taken, with no pause between them."""
    late: bool = False
    """Its packet was late, and did not come from a draining queue."""
    interval: float | None = None
    """Seconds from one packet to the next."""
    backwards: bool = False
    """Its packet was said to have come before the rows ahead of it were taken."""
    behind_since: float | None = None
    """The time from which rows have been timed as if they came from a queue, until that has drained."""
    ahead: float = 0
    """Seconds by which rows have lately come faster than they can have been taken."""
    most_ahead: float = 0
    usual_ahead: float = 0
    """The most of `ahead` since the last waking, and between that and the one before."""
    sleeps: bool = False
    guessed: bool = False
    """The last waking may yet turn out to have been a queue."""
    schedule: Schedule = Schedule()
    wakings: list[Waking] = []
    waking_count: int = 0
    settled_doubts: list[Doubt] = []

    def doubts(self, tells_pauses: bool) -> list[Doubt]:
        """Until a queue has drained, it may have been a pause, unless the device would have told of that."""
        if self.behind_since is None or self._lag <= TOLERANCE or tells_pauses:
            return self.settled_doubts
        return [*self.settled_doubts, Doubt(self.behind_since, self.received, self._lag)]

    def wakings_before(self, row: int) -> int:
        return self.waking_count - sum(waking.end > row for waking in self.wakings)

    def time_of_straggler(self, end: int, rate: float, received: float) -> float:
        """The time of the last row of a packet that others have overtaken."""
        anchors = [*self.wakings, Waking(self.end, self.taken)]
        anchor = next(each for each in anchors if each.end >= end)
        taken = min(anchor.taken - (anchor.end - end) / rate, received)
        if anchor == anchors[0] and self.waking_count > len(self.wakings):
            self.doubt(taken, taken, received - taken)
        return taken

    def advance(
        self, start: int, end: int, rate: float, received: float, *, pause: Pause, now: float
    ) -> None:
        """Time the packet of the rows from `start` to `end`, which are the highest so far."""
        if self.behind_since is None and self._lag > _LATE:
            # Version 2 kept no doubts, so any of the boot's rows may have fallen behind.
            self.behind_since = self.taken - self.end / rate
        self.interval = (end - start) / rate
        lasted = (end - self.end) / rate
        waited = received - self.received - self.held
        is_slow = self.end > 0 and pause is Pause.NONE and waited > (1 + _SLOW) * lasted
        self.buffered = self.buffered + 1 if is_slow else 0
        if 0 < self.buffered <= _MOST_BUFFERED:
            self.interval *= waited / lasted
            self._follow(end, lasted, waited)
            return

        due = self.taken + lasted * (1 + _DRIFT)
        # One gateway's clock may be wrong. If the next packet agrees with it, ours was.
        self.backwards = received < self.taken - TOLERANCE and not self.backwards
        if not self.end:
            taken = received
        elif self.backwards:
            taken = min(due, now)
            self.doubt(self.taken, taken, self.taken - received)
            received = max(taken, self.received)
        elif received <= due + _LATE:
            taken = self._time_of_prompt(end, rate, due, received)
        else:
            taken = self._time_of_late(start, end, rate, due, received, pause)

        if self.guessed and self.schedule.holds_several_bursts(end):
            fell_asleep, silence = self.wakings[-1].taken, self.schedule.silences[-1]
            if received - fell_asleep < silence + TOLERANCE:
                self.doubt(fell_asleep, received, silence)
        if received - taken <= _LATE:
            self.behind_since = None
        elif self.behind_since is None:
            self.behind_since = taken
        self.end = end
        self.taken = taken
        self.received = received
        self.held = 0

    def _follow(self, end: int, lasted: float, waited: float) -> None:
        """Take a packet that had to wait its turn as if it had come as promptly as the one before it."""
        self.end = end
        self.taken += lasted
        self.received += lasted
        self.held += waited - lasted
        if self.behind_since is None:
            self.behind_since = self.taken

    @property
    def _lag(self) -> float:
        return self.received - self.taken

    def _time_of_prompt(self, end: int, rate: float, due: float, received: float) -> float:
        self.late = False
        waited = max(received - self.received, 0)
        early = max(due - received, 0)
        self.ahead = max(self.ahead + early - _FAST * waited, 0)
        self.most_ahead = max(self.most_ahead, self.ahead)
        if early > waited:
            # Rows can't come faster than they are taken, so those before them had waited somewhere.
            self.doubt(received - self.ahead, received, self.ahead)

        unusual = self.ahead - 2 * self.usual_ahead
        if self.guessed and early and unusual > _LATE:
            before = self.wakings[-1]
            queued = min(before.taken + (end - before.end) / rate, received)
            self.doubt(before.taken, received, received - queued)
            if unusual > _LONG:
                self.guessed = self.sleeps = False
                return queued
        return min(due, received)

    def _time_of_late(
        self, start: int, end: int, rate: float, due: float, received: float, pause: Pause
    ) -> float:
        lasted = (end - self.end) / rate
        waited = received - self.received
        lateness = received - due
        was_late = self.late
        self.late = waited >= _DRAINING * lasted
        queued = self.taken + lasted
        if not self.late:
            return queued
        if lateness <= _SLEEP_DRIFT * (start - self.end) / rate:
            self.late = False
            self.ahead = 0
            return received

        # A queue would have drained by now, so the device has paused, or is slower than its rate.
        no_queue = was_late or (self.behind_since is not None and waited - lasted > self._lag / 2 > _LATE)
        awake = (start - (self.wakings[-1].end if self.wakings else 0)) / rate
        untold_sleep = pause is Pause.UNTOLD and lateness > _SLEEP_RATIO * awake
        likely_pause = self.sleeps or untold_sleep or pause is Pause.OF_ANY_LENGTH
        woke = lateness > max(_LONG, _SLOW * lasted)
        if not no_queue and not (likely_pause and woke):
            return queued

        if self.behind_since is not None:
            self.doubt(self.behind_since, self.received, self._lag)
        self.interval = (end - start) / rate * max(waited / lasted, 1)
        if woke:
            self._wake(start, waited)
        return received

    def _wake(self, start: int, silence: float) -> None:
        # A shorter silence may lie within a burst that is sent slowly.
        if silence > TOLERANCE:
            self.schedule.note_sleep(self.end, start, silence, maybe_queued=self.guessed)
            if delay := self.schedule.delay():
                was_due = self.wakings[-1].taken + self.schedule.silences[-2] - delay
                self.doubt(was_due, self.received, delay)
        self.wakings = [*self.wakings, Waking(self.end, self.taken)][-_MOST_WAKINGS:]
        self.waking_count += 1
        self.sleeps = self.guessed = True
        # A burst that lost packets shows less than is usual.
        self.usual_ahead = max(self.most_ahead, min(self.usual_ahead, TOLERANCE))
        self.ahead = self.most_ahead = 0

    def doubt(self, earliest: float, latest: float, seconds: float) -> None:
        self.settled_doubts = with_doubt(self.settled_doubts, Doubt(earliest, latest, seconds))
