"""The files that names and patterns stand for."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from dibit._send.sending import default_name
from dibit_protocol.errors import InputError

SENSOR = "{sensor}"
_WILDCARD = re.compile(r"(\*\*/|\*|\?|\{sensor\}|\[.[^]]*\])")
_REGEX = {"**/": "(?:.*/)?", "*": "[^/]*", SENSOR: "(?P<sensor>[^/]+?)"}
# What differs among one logger's files: all from a date on, or else a number at the end.
_DATE = re.compile(r"[-_. ]*(?<!\d)(19|20)\d\d[-_.]?[01]\d.*")
_NUMBER = re.compile(r"[-_. ]*\d+$")


class Match(NamedTuple):
    """`sensor` is what stands for {sensor} in the path."""

    path: str
    sensor: str | None = None


def is_pattern(name: str, follow: bool = False) -> bool:
    """A file's own name is none. Nor is one with only brackets, if the file may be yet to come."""
    if os.path.lexists(name) or name.startswith("\\\\?\\"):
        return False
    return any(mark in name for mark in ("*", "?", SENSOR)) or (not follow and bool(_matches(name)))


def expand(names: Sequence[str]) -> list[Match]:
    """Raises InputError for a pattern that no file matches."""
    found = []
    for name in names:
        matches = expand_pattern(name) if is_pattern(name) else [Match(name)]
        if not matches:
            raise InputError(f"No file matches {name}. Check the folder and the pattern.")
        found += matches
    return list(dict.fromkeys(found))


def expand_pattern(pattern: str) -> list[Match]:
    if pattern.count(SENSOR) > 1:
        raise InputError(f"{pattern} has {SENSOR} more than once. Write * for the others.")
    # Brackets are part of a name if any file has them there, and else a choice of characters.
    return _matches(pattern.replace("[", "[[]")) or _matches(pattern)


def _matches(pattern: str) -> list[Match]:
    pattern = os.path.expanduser(pattern)  # noqa: PTH111
    paths = glob.glob(pattern.replace(SENSOR, "?*"), recursive=True)  # noqa: PTH207
    files = sorted(filter(os.path.isfile, paths), key=natural)
    if SENSOR not in pattern:
        return [Match(path) for path in files]
    parts = _WILDCARD.split(Path(pattern).as_posix())
    regex = "".join(
        _REGEX.get(part, ".") if place % 2 else re.escape(part) for place, part in enumerate(parts)
    )
    flags = re.IGNORECASE if os.name == "nt" else re.NOFLAG
    found = [re.fullmatch(regex, Path(path).as_posix(), flags | re.DOTALL) for path in files]
    return [Match(path, each["sensor"]) for path, each in zip(files, found, strict=True) if each]


def natural(name: str) -> list[tuple[str, int]]:
    """A key that sorts log_9 before log_10."""
    return [(text, int(digits or 0)) for text, digits in re.findall(r"(\D*)(\d*)", name)]


def common_name(names: Iterable[str]) -> str | None:
    """What the files or patterns are called but for their dates and numbers, if that is the same for all.

    >>> common_name(["a/pump1_2024-01-31.csv", "pump1_2024-02-01.csv.gz"])
    'pump1'
    >>> common_name(["log.csv.1", "log_7.csv", "log_*"])
    'log'
    >>> common_name(["north.csv", "south.csv"]), common_name(["*.csv"])
    (None, None)
    """
    found = set()
    for name in names:
        fixed = re.split(r"[*?.]|\{sensor\}", Path(name).name)[0]
        stem = default_name(fixed) if fixed else ""
        found.add((_DATE if _DATE.search(stem) else _NUMBER).sub("", stem).rstrip("-_ "))
    return (found.pop() or None) if len(found) == 1 else None
