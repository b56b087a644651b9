"""`dibit send` of several files or a pattern."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from dibit.cli._shared.dry_run import show_channels, show_columns
from dibit.cli._shared.terminal import complain, out, progress_bar, say, table
from dibit_protocol.errors import InputError, RecordingError
from dibit_protocol.time_text import show_clock
from dibit_protocol.values import listing

if TYPE_CHECKING:
    from dibit._send.destination import Destination, Label
    from dibit._send.sending import Sent
    from dibit._send.several.planning import Plan
    from dibit_sensor.recordings import Chunk, ReadOptions


def are_several(names: list[str], follow: bool, baud: int | None) -> bool:
    from dibit._send.several.patterns import is_pattern
    from dibit.cli._shared.live import is_broker

    is_live = baud or any(name == "-" or is_broker(name) for name in names)
    if len(names) == 1:
        return not is_live and is_pattern(names[0], follow)
    if is_live:
        raise InputError("Standard input, a port or a broker can't be one of several sources. Send it alone.")
    if follow:
        raise InputError(
            "--follow takes one file or one pattern. Quote a pattern, as in 'log_*.csv', so that the shell "
            "leaves it to dibit."
        )
    return True


@contextmanager
def _line_by_line() -> Iterator[None]:
    """An error is printed on one line, and a refusal has one for each bad file."""
    try:
        yield
    except RecordingError as error:
        *faults, last = str(error).split("\n")
        for fault in faults:
            complain(fault)
        error.args = (last,)
        raise


def send(
    names: list[str], options: "ReadOptions", to: "Destination", follow: bool, refill: bool
) -> "Sent | None":
    from dibit._send.live.stopping import until_terminated
    from dibit._send.several import patterns, sending
    from dibit._send.several.following import PatternFollower

    sensor = patterns.common_name(names) or to.stream
    told: set[str] = set()

    def tell_once(line: str) -> None:
        if line not in told:
            say(line)
        told.add(line)

    def show(plan: "Plan", notes: list[str]) -> None:
        for line in _summary(plan):
            tell_once(line)
        for note in notes:
            say(f"Note: {note}")

    with _line_by_line(), progress_bar() as progress:
        if not follow:
            quiet = replace(to, tell=tell_once)
            return sending.send(patterns.expand(names), options, quiet, sensor, show, progress, refill)
        with until_terminated():
            PatternFollower(names[0], options, to, sensor, show, progress).run()
    return None


def _summary(plan: "Plan") -> Iterator[str]:
    files = [job.file for job in plan.jobs]
    dated = [file.whole for file in files if file.whole.dated]
    formats = "; ".join(dict.fromkeys(file.format for file in files))
    if len(files) == 1:
        yield f"{files[0].name}: {formats}"
    else:
        order = "their rows' times" if dated else "when they were last written"
        yield f"{len(files):,} files, from {files[0].name} to {files[-1].name} by {order}: {formats}"
    channels = _channels(plan)
    yield f"Took {len(channels)} {'channel' if len(channels) == 1 else 'channels'}: {', '.join(channels)}"
    if left := {name: reason for file in files for name, reason in file.left if name not in channels}:
        yield "Left out: " + ", ".join(f"{name} ({reason})" for name, reason in left.items())
    if columns := dict.fromkeys(filter(None, (file.time_column for file in files))):
        yield f"Times from: {', '.join(columns)}"
    if dated:
        yield f"Times: {_period(min(each.first for each in dated), max(each.last for each in dated))}"
    if any(file.to.name for file in files):
        yield f"Sensors: {listing(list(dict.fromkeys(job.sensor for job in plan.jobs)), 20)}"


def _channels(plan: "Plan") -> list[str]:
    return list(dict.fromkeys(name for job in plan.jobs for name in job.channels))


def _period(first: float, last: float) -> str:
    return f"{show_clock(first, fraction=True)} to {show_clock(last, fraction=True)} UTC"


def show_readings(names: list[str], options: "ReadOptions", to: "Destination") -> None:
    """For --dry-run. What the stream has already is not known."""
    from dibit._send.several import patterns, sending

    with _line_by_line(), progress_bar() as progress:
        sensor = patterns.common_name(names) or to.stream
        plan, notes = sending.prepare(patterns.expand(names), options, to, None, sensor, progress, False)
    layouts = Counter(tuple(job.file.columns) for job in plan.jobs)
    for job in plan.jobs:
        if count := layouts.pop(tuple(job.file.columns), 0):
            say(f"{job.file.name}{f' and {count - 1:,} more' if count > 1 else ''}: {job.file.format}")
            show_columns(job.file.columns)
    lines = []
    for job in plan.jobs:
        whole = job.file.whole
        period = _period(whole.first, whole.last) if job.file.time_column else "none"
        repeats = sum(len(omitted.others) for omitted in job.omitted.values())
        lines.append((job.file.name, period, whole.rows, repeats))
    out.print(table(["file", "times", "rows", "repeats"], lines, left=2))
    say()
    rows = show_channels(_channels(plan), _parts(plan))
    say()
    say(f"{rows.total():,} {'row' if rows.total() == 1 else 'rows'}")
    for line in [*_summary(plan), *(f"Note: {note}" for note in notes), "Nothing was sent."]:
        say(line)


def _parts(plan: "Plan") -> Iterator[tuple["Label", "Chunk"]]:
    from dibit._send.contents import arranged
    from dibit._send.sending import numbered
    from dibit_sensor.recordings import Chunk

    channels = _channels(plan)
    for job in plan.jobs:
        with job.file.opened() as recording:
            for label, first, (rows, _) in numbered(recording.parts(), job.file.counts):
                kept = job.omitted[label].kept(first, first + len(rows))
                if kept.any():
                    yield label, Chunk(arranged(rows[kept], job.own, channels), None)
