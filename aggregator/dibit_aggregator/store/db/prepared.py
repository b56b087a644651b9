"""Statements that are compiled once and then go straight to the driver.

SQLAlchemy takes several times as long over a small statement as the database does. That matters only for the
few that run for every frame or bucket. Values pass unconverted, so they must be of Python's plain types.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection
from sqlalchemy.sql.compiler import SQLCompiler

Values = Mapping[str, object]


class _Compiled(NamedTuple):
    text: str
    constants: Values
    order: Sequence[str] | None
    """The names of the parameters, if the driver takes them by position."""

    def arguments(self, values: Values) -> Values | list[object]:
        named = {**self.constants, **values} if self.constants else values
        return named if self.order is None else [named[name] for name in self.order]


class Prepared:
    """It is given the same names each time: its parameters, and the columns that it inserts or sets."""

    def __init__(self, statement: sql.ClauseElement) -> None:
        self._statement = statement
        self._by_dialect: dict[str, _Compiled] = {}

    def rows(self, connection: Connection, values: Values) -> list[tuple[Any, ...]]:
        return self._execute(connection, [values], fetch=True)

    def run(self, connection: Connection, each: Sequence[Values]) -> None:
        """Once for each set of values."""
        if each:
            self._execute(connection, each, fetch=False)

    def _execute(self, connection: Connection, each: Sequence[Values], fetch: bool) -> list[tuple[Any, ...]]:
        dialect = connection.dialect
        compiled = self._by_dialect.get(dialect.name) or self._compile(dialect, list(each[0]))
        driver: Any = connection.connection.driver_connection
        try:
            if len(each) > 1:
                driver.cursor().executemany(compiled.text, map(compiled.arguments, each))
                return []
            cursor = driver.execute(compiled.text, compiled.arguments(each[0]))
            return list(cursor.fetchall()) if fetch else []
        except dialect.loaded_dbapi.Error as error:
            raise sql.exc.DBAPIError(None, None, error) from None

    def _compile(self, dialect: sql.Dialect, names: list[str]) -> _Compiled:
        # For many rows, so that an insert doesn't ask for its id.
        found = self._statement.compile(dialect=dialect, column_keys=names, for_executemany=True)
        assert isinstance(found, SQLCompiler)
        constants = {name: bind.value for bind, name in found.bind_names.items() if name not in names}
        self._by_dialect[dialect.name] = _Compiled(found.string, constants, found.positiontup)
        return self._by_dialect[dialect.name]
