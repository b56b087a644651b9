"""The outbox: frames that await acknowledgement, in memory or in a spool on disk.

Invariants:

- A frame leaves only when it is acknowledged, or dropped and counted. Its bytes never change, so sending
  it again is always safe.
- Frames come out in the order in which they went in.
- In a spool, `put` returns once the frames and their run's header are synced, in one transaction.
- A spool also keeps drafts: the rows of a frame in the making. They go in the transaction that puts their
  frame, so a row is never there twice, and no draft has been sent.
- One process has a spool at a time. The operating system frees it when that process dies.

The outbox has no lock of its own: `Delivery` holds one around every call.
"""

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from dibit_protocol.errors import StorageError

VERSION = 2
FILE_NAME = "spool.db"
_APPLICATION_ID = int.from_bytes(b"dibS")

_SCHEMA = f"""
BEGIN;
CREATE TABLE runs (run BLOB PRIMARY KEY, stream TEXT NOT NULL, header BLOB NOT NULL);
CREATE TABLE frames (
    place INTEGER NOT NULL, row INTEGER NOT NULL, rows INTEGER NOT NULL,
    run BLOB NOT NULL, body BLOB NOT NULL,
    PRIMARY KEY (place, row)
);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = 1;
COMMIT;
"""
_TO_VERSION_2 = """
BEGIN;
CREATE TABLE drafts (
    run BLOB NOT NULL, row INTEGER NOT NULL, timed INTEGER NOT NULL, bits REAL, body BLOB NOT NULL,
    PRIMARY KEY (run, row)
);
PRAGMA user_version = 2;
COMMIT;
"""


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


class Outbox:
    """`size` is the bytes of all frames held, and `rows` their rows by run."""

    def __init__(self, spool: str | Path | None = None) -> None:
        self.spool = None if spool is None else Path(spool)
        self.size = 0
        self.rows: dict[bytes, int] = {}
        self._hidden: list[bytes] = []
        with self._errors():
            if self.spool:
                self.spool.mkdir(parents=True, exist_ok=True)
            path = self.spool / FILE_NAME if self.spool else ":memory:"
            self._db = sqlite3.connect(path, timeout=0, check_same_thread=False)
            try:
                self._open()
            except BaseException:
                self._db.close()
                raise

    def _open(self) -> None:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        owner, version, tables = db.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and owner != _APPLICATION_ID:
            raise StorageError(f"{self.spool}/{FILE_NAME} is not a dibit spool. Choose another folder.")
        if version > VERSION:
            raise StorageError(
                f"The spool {self.spool} has version {version}, from a newer dibit. Upgrade dibit."
            )
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        db.executescript(
            "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_mode = TRUNCATE;"
            + ("" if tables else "PRAGMA auto_vacuum = FULL;" + _SCHEMA)
            + (_TO_VERSION_2 if version < 2 else "")
            + "BEGIN EXCLUSIVE; COMMIT;"
        )
        self._recount()

    def _recount(self) -> None:
        db = self._db
        self.rows = dict(db.execute("SELECT run, sum(rows) FROM frames GROUP BY run"))
        self.size, self._place = db.execute(
            "SELECT total(length(body)), ifnull(max(place), 0) FROM frames"
        ).fetchone()

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if "locked" in str(error):
                raise StorageError(
                    f"The spool {self.spool} is in use. Give each sensor a folder of its own."
                ) from None
            raise StorageError(f"The spool {self.spool} can't be used: {error}.") from None

    def put(self, run: Run, frames: Sequence[tuple[int, int, bytes]]) -> None:
        """Add frames given as (row, rows, body), and note the run's latest header."""
        entries = [Entry(self._place + 1 + index, *frame) for index, frame in enumerate(frames)]
        try:
            with self._errors(), self._db:
                self._db.execute("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", run)
                self._insert(run.id, entries)
                end = entries[-1].row + entries[-1].rows
                self._db.execute("DELETE FROM drafts WHERE run = ? AND row < ?", [run.id, end])
            self._place += len(entries)
            self._count(run.id, entries, +1)
        except (KeyboardInterrupt, SystemExit):
            # A signal mostly lands just after the sync. The frames may be put again, which is harmless.
            self._recount()
            raise

    def put_draft(self, run: Run, draft: Draft) -> None:
        with self._errors(), self._db:
            self._db.execute("INSERT OR REPLACE INTO runs VALUES (?, ?, ?)", run)
            self._db.execute("INSERT INTO drafts VALUES (?, ?, ?, ?, ?)", (run.id, *draft))

    def drafts(self) -> list[tuple[Run, list[Draft]]]:
        """Each run that has drafts, with them in order."""
        query = "SELECT row, timed, bits, body FROM drafts WHERE run = ? ORDER BY row"
        with self._errors():
            runs = self._db.execute("SELECT * FROM runs WHERE run IN (SELECT run FROM drafts)").fetchall()
            return [
                (Run(*run), [Draft(*draft) for draft in self._db.execute(query, run[:1])]) for run in runs
            ]

    def _insert(self, run: bytes, entries: Sequence[Entry]) -> None:
        self._db.executemany(
            "INSERT INTO frames (run, place, row, rows, body) VALUES (?, ?, ?, ?, ?)",
            [(run, *entry) for entry in entries],
        )

    def _count(self, run: bytes, entries: Sequence[Entry], sign: int) -> None:
        self.size += sign * sum(len(entry.body) for entry in entries)
        self.rows[run] = self.rows.get(run, 0) + sign * sum(entry.rows for entry in entries)
        if not self.rows[run]:
            del self.rows[run]

    def runs(self) -> list[Run]:
        with self._errors():
            return [Run(*run) for run in self._db.execute("SELECT * FROM runs") if run[0] in self.rows]

    def oldest(
        self, size: float, count: int, without: Collection[bytes] = ()
    ) -> tuple[Run, list[Entry]] | None:
        """The oldest frames that are of one run: at least one, and beyond that within `size` and `count`."""
        if all(run in without for run in self.rows):
            return None
        entries: list[Entry] = []
        without = [*without, *self._hidden]
        marks = ",".join("?" * len(without))
        query = (
            f"SELECT run, place, row, rows, body FROM frames WHERE run NOT IN ({marks}) ORDER BY place, row"
        )
        with self._errors():
            cursor, first = self._db.execute(query, list(without)), b""
            for run, *fields in cursor:
                entry = Entry(*fields)
                size -= len(entry.body)
                if entries and (
                    run != first or size < 0 or len(entries) == count or entry.row <= entries[-1].row
                ):
                    break
                first = run
                entries.append(entry)
            cursor.close()
            return Run(*self._db.execute("SELECT * FROM runs WHERE run = ?", [first]).fetchone()), entries

    def remove(self, run: bytes, entries: Sequence[Entry], instead: Sequence[Entry] = ()) -> int:
        """Take frames out, putting their halves `instead` if given. Returns the rows that were still held."""
        delete = "DELETE FROM frames WHERE place = ? AND row = ?"
        with self._errors(), self._db:
            held = [entry for entry in entries if self._db.execute(delete, entry[:2]).rowcount]
            instead = instead if held else ()
            self._insert(run, instead)
            rows = sum(entry.rows for entry in held)
            if not instead and rows == self.rows.get(run):
                self._db.execute(
                    "DELETE FROM runs WHERE run = ? AND run NOT IN (SELECT run FROM drafts)", [run]
                )
        self._count(run, held, -1)
        self._count(run, instead, +1)
        return rows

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
