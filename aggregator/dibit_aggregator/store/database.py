"""One interface to SQLite and PostgreSQL: transactions, locks, and their errors as StorageError."""

import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from enum import IntEnum
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store import schema
from dibit_protocol.errors import StorageError
from dibit_protocol.values import printable

# Seconds to wait for another process's lock before a request gets 503.
_LOCK_PATIENCE = 3
# And for this process's own, which a fold of the widest stream holds for some seconds.
_TURN_PATIENCE = 30

_SQLITE_SETUP = (
    "PRAGMA synchronous = FULL",
    "PRAGMA fullfsync = ON",
    "PRAGMA secure_delete = OFF",
    f"PRAGMA journal_size_limit = {8 * 2**20}",
)
_POSTGRES_SETUP = (
    "SET synchronous_commit = on",
    "SET lock_timeout = '10s'",
    # A replica that froze or lost its link must not keep its locks.
    "SET idle_in_transaction_session_timeout = '5min'",
    "SET tcp_keepalives_idle = 10",
    "SET tcp_keepalives_interval = 5",
    "SET tcp_keepalives_count = 3",
)

_T = TypeVar("_T")


def batches(items: Sequence[_T], size: int = 5000) -> Iterator[Sequence[_T]]:
    """Slices short enough to be the parameters of one statement."""
    return (items[start : start + size] for start in range(0, len(items), size))


class Lock(IntEnum):
    """PostgreSQL's advisory locks. Always taken in this order, so they can't deadlock."""

    FOLD = 0x64696201
    STREAM = 0x64696202
    CATALOG = 0x64696203


