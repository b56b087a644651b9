"""Replaces a damaged spool with one that holds what can still be read of it.

Invariants:

- A record is copied unchanged or not at all. Frames keep their run, their rows' numbers and their order, so
  the aggregator counts each row once, and sees the lost ones as a gap.
- The damaged file is moved only once its replacement is whole and synced, and is never deleted.
"""

import shutil
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from dibit_protocol.errors import ProtocolError
from dibit_protocol.messages import unpack_frame, unpack_header
from dibit_sensor.delivery import spool
from dibit_sensor.delivery.spool import FILE_NAME, Record

_REPLACEMENT = f"{FILE_NAME}.new"
_COMPANIONS = ("-journal", "-wal", "-shm")
_KEYS = {"runs": "run", "frames": "place, row", "drafts": "run, row"}


def replace(damaged: sqlite3.Connection, folder: Path, known_runs: Iterable[Record]) -> Path:
    """Closes `damaged`, and returns where its file is kept. `known_runs` make up for unreadable ones."""
    damaged.rollback()
    # Without this SQLite reads nothing of a file that is shorter than its header says.
    damaged.execute("PRAGMA writable_schema = ON")
    with _despite_damage():
        spool.version_of(damaged, folder)
    _remove_replacement(folder)
    try:
        with closing(spool.connect(folder / _REPLACEMENT)) as new:
            spool.prepare(new, folder)
            _copy(damaged, new, known_runs)
        aside = _unused_name(folder)
        # Closing deletes the log.
        with suppress(FileNotFoundError):
            shutil.copyfile(folder / f"{FILE_NAME}-wal", f"{aside}-wal")
        damaged.close()
        for ending in (*_COMPANIONS, ""):
            with suppress(FileNotFoundError):
                (folder / f"{FILE_NAME}{ending}").rename(f"{aside}{ending}")
    except (sqlite3.Error, OSError):
        _remove_replacement(folder)
        raise
    finish(folder)
    return aside


def finish(folder: Path) -> None:
    """Put the replacement in place, also for a process that died between the two moves."""
    if (folder / _REPLACEMENT).exists() and not (folder / FILE_NAME).exists():
        (folder / _REPLACEMENT).rename(folder / FILE_NAME)
        _remove_replacement(folder)


def _remove_replacement(folder: Path) -> None:
    for ending in (*_COMPANIONS, ""):
        (folder / f"{_REPLACEMENT}{ending}").unlink(missing_ok=True)


def _unused_name(folder: Path) -> Path:
    stem = f"{FILE_NAME}.damaged-{time.strftime('%Y%m%d', time.gmtime())}"
    names = (folder / f"{stem}-{number}" for number in count(1))
    return next(name for name in names if not name.exists())


def _copy(damaged: sqlite3.Connection, new: sqlite3.Connection, known_runs: Iterable[Record]) -> None:
    with new:
        for table in spool.TABLES:
            for fields in _readable(damaged, table):
                # A damaged tree may lead to one record twice.
                with suppress(sqlite3.IntegrityError):
                    spool.insert(new, table, fields)
        for run in known_runs:
            spool.insert(new, "runs", run)
        # Rows can't be decoded without their run's key.
        for table in ("frames", "drafts"):
            new.execute(f"DELETE FROM {table} WHERE run NOT IN (SELECT run FROM runs)")


def _readable(damaged: sqlite3.Connection, table: str) -> Iterator[Record]:
    # A scan ends at its first bad page, so come from both ends, and through the index too.
    ids: set[int] = set()
    for order in ("rowid", "rowid DESC", _KEYS[table]):
        with _despite_damage():
            ids.update(each for [each] in damaged.execute(f"SELECT rowid FROM {table} ORDER BY {order}"))
    for each in sorted(ids):
        with _despite_damage():
            record = damaged.execute(f"SELECT * FROM {table} WHERE rowid = ?", [each]).fetchone()
            fields = spool.checked(table, record)
            has_checksum = len(record) > len(fields) and record[-1] is not None
            if has_checksum or _parses(table, fields):
                yield fields


def _parses(table: str, fields: Record) -> bool:
    """The only check for a record of an earlier version. A draft is bare numbers, so none can be trusted."""
    try:
        if table == "runs":
            unpack_header(fields[-1])
        elif table == "frames":
            unpack_frame(fields[-1])
    except ProtocolError:
        return False
    return table != "drafts"


@contextmanager
def _despite_damage() -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:
        if not spool.is_damage(error):
            raise
