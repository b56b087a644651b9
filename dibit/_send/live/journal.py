"""What a gateway has taken from its broker and the aggregator has not yet counted, in a spool or in memory.

A sensor's outbox can't hold these: it takes only whole rows, of one sensor whose channels are known, and a
message's receipt must be in the same transaction as its values.

Invariants:

- A value is in exactly one place: in a message that waits for the rest of its row, or in a row. One synced
  transaction turns messages into rows, so a message can be acknowledged before its row is complete.
- A row has its run and its number before it is sent, and keeps them. So sending it again counts it once.
- A message's receipt is written with it, and tells it from a new one if the broker sends it again.
- Each record but a receipt ends with a checksum, as SQLite doesn't check the contents of its pages.
"""

import json
import secrets
import sqlite3
import threading
import zlib
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dibit._send.live.messages import Message
from dibit_protocol.errors import StorageError
from dibit_protocol.messages import RUN_ID_BYTES
from dibit_protocol.values import Floats
from dibit_sensor.delivery import spool

FILE_NAME = "gateway.db"
VERSION = 1
# Mosquitto 2.0.11 puts a resumed session's whole queue in flight. A broker's numbers repeat after 65,535.
_RECEIPTS = 50_000
_LOG_BYTES = 2**22
_SCHEMA = f"""
    CREATE TABLE facts (name TEXT PRIMARY KEY, value BLOB NOT NULL);
    CREATE TABLE receipts (place INTEGER PRIMARY KEY, digest BLOB NOT NULL);
    CREATE TABLE messages (place INTEGER PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE runs (place INTEGER PRIMARY KEY, content BLOB NOT NULL);
    CREATE TABLE rows (
        run INTEGER NOT NULL, number INTEGER NOT NULL, body BLOB NOT NULL, PRIMARY KEY (run, number)
    ) WITHOUT ROWID;
    PRAGMA user_version = {VERSION};
"""


class Run(NamedTuple):
    """`scheme` has the Sensor's settings that can't change within a run."""

    place: int
    id: bytes
    stream: str
    sensor: str
    channels: list[str]
    scheme: dict[str, Any]


class Rows(NamedTuple):
    """Consecutive rows from number `first` on."""

    first: int
    values: Floats
    times: Floats