class Database:
    """`location` is a SQLite file or a postgresql:// URL. `name` is fit for a log: it has no password."""

    def __init__(self, location: str | Path, *, create: bool = True) -> None:
        location = str(location).removeprefix("sqlite:///")
        self.path = None if "://" in location else Path(location).expanduser()
        self._turn = threading.Lock()
        self._folds: dict[int, threading.Lock] = {}
        if self.path:
            self.name = location
            self._engine = self._sqlite(self.path, create)
        else:
            self._engine = self._postgres(location)
        sql.event.listen(self._engine, "connect", self._set_up)
        try:
            self._prepare(create)
        except BaseException:
            self.close()
            raise

    def _sqlite(self, path: Path, create: bool) -> sql.Engine:
        if self.name == ":memory:":
            raise StorageError("An acknowledged row must be on disk, so the database can't be :memory:.")
        with self._errors():
            if path.exists() and path.stat().st_size:
                self._examine(path)
            elif not create:
                raise StorageError(f"There is no database at {self.name}.")
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
        return sql.create_engine(
            sql.URL.create("sqlite", database=str(path)),
            isolation_level="AUTOCOMMIT",
            connect_args={"timeout": _LOCK_PATIENCE},
            pool_size=8,
            max_overflow=-1,
        )

    def _examine(self, path: Path) -> None:
        """Look before the first write, so that a file we can't use is left as it is."""
        try:
            with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
                if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                    raise sqlite3.DatabaseError(" ".join(verdict.split()))
                tables = {
                    name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
                }
                if tables:
                    ours = schema.meta.name in tables
                    self._check(
                        tables, db.execute("SELECT max(version) FROM dibit").fetchone()[0] if ours else None
                    )
        except sqlite3.OperationalError as error:
            # A journal left by a crash in the very first transaction needs a writer to roll it back.
            if error.sqlite_errorname != "SQLITE_READONLY_ROLLBACK":
                raise
        except sqlite3.DatabaseError as error:
            raise StorageError(
                f"The database {self.name} is damaged ({error}) and was left untouched. "
                "Restore it from a backup, or name another with --db."
            ) from None

    def _check(self, tables: set[str], version: int | None) -> None:
        if not isinstance(version, int):
            raise StorageError(
                f"The database {self.name} is not dibit's and was left untouched. Name another with --db."
            )
        if version > schema.VERSION:
            raise StorageError(
                f"The database {self.name} has version {version}, from a newer dibit; this one reads "
                f"version {schema.VERSION}. It was left untouched. Upgrade dibit."
            )
        if missing := set(schema.metadata.tables) - tables:
            raise StorageError(f"The database {self.name} is damaged: it lacks the table {min(missing)}.")

    def _postgres(self, location: str) -> sql.Engine:
        try:
            url = sql.make_url(location)
        except (sql.exc.ArgumentError, ValueError):
            url = None
        if url is None or url.get_backend_name() not in ("postgres", "postgresql"):
            raise StorageError("The database is a file's path, or a URL like postgresql://user@host/name.")
        self.name = url.set(query={}).render_as_string(hide_password=True)
        timeouts = {"connect_timeout": "5", "tcp_user_timeout": "30000", "keepalives_idle": "10"}
        try:
            return sql.create_engine(
                url.set(drivername="postgresql+psycopg", query={**timeouts, **url.query}),
                isolation_level="AUTOCOMMIT",
                pool_pre_ping=True,
                pool_size=6,
                max_overflow=14,
            )
        except ImportError:
            raise StorageError('PostgreSQL needs the extra "postgres": pip install ".[postgres]".') from None

    def _set_up(self, connection: Any, _record: object) -> None:
        for statement in _SQLITE_SETUP if self.path else _POSTGRES_SETUP:
            connection.execute(statement)

    def _prepare(self, create: bool) -> None:
        with self.connect() as connection:
            if self.path:
                self._choose_file_format(connection)
            if not self._exists(connection):
                if not create:
                    raise StorageError(f"The database {self.name} holds nothing of dibit's.")
                with self.writing(connection):
                    self.lock(connection, Lock.CATALOG)
                    if not self._exists(connection):
                        schema.metadata.create_all(connection)
                        connection.execute(schema.meta.insert().values(version=schema.VERSION))

    def _choose_file_format(self, connection: Connection) -> None:
        if connection.exec_driver_sql("PRAGMA journal_mode").scalar() != "wal":
            # Frames and moments are blobs, which large pages hold with fewer writes.
            for setting in ("page_size = 8192", "auto_vacuum = INCREMENTAL", "journal_mode = WAL"):
                connection.exec_driver_sql(f"PRAGMA {setting}").close()

    def _exists(self, connection: Connection) -> bool:
        tables = set(sql.inspect(connection).get_table_names()) & set(schema.metadata.tables)
        if tables:
            self._check(tables, self.version(connection) if schema.meta.name in tables else None)
        return bool(tables)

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
            cause = " ".join(str(getattr(error, "orig", None) or error).split())
            raise StorageError(f"The database {self.name} is unavailable: {printable(cause)[:300]}") from None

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
        """Reads within a `claim` that must agree. On SQLite another process may be folding too."""
        with self._transaction(connection, "BEGIN") if self.path else nullcontext():
            yield

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction that is synced to disk when the block ends."""
        with self.connect() as connection, self.writing(connection):
            yield connection

    @contextmanager
    def writing(self, connection: Connection) -> Iterator[None]:
        """The part of a `claim` that writes, or a transaction on a plain connection."""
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
    def claim(self, stream: int) -> Iterator[Connection | None]:
        """The right to fold a stream, or None while another has it. It holds up no append."""
        lock = self._folds.setdefault(stream, threading.Lock())
        if not lock.acquire(blocking=False):
            yield None
            return
        try:
            with self.connect() as connection:
                if self.path:
                    yield connection
                    return
                with self._transaction(connection, "BEGIN"):
                    won = connection.scalar(
                        sql.select(sql.func.pg_try_advisory_xact_lock(*_lock_key(Lock.FOLD, stream)))
                    )
                    info = connection.info
                    info["claimed"] = True
                    try:
                        yield connection if won else None
                    finally:
                        info.pop("claimed", None)
        finally:
            lock.release()

    def lock(self, connection: Connection, kind: Lock, names: Iterable[object] = ("",)) -> None:
        """Hold locks until the transaction ends. SQLite has one writer at a time and needs none."""
        if not self.path:
            for key in sorted({_lock_key(kind, name) for name in names}):
                connection.execute(sql.select(sql.func.pg_advisory_xact_lock(*key)))

    def release_space(self) -> None:
        """Give SQLite's free pages back to the file system. PostgreSQL's autovacuum does its own."""
        if self.path:
            with self.connect() as connection:
                # A megabyte of free pages would only be taken again by the next frames.
                if connection.exec_driver_sql("PRAGMA freelist_count").scalar_one() > 128:
                    with self._turn:
                        driver: Any = connection.connection.driver_connection
                        driver.executescript(
                            "PRAGMA incremental_vacuum(8192); PRAGMA wal_checkpoint(PASSIVE)"
                        )

    def close(self) -> None:
        self._engine.dispose()


def _lock_key(kind: Lock, name: object) -> tuple[int, int]:
    return int(kind), zlib.crc32(str(name).encode()) >> 1
