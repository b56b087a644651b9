"""Opening a SQLite file."""

import os
import sqlite3
import struct
import sys
from contextlib import closing
from pathlib import Path

import sqlalchemy as sql

from dibit_protocol.errors import StorageError

# As on RHEL 8. Migrations rename columns, which SQLite could not do until just before it.
OLDEST = (3, 26)
# Seconds to wait for another process's lock before a request gets 503.
_LOCK_PATIENCE = 3
# The log is copied into the database at this size. A page that changed many times since is copied once.
_LOG_BYTES = 16 * 2**20
_SETUP = (
    "PRAGMA synchronous = FULL",
    "PRAGMA fullfsync = ON",
    "PRAGMA secure_delete = OFF",
    f"PRAGMA journal_size_limit = {_LOG_BYTES * 5 // 4}",
)
# A commit writes every page that it touches whole, and a live sensor's frame changes a few bytes in each of
# several. Smaller pages than these would slow down the large blobs of wide streams.
_NEW_FILE = ("PRAGMA page_size = 2048", "PRAGMA auto_vacuum = INCREMENTAL")


def engine(path: Path, *, read_only: bool) -> sql.Engine:
    if sqlite3.sqlite_version_info < OLDEST:
        raise StorageError(
            f"This Python has SQLite {sqlite3.sqlite_version}, and dibit needs {OLDEST[0]}.{OLDEST[1]} or "
            "later. Use a Python with a newer one, or PostgreSQL."
        )
    uri = path.resolve().as_uri()
    setup = list(_SETUP)
    if read_only:
        options, setup = _way_to_read(path)
        uri += f"?{options}"

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(uri, _LOCK_PATIENCE, check_same_thread=False, uri=True)
        fresh = not read_only and not path.stat().st_size
        for statement in [*_NEW_FILE, *setup] if fresh else setup:
            connection.execute(statement)
        if not read_only:
            [page_size] = connection.execute("PRAGMA page_size").fetchone()
            connection.execute(f"PRAGMA wal_autocheckpoint = {_LOG_BYTES // page_size}")
        return connection

    return sql.create_engine(
        "sqlite://",
        creator=connect,
        isolation_level="AUTOCOMMIT",
        poolclass=sql.QueuePool,
        pool_size=8,
        max_overflow=-1,
    )


def _way_to_read(path: Path) -> tuple[str, list[str]]:
    """URI options and statements with which reading changes no byte and leaves no file behind."""
    path = path.resolve()
    may_add_files = os.access(path.parent, os.W_OK)
    if not Path(f"{path}-wal").exists():
        # Only a connection that may write clears away the log that it opened.
        if may_add_files and os.access(path, os.W_OK):
            return "mode=rw", ["PRAGMA query_only = ON"]
        return "immutable=1", []
    if may_add_files or Path(f"{path}-shm").exists() or sys.platform == "win32":
        return "mode=ro", []
    # A log without its index has no user, and in this mode SQLite builds the index in memory.
    return "mode=ro&vfs=unix-none", ["PRAGMA locking_mode = EXCLUSIVE"]


def is_in_use(path: Path) -> bool:
    """Whether another process has the database open. Ask before this process opens it."""
    if sys.platform == "linux":
        import fcntl

        # Asking who holds a lock needs no right to write, as taking one does.
        flock = struct.Struct("hhqqi4x")
        with path.open("rb") as file:
            holder = fcntl.fcntl(file, fcntl.F_GETLK, flock.pack(fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0))
        return bool(flock.unpack(holder)[0] != fcntl.F_UNLCK)
    with closing(sqlite3.connect(path, timeout=0)) as db:
        try:
            db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
        except sqlite3.OperationalError as error:
            return error.sqlite_errorname.startswith("SQLITE_BUSY")
    return False
