"""One interface to SQLite and PostgreSQL: transactions, locks, and their errors as StorageError."""

import logging
import os
import re
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal, TypeVar

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db import migrations, postgres, schema, sqlite
from dibit_protocol.errors import RefusedError, StorageError
from dibit_protocol.values import printable

log = logging.getLogger("dibit.aggregator")

# SQLite holds 10⁹ bytes in a row and PostgreSQL 2³⁰. The rest of a row gets the difference from this.
LARGEST_BLOB = 990_000_000

# Seconds to wait for this process's own lock, which a fold of the widest stream holds for some seconds.
_TURN_PATIENCE = 30
# And for another process that is making or upgrading the tables.
_UPGRADE_PATIENCE = 600
# Free space that a SQLite file keeps, and the most that it gives back while appends wait.
_SPARE_BYTES = 2**20
_SPARE_SHARE = 0.25
_RELEASED_BYTES = 32 * 2**20

_TRY_LOCKS = sql.text(
    "SELECT pg_try_advisory_xact_lock(:kind, key) "
    "FROM unnest(CAST(:keys AS integer[])) WITH ORDINALITY AS wanted(key, place) ORDER BY place"
)

_T = TypeVar("_T")


def batches(items: Sequence[_T], size: int = 900) -> Iterator[Sequence[_T]]:
    """Slices short enough to be the parameters of one statement, of which SQLite before 3.32 takes 999."""
    return (items[start : start + size] for start in range(0, len(items), size))


class Lock(IntEnum):
    """PostgreSQL's advisory locks. Always taken in this order, so they can't deadlock."""

    SCHEMA = 0x64696200
    FOLD = 0x64696201
    STREAM = 0x64696202
    CATALOG = 0x64696203


class _BusyError(StorageError):
    """Another connection holds a lock."""


def file_of(location: str | Path) -> Path | None:
    """The SQLite file that a location names, or None if it names a server."""
    text = str(location).removeprefix("sqlite:///")
    if postgres.is_url(text):
        return None
    path = Path(text).expanduser()
    return None if postgres.has_keywords(text) and not os.path.isfile(path) else path  # noqa: PTH113


