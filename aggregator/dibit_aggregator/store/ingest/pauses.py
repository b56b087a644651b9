"""A device's pauses: how much of a gap in its row numbers is no loss, and when it usually sleeps. No SQL."""

from pydantic import BaseModel

from dibit_protocol.packets.layout import PAUSE_MODULUS

# Two sleeps of one device differ by at most this share.
_ALIKE = 0.05
# A gap shorter than this many packets is never taken for a sleep.
_FEWEST_PACKETS = 4
# A link that works for less than one part in this many is rarer than a node that sleeps for so long.
_SLEEP_RATIO = 20
# Halfway from one burst, or one sleep, to two.
_UNUSUAL = 1.5
# A timer's silences differ by less than this share and these seconds, and those that events end seldom do.
_REGULAR, _JITTER = 0.01, 2.0


def told_pause(gap: int, before: int | None, after: int, *, next_row: int, may_restart: bool) -> int:
    """The paused rows in the `gap` below `next_row`, from what the packets `before` and `after` it tell."""
    lost = (gap - after + (before or 0)) % PAUSE_MODULUS
    if after == before and lost:
        return 0
    if may_restart and (lost > gap or lost >= PAUSE_MODULUS // 2):
        # The count began anew, so only the rows that were taken since then are known to be lost.
        lost = (next_row - after) % PAUSE_MODULUS
    return max(gap - lost, 0)


class Rhythm(BaseModel):
    """The sleeps of firmware that only skips over them, which show by coming again and again."""

    sleep: int = 0
    """Rows in the last long gap."""
    woke: int = 0
    """The row after it."""
    regular: bool = False
    exact: bool = True
    """Its sleeps have differed only by whole packets, which were then lost."""

    def paused(self, end: int, start: int, rows: int) -> int:
        """The rows that prove to be paused when a packet of `rows` from `start` follows those below `end`."""
        gap = start - end
        awake = end - self.woke
        if gap < max(_FEWEST_PACKETS * rows, awake):
            return 0
        self.woke = start
        last = self.sleep
        sleeps = max(round(gap / last), 1) if last and self.regular else 1
        alike = abs(gap - sleeps * last) <= _ALIKE * gap
        # Lost packets leave a gap of whole packets, and a link seldom passes a few in a row and no others.
        on_purpose = gap % rows > 0 or rows < awake < gap / _SLEEP_RATIO
        if not alike or not (self.regular or on_purpose):
            self.sleep = gap
            self.regular = False
            return 0

        excess = gap - sleeps * last
        self.exact = self.exact and excess % rows == 0
        lost = max(excess, 0) if self.exact else (sleeps - 1) * awake
        paused = gap - lost
        if not self.regular:
            paused += min(last, gap) if self.exact else last
        if sleeps == 1:
            self.sleep = gap - lost
        self.regular = True
        return paused


class Schedule(BaseModel):
    """The sleeps that only arrivals have shown, and the bursts between them."""

    resumed: int = 0
    """The first row that came after the last sleep."""
    silences: list[float] = []
    """Seconds without a packet, for each of the last four sleeps."""
    usual_rows: int = 0

    def note_sleep(self, end: int, start: int, silence: float, *, maybe_queued: bool) -> None:
        """It lay between the rows below `end` and those from `start`."""
        if not (maybe_queued and self.holds_several_bursts(end)):
            self.usual_rows = max(self.usual_rows, start - self.resumed)
        self.resumed = start
        self.silences = [*self.silences, silence][-4:]

    def holds_several_bursts(self, end: int) -> bool:
        """Whether the rows since the last sleep are as many, and as late, as if bursts had queued up."""
        if not self.silences:
            return False
        *earlier, last = self.silences
        return end - self.resumed > _UNUSUAL * self.usual_rows and last > _UNUSUAL * min(earlier, default=0)

    def delay(self) -> float:
        """Seconds for which the burst before the last sleep was held up, or 0.

        That shows as a long silence and a short one, which together make two usual ones.
        """
        if len(self.silences) < 4:
            return 0
        before, usual, long, short = self.silences
        slack = _REGULAR * usual + _JITTER
        is_regular = abs(before - usual) <= slack and abs(long + short - 2 * usual) <= slack
        return long - usual if is_regular and long - usual > 2 * slack else 0
