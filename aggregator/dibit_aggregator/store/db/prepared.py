"""Statements that are compiled once and then go straight to the driver.

SQLAlchemy takes several times as long over a small statement as the database does. That matters only for the
few that run for every frame or bucket. Values pass unconverted, so they must be of Python's plain types.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import sqlalchemy as sql
from sqlalchemy import Connection
from sqlalchemy.sql.compiler import SQLCompiler

from dibit_aggregator.store.db import postgres
from dibit_aggregator.store.db.database import batches

Values = Mapping[str, object]


class _Compiled(NamedTuple):
    text: str
    constants: Values
    order: Sequence[str] | None
    """The names of the parameters, if the driver takes them by position."""
    options: Mapping[str, bool]
    """For the driver's `execute`."""

    def arguments(self, values: Values) -> Values | list[object]:
        named = {**self.constants, **values} if self.constants else values
        return named if self.order is None else [named[name] for name in self.order]


class _Outcome(NamedTuple):
    rows: list[tuple[Any, ...]]
    changed: int


class Prepared:
    """It is given the same names each time: its parameters, and the columns that it inserts or sets."""

    def __init__(self, statement: sql.ClauseElement) -> None:
        self._statement = statement
        self._by_dialect: dict[str, _Compiled] = {}

    def rows(self, connection: Connection, values: Values) -> list[tuple[Any, ...]]:
        return self._execute(connection, [values], fetch=True).rows

    def count(self, connection: Connection, values: Values) -> int:
        """Run it once. Returns the number of rows that it changed."""
        return self._execute(connection, [values], fetch=False).changed

    def run(self, connection: Connection, each: Sequence[Values]) -> None:
        """Once for each set of values."""
        if each:
            self._execute(connection, each, fetch=False)

    def _execute(self, connection: Connection, each: Sequence[Values], fetch: bool) -> _Outcome:
        dialect = connection.dialect
        compiled = self._by_dialect.get(dialect.name) or self._compile(dialect, list(each[0]))
        driver: Any = connection.connection.driver_connection
        try:
            if len(each) > 1:
                cursor = driver.cursor()
                cursor.executemany(compiled.text, map(compiled.arguments, each))
            else:
                cursor = driver.execute(compiled.text, compiled.arguments(each[0]), **compiled.options)
            return _Outcome(cursor.fetchall() if fetch else [], cursor.rowcount)
        except dialect.loaded_dbapi.Error as error:
            raise sql.exc.DBAPIError(None, None, error) from None

    def _compile(self, dialect: sql.Dialect, names: list[str]) -> _Compiled:
        # For many rows, so that an insert doesn't ask for its id.
        found = self._statement.compile(dialect=dialect, column_keys=names, for_executemany=True)
        assert isinstance(found, SQLCompiler)
        constants = {name: bind.value for bind, name in found.bind_names.items() if name not in names}
        is_binary = dialect.name == "postgresql" and postgres.selects_blobs(self._statement)
        options = {"binary": True} if is_binary else {}
        self._by_dialect[dialect.name] = _Compiled(found.string, constants, found.positiontup, options)
        return self._by_dialect[dialect.name]


class Among:
    """A statement for the rows whose `column` holds one of any number of keys."""

    # The largest power of two that `batches` allows.
    _MOST = 512

    def __init__(
        self, statement: "sql.Select[*tuple[Any, ...]] | sql.Delete", column: sql.Column[Any]
    ) -> None:
        self._statement, self._column = statement, column
        self._names = [f"among_{number}" for number in range(self._MOST)]
        self._by_length: dict[int, Prepared] = {}

    def rows(self, connection: Connection, keys: Sequence[object], values: Values) -> list[tuple[Any, ...]]:
        found = []
        for some in batches(keys, self._MOST):
            prepared, named = self._fitted(some)
            found += prepared.rows(connection, {**named, **values})
        return found

    def run(self, connection: Connection, keys: Sequence[object]) -> None:
        for some in batches(keys, self._MOST):
            prepared, named = self._fitted(some)
            prepared.run(connection, [named])

    def _fitted(self, keys: Sequence[object]) -> tuple[Prepared, Values]:
        """The last key is repeated up to a power of two, so that a few statements serve all lengths."""
        length = _power_of_two(len(keys))
        names = self._names[:length]
        if length not in self._by_length:
            places = [sql.bindparam(name, type_=self._column.type) for name in names]
            self._by_length[length] = Prepared(self._statement.where(self._column.in_(places)))
        return self._by_length[length], dict(zip_longest(names, keys, fillvalue=keys[-1]))  # type: ignore[arg-type]


class ForPairs:
    """A query for each of any number of pairs of keys, in one trip to the database.

    `build` makes it from the table of the pairs, whose columns are `column1` and `column2`. That table is
    filled up to a power of two with `blank`, which must match nothing.
    """

    _MOST = 256

    def __init__(
        self, build: Callable[[sql.Subquery], "sql.Select[*tuple[Any, ...]]"], blank: tuple[object, object]
    ) -> None:
        self._build, self._blank = build, blank
        self._names = [f"key_{number}" for number in range(2 * self._MOST)]
        self._by_length: dict[int, Prepared] = {}

    def rows(self, connection: Connection, pairs: Sequence[tuple[object, object]]) -> list[tuple[Any, ...]]:
        found = []
        for some in batches(pairs, self._MOST):
            length = _power_of_two(len(some))
            keys = chain(*some, self._blank * (length - len(some)))
            found += self._prepared(length).rows(connection, dict(zip(self._names, keys, strict=False)))
        return found

    def _prepared(self, length: int) -> Prepared:
        if length not in self._by_length:
            places = ", ".join(f"(:key_{2 * pair}, :key_{2 * pair + 1})" for pair in range(length))
            table = sql.text(f"VALUES {places}").columns(sql.column("column1"), sql.column("column2"))
            self._by_length[length] = Prepared(self._build(table.subquery("pairs")))
        return self._by_length[length]


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()
