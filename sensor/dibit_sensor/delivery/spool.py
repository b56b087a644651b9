"""The outbox's database: its format, its upgrades, and how damage shows.

SQLite checks the structure of its pages but not their contents, and a frame's codes decode whatever they
are. So each record ends with a checksum of its other columns. Those from before version 3 have none.
"""

import sqlite3
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dibit_protocol.errors import StorageError

VERSION = 3
FILE_NAME = "spool.db"
_APPLICATION_ID = int.from_bytes(b"dibS")

# Number n takes a spool from version n to the next.
_UPGRADES = [
    f"""
    CREATE TABLE runs (run BLOB PRIMARY KEY, stream TEXT NOT NULL, header BLOB NOT NULL);
    CREATE TABLE frames (
        place INTEGER NOT NULL, row INTEGER NOT NULL, rows INTEGER NOT NULL,
        run BLOB NOT NULL, body BLOB NOT NULL,
        PRIMARY KEY (place, row)
    );
    PRAGMA application_id = {_APPLICATION_ID};
    """,
    """
    CREATE TABLE drafts (
        run BLOB NOT NULL, row INTEGER NOT NULL, timed INTEGER NOT NULL, bits REAL, body BLOB NOT NULL,
        PRIMARY KEY (run, row)
    );
    """,
    """
    ALTER TABLE runs ADD COLUMN checksum INTEGER;
    ALTER TABLE frames ADD COLUMN checksum INTEGER;
    ALTER TABLE drafts ADD COLUMN checksum INTEGER;
    """,
]
# The types of each table's columns, but for the checksum.
TABLES: dict[str, tuple[type | tuple[type, ...], ...]] = {
    "runs": (bytes, str, bytes),
    "frames": (int, int, int, bytes, bytes),
    "drafts": (bytes, int, int, (float, type(None)), bytes),
}
# What damage makes SQLite or Python say, besides the errors that have a code of their own.
_GARBLED = ("no such table", "no such column", "Could not decode", "unsupported file format")

Record = Sequence[Any]


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite has raised no error for."""


def is_damage(error: Exception) -> bool:
    """A disk that is full, locked or failing is no damage: the file may be whole."""
    if isinstance(error, DamageError | UnicodeDecodeError):
        return True
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB) or str(error).startswith(_GARBLED)


def connect(path: Path | None) -> sqlite3.Connection:
    """To a file, which it keeps locked from the first use on, or else to memory."""
    db = sqlite3.connect(path or ":memory:", timeout=0, check_same_thread=False)
    db.execute("PRAGMA locking_mode = EXCLUSIVE")
    return db


def version_of(db: sqlite3.Connection, folder: Path | None) -> int:
    """0 for a new file. This reads only the file's header, so a damaged file is known for whose it is."""
    [owner] = db.execute("PRAGMA application_id").fetchone()
    [version] = db.execute("PRAGMA user_version").fetchone()
    [changes] = db.execute("PRAGMA schema_version").fetchone()
    if owner != _APPLICATION_ID:
        if changes:
            raise StorageError(f"{folder}/{FILE_NAME} is not a dibit spool. Choose another folder.")
        return 0
    if version > VERSION:
        raise StorageError(f"The spool {folder} has version {version}, from a newer dibit. Upgrade dibit.")
    return int(version)


def prepare(db: sqlite3.Connection, folder: Path | None) -> None:
    """Check the whole file, and bring it to today's version."""
    version = version_of(db, folder)
    [verdict] = db.execute("PRAGMA integrity_check(1)").fetchone()
    if verdict != "ok":
        raise DamageError("its pages don't fit together")
    db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_mode = TRUNCATE;")
    # Some builds overwrite each freed page with zeros, which only wears the disk.
    db.execute("PRAGMA secure_delete = OFF")
    if not version:
        # A live frame is about a kilobyte, and each page that it touches is written twice.
        db.executescript("PRAGMA page_size = 2048; PRAGMA auto_vacuum = FULL;")
    upgrade = "".join(_UPGRADES[version:])
    if upgrade:
        upgrade += f"PRAGMA user_version = {VERSION};"
    db.executescript(f"BEGIN EXCLUSIVE; {upgrade} COMMIT;")
    for table in TABLES:
        for record in db.execute(f"SELECT * FROM {table}"):
            checked(table, record)


def insert(db: sqlite3.Connection, table: str, fields: Record) -> None:
    # A run's record is replaced when its header changes.
    verb = "REPLACE" if table == "runs" else "INSERT"
    marks = ", ".join("?" for _ in fields)
    db.execute(f"{verb} INTO {table} VALUES ({marks}, ?)", [*fields, _checksum(fields)])


def checked(table: str, record: Record | None) -> Record:
    """The fields of a record as it was read, less its checksum."""
    if record is None:
        raise DamageError(f"one of its {table} is missing")
    types = TABLES[table]
    fields, rest = record[: len(types)], record[len(types) :]
    checksum = rest[0] if rest else None
    if not all(map(isinstance, fields, types)) or checksum not in (None, _checksum(fields)):
        raise DamageError(f"one of its {table} has changed on the disk")
    return fields


def _checksum(fields: Record) -> int:
    total = 0
    for field in fields:
        if isinstance(field, str):
            field = field.encode()
        elif not isinstance(field, bytes):
            field = f"{field},".encode()
        total = zlib.crc32(field, total)
    return total
