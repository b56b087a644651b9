"""Has several files read alike. What one file shows settles what another leaves open."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from dibit._send.sending import Progress
from dibit._send.several.checking import Checker, File
from dibit._send.several.patterns import Match
from dibit_protocol.errors import AmbiguousError, InputError, RecordingError
from dibit_protocol.values import listing, printable
from dibit_sensor.recordings import ReadOptions
from dibit_sensor.recordings.source import EmptyError

# A refusal gives the fault of so many files.
_MOST_FAULTS = 10


class Checked(NamedTuple):
    files: list[File]
    faults: list[RecordingError]
    notes: list[str]


def check_all(
    matches: Sequence[Match],
    checker: Checker,
    options: ReadOptions,
    is_wanted: Callable[[str], bool] | None,
    progress: Progress,
) -> Checked:
    """`is_wanted` says whether the stream has a channel, if there is a stream."""
    reading = _Reading(checker, options)
    for done, match in enumerate(matches):
        progress("Checking", done / len(matches))
        reading.results[match] = checker.check(match, options)
    reading.share_guesses()
    reading.share_times()
    reading.share_channels(is_wanted)
    files = list(reading.files.values())
    notes = merged((file.name, note) for file in files for note in file.notes) + reading.notes
    errors = {match: each for match, each in reading.results.items() if isinstance(each, RecordingError)}
    if empty := [printable(match.path) for match, error in errors.items() if isinstance(error, EmptyError)]:
        notes.append(f"Skipped {listing(empty)}, with no rows of numbers.")
    return Checked(files, [error for error in errors.values() if not isinstance(error, EmptyError)], notes)


def refusal(faults: list[RecordingError], count: int) -> RecordingError:
    """One error for the faults among `count` files, with a line for each."""
    lines = [str(fault) for fault in faults[:_MOST_FAULTS]]
    lines.append(f"{len(faults):,} of {count:,} files can't be read, so nothing was sent.")
    if not isinstance(faults[0], AmbiguousError):
        return RecordingError("\n".join(lines))
    error = AmbiguousError("\n".join(lines))
    error.readings = faults[0].readings
    return error


def merged(notes: Iterable[tuple[str, str]]) -> list[str]:
    """Each kind of note once, as the first file has it. They are given with their files' names.

    >>> merged([("a", 'Skipped line 1 ("May").'), ("b", 'Skipped line 2 ("June").'), ("b", "-9 recurs.")])
    ['a and 1 more: Skipped line 1 ("May").', 'b: -9 recurs.']
    """
    kinds: dict[str, tuple[str, dict[str, None]]] = {}
    for name, note in notes:
        kinds.setdefault(_kind(note), (note, {}))[1][name] = None
    return [f"{some_of(list(names))}: {note}" for note, names in kinds.values()]


def _kind(note: str) -> str:
    """A note without what differs from file to file. Those on the same markers are alike in any column."""
    if markers := re.search(r"pass (--missing .*), or for one column", note):
        return markers[1]
    return re.sub(r'"[^"]*"|\d+' if note.startswith("Skipped") else r"\b(lines?|rows?) \d+", "", note)


def some_of(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1:,} more"


class _Reading:
    def __init__(self, checker: Checker, options: ReadOptions) -> None:
        self.results: dict[Match, File | RecordingError] = {}
        self.notes: list[str] = []
        self._checker = checker
        self._options = options

    @property
    def files(self) -> dict[Match, File]:
        return {match: each for match, each in self.results.items() if isinstance(each, File)}

    def _again(self, match: Match, options: ReadOptions) -> None:
        self.results[match] = self._checker.check(match, options)

    def _shown(self, option: str) -> str | None:
        """The value of an option that the files show, which must be one."""
        shown = {each.guesses[option]: each for each in self.files.values() if option in each.guesses}
        if len(shown) > 1:
            (one, first), (other, second) = list(shown.items())[:2]
            flag = f"--{option.replace('_', '-')}"
            raise InputError(
                f'{first.name} reads as if with {flag} "{one}", and {second.name} with "{other}". '
                f"Nothing was sent. If they are written alike, pass {flag}; if not, send each kind apart."
            )
        return next(iter(shown), None)

    def share_guesses(self) -> None:
        self._shown("time_unit")
        agreed: dict[str, Any] = {}
        for option in ("date_order", "decimal", "thousands"):
            if value := self._shown(option):
                agreed[option] = value
        options = replace(self._options, **agreed)
        if options == self._options:
            return
        for match, each in self.results.items():
            # With nothing else to go by, 1.234 has been taken to have a decimal point.
            is_open = isinstance(each, File) and (
                each.time_complaint or (options.decimal == "," and "decimal" not in each.guesses)
            )
            if is_open or not isinstance(each, File | EmptyError):
                self._again(match, options)

    def share_times(self) -> None:
        """All have times, or none has. A few rows may be too few to show that a column is the time."""
        timed = [file for file in self.files.values() if file.time_column]
        model = max(timed, key=lambda file: file.whole.rows, default=None)
        column = model and str(model.time_column).replace(" + ", ",")
        for match, file in self.files.items():
            if file.time_column or not (model or file.time_complaint):
                continue
            if column:
                self._again(match, replace(file.options, time_column=column))
            if match in self.files and column:
                continue
            cause = file.time_complaint or f"it has none, where {model and model.name} has. Send it apart."
            self.results[match] = RecordingError(
                f"{file.name}: its times can't be used: {cause} To do without, pass --time-column none."
            )

    def share_channels(self, is_wanted: Callable[[str], bool] | None) -> None:
        """A column is a channel in all files or in none, as the stream or else the longest file has it."""
        if self._options.columns:
            return
        wide = {match: file for match, file in self.files.items() if not file.pivoted}
        taken: dict[str, bool] = {}
        for file in sorted(wide.values(), key=lambda file: file.whole.rows):
            taken |= {name: False for name, reason in file.left if reason != "empty"}
            taken |= dict.fromkeys(file.channels, True)
        ever_left = {name for file in wide.values() for name, reason in file.left if reason != "empty"}
        if is_wanted:
            taken |= {name: is_wanted(name) for name in ever_left}
        changes = []
        for match, file in wide.items():
            filled = [name for name, role in file.columns if role not in ("left out: empty", "the time")]
            channels = [name for name in filled if taken[name]]
            if not channels or channels == file.channels:
                continue
            self._again(match, replace(file.options, columns=channels))
            for name in sorted(set(channels) ^ set(file.channels)):
                verdict = "taken as a channel" if taken[name] else "left out"
                note = f'Column "{name}" was {verdict}, as it is elsewhere. To choose, pass --columns.'
                changes.append((file.name, note))
        self.notes += merged(changes)
