"""What goes into one fold, and what comes out of it."""

from typing import NamedTuple

from dibit_aggregator.fold.moments import Moments, size_in_bytes
from dibit_aggregator.fold.retention import Periods
from dibit_protocol.coding.times import Stretches
from dibit_protocol.frame import Frame, Part
from dibit_protocol.header import Header
from dibit_protocol.values import MAX_ROW, Floats


class Stored(NamedTuple):
    """A frame from the database. Its rows numbered below `start` are folded already."""

    id: int
    run: int
    header: Header
    frame: Frame
    start: int
    erased_from: int = MAX_ROW
    """Its rows from this number on are not to be folded."""

    @property
    def end(self) -> int:
        """The number after its last row to fold."""
        return min(self.frame.end, self.erased_from)

    def part(self, stop: int) -> Part:
        """What to decode for its unfolded rows numbered below `stop`. It may begin with some folded ones."""
        start = self.start - self.frame.row
        return Part(self.frame, start - start % self.frame.grain, stop - self.frame.row, self.header)


class Batch(NamedTuple):
    """Moments, each with its period and, in a pooled stream, its sensor."""

    moments: Moments
    periods: Periods
    sensors: list[str]
    progress: dict[int, int]
    """By the id of each frame that gave rows, the row number below which it is now folded."""
    timing: Stretches | None = None
    """In an array, the times that its sensors' clocks settled on, by row number."""
    bounds: Floats | None = None
    """In an array, (moments, 2): the lowest and the highest row number of each."""


def most_groups(channels: int) -> int:
    """How many moments a batch may hold, whatever times its frames claim: 64 MiB of them, or four."""
    return max(2**26 // size_in_bytes(channels), 4)
