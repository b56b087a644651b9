"""Copying a whole database: to a backup file, or from SQLite into PostgreSQL.

The source is only read, whatever its version. A backup keeps that version, so the release that wrote the
source can open it.
"""

import os
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.fold.moments import from_blobs
from dibit_aggregator.fold.spectra import checked_channels
from dibit_aggregator.store.db import migrations, schema, sqlite
from dibit_aggregator.store.db.database import Database, file_of
from dibit_protocol.errors import StorageError

_PAGE_ROWS = 1000
_PAGE_BYTES = 32 * 2**20


def backup(source: str, target: Path) -> int:
    """Copy a database, in use or not, into a new SQLite file. Returns the number of streams."""
    if target.exists():
        raise StorageError(f"{target} exists already. Remove it, or name another file.")
    with closing(Database(source, "read")) as origin:
        try:
            # The name appears only once the copy is whole.
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".dibit-") as folder:
                with closing(Database(Path(folder, "copy"), "fill")) as copy:
                    streams = _copy(origin, copy, upgrade=False)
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
    path = file_of(source)
    if path and path.is_file() and sqlite.is_in_use(path):
        raise StorageError(
            f"{path} is in use. Stop its aggregator first, "
            "or rows acknowledged during the move would be lost."
        )
    with closing(Database(source, "read")) as origin, closing(Database(target, "fill")) as copy:
        return _copy(origin, copy, upgrade=True)


def _copy(origin: Database, copy: Database, *, upgrade: bool) -> int:
    """From one snapshot in one transaction, so the copy is whole or absent."""
    with origin.read() as reader:
        version = origin.inspect(reader)
        if version is None:
            raise StorageError(f"The database {origin.name} holds nothing of dibit's.")
        tables = _describe(reader, version)
        with copy.write() as writer:
            _clear(copy, writer)
            copy.create_tables(writer, tables, version)
            for table in tables.sorted_tables:
                if table.name != schema.meta.name:
                    _copy_table(reader, writer, table)
            if upgrade:
                migrations.upgrade(writer, version)
        return reader.execute(sql.select(sql.func.count()).select_from(schema.streams)).scalar_one()


def _describe(connection: Connection, version: int) -> sql.MetaData:
    """The tables as they stand, in terms that suit either database."""
    if version == schema.VERSION:
        return schema.metadata
    inspector = sql.inspect(connection)
    tables = sql.MetaData()
    for name in migrations.tables_of(version):
        columns = [
            sql.Column(column["name"], column["type"].as_generic())
            for column in inspector.get_columns(name)
            if column["name"] != "id"
        ]
        indexes = [
            sql.Index(index["name"], *map(str, index["column_names"]), unique=bool(index["unique"]))
            for index in inspector.get_indexes(name)
        ]
        key = sql.Column("id", schema.meta.c.id.type, primary_key=True)
        sql.Table(name, tables, key, *columns, *indexes, sqlite_autoincrement=True)
    return tables


def _clear(copy: Database, writer: Connection) -> None:
    """Drop the empty tables that an aggregator may have made, which may be of another version."""
    refusal = StorageError(f"The database {copy.name} holds streams or tokens already. Name an empty one.")
    for look in (copy.inspect, copy.take_tables):
        # A first look without locks stalls nobody, if this is a database in use or the source itself.
        version = look(writer)
        if version and any(
            writer.scalar(sql.select(t.c.id).limit(1)) for t in (schema.streams, schema.tokens)
        ):
            raise refusal
    for name in migrations.tables_of(version) if version else ():
        writer.exec_driver_sql(f"DROP TABLE {name}")


def _check(row: dict[str, Any]) -> None:
    """Reading checks a row's sums, so that damage is not copied over a good backup unnoticed."""
    in_bucket = row.get("content") == "spectra"
    if (blob := row.get("moments" if in_bucket else "spectra")) is not None:
        checked_channels(blob)
    if not in_bucket and row.get("moments") is not None:
        from_blobs([row["moments"]])


def _copy_table(reader: Connection, writer: Connection, table: sql.Table) -> None:
    blobs = [column for column in table.c if isinstance(column.type, sql.LargeBinary)]
    largest = sum(reader.scalar(sql.select(sql.func.max(sql.func.length(blob)))) or 0 for blob in blobs)
    page = sql.select(table).order_by(table.c.id).limit(min(_PAGE_BYTES // (largest + 1) + 1, _PAGE_ROWS))
    last = 0
    while rows := [row._asdict() for row in reader.execute(page.where(table.c.id > last))]:
        for row in rows:
            _check(row)
        writer.execute(table.insert(), rows)
        last = rows[-1]["id"]
    if last and writer.dialect.name == "postgresql":
        writer.execute(sql.select(sql.func.setval(sql.func.pg_get_serial_sequence(table.name, "id"), last)))
