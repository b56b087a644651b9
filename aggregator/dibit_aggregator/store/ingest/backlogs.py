"""How much awaits folding in each stream: when that is too much, and when it is worth a fold.

A stored frame is safe, is smaller than the buckets that it makes, and is folded by the first read that needs
it. So a stream is folded unasked only once its backlog outweighs what any fold costs.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.store.catalog import Stream
from dibit_protocol.errors import RefusedError

# Twelve minutes of 10 channels at 100 rows/s. A read that has to fold this much first is still quick.
_WORTH_A_FOLD = 512 * 2**10
# Folds and other replicas change a backlog too, so it is measured again after every so many bytes.
_UNMEASURED_BYTES = 128 * 2**10
# Seconds between measurements of a backlog that awaits its fold.
_RIPE_PAUSE = 0.01


def least_to_fold(stream: Stream) -> int:
    """The smallest backlog that may be folded without a read.

    A few rows of a wide stream are far smaller than their moments or spectra. Folding them unasked would let
    a small request claim hundreds of megabytes of memory and disk.
    """
    return (size_in_bytes(len(stream.channels)) + (stream.spectral.size if stream.spectral else 0)) // 16


@dataclass(slots=True)
class _Known:
    measured: int
    measured_at: float
    added: int = 0


class Backlogs:
    """For the thread that appends, but for `take_ripe`. `limit` is the most bytes that a backlog may have."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._known: dict[int, _Known] = {}
        self._ripe: dict[int, Stream] = {}
        self._lock = threading.Lock()
        self.added = 0
        """Bytes that this process has added to all of them."""

    def check(self, stream: Stream, measure: Callable[[], int]) -> None:
        """Refuse more frames while the backlog is full."""
        known = self._known.get(stream.id)
        if known is None or self._is_stale(stream, known):
            known = self._known[stream.id] = _Known(measure(), time.monotonic())
        if known.measured + known.added >= self._limit:
            self._hand_over(stream)
            raise RefusedError(
                f'Folding of "{stream.name}" has fallen behind (--max-backlog-bytes). Try later.', 429
            )

    def add(self, stream: Stream, cost: int) -> None:
        known = self._known.get(stream.id) or _Known(0, time.monotonic())
        known.added += cost
        self._known[stream.id] = known
        self.added += cost
        if self._is_ripe(stream, known.measured + known.added):
            self._hand_over(stream)

    def _hand_over(self, stream: Stream) -> None:
        with self._lock:
            self._ripe[stream.id] = stream

    def take_ripe(self) -> list[Stream]:
        """The streams that have become worth a fold since the last call."""
        with self._lock:
            ripe, self._ripe = self._ripe, {}
        return list(ripe.values())

    def _is_stale(self, stream: Stream, known: _Known) -> bool:
        if known.added >= min(_UNMEASURED_BYTES, self._limit // 16):
            return True
        # One that was ripe may well have been folded since.
        is_ripe = self._is_ripe(stream, known.measured + known.added)
        return is_ripe and time.monotonic() - known.measured_at >= _RIPE_PAUSE

    def _is_ripe(self, stream: Stream, cost: int) -> bool:
        return cost >= min(max(_WORTH_A_FOLD, least_to_fold(stream)), self._limit // 4)