class Database:
    """`location` is a SQLite file, or a PostgreSQL URL or string. `name` has no password, for logs.

    To "serve" makes or upgrades the tables. To "read" takes them as they are and changes nothing. To "fill"
    leaves making them to the caller.
    """

    def __init__(self, location: str | Path, purpose: Literal["serve", "read", "fill"] = "serve") -> None:
        self.path = file_of(location)
        self._turn = threading.Lock()
        self._folds: dict[int, threading.Lock] = {}
        if self.path:
            self.name = re.sub(r"(?is)(password\s*=).*", r"\1***", str(location).removeprefix("sqlite:///"))
            self._engine = self._open_file(self.path, purpose == "read")
        else:
            self._engine, self.name = postgres.engine(str(location))
        if purpose == "serve":
            try:
                self._prepare()
            except BaseException:
                self.close()
                raise

    def _open_file(self, path: Path, read_only: bool) -> sql.Engine:
        if self.name == ":memory:":
            raise StorageError("An acknowledged row must be on disk, so the database can't be :memory:.")
        if postgres.has_keywords(self.name):
            log.warning("%s is a file here, so it is opened with SQLite and not PostgreSQL.", self.name)
        with self._errors():
            if path.exists() and path.stat().st_size:
                self._examine(path)
            elif read_only:
                raise StorageError(f"There is no database at {self.name}.")
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
            return sqlite.engine(path, read_only=read_only)

    def _examine(self, path: Path) -> None:
        """Look before the first write, so that a file we can't use is left as it is."""
        engine = sqlite.engine(path, read_only=True)
        try:
            with engine.connect() as connection, self._transaction(connection, "BEGIN"):
                verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar_one()
                if verdict == "ok":
                    self.inspect(connection)
                    return
        except sql.exc.OperationalError as error:
            # A journal left by a crash in the very first transaction needs a writer to roll it back.
            if getattr(error.orig, "sqlite_errorname", None) == "SQLITE_READONLY_ROLLBACK":
                return
            raise
        except sql.exc.DatabaseError as error:
            verdict = str(error.orig)
        finally:
            engine.dispose()
        raise StorageError(
            f"The database {self.name} is damaged ({' '.join(verdict.split())}) and was left untouched. "
            "Restore it from a backup, or name another with --db."
        )

    def inspect(self, connection: Connection) -> int | None:
        """The version of the tables, or None if there are none yet. Refuses what this dibit can't use."""
        tables = set(sql.inspect(connection).get_table_names())
        # A PostgreSQL database may be shared with other programs.
        if not (tables if self.path else tables & set(schema.metadata.tables)):
            return None
        version = self.version(connection) if schema.meta.name in tables else None
        if not isinstance(version, int) or version < 1:
            raise StorageError(
                f"The database {self.name} is not dibit's and was left untouched. Name another with --db."
            )
        if version > schema.VERSION:
            raise StorageError(
                f"The database {self.name} has version {version}, from a newer dibit; this one reads "
                f"version {schema.VERSION}. It was left untouched. Upgrade dibit."
            )
        if missing := migrations.tables_of(version) - tables:
            raise StorageError(f"The database {self.name} is damaged: it lacks the table {min(missing)}.")
        return version

    def _prepare(self) -> None:
        deadline = time.monotonic() + _UPGRADE_PATIENCE
        while True:
            try:
                return self._bring_up_to_date()
            except _BusyError:
                if time.monotonic() > deadline:
                    raise
                log.info("Waiting for another process to let go of the database %s.", self.name)
                time.sleep(0.2)

    def _bring_up_to_date(self) -> None:
        with self.connect() as connection:
            if self.path:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
            # Where there is nothing to do, a start takes no lock that sensors would wait for.
            if schema.meta.name in sql.inspect(connection).get_table_names():
                current = self.version(connection) == schema.VERSION
                if current and self.inspect(connection):
                    return
            with self.writing(connection):
                version = self.take_tables(connection)
                if version is None:
                    self.create_tables(connection, schema.metadata, schema.VERSION)
                elif version < schema.VERSION:
                    log.info("Upgrading %s from version %d to %d.", self.name, version, schema.VERSION)
                    migrations.upgrade(connection, version)

    def take_tables(self, connection: Connection) -> int | None:
        """As `inspect`, and nobody else uses or makes the tables until this write transaction ends."""
        self.lock(connection, Lock.SCHEMA)
        version = self.inspect(connection)
        if version and not self.path:
            connection.exec_driver_sql(f"LOCK TABLE {', '.join(sorted(migrations.tables_of(version)))}")
        return version

    def create_tables(self, connection: Connection, tables: sql.MetaData, version: int) -> None:
        if not self.path:
            encoding = connection.exec_driver_sql("SHOW server_encoding").scalar()
            if encoding not in postgres.FULL_ENCODINGS:
                raise StorageError(
                    f"The database {self.name} has the encoding {encoding}, which can't hold every name of "
                    f"a stream or channel. {postgres.USE_UTF8}, and name that."
                )
        tables.create_all(connection, checkfirst=False)
        connection.execute(schema.meta.insert().values(version=version))

    @staticmethod
    def version(connection: Connection) -> int | None:
        found: int | None = connection.scalar(sql.select(sql.func.max(schema.meta.c.version)))
        return found

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sql.exc.SQLAlchemyError, sqlite3.Error, OSError) as error:
            # The driver's own words, without the statement and its data.
            cause = getattr(error, "orig", None) or error
            code = getattr(cause, "sqlstate", None) or getattr(cause, "sqlite_errorname", "")
            if code == postgres.UNTRANSLATABLE:
                raise RefusedError(
                    "A name has a character that the encoding of the aggregator's database lacks. "
                    f"{postgres.USE_UTF8}, and move there with `dibit migrate`.",
                    409,
                ) from None
            kind = _BusyError if code.startswith(("SQLITE_BUSY", *postgres.LOCKED)) else StorageError
            words = printable(" ".join(str(cause).split()))[:300]
            raise kind(f"The database {self.name} is unavailable: {words}") from None

    @contextmanager
    def connect(self) -> Iterator[Connection]:
        """A connection on which each statement is a transaction of its own."""
        with self._errors(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def _transaction(self, connection: Connection, begin: str) -> Iterator[None]:
        connection.exec_driver_sql(begin)
        try:
            yield
            connection.exec_driver_sql("COMMIT")
        except BaseException:
            try:
                connection.exec_driver_sql("ROLLBACK")
            except sql.exc.SQLAlchemyError:
                connection.invalidate()
            raise

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A snapshot. It never waits for a writer."""
        begin = "BEGIN" if self.path else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        with self.connect() as connection, self._transaction(connection, begin):
            yield connection

    @contextmanager
    def reading(self, connection: Connection) -> Iterator[None]:
        """Reads under `claims` that must agree. On SQLite another process may be folding too."""
        with self._transaction(connection, "BEGIN") if self.path else nullcontext():
            yield

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is synced to disk when the block ends."""
        with self.connect() as connection, self.writing(connection):
            yield connection

    @contextmanager
    def writing(self, connection: Connection) -> Iterator[None]:
        """The writes under `claims`, or a transaction on a plain connection."""
        if not self.path:
            if connection.info.get("claimed"):
                yield
            else:
                with self._transaction(connection, "BEGIN"):
                    yield
            return
        # Threads queue here, because SQLite's own waiting is by polling.
        if not self._turn.acquire(timeout=_TURN_PATIENCE):
            raise StorageError(f"The database {self.name} is busy.")
        try:
            with self._transaction(connection, "BEGIN IMMEDIATE"):
                yield
        finally:
            self._turn.release()

    @contextmanager
    def claims(self) -> Iterator["Claims"]:
        """A connection on which to fold streams. What it claims is held until the block ends."""
        with ExitStack() as held, self.connect() as connection:
            claims = Claims(self, connection, self._folds, held)
            if self.path:
                yield claims
                return
            with self._transaction(connection, "BEGIN"):
                info = connection.info
                info["claimed"] = True
                try:
                    yield claims
                finally:
                    info.pop("claimed", None)

    def lock(self, connection: Connection, kind: Lock, names: Iterable[object] = ("",)) -> None:
        """Hold locks until the transaction ends. SQLite has one writer at a time and needs none."""
        if not self.path:
            for key in sorted({_lock_key(kind, name) for name in names}):
                connection.execute(sql.select(sql.func.pg_advisory_xact_lock(*key)))

    def try_lock(self, connection: Connection, kind: Lock, names: Iterable[_T]) -> list[_T]:
        """As `lock`, but without waiting: the names whose locks were won, in their order."""
        names = list(names)
        if self.path:
            return names
        keys = [_lock_key(kind, name)[1] for name in names]
        won = connection.scalars(_TRY_LOCKS, {"kind": int(kind), "keys": keys})
        return [name for name, ours in zip(names, won, strict=True) if ours]

    def release_space(self) -> None:
        """Give SQLite's free pages back to the file system. PostgreSQL's autovacuum does its own."""
        if not self.path:
            return
        with self.connect() as connection:
            free, pages, size = (
                connection.exec_driver_sql(f"PRAGMA {name}").scalar_one()
                for name in ("freelist_count", "page_count", "page_size")
            )
            # Fewer would only be taken again by the next frames, and moving pages wears the disk.
            if free * size > _SPARE_BYTES and free > pages * _SPARE_SHARE:
                with self._turn:
                    driver: Any = connection.connection.driver_connection
                    most = _RELEASED_BYTES // size
                    driver.executescript(f"PRAGMA incremental_vacuum({most}); PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        self._engine.dispose()


class Claims:
    """The right to fold streams. It holds up no append."""

    def __init__(
        self, db: Database, connection: Connection, locks: dict[int, threading.Lock], held: ExitStack
    ) -> None:
        self.connection = connection
        self._db = db
        self._locks = locks
        self._held = held

    def take(self, stream: int) -> bool:
        """False while another thread or process has it."""
        lock = self._locks.setdefault(stream, threading.Lock())
        if not lock.acquire(blocking=False):
            return False
        self._held.callback(lock.release)
        return bool(self._db.try_lock(self.connection, Lock.FOLD, [stream]))


def _lock_key(kind: Lock, name: object) -> tuple[int, int]:
    return int(kind), zlib.crc32(str(name).encode()) >> 1
