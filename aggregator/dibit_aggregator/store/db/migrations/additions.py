"""The part of every migration that needs no thought: adding what the schema has and the database lacks."""

import sqlalchemy as sql
from sqlalchemy import Connection

from dibit_aggregator.store.db import schema


def add_missing(connection: Connection) -> None:
    """Add tables, columns and indexes. A new column is null in the rows that are there."""
    inspector = sql.inspect(connection)
    present = inspector.get_table_names()
    for table in schema.metadata.sorted_tables:
        if table.name not in present:
            table.create(connection)
            continue
        columns = {column["name"] for column in inspector.get_columns(table.name)}
        for column in table.c:
            if column.name not in columns:
                kind = column.type.compile(connection.dialect)
                connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {column.name} {kind}")
        indexes = {index["name"] for index in inspector.get_indexes(table.name)}
        for index in table.indexes:
            if index.name not in indexes:
                index.create(connection)
