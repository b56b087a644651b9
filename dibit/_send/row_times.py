"""The times that a recording's rows are sent with, where it has none or they count from no date."""

import time
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np

from dibit._send.destination import Destination
from dibit._send.state import State
from dibit_protocol.errors import InputError
from dibit_protocol.time_text import show_clock, show_rough_duration
from dibit_protocol.values import MAX_TIME, Floats
from dibit_sensor.recordings import Chunk, Recording

# Times before 1980 count from when a device was switched on, and are no dates.
RELATIVE = 315_532_800


class Timeline:
    """`settings` has what the Sensor must be given in place of the user's. `rows` is None for a live source.

    With no start, a file's rows end when it is sent, as nothing else is known of when they were measured.
    In an array that would shift the sensors against each other, so there such rows are sent with no times.
    """

    def __init__(self, to: Destination, recording: Recording, rows: int | None) -> None:
        self.settings: dict[str, Any] = {}
        self._to = to
        self._start = to.start
        self._rows = recording.surveyed if rows is None else rows
        self._rate: float | None = None
        self._shift: float | None = None
        self._taken: Counter[str | None] = Counter()
        self._state: State | None = None
        if recording.time_column:
            self._first = None if rows is None else recording.period.first
            return
        asked = to.settings.get("sample_rate")
        resample = to.settings.get("resample")
        if not (asked or recording.rate):
            if to.start is not None or resample:
                flag = "--resample" if resample else "--start"
                raise InputError(
                    f"{recording.name} has no times, so {flag} needs its rate. Pass --sample-rate."
                )
            return
        stream = (to.ask() or {}) if rows is not None or asked == "stream" else {}
        self._rate = rate = self._own_rate(recording, stream)
        if resample:
            if to.start is None and rows is not None and stream.get("kind") == "array":
                raise InputError(
                    f"{recording.name} has no times to meet the array's others by. Pass --start."
                )
            return
        # A live source may start with no link to ask, and numbers by time do a pooled stream no harm.
        numbered = stream["kind"] == "array" if stream else rows is None
        stays_untimed = not asked if rows is None else numbered
        if to.start is None and stays_untimed:
            self._rate = self.settings["sample_rate"] = None
            if rows is not None:
                to.tell(
                    f"Rows are numbered from {to.settings.get('first_row', 0)}, as --start gives no time."
                )
        elif numbered:
            # Half-way between two numbers, rounding would give some rows the same one.
            begins = time.time() - self._rows / rate if to.start is None else to.start
            self._start = round(begins * rate) / rate
            self.settings["sample_rate"] = rate
        else:
            self.settings["sample_rate"] = None

    def _own_rate(self, recording: Recording, stream: dict[str, Any]) -> float:
        asked, own = self._to.settings.get("sample_rate"), recording.rate
        if own and (not asked or self._to.settings.get("resample")):
            return own
        if asked != "stream":
            if own and own != asked:
                self._to.tell(f"The file says {own:g} rows per second, but --sample-rate {asked:g} is used.")
            return float(asked or 0)
        if not (rate := stream.get("sample_rate")):
            raise InputError("The stream has no sample rate. Give --sample-rate a number of rows per second.")
        if own and own != rate:
            raise InputError(
                f"{recording.name} has {own:g} rows per second, and the stream {rate:g}. Pass --resample."
            )
        return float(rate)

    def begin(self, run: bytes | None, resumed: bool, later: int | None = None) -> None:
        """Settle the start. A run that is carried on keeps the one that it began with.

        One of several files has `later` rows of the others after it.
        """
        if not self._rate:
            return
        if self._start is None:
            self._start = round(time.time() - (self._rows + (later or 0)) / self._rate, 3)
            if run:
                self._state = State(self._to.settings.get("spool"), self._to.stream, run)
                kept = self._state.load()
                if resumed and isinstance(kept, float):
                    self._start = kept
                elif resumed:
                    self._to.tell(
                        "The start that was used before is not known, so the times will have a gap."
                    )
                with suppress(OSError):
                    self._state.save(self._start)
        length = max(self._rows - 1, 0) / self._rate
        if not -MAX_TIME / 5 < self._start <= self._start + length < MAX_TIME:
            raise InputError(
                "The rows' times would lie beyond the calendar. Check --sample-rate and --start."
            )
        if later is not None and self._to.start is None:
            self._to.tell(f"Times: {self._rate:,g} rows per second, file after file, up to the present")
            return
        first, last = (show_clock(end, fraction=True) for end in (self._start, self._start + length))
        until = f" to {last} UTC ({show_rough_duration(length)})" if run else " UTC onward"
        self._to.tell(f"Times: {first}{until}, {self._rate:,g} rows per second")
        if self._to.start is None:
            again = first.replace(" ", "T")
            self._to.tell(f"No --start was given, so the rows end when first sent. This is --start {again}Z.")

    def rewind(self) -> None:
        """For reading the recording once more."""
        self._taken.clear()

    def end(self) -> None:
        """Forget the saved start, which is needless once all rows are counted."""
        if self._state:
            self._state.forget()

    def times(self, label: str | None, chunk: Chunk) -> Floats | None:
        if self._start is None:
            return chunk.times
        if chunk.times is not None:
            if self._shift is None:
                self._shift = self._find_shift(chunk.times[0] if self._first is None else self._first)
            return chunk.times + self._shift
        assert self._rate
        self._taken[label] += len(chunk.rows)
        return self._start + np.arange(self._taken[label] - len(chunk.rows), self._taken[label]) / self._rate

    def _find_shift(self, first: float) -> float:
        assert self._start is not None
        if first >= RELATIVE:
            raise InputError(
                f"--start is for rows with no date, and these begin at {show_clock(first, fraction=True)} "
                "UTC. Leave it out, or pass --time-column none and --sample-rate."
            )
        start = show_clock(self._start, fraction=True)
        self._to.tell(f"The times were moved so that the first is {start} UTC.")
        return self._start - float(first)
