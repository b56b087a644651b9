"""Reaching PostgreSQL, by a URL or by one of libpq's `host=… dbname=…` strings."""

import re
from typing import Any

import sqlalchemy as sql

from dibit_protocol.errors import StorageError

_URL = re.compile(r"://|^\s*postgres(ql)?:", re.IGNORECASE)
_KEYWORDS = re.compile(
    r"(^|[\s;])(host|hostaddr|port|dbname|user|password|passfile|service|sslmode)\s*=", re.IGNORECASE
)
_DEFAULTS = {
    "connect_timeout": "5",
    "tcp_user_timeout": "30000",
    "keepalives_idle": "10",
    "fallback_application_name": "dibit",
}
_SETUP = (
    "SET synchronous_commit = on",
    "SET lock_timeout = '10s'",
    # A replica that froze or lost its link must not keep its locks.
    "SET idle_in_transaction_session_timeout = '5min'",
    "SET tcp_keepalives_idle = 10",
    "SET tcp_keepalives_interval = 5",
    "SET tcp_keepalives_count = 3",
)
# SQL_ASCII stores whatever bytes it is given, so UTF-8 comes back whole.
FULL_ENCODINGS = ("UTF8", "SQL_ASCII")
USE_UTF8 = "Make a database with `createdb --encoding UTF8 --template template0`"
# Error codes: a character that the encoding lacks; a lock not had in time, and a deadlock.
UNTRANSLATABLE = "22P05"
LOCKED = ("55P03", "40P01")


def is_url(location: str) -> bool:
    return bool(_URL.search(location))


def has_keywords(location: str) -> bool:
    return bool(_KEYWORDS.search(location))


def engine(location: str) -> tuple[sql.Engine, str]:
    """The engine, and a name for it that holds no password."""
    try:
        url = _parse(location)
        # Left to itself, the driver takes the database's encoding, and gives bytes for SQL_ASCII's text.
        query = {**_DEFAULTS, **url.query, "client_encoding": "utf8"}
        made = sql.create_engine(
            url.set(drivername="postgresql+psycopg", query=query),
            isolation_level="AUTOCOMMIT",
            pool_pre_ping=True,
            pool_size=6,
            max_overflow=14,
        )
    except ImportError:
        raise StorageError('PostgreSQL needs the extra "postgres": pip install ".[postgres]".') from None
    except (sql.exc.ArgumentError, ValueError):
        # A parser's own words would quote the password.
        raise StorageError(
            "The database is a file's path, a URL like postgresql://user@host/name, or a string like "
            '"host=… user=… dbname=…". In a URL, write a password\'s @ as %40.'
        ) from None
    sql.event.listen(made, "connect", _set_up)
    sql.event.listen(made, "before_cursor_execute", _fetch_blobs_in_binary)
    shown = {key: url.query[key] for key in ("host", "port", "service") if key in url.query}
    return made, url.set(query=shown).render_as_string(hide_password=True).replace("%2F", "/")


def _parse(location: str) -> sql.URL:
    if re.match(r"[\w+]+://", location) and not re.match(r"\w+://([^/]*@)?[^/@]*,[^/@]*(/[^@]*)?$", location):
        url = sql.make_url(location)
        # After a bare @ in a password, its rest would be taken for the host or the name, and logged.
        split_password = url.password is not None and "@" in f"{url.host}{url.database}"
        if url.get_backend_name() not in ("postgres", "postgresql") or split_password:
            raise ValueError
        return url
    # Keywords, or a URL with several hosts, which only libpq reads.
    import psycopg

    try:
        parts = {key: str(value) for key, value in psycopg.conninfo.conninfo_to_dict(location).items()}
    except psycopg.Error:
        raise ValueError from None
    user, name = parts.pop("user", None), parts.pop("dbname", None)
    return sql.URL.create("postgresql", user, database=name, query=parts)


def _set_up(connection: Any, _record: object) -> None:
    for statement in _SETUP:
        connection.execute(statement)


def selects_blobs(statement: object) -> bool:
    """Fetch these in binary. As text a blob doubles, and PostgreSQL can't send one that then passes 1 GiB."""
    columns = getattr(statement, "selected_columns", ())
    return any(isinstance(column.type, sql.LargeBinary) for column in columns)


def _fetch_blobs_in_binary(
    _: object, cursor: Any, _text: str, _values: object, context: Any, _many: bool
) -> None:
    if context.compiled and selects_blobs(context.compiled.statement):
        from psycopg.pq import Format

        cursor.format = Format.BINARY
