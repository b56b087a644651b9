"""The outbox's database: its format, its upgrades, and how damage shows.

SQLite checks the structure of its pages but not their contents, and a frame's codes decode whatever they
are. So each record ends with a checksum of its other columns. Those from before version 3 have none.
"""

import sqlite3
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dibit_protocol.errors import StorageError

VERSION = 3
FILE_NAME = "spool.db"
_APPLICATION_ID = int.from_bytes(b"dibS")
# The least that SQLite allows. A live frame is about a kilobyte, and each page that it touches is written.
PAGE_BYTES = 512
# SQLite starts its log over after 1,000 pages. One that a large transaction has stretched is cut back.
_LOG_BYTES = 2**20
# From SQLite's file format: the log's magic and salt; for each page, whether it ends a commit, and its salt.
_LOG_MAGIC = bytes.fromhex("377f06")
_LOG_HEADER = struct.Struct(">3s13x8s8x")
_LOG_ENTRY = struct.Struct(">4xI8s8x")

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
    if folder and version and _unread_commits(db) > 1:
        # A crash may tear the last commit, which then had not returned.
        raise DamageError("its log breaks off midway")
    db.executescript("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;")
    # Some builds overwrite each freed page with zeros, which only wears the disk.
    db.execute("PRAGMA secure_delete = OFF")
    if not version:
        db.executescript(f"PRAGMA page_size = {PAGE_BYTES}; PRAGMA auto_vacuum = FULL;")
    upgrade = "".join(_UPGRADES[version:])
    if upgrade:
        upgrade += f"PRAGMA user_version = {VERSION};"
    db.executescript(f"BEGIN EXCLUSIVE; {upgrade} COMMIT;")
    for table in TABLES:
        for record in db.execute(f"SELECT * FROM {table}"):
            checked(table, record)
    _lessen_wear(db)


def _unread_commits(db: sqlite3.Connection) -> int:
    """SQLite reads its log up to the first bad page, and says nothing of the commits beyond that."""
    try:
        _, read, _ = db.execute("PRAGMA wal_checkpoint").fetchone()
    except sqlite3.OperationalError:
        # A spool on a full disk must still open, so that its frames can leave.
        return 0
    if read < 0:
        return 0
    _, _, path = db.execute("PRAGMA database_list").fetchone()
    [page_bytes] = db.execute("PRAGMA page_size").fetchone()
    log = Path(f"{path}-wal").read_bytes()
    entry_bytes = _LOG_ENTRY.size + page_bytes
    starts = range(_LOG_HEADER.size, len(log) - entry_bytes + 1, entry_bytes)
    entries = [_LOG_ENTRY.unpack_from(log, start) for start in starts]
    if not entries:
        return 0
    magic, current_salt = _LOG_HEADER.unpack_from(log)
    salts = [salt for commits, salt in entries[read:] if commits]
    # Entries from before the log last started over have another salt, which only a sound header can tell.
    return salts.count(current_salt) if magic == _LOG_MAGIC else len(salts)


def _lessen_wear(db: sqlite3.Connection) -> None:
    """Small pages and a write-ahead log, in which a commit is one short write and one sync."""
    [page_bytes] = db.execute("PRAGMA page_size").fetchone()
    [frames] = db.execute("SELECT count(*) FROM frames").fetchone()
    # The pages of an earlier release change by copying the file, so that waits until it is empty.
    if page_bytes != PAGE_BYTES and not frames:
        db.executescript("PRAGMA journal_mode = DELETE; PRAGMA temp_store = MEMORY;")
        db.executescript(f"PRAGMA page_size = {PAGE_BYTES}; VACUUM;")
    # Under the exclusive lock the log needs no shared memory, so it works on any file system.
    db.executescript(f"PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = {_LOG_BYTES};")


@contextmanager
def without_sync(db: sqlite3.Connection) -> Iterator[None]:
    """A power cut may undo the commits in this block, each as a whole, until a later one is synced."""
    try:
        db.execute("PRAGMA synchronous = NORMAL")
        yield
    finally:
        db.execute("PRAGMA synchronous = FULL")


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
