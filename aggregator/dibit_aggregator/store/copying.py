"""Copying a whole database: to a backup file, or from SQLite into PostgreSQL."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import sqlalchemy as sql

from dibit_aggregator.fold.moments import from_blobs, size_in_bytes
from dibit_aggregator.store import catalog, schema
from dibit_aggregator.store.database import Database, Lock
from dibit_protocol.errors import StorageError

_TABLES = [table for table in schema.metadata.sorted_tables if table is not schema.meta]


def backup(source: str, target: Path) -> int:
    """Copy a database, in use or not, into a new SQLite file. Returns the number of streams."""
    if target.exists():
        raise StorageError(f"{target} exists already. Remove it, or name another file.")
    with closing(Database(source, create=False)) as origin:
        try:
            # The name appears only once the copy is whole.
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".dibit-") as folder:
                with closing(Database(Path(folder, "copy"))) as copy:
                    streams = _copy(origin, copy)
                    with copy.connect() as connection:
                        connection.exec_driver_sql("PRAGMA journal_mode = DELETE").close()
                Path(folder, "copy").rename(target)
            if os.name == "posix":
                folder_handle = os.open(target.parent, os.O_RDONLY)
                os.fsync(folder_handle)
                os.close(folder_handle)
        except OSError as error:
            raise StorageError(f"{target} can't be written: {error.strerror}.") from None
    return streams


def migrate(source: str, target: str) -> int:
    """Copy a database that no aggregator is using into an empty one. Returns the number of streams."""
    with closing(Database(source, create=False)) as origin:
        if origin.path:
            origin.close()
            _check_unused(origin.path)
        with closing(Database(target)) as copy:
            return _copy(origin, copy)


def _check_unused(path: Path) -> None:
    with closing(sqlite3.connect(path, timeout=0)) as db:
        try:
            db.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
        except sqlite3.OperationalError:
            raise StorageError(
                f"{path} is in use. Stop its aggregator first, "
                "or rows acknowledged during the move would be lost."
            ) from None


def _copy(origin: Database, copy: Database) -> int:
    """From one snapshot in one transaction, so the copy is whole or absent."""
    with origin.read() as reader, copy.write() as writer:
        copy.lock(writer, Lock.CATALOG)
        if any(writer.scalar(sql.select(table.c.id).limit(1)) for table in _TABLES):
            raise StorageError(
                f"The database {copy.name} holds streams or tokens already. Name an empty one."
            )
        streams = catalog.find(reader).values()
        widest = max((len(stream.channels) for stream in streams), default=1)
        for table in _TABLES:
            step = 32 if table is schema.frames else min(max(2**25 // size_in_bytes(widest), 1), 1000)
            page, last = sql.select(table).order_by(table.c.id).limit(step), 0
            while rows := [row._asdict() for row in reader.execute(page.where(table.c.id > last))]:
                for row in rows:
                    # Reading checks them, so that damage is not copied over a good backup unnoticed.
                    if row.get("moments") is not None:
                        from_blobs([row["moments"]])
                writer.execute(table.insert(), rows)
                last = rows[-1]["id"]
            if last and not copy.path:
                writer.execute(
                    sql.select(sql.func.setval(sql.func.pg_get_serial_sequence(table.name, "id"), last))
                )
    return len(streams)