class Journal:
    """It may be shared between threads. What adds to it must be called within `transaction`."""

    def __init__(self, folder: str | Path | None) -> None:
        self.path = None if folder is None else Path(folder, FILE_NAME)
        self._lock = threading.RLock()
        with self._using():
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            self._db = spool.connect(self.path)
            try:
                self._prepare()
                found = self._db.execute("SELECT digest FROM receipts ORDER BY place")
                self._receipts = OrderedDict.fromkeys(digest for [digest] in found)
            except BaseException:
                self._db.close()
                raise

    def _prepare(self) -> None:
        db = self._db
        [version] = db.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise StorageError(f"{self.path} has version {version}, from a newer dibit. Upgrade dibit.")
        if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise spool.DamageError("its pages don't fit together")
        if not version:
            db.executescript(f"PRAGMA page_size = {2 * spool.PAGE_BYTES}; PRAGMA auto_vacuum = FULL;")
        db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA secure_delete = OFF;")
        db.executescript(f"BEGIN EXCLUSIVE; {'' if version else _SCHEMA} COMMIT; PRAGMA journal_mode = WAL;")
        db.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (sqlite3.Error, OSError) as error:
            if "locked" in str(error):
                raise StorageError(
                    f"{self.path} is in use. Give each gateway a --spool of its own."
                ) from None
            remedy = " Move it aside to go on without its rows." if spool.is_damage(error) else ""
            raise StorageError(f"{self.path} can't be used: {error}.{remedy}") from None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._using(), self._db:
            yield

    def _select(self, query: str, *values: object) -> list[Any]:
        with self._using():
            return self._db.execute(query, values).fetchall()

    def _checked(self, record: object) -> bytes:
        """What `_with_checksum` was given."""
        with self._using():
            if not isinstance(record, bytes) or record != _with_checksum(record[:-4]):
                raise spool.DamageError("one of its records has changed on the disk")
            return record[:-4]

    def _decoded(self, record: object) -> Any:
        return json.loads(self._checked(record))

    def fact(self, name: str) -> Any:
        found = self._select("SELECT value FROM facts WHERE name = ?", name)
        return self._decoded(found[0][0]) if found else None

    def set_fact(self, name: str, value: object) -> None:
        self._db.execute("REPLACE INTO facts VALUES (?, ?)", [name, _encoded(value)])

    def has_receipt(self, digest: bytes) -> bool:
        return digest in self._receipts

    def add_receipt(self, digest: bytes) -> None:
        place = self._db.execute("INSERT INTO receipts (digest) VALUES (?)", [digest]).lastrowid or 0
        self._receipts[digest] = None
        self._receipts.move_to_end(digest)
        if len(self._receipts) > _RECEIPTS:
            self._receipts.popitem(last=False)
        if not place % 100:
            self._db.execute("DELETE FROM receipts WHERE place <= ?", [place - _RECEIPTS])

    def forget_receipts(self) -> None:
        self._db.execute("DELETE FROM receipts")
        self._receipts.clear()

    def messages(self) -> dict[int, Message]:
        found = self._select("SELECT place, content FROM messages ORDER BY place")
        return {place: Message(*self._decoded(content)) for place, content in found}

    def add_message(self, message: Message) -> int:
        """Returns its place."""
        return (
            self._db.execute("INSERT INTO messages (content) VALUES (?)", [_encoded(message)]).lastrowid or 0
        )

    def remove_messages(self, places: Iterable[int]) -> None:
        self._db.executemany("DELETE FROM messages WHERE place = ?", [[place] for place in places])

    def runs(self) -> list[Run]:
        found = self._select("SELECT place, content FROM runs ORDER BY place")
        contents = {place: self._decoded(content) for place, content in found}
        return [Run(place, bytes.fromhex(run), *rest) for place, (run, *rest) in contents.items()]

    def add_run(self, stream: str, sensor: str, channels: list[str], scheme: dict[str, Any]) -> Run:
        run = secrets.token_bytes(RUN_ID_BYTES)
        content = _encoded([run.hex(), stream, sensor, channels, scheme])
        place = self._db.execute("INSERT INTO runs (content) VALUES (?)", [content]).lastrowid
        return Run(place or 0, run, stream, sensor, channels, scheme)

    def add_rows(self, run: Run, rows: Rows) -> None:
        table = np.column_stack([rows.values, rows.times]).astype("<f8")
        bodies = [_with_checksum(row.tobytes()) for row in table]
        records = [(run.place, number, body) for number, body in enumerate(bodies, rows.first)]
        self._db.executemany("INSERT INTO rows VALUES (?, ?, ?)", records)

    def rows(self, run: Run, start: int, most: int) -> Rows | None:
        """The first consecutive rows whose numbers are `start` or more."""
        query = "SELECT number, body FROM rows WHERE run = ? AND number >= ? ORDER BY number LIMIT ?"
        found = self._select(query, run.place, start, most)
        if not found:
            return None
        first = found[0][0]
        bodies = [body for place, (number, body) in enumerate(found) if number == first + place]
        table = np.frombuffer(b"".join(map(self._checked, bodies)), "<f8").reshape(len(bodies), -1)
        return Rows(first, table[:, :-1], table[:, -1])

    def count(self, run: Run) -> int:
        return int(self._select("SELECT count(*) FROM rows WHERE run = ?", run.place)[0][0])

    def has_rows(self) -> bool:
        return bool(self._select("SELECT 1 FROM rows LIMIT 1"))

    def remove_rows(self, run: Run, start: int, stop: int) -> None:
        """For rows that are counted. It needs no sync: after a power cut they are only sent again."""
        query = "DELETE FROM rows WHERE run = ? AND number >= ? AND number < ?"
        with self._using(), spool.without_sync(self._db), self._db:
            self._db.execute(query, [run.place, start, stop])

    def remove_run(self, run: Run) -> None:
        with self.transaction():
            self._db.execute("DELETE FROM rows WHERE run = ?", [run.place])
            self._db.execute("DELETE FROM runs WHERE place = ?", [run.place])

    def discard(self, stream: str) -> int:
        """Returns how many rows it had."""
        runs = [run for run in self.runs() if run.stream == stream]
        rows = sum(map(self.count, runs))
        for run in runs:
            self.remove_run(run)
        return rows

    def size(self) -> int:
        """In bytes."""
        return int(self._select("PRAGMA page_count")[0][0] * self._select("PRAGMA page_size")[0][0])

    def close(self) -> None:
        with self._lock:
            self._db.close()


def _with_checksum(content: bytes) -> bytes:
    return content + zlib.crc32(content).to_bytes(4)


def _encoded(value: object) -> bytes:
    return _with_checksum(json.dumps(value).encode())
