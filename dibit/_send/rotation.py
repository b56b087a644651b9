"""Where a followed file has gone, and which files have had its name since."""

import glob
import os
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dibit._send.known import Known
from dibit_protocol.errors import RecordingError
from dibit_sensor.recordings.source import Source
from dibit_sensor.recordings.tail import FINGERPRINT, POLL

# Looks at a file that is being written again, before it is taken as it is.
_REWRITE_POLLS = 10
# Of the files that are older than a known one's first reading, so many are searched for it.
_MOST_OLDER = 50
# What rotation adds to a name: log.csv.1, log.csv-20240131.gz, log-2024-01-31.csv. Not log_2.csv, which is
# as likely to be another device's.
_ROTATED = (
    r"(?:{name}[-._]\d[-._\dT]*|{stem}[-._]\d{{4}}[-._]?\d\d[-._\dT]*{suffix}|{stem}\.\d+{suffix})(?:\.gz)?"
)
_DIGITS = re.compile(r"([0-9]+)")


class Trail(NamedTuple):
    """The known file under its new name, if it is still there, and the files that came and went since."""

    moved: Path | None
    missed: list[Path]
    doubtful: list[Path]
    """Files that may have been missed, or be another device's."""


def is_current(path: Path, known: Known) -> bool:
    """Whether the path still has this file, perhaps written again with more rows, as rsync does."""
    if _inode(path) != known.inode:
        others = [other for other in _relatives(path, known) if not other.name.endswith(("~", ".bak"))]
        if any(_inode(other) == known.inode for other in others):
            return False
    # A file that is being written again is too short at first.
    start = head(path)
    for _ in range(_REWRITE_POLLS):
        if len(start) >= known.size:
            break
        time.sleep(POLL)
        start = head(path)
    return known.matches(start)


def wait_for_change(path: Path, since: os.stat_result) -> None:
    with suppress(OSError):
        while _version(path.stat()) == _version(since):
            time.sleep(POLL)


def trail(path: Path, last: Known) -> Trail:
    times = {other: _modified(other) for other in _relatives(path, last)}
    by_age = sorted(times, key=times.__getitem__)
    older = [other for other in by_age if times[other] < last.opened]
    searched = older[-_MOST_OLDER:] + by_age[len(older) :]
    copies = [other for other in searched if last.matches(head(other))]
    since = max([last.opened, *(times[other] for other in copies)])
    target = path.resolve()
    bases = path.parent.resolve() / path.name, target
    rotated = [
        other for other in by_age if times[other] >= since and any(_is_rotated(other, base) for base in bases)
    ]
    moved = copies[-1] if copies else None
    before = last.target or str(moved or target).removesuffix(".gz")
    passed, doubtful = _between(before, str(target), times) if _is_linked(path) else ([], [])
    return Trail(moved, passed + [other for other in rotated if other not in passed], doubtful)


def _is_linked(path: Path) -> bool:
    return any(each.is_symlink() for each in (path, *path.absolute().parents))


def _is_rotated(other: Path, base: Path) -> bool:
    name, stem, suffix = map(re.escape, (base.name, base.stem, base.suffix))
    pattern = _ROTATED.format(name=name, stem=stem, suffix=suffix)
    return other.parent == base.parent and bool(re.fullmatch(pattern, other.name))


def _relatives(path: Path, known: Known) -> set[Path]:
    """The files whose names begin as the path's or its targets' do, or differ from a target's in digits."""
    target = path.resolve()
    bases = {path.parent.resolve() / path.name, target, Path(known.target or target)}
    patterns = {glob.escape(str(base.parent / base.stem)) + "*" for base in bases}
    if _is_linked(path):
        patterns.add(_DIGITS.sub("[0-9]*", glob.escape(str(target))) + "*")
        # Release 1.1 did not remember the target.
        if not known.target:
            patterns.add(glob.escape(str(target.parent)) + "/*")
    found = {Path(name).resolve() for pattern in patterns for name in glob.glob(pattern)}  # noqa: PTH207
    return {other for other in found if other != target and other.is_file()}


def _between(before: str, after: str, others: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """By the numbers in their names: the files that a link passed on its way, and those it may have."""
    first, last = _numbers(before), _numbers(after)
    passed, doubtful = [], []
    for other in sorted(others, key=lambda other: _numbers(str(other))):
        name = str(other).removesuffix(".gz")
        alike = len({_DIGITS.sub("0", each) for each in (before, name, after)}) == 1
        middle = _numbers(name)
        if not alike or not first < middle < last:
            continue
        # A number that both ends share names a device, unless it is a month or a day, or perhaps an hour.
        lengths = [len(digits) for digits in _DIGITS.findall(name)]
        odd = []
        for place, length in enumerate(lengths):
            so_far = lengths[: place + 1]
            is_date = so_far[-2:] == [4, 2] or so_far[-3:] == [4, 2, 2]
            if first[place] == last[place] != middle[place] and not is_date:
                odd.append(length)
        if not odd:
            passed.append(other)
        elif set(odd) == {2}:
            doubtful.append(other)
    return passed, doubtful


def _numbers(name: str) -> list[int]:
    return [int(digits) for digits in _DIGITS.findall(name)]


def head(path: Path) -> bytes:
    try:
        source = Source(path)
        try:
            return source.head(FINGERPRINT)
        finally:
            source.close()
    except RecordingError:
        return b""


def _version(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def _inode(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_ino
    return None


def _modified(path: Path) -> float:
    with suppress(OSError):
        return path.stat().st_mtime
    return 0.0
