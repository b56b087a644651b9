"""A reference as users name it: the periods in which a stream was healthy, and the channels to judge."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from dibit_aggregator.answers.shapes import Period
from dibit_aggregator.answers.window import Window
from dibit_protocol.errors import InputError
from dibit_protocol.parts import part_names
from dibit_protocol.time_text import parse_zone
from dibit_protocol.values import MAX_TIME, Indices, listing

MOST_PERIODS = 100


def joined(periods: Iterable[Period]) -> list[Period]:
    """In order of time, with those that overlap or touch made one.

    >>> joined([(5, 9), (0, 2), (2, 3), (6, 7)])
    [(0, 3), (5, 9)]
    """
    found: list[Period] = []
    for since, until in sorted(periods):
        if found and since <= found[-1][1]:
            found[-1] = found[-1][0], max(found[-1][1], until)
        else:
            found.append((since, until))
    return found


class Reference(NamedTuple):
    periods: list[Period]
    """In order of time, and apart from each other."""
    channels: list[str] | None = None
    """None is all of them."""

    @classmethod
    def parse(
        cls,
        periods: Sequence[tuple[str | None, str | None]],
        channels: Sequence[str] | None = None,
        timezone: str | None = None,
    ) -> Self:
        if len(periods) > MOST_PERIODS:
            raise InputError(f"A reference has at most {MOST_PERIODS} periods, not {len(periods):,}.")
        windows = [Window.parse(None, since, until, parse_zone(timezone)) for since, until in periods]
        if not windows or any(each.until == MAX_TIME for each in windows):
            raise InputError("The reference needs an end. Give the time up to which the stream was healthy.")
        if channels is not None and not channels:
            raise InputError("channels names no channel. Leave it out to judge them all.")
        return cls(
            joined((float(each.since), float(each.until)) for each in windows),
            None if channels is None else sorted(set(channels)),
        )

    @property
    def extent(self) -> Period:
        """From the beginning of its first period to the end of its last."""
        return self.periods[0][0], self.periods[-1][1]

    def places(self, present: Sequence[str]) -> Indices:
        """Of its channels among those of a stream. A complex channel's name stands for both its parts."""
        if self.channels is None:
            return np.arange(len(present))
        place_of = {name: place for place, name in enumerate(present)}
        found = set()
        for channel in self.channels:
            names = [channel] if channel in place_of else part_names([channel])
            if not place_of.keys() >= set(names):
                raise InputError(
                    f"The stream has no channel {listing([channel])}; it has {listing(list(present))}."
                )
            found |= {place_of[name] for name in names}
        return np.array(sorted(found))
