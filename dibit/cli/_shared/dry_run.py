"""`--dry-run`: how a recording is understood, shown with no aggregator."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from dibit.cli._shared.terminal import out, progress_bar, say, table
from dibit_protocol.time_text import show_clock, show_rough_duration
from dibit_protocol.values import listing

if TYPE_CHECKING:
    from dibit_sensor.recordings import Chunk, Recording


def show_reading(recording: "Recording", rate: float | str | None = None, start: float | None = None) -> None:
    """Check all of a file, or what a live source has at hand. `rate` and `start` are those of the flags."""
    say(f"{recording.name}: {recording.format}")
    show_columns(recording.columns)
    try:
        rows = show_channels(recording.channels, _at_hand(recording))
        say()
        first = "The first " if recording.endless else ""
        say(f"{first}{rows.total():,} {'row' if rows.total() == 1 else 'rows'}")
        if None not in rows:
            say(f"Sensors: {listing(list(map(str, rows)), 20)}")
        say(f"Times: {_times(recording, max(rows.values()), rate, start)}")
    finally:
        # A note may well explain an error.
        for note in recording.notes:
            say(f"Note: {note}")
    say("Nothing was sent.")


def show_columns(columns: list[tuple[str, str]]) -> None:
    say()
    lines = [(number, *column) for number, column in enumerate(columns, 1)]
    out.print(table(["", "column", "understood as"], lines, left=3))
    say()


def _at_hand(recording: "Recording") -> Iterator[tuple[str | None, "Chunk"]]:
    rows = 0
    with progress_bar() as progress:
        for label, chunk in recording.parts():
            yield label, chunk
            rows += len(chunk.rows)
            progress("Checking", recording.progress())
            has_all_at_hand = recording.pivoted or rows + recording.skipped >= recording.surveyed
            if recording.endless and has_all_at_hand:
                break


def show_channels(channels: list[str], parts: Iterable[tuple[str | None, "Chunk"]]) -> Counter[str | None]:
    """Print each channel's values in brief, and return how many rows each sensor has."""
    import numpy as np

    rows: Counter[str | None] = Counter()
    missing = np.zeros(len(channels), dtype=np.int64)
    low, high = np.full((2, len(channels)), np.nan)
    for label, chunk in parts:
        rows[label] += len(chunk.rows)
        missing += np.isnan(chunk.rows).sum(axis=0)
        low = np.fmin(low, np.fmin.reduce(chunk.rows))
        high = np.fmax(high, np.fmax.reduce(chunk.rows))
    lines = zip(channels, missing.tolist(), low.tolist(), high.tolist(), strict=True)
    out.print(table(["channel", "missing", "least", "greatest"], lines))
    return rows


def _times(recording: "Recording", rows: int, rate: float | str | None, start: float | None) -> str:
    begins = "" if start is None else f"{show_clock(start, fraction=True)} UTC"
    if recording.time_column:
        return f"{recording.period}, to be moved to {begins}" if begins else str(recording.period)
    if rate == "stream":
        return "by the stream's rate, which only the aggregator knows"
    known = float(rate or recording.rate or 0)
    if not known:
        return "none, so rows get the time of sending. To give them times, pass --sample-rate and --start."
    length = show_rough_duration((rows - 1) / known)
    return (
        f"{length} from {begins}, {known:,g} rows per second"
        if begins
        else f"{length}, {known:,g} rows per second"
    )
