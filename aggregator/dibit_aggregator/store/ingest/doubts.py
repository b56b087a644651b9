"""The periods in which a boot's rows may be timed wrongly. No SQL."""

from typing import NamedTuple

# Seconds. Minutes are the finest history that is promised for longer than a moment.
TOLERANCE = 60.0
_MOST_DOUBTS = 8


class Doubt(NamedTuple):
    """A period whose rows may be timed wrongly by up to that many `seconds`."""

    earliest: float
    latest: float
    seconds: float

    def is_near(self, other: "Doubt") -> bool:
        return self.earliest - TOLERANCE <= other.latest and other.earliest <= self.latest + TOLERANCE

    def joined(self, other: "Doubt") -> "Doubt":
        return Doubt(
            min(self.earliest, other.earliest),
            max(self.latest, other.latest),
            max(self.seconds, other.seconds),
        )


def with_doubt(doubts: list[Doubt], new: Doubt) -> list[Doubt]:
    """The doubts, oldest first, and one more unless it is tolerable. Joining them keeps them few."""
    if new.seconds <= TOLERANCE:
        return doubts
    if doubts and doubts[-1].is_near(new):
        return [*doubts[:-1], doubts[-1].joined(new)]
    if len(doubts) < _MOST_DOUBTS:
        return [*doubts, new]
    return [doubts[0].joined(doubts[1]), *doubts[2:], new]
