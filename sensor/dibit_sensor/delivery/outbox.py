"""The outbox: frames that await acknowledgement, in memory or in a spool on disk.

Invariants:

- A frame leaves only when it is acknowledged, or dropped and counted, or lost to damage and reported. Its
  bytes never change, so sending it again is always safe.
- Frames come out in the order in which they went in.
- In a spool, `put` returns once the frames and their run's header are synced, in one transaction.
- A spool also keeps drafts: the rows of a frame in the making. They go in the transaction that puts their
  frame, so a row is never there twice, and no draft has been sent.
- One process has a spool at a time. The operating system frees it when that process dies.

The outbox has no lock of its own: `Delivery` holds one around every call.
"""

import logging
import sqlite3
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import wraps
from pathlib import Path
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

from dibit_protocol.errors import StorageError
from dibit_sensor.delivery import salvage
from dibit_sensor.delivery.spool import (
    FILE_NAME,
    DamageError,
    checked,
    connect,
    insert,
    is_damage,
    prepare,
    without_sync,
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_DELETE = "DELETE FROM frames WHERE place = ? AND row = ?"


class Run(NamedTuple):
    id: bytes
    stream: str
    header: bytes


class Entry(NamedTuple):
    """A packed frame. The halves of a split frame share its `place`."""

    place: int
    row: int
    rows: int
    body: bytes


class Draft(NamedTuple):
    """Rows from number `row` on, each followed by its time, as float64, and how they are to be encoded."""

    row: int
    timed: bool
    bits: float | None
    body: bytes


def _despite_damage(
    method: Callable[Concatenate["Outbox", _Arguments], _Result],
) -> Callable[Concatenate["Outbox", _Arguments], _Result]:
    """A method that meets damage has changed nothing, so it runs again on what can be saved."""

    @wraps(method)
    def guarded(outbox: "Outbox", /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with outbox._errors():
            try:
                return method(outbox, *args, **kwargs)
            except (sqlite3.Error, UnicodeDecodeError) as error:
                outbox._recover(error, outbox.rows)
            return method(outbox, *args, **kwargs)

    return guarded


class Outbox:
    """`size` is the bytes of all frames held, and `rows` their rows by run.

    `warn` is told what a damaged spool has lost, in whichever thread finds the damage.
    """

    def __init__(self, spool: str | Path | None = None, warn: Callable[[str], None] | None = None) -> None:
        self.spool = None if spool is None else Path(spool)
        self.size = 0
        self.rows: dict[bytes, int] = {}
        self._warn = warn or logging.getLogger("dibit.sensor").warning
        self._hidden: list[bytes] = []
        self._place = 0
        # The runs that are in the database, so that a frame need not write its run again.
        self._runs: dict[bytes, Run] = {}
        # The place and row of each acknowledged frame that the disk had no room to delete.
        self._undeleted: set[tuple[int, int]] = set()
        with self._errors():
            if self.spool:
                self.spool.mkdir(parents=True, exist_ok=True)
                salvage.finish(self.spool)
            self._db = connect(self.spool / FILE_NAME if self.spool else None)
            try:
                self._open()
            except BaseException:
                self._db.close()
                raise

    def _open(self) -> None:
        try:
            self._load()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            self._recover(error, None)

    def _load(self) -> None:
        prepare(self._db, self.spool)
        self._recount()

    def _recount(self) -> None:
        db = self._db
        runs = [Run(*checked("runs", record)) for record in db.execute("SELECT * FROM runs")]
        rows = db.execute("SELECT run, sum(rows) FROM frames GROUP BY run").fetchall()
        totals = "SELECT total(length(body)), ifnull(max(place), 0) FROM frames"
        self.size, last_place = db.execute(totals).fetchone()
        self._runs = {run.id: run for run in runs}
        self._undeleted.clear()
        self.rows = {run: count for run, count in rows if run not in self._hidden}
        # A frame that is in flight keeps its place to itself, even if it has been lost here.
        self._place = max(self._place, last_place)
        if any(run not in self._runs for run in self.rows):
            raise DamageError("one of its runs is missing")

    def _recover(self, error: Exception, held: dict[bytes, int] | None) -> None:
        """Carry on with what can be read, if `error` is damage. `held` is the rows by run, where known."""
        if not self.spool or not is_damage(error):
            raise error
        aside = salvage.replace(self._db, self.spool, self._runs.values())
        self._db = connect(self.spool / FILE_NAME)
        self._load()
        saved = sum(self.rows.values())
        if held is None:
            outcome = f"Frames of {saved:,} rows were saved. Any other rows that it held are lost."
        else:
            outcome = f"Frames of {saved:,} rows were saved, and of {sum(held.values()) - saved:,} rows lost."
        self._warn(
            f"The spool {self.spool} was damaged ({error}). {outcome} The damaged file is kept as "
            f"{aside.name}, and a new one takes its place. Check the disk."
        )

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            if "locked" in str(error):
                raise StorageError(
                    f"The spool {self.spool} is in use. Give each sensor a folder of its own."
                ) from None
            raise StorageError(f"The spool {self.spool} can't be used: {error}.") from None

    @_despite_damage
    def put(self, run: Run, frames: Sequence[tuple[int, int, bytes]]) -> None:
        """Add frames given as (row, rows, body), and note the run's latest header."""
        entries = [Entry(self._place + 1 + index, *frame) for index, frame in enumerate(frames)]
        end = entries[-1].row + entries[-1].rows
        try:
            with self._writing(run):
                self._insert(run.id, entries)
                self._db.execute("DELETE FROM drafts WHERE run = ? AND row < ?", [run.id, end])
            self._place += len(entries)
            self._count(run.id, entries, +1)
        except (KeyboardInterrupt, SystemExit):
            # A signal mostly lands just after the sync. The frames may be put again, which is harmless.
            self._recount()
            raise

    @_despite_damage
    def put_draft(self, run: Run, draft: Draft) -> None:
        # The checksum is of the values as SQLite gives them back.
        bits = None if draft.bits is None else float(draft.bits)
        with self._writing(run):
            insert(self._db, "drafts", (run.id, draft.row, int(draft.timed), bits, draft.body))

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._db:
            self._db.executemany(_DELETE, self._undeleted)
            yield
        self._undeleted.clear()

    @contextmanager
    def _writing(self, run: Run) -> Iterator[None]:
        """A transaction that also stores the run, if it is new or has changed, and clears away spent ones."""
        with self._transaction():
            if self._runs.get(run.id) != run:
                insert(self._db, "runs", run)
            if run.id not in self._runs:
                self._forget_spent_runs(run.id)
            yield
        self._runs[run.id] = run

    def _forget_spent_runs(self, current: bytes) -> None:
        drafted = {run for [run] in self._db.execute("SELECT DISTINCT run FROM drafts")}
        for run in self._runs.keys() - {current, *self.rows, *self._hidden, *drafted}:
            del self._runs[run]
            self._db.execute("DELETE FROM runs WHERE run = ?", [run])

    @_despite_damage
    def drafts(self) -> list[tuple[Run, list[Draft]]]:
        """Each run that has drafts, with them in order."""
        found: dict[bytes, list[Draft]] = {}
        for record in self._db.execute("SELECT * FROM drafts ORDER BY run, row").fetchall():
            run, *fields = checked("drafts", record)
            found.setdefault(run, []).append(Draft(*fields))
        return [(self._run(run), drafts) for run, drafts in found.items()]

    def _run(self, run: bytes) -> Run:
        if run not in self._runs:
            raise DamageError("one of its runs is missing")
        return self._runs[run]

    def _insert(self, run: bytes, entries: Sequence[Entry]) -> None:
        for place, row, rows, body in entries:
            insert(self._db, "frames", (place, row, rows, run, body))

    def _count(self, run: bytes, entries: Sequence[Entry], sign: int) -> None:
        self.size += sign * sum(len(entry.body) for entry in entries)
        self.rows[run] = self.rows.get(run, 0) + sign * sum(entry.rows for entry in entries)
        if not self.rows[run]:
            del self.rows[run]

    def runs(self) -> list[Run]:
        return [run for run in self._runs.values() if run.id in self.rows]

    @_despite_damage
    def oldest(
        self, size: float, count: int, without: Collection[bytes] = ()
    ) -> tuple[Run, list[Entry]] | None:
        """The oldest frames that are of one run: at least one, and beyond that within `size` and `count`."""
        if all(run in without for run in self.rows):
            return None
        without = [*without, *self._hidden]
        marks = ",".join("?" for _ in without)
        query = f"SELECT * FROM frames WHERE run NOT IN ({marks}) ORDER BY place, row"
        entries: list[Entry] = []
        first_run = b""
        with closing(self._db.execute(query, without)) as records:
            for record in records:
                place, row, rows, run, body = checked("frames", record)
                if (place, row) in self._undeleted:
                    continue
                size -= len(body)
                if entries:
                    is_full = size < 0 or len(entries) == count
                    if is_full or run != first_run or row <= entries[-1].row:
                        break
                first_run = run
                entries.append(Entry(place, row, rows, body))
        if not entries:
            raise DamageError("some of its frames are missing")
        return self._run(first_run), entries

    @_despite_damage
    def remove(self, run: bytes, entries: Sequence[Entry], instead: Sequence[Entry] = ()) -> int:
        """Take frames out, putting their halves `instead` if given. Returns the rows that were still held."""
        with self._transaction():
            held = [entry for entry in entries if self._db.execute(_DELETE, entry[:2]).rowcount]
            instead = instead if held else ()
            self._insert(run, instead)
        self._count(run, held, -1)
        self._count(run, instead, +1)
        return sum(entry.rows for entry in held)

    @_despite_damage
    def acknowledge(self, run: bytes, entries: Sequence[Entry]) -> int:
        """Like `remove`. Frames that stay on disk are only sent again, so this needs no sync and no room."""
        find = "SELECT 1 FROM frames WHERE place = ? AND row = ?"
        held = [entry for entry in entries if self._db.execute(find, entry[:2]).fetchone()]
        keys = [entry[:2] for entry in held]
        try:
            with without_sync(self._db), self._transaction():
                self._db.executemany(_DELETE, keys)
        except sqlite3.OperationalError as error:
            if is_damage(error):
                raise
            self._undeleted.update(keys)
        self._count(run, held, -1)
        return sum(entry.rows for entry in held)

    def keep_to(self, stream: str) -> None:
        """From here on, behave as if only this stream's frames were held. The others stay on disk."""
        self._hidden = [run.id for run in self.runs() if run.stream != stream]
        self.rows = {run: rows for run, rows in self.rows.items() if run not in self._hidden}

    def discard(self, stream: str) -> int:
        """Give up all frames for a stream, and return their rows."""
        self.keep_to(stream)
        rows = 0
        while found := self.oldest(2**24, 4096):
            rows += self.remove(found[0].id, found[1])
        return rows

    def close(self) -> None:
        self._db.close()
