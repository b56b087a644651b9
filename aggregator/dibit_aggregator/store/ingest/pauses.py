"""How much of a gap in a device's row numbers is a pause, and how much a loss. No SQL."""

from pydantic import BaseModel

from dibit_protocol.packets.layout import PAUSE_MODULUS

# Two sleeps of one device differ by at most this share.
_ALIKE = 0.05
# A gap shorter than this many packets is never taken for a sleep.
_FEWEST_PACKETS = 4
# A link that works for less than one part in this many is rarer than a node that sleeps for so long.
_SLEEP_RATIO = 20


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
