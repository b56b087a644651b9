"""The most work that one read may claim.

A declared resolution lets a history grow without end, and a window may ask for all of it. So what a window
holds is counted before it is read. The totals of all time are kept ready, and need no limit.
"""

import math

from dibit_aggregator.answers.window import Window
from dibit_aggregator.fold.moments import size_in_bytes
from dibit_aggregator.store.catalog import Stream
from dibit_aggregator.store.db import Connection
from dibit_aggregator.store.history import buckets, contents, counting
from dibit_aggregator.store.history.buckets import WHOLE
from dibit_protocol.errors import InputError

# Two years of half hours at 64 channels.
MOST_BYTES = 4 * 10**9
# However small they are, each is listed in memory. This is two years of minutes.
_MOST_BUCKETS = 1_100_000
# Twice what a stream of any width keeps at the least, so that this much can always be read.
_FEWEST = 32
# Entries of covariance, and intervals, in a series. A full one takes some 300 MB to serve.
_SERIES_ENTRIES = 2**22
_SERIES_INTERVALS = 200_000
# Each point of a history takes a decomposition, at a cost of channels³. This is 1,000 points of 256 channels.
_HISTORY_WORK = 2**34
# Each interval of a track takes one at every frequency, at a cost that goes roughly by a spectrum's bytes.
_TRACK_BYTES = 2 * 10**9
TRACK_INTERVALS = 20_000
# Correlations of all sensors together, when they are compared. That many take some 300 MB.
_PEERS_PAIRS = 2**21


def is_total(window: Window, sensor: str | None) -> bool:
    return window == Window() and sensor is None


def check_moments(connection: Connection, stream: Stream, window: Window, sensor: str | None) -> None:
    """Refuse a window that holds too many buckets."""
    most = _most_buckets(size_in_bytes(len(stream.channels)))
    _check(connection, stream, window, sensor, contents.MOMENTS, most)


def check_metrics(connection: Connection, stream: Stream, window: Window, streams: int) -> None:
    """A scrape is one read, which that many streams share evenly."""
    most = MOST_BYTES // streams // size_in_bytes(len(stream.channels))
    _check(connection, stream, window, None, contents.MOMENTS, most, "Declare a shorter one for metrics.")


def check_sensors(stream: Stream, count: int) -> None:
    """Refuse to read that many buckets of a stream's sensors."""
    most = min(_most_buckets(size_in_bytes(len(stream.channels))), _MOST_BUCKETS)
    if count > most:
        raise InputError(
            f'The sensors of "{stream.name}" have over {most:,} buckets in the window, which is more than '
            "this read may merge. Narrow it with last, or with since and until."
        )


def can_compare_pairs(stream: Stream, sensors: int) -> bool:
    return sensors * math.comb(len(stream.channels), 2) <= _PEERS_PAIRS


def check_spectra(connection: Connection, stream: Stream, window: Window, sensor: str | None) -> None:
    if stream.spectral:
        _check(connection, stream, window, sensor, contents.SPECTRA, _most_buckets(stream.spectral.size))


def _most_buckets(size: int) -> int:
    return max(MOST_BYTES // size, _FEWEST)


def _check(
    connection: Connection,
    stream: Stream,
    window: Window,
    sensor: str | None,
    content: str,
    most: int,
    remedy: str = "Narrow it with since and until, and read it in parts.",
) -> None:
    most = min(most, _MOST_BUCKETS)
    # No bucket is narrower than a second, so a short window needs no counting.
    if window.until - window.since < most:
        return
    of = buckets.find_series(connection, stream.id, sensor or WHOLE, content)
    if of and counting.has_more_than(connection, of, window.since, window.until, most):
        raise InputError(
            f'The window holds over {most:,} buckets of the {content} of "{stream.name}", which is more than '
            f"this read may merge. {remedy}"
        )


def series_intervals(stream: Stream) -> int:
    return min(max(_SERIES_ENTRIES // len(stream.channels) ** 2, 2), _SERIES_INTERVALS)


def history_points(stream: Stream) -> int:
    return max(_HISTORY_WORK // len(stream.channels) ** 3, _FEWEST // 2)


def track_intervals(spectrum_bytes: int) -> int:
    """Of those that have segments."""
    return min(max(_TRACK_BYTES // spectrum_bytes, _FEWEST), TRACK_INTERVALS)
